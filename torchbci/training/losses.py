"""The losses of gradient descent: cross-entropy, or the user's own."""

from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchbci.core.named import open_arguments
from torchbci.core.step import Step
from torchbci.errors import InputError
from torchbci.stopping import raise_if_fatal
from torchbci.training.parts import Part
from torchbci.training.samples import DOMAINS, Samples, held_out

_SPLITS_PER_STEP = 4

Loss = Callable[..., Tensor]


def facts_named(function: Callable[..., Any], skipped: int) -> tuple[str, ...]:
    """Which of ``y``, ``subject`` and ``session`` follow a function's first arguments."""
    try:
        names = [*open_arguments(getattr(function, "forward", function))][skipped:]
    # Compiled functions do not tell their arguments.
    except ValueError:
        return ()
    return tuple(name for name in ("y", *DOMAINS) if name in names)


def prediction(output: Any) -> Any:
    """The class scores in a network's output: its ``scores`` entry, or else its first."""
    if isinstance(output, Mapping) and output:
        return output["scores"] if "scores" in output else next(iter(output.values()))
    return output[0] if isinstance(output, tuple | list) and output else output


class OwnLoss(nn.Module):
    """What ``trainer.loss`` names, for one run. A module's parameters train with the model."""

    def __init__(self, part: Part) -> None:
        super().__init__()
        if isinstance(part.source, type):
            self.function = part.make()
        elif isinstance(part.source, nn.Module):
            self.function = deepcopy(part.source)
        else:
            self.function = partial(part.source, **part.settings)
        self.wants = facts_named(self.function, skipped=2)
        home = getattr(getattr(part.source, "func", part.source), "__module__", None) or ""
        self.takes_scores_only = home.startswith("torch.")

    def forward(self, output: Any, batch: Samples) -> Tensor:
        output = prediction(output) if self.takes_scores_only else output
        try:
            loss = self.function(output, batch.y, **batch.facts(self.wants))
        except (TypeError, KeyError) as error:
            raise_if_fatal(error)
            raise InputError(
                f"trainer.loss is called with the network's output, here a {type(output).__name__}"
                f", and the labels. It failed with {error!r}."
            ) from error
        if not isinstance(loss, Tensor):
            raise InputError(f"trainer.loss must return a tensor, not a {type(loss).__name__}.")
        return loss.mean()


def _cross_entropy(scores: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """Of scores (..., trials, classes), or sample-wise ones, under weights (..., trials)."""
    scores = scores.unsqueeze(-2) if scores.ndim == weight.ndim + 1 else scores
    if y.is_floating_point():
        losses = -(scores.log_softmax(-1) * y.unsqueeze(-2)).sum(-1).mean(-1)
    else:
        index = y[:, None, None].expand(*scores.shape[:-1], 1)
        losses = -scores.log_softmax(-1).gather(-1, index).mean((-2, -1))
    return (losses * weight).sum() / weight.sum()


def loss_of(output: Any, batch: Samples, own: OwnLoss | None = None) -> Tensor:
    """The loss of a model's output for a batch."""
    if own is not None:
        return own(output, batch)
    # A convolution as the last layer leaves axes of length one.
    if (scores := prediction(output)).shape[-1] == 1:
        scores = scores.flatten(1)
    return _cross_entropy(scores, batch.y, batch.weight)


def direct_loss(model: nn.Module, batch: Samples, own: OwnLoss | None = None) -> Tensor:
    """The loss of the model's scores. A model that `wants` facts gets them while it trains.

    Args:
        model: what is being trained
        batch: its input, with labels and weights
        own: takes the place of cross-entropy
    """
    wanted: Sequence[str] = getattr(model, "wants", ()) if model.training else ()
    return loss_of(model(batch.x, **batch.facts(wanted)), batch, own)


def loss_through_fit(model: nn.Module, batch: Samples, own: OwnLoss | None = None) -> Tensor:
    """Fit the closed-form steps to part of the batch, and rate them on the other part.

    Args:
        model: what is being trained
        batch: its input, with labels and weights
        own: takes the place of cross-entropy
    """
    assert isinstance(model, Step)
    if batch.y.is_floating_point():
        raise InputError("A closed-form fit needs one label for each trial, so cannot use Mixup.")
    unseen = torch.stack([held_out(batch.y, 1 / 3) for _ in range(_SPLITS_PER_STEP)])
    scores = model.fit_transform(batch.x, batch.y, batch.weight * ~unseen, differentiable=True)
    if own is not None:
        return own(scores[unseen], batch.select(unseen.nonzero()[:, 1].tolist()))
    return _cross_entropy(scores, batch.y, batch.weight * unseen)
