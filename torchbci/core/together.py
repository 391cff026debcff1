"""Fits that are separate problems, but faster side by side, as those of small networks are."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

from torch import Tensor

from torchbci.core.place import Place
from torchbci.core.step import Step
from torchbci.core.values import Value


class Fit(NamedTuple):
    """An unfitted step of its own, and its training trials alone, without leading axes."""

    step: Step
    x: Value
    y: Tensor
    weight: Tensor | None
    place: Place | None


@runtime_checkable
class FitsTogether(Protocol):
    """A step whose fits the engine collects, from any folds, seeds, settings and subjects."""

    def batch_key(self, x: Value) -> Hashable | None:
        """Equal for fits that can share a batch; None if this one is better fitted alone."""

    def fit_together(self, fits: Sequence[Fit], budget: int) -> list[Exception | None]:
        """Leave each step as its own ``fit`` would, within ``budget`` bytes of working memory.

        Returns each fit's error, or None. One that fails must not harm the others.
        """
