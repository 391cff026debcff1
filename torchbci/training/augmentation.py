"""braindecode's augmentations, or any function of signals and labels, on training batches."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchbci.core.signals import info_of, with_info
from torchbci.core.values import cut
from torchbci.errors import InputError
from torchbci.functional.precision import working_dtype
from torchbci.training.parts import Part
from torchbci.training.samples import Samples


def _with_inner(transforms: Sequence[Any]) -> Iterator[Any]:
    for transform in transforms:
        yield transform
        yield from _with_inner(getattr(transform, "transforms", ()))


class Augmentation:
    """Transforms in sequence. They may reorder a batch, so its trials then weigh the same.

    With ``by_session`` they meet one session's trials at a time, which keeps a trial's subject and
    session true.
    """

    def __init__(self, parts: Sequence[Part], train: Samples, by_session: bool) -> None:
        info = info_of(train.x)
        known = {"sfreq": info.sfreq, "ordered_ch_names": info.channels and list(info.channels)}
        offered = {name: value for name, value in known.items() if value is not None}
        made = [part.make(probability=0.5, **offered) for part in parts]
        # Copy the transforms: we reseed them, and the caller's must not change.
        self.transforms = [deepcopy(own) if hasattr(own, "rng") else own for own in made]
        self.classes, self.by_session = int(train.y.max()) + 1, by_session

    def reseed(self) -> None:
        """Follow torch's generator, so that one seed and one checkpoint hold all randomness."""
        for transform in _with_inner(self.transforms):
            if isinstance(getattr(transform, "rng", None), np.random.RandomState):
                transform.rng = np.random.RandomState(int(torch.randint(2**31, ())))

    def __call__(self, batch: Samples) -> Samples:
        x, y = cut(batch.x), batch.y
        assert isinstance(x, Tensor)
        info, groups = info_of(x), batch.groups
        if self.by_session:
            session = groups["session"]
            parts = [(session == own).nonzero()[:, 0] for own in session.unique()]
            changed = [self._transformed(x[part], y[part]) for part in parts]
            # Mixup may have left some sessions' labels as they were.
            is_mixed = any(labels.is_floating_point() for _, labels in changed)
            y = torch.cat([self._shares(own, x) if is_mixed else own for _, own in changed])
            x = torch.cat([own for own, _ in changed])
            groups = {name: group[torch.cat(parts)] for name, group in groups.items()}
        else:
            x, y = self._transformed(x, y)
        return Samples(with_info(x, info), y, batch.weight.new_ones(len(y)), groups)

    def _shares(self, y: Tensor, like: Tensor) -> Tensor:
        return y if y.is_floating_point() else one_hot(y, self.classes).to(like)

    def _transformed(self, original: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
        # braindecode's FTSurrogate computes in float64, which some devices lack.
        has_float64 = working_dtype(original.device) == torch.float64
        x, y = (original, labels) if has_float64 else (original.cpu(), labels.cpu())
        for transform in self.transforms:
            if not isinstance(y, Tensor):
                raise InputError("Mixup blends the labels, so must be the last augmentation.")
            x, y = transform(x, y)
        x = x.to(original.dtype)
        if not isinstance(y, Tensor):
            first, second, share = y
            y = torch.lerp(self._shares(second, x), self._shares(first, x), share.to(x)[:, None])
        return x.to(original.device), y.to(original.device)
