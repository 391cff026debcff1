"""The classifier of ``pipeline=primed``."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchbci.channels import electrode_positions
from torchbci.core.values import Value, as_tensor, class_members
from torchbci.core.walk import all_parts
from torchbci.errors import InputError, check_choice
from torchbci.functional.backend import peek
from torchbci.functional.laterality import laterality_rule
from torchbci.functional.precision import precise_like
from torchbci.functional.weighting import class_weights
from torchbci.modules.motor_ensemble import LinearRule, MotorEnsemble, checked_prior
from torchbci.modules.recentring import Recentre

# The hand areas of the left and the right hemisphere.
_HAND_SITES = ("C3", "C4")
# In metres: the width of a hand area's field once whitening has sharpened it, and how near an
# electrode must be. That takes in the next ones of the 10-10 system, such as CP3 and C1.
_WIDTH, _NEAR = 0.025, 0.045

# 769 and 770 are the cues of the GDF format.
_LEFT = {"left", "l", "lh", "links", "linke", "gauche", "izquierda", "sinistra", "左", "769"}
_RIGHT = {"right", "r", "rh", "rechts", "rechte", "droite", "derecha", "destra", "右", "770"}
_OTHER_LIMB = re.compile(r"foot|feet|leg|toe|ankle|knee|eye|gaze|fuss|bein|pie|jambe|脚|足")
_WORDS = re.compile(r"[a-z]+?(?=hand|fist|arm)|[a-z]+|\d+|[左右]")


def _side(name: str) -> str | None:
    """The hand that a class name such as ``left_hand``, ``LeftFist`` or ``769`` stands for."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold()
    words = set(_WORDS.findall(text))
    if _OTHER_LIMB.search(text) or bool(words & _LEFT) == bool(words & _RIGHT):
        return None
    return "left" if words & _LEFT else "right"


def _names(what: str, names: Any) -> list[str] | None:
    if names is not None and (isinstance(names, str) or not isinstance(names, Sequence)):
        raise InputError(f"{what} must be a list, as in [left,right]; got {names!r}.")
    return None if names is None else [str(name) for name in names]


class PrimedEnsemble(MotorEnsemble):
    """A `MotorEnsemble` that tells the left hand from the right before it has seen a label.

    Imagining one hand lowers mu and beta power over the other hemisphere. The difference in log
    power between the channels near C3 and those near C4, whitened and centred on the training
    trials, is added to the scores. That part fades as labels come, and sooner if they contradict
    it. A label of -1 means that only the trial's signal is used; ``fit(x)`` uses no label at all.

    With other classes, or without a channel near each hand area, it warns and is a
    `MotorEnsemble`, which needs labels.

    Args:
        band_prior: as for `MotorEnsemble`
        view_prior: as for `MotorEnsemble`
        firmness: as for `MotorEnsemble`
        channels: as for `MotorEnsemble`
        recentre: as for `MotorEnsemble`
        rhythms: each band's weight in the difference between the hemispheres; by default equal
        classes: the class names in the order of their indices; `evaluate` gives them
        hands: the classes of the left and the right hand, where their names do not tell. Without
            ``classes``, give their indices.

    Shape:
        (..., trials, bands, channels, channels) -> (..., trials, classes)

    Example:
        >>> trials = tb.data.Simulated(runs=1, sessions=1).trials(1)
        >>> model = tb.Pipeline(tb.BandCovariances(), tb.PrimedEnsemble(classes=trials.classes))
        >>> model.fit(trials.signals())(trials.signals()).shape
        torch.Size([24, 2])

    References:
        Pfurtscheller and Neuper (2001). Motor imagery and direct brain-computer communication.
    """

    batchable = True
    labels_optional = True

    def __init__(
        self,
        band_prior: Sequence[float] | None = None,
        view_prior: Sequence[float] = (0.7, 0.2, 0.1),
        firmness: float = 3.0,
        channels: Sequence[str] | None = None,
        recentre: Recentre | None = None,
        *,
        rhythms: Sequence[float] | None = None,
        classes: Sequence[str] | None = None,
        hands: Sequence[str | int] | None = None,
    ) -> None:
        super().__init__(band_prior, view_prior, firmness, channels, recentre)
        self.rhythms = None if rhythms is None else checked_prior("rhythms", rhythms)
        self.classes, self.hands = _names("classes", classes), _names("hands", hands)
        if self.hands is not None and not len(self.hands) == len({*self.hands}) == 2:
            raise InputError(f"hands must name two classes, the left hand's first; got {hands!r}.")

    def _left_class(self) -> int | None:
        """The left hand's index, if the two classes are the two hands."""
        names = self.classes or ["0", "1"]
        found = [_side(name) for name in names] if self.hands is None else names
        left, right = self.hands or ("left", "right")
        return {(left, right): 0, (right, left): 1}.get(tuple(found))  # type: ignore[arg-type]

    def _distances(self) -> np.ndarray:
        """From each hand area to each channel, (2, channels); infinite if its place is unknown."""
        places = [place or (np.inf,) * 3 for place in electrode_positions(self.channels or [""])]
        sites = np.array(electrode_positions(_HAND_SITES))
        return np.linalg.norm(sites[:, None] - np.array(places), axis=-1)

    def _obstacle(self, y: Tensor) -> str | None:
        """Why what is known of the hand areas does not apply."""
        if max(len(self.classes or ()), int(peek(y).max()) + 1) > 2:
            return "it is for two classes, the left hand and the right"
        if self._left_class() is None and self.classes is None:
            return "it was not given the class names (classes=), or the hands' indices (hands=)"
        if self._left_class() is None:
            return (
                f"it cannot tell that {' and '.join(self.classes or ())} are the two hands. If "
                "they are, name them: pipeline.steps.head.hands=[LEFT,RIGHT]"
            )
        far = [s for s, d in zip(_HAND_SITES, self._distances(), strict=True) if d.min() > _NEAR]
        if far:
            return (
                f"no channel's name puts it at or next to {' or '.join(far)}. "
                "data.channel_names gives channels their 10-05 names"
            )
        return None

    def _training_data(self, x: Value, y: Any, weight: Any) -> tuple[Any, Tensor, Tensor]:
        self._check_rank(x)
        y = np.full(x.shape[-4], -1) if y is None else y
        if not isinstance(y, Tensor) and np.asarray(y).dtype.kind in "OSU":
            return super()._training_data(x, y, weight)
        y = as_tensor(y, x.device)
        unknown = y.long() == -1
        x, y, weight = super()._training_data(x, y.masked_fill(unknown, 0), weight)
        return x, y.masked_fill(unknown, -1), weight

    def _members(self, y: Tensor, weight: Tensor) -> Tensor:
        if (obstacle := self._obstacle(y)) is not None:
            if not peek((y >= 0) & (weight > 0)).any():
                raise InputError(f"primed cannot decode without labels here: {obstacle}.")
            warnings.warn(
                f"primed learns from labels alone, as auto does: {obstacle}.", stacklevel=2
            )
            return class_members(y, weight)
        if not peek((weight > 0).sum(-1) >= 2).all():
            raise InputError("primed needs two training trials at least, with or without labels.")
        member = class_weights(y, weight, 2)
        has_both = (member.sum(-1, keepdim=True) > 0).all(-2, keepdim=True)
        # Until then every trial belongs to both classes, from which the regression learns nothing.
        return member.where(has_both, weight.unsqueeze(-2))

    def _contrast(self, points: Tensor) -> Tensor:
        """The left hemisphere's log power less the right's, as (bands, features)."""
        bands = points.shape[-3]
        if len(rhythms := self.rhythms or [1.0] * bands) != bands:
            raise InputError(f"rhythms has {len(rhythms)} entries, for {bands} bands.")
        nearness = np.exp(-((self._distances() / _WIDTH) ** 2) / 2)
        left, right = nearness / nearness.sum(-1, keepdims=True)
        features = np.diag(left - right)[np.triu_indices(len(left))]
        return precise_like(torch.from_numpy(np.outer(rhythms, features)), points)

    def _with_knowledge(
        self, rule: LinearRule, points: Tensor, y: Tensor, weight: Tensor
    ) -> LinearRule:
        if (left := self._left_class()) is None or self._obstacle(y) is not None:
            return rule
        contrast = self._contrast(points)
        hand = (y == left).to(points.dtype) - ((y >= 0) & (y != left)).to(points.dtype)
        factor, offset, parts = laterality_rule(points, contrast, hand, weight)
        # The two scores differ by the log odds.
        halves = precise_like([0.5, -0.5] if left == 0 else [-0.5, 0.5], points)
        coefficients = factor[..., None, None] * halves[:, None] * contrast.unsqueeze(-2)
        return LinearRule(
            rule.coefficients + coefficients,
            rule.bias + offset.unsqueeze(-1) * halves,
            rule.parts + parts,
        )


def name_classes(model: nn.Module, classes: Sequence[str], are_all: bool = True) -> None:
    """Tell the primed steps of an unfitted model what the classes of its task are called.

    Args:
        model: it is changed in place
        classes: in the order of their indices
        are_all: the data have no other class, so ``hands`` must be among these
    """
    for step in all_parts(model):
        if isinstance(step, PrimedEnsemble):
            step.classes = [*map(str, classes)]
            for name in step.hands if step.hands and are_all else ():
                check_choice("class in hands", name, step.classes)
