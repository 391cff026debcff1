"""A step with example trials, and the operations that all checks share."""

from collections.abc import Callable
from copy import deepcopy
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torchbci.contract.examples import Example
from torchbci.core.generators import seeded
from torchbci.core.signals import info_of, with_info
from torchbci.core.step import Step
from torchbci.core.values import Kind, cut
from torchbci.functional.moments import holds_covariances


class Broken(Exception):
    """A check found a promise false. The message says what it saw."""


def require(condition: Any, otherwise: str) -> None:
    """Raise `Broken` unless the condition holds."""
    if not condition:
        raise Broken(otherwise)


def distance(actual: Tensor, expected: Tensor) -> float:
    """The largest difference, as a share of the largest expected value."""
    if actual.shape != expected.shape:
        return torch.inf
    actual, expected = actual.cpu().double(), expected.cpu().double()
    gap = torch.where(actual == expected, 0, actual - expected).abs().max()
    size = expected.nan_to_num(0, 0, 0).abs().max().clamp_min(1e-300)
    return float((gap / size).nan_to_num(torch.inf, torch.inf))


class Probe:
    """Fits and applies copies of a step, always from the same seed and in evaluation mode.

    Attributes:
        tolerance: for results that are computed in two ways
        rounding: for results that one computation should give twice
    """

    def __init__(self, step: Step, example: Example, tolerance: float) -> None:
        self.kind, self.x, self.y = example
        self.step = deepcopy(step).to(self.x.device, self.x.dtype).eval()
        self.tolerance = tolerance
        self.rounding = min(tolerance, 1e-8 if self.x.dtype == torch.float64 else 1e-4)

    def like_x(self, values: Tensor) -> Tensor:
        """Other values under the description of the example."""
        return with_info(values, info_of(self.x))

    def run(self, method: Callable[..., Any], x: Any, *others: Any) -> Any:
        """Call a step's method, which must leave its arguments as they are."""
        x = self.like_x(x) if isinstance(x, Tensor) else x
        given = [value.clone() if isinstance(value, Tensor) else value for value in (x, *others)]
        with seeded(0, self.x.device), torch.no_grad():
            result = method(*given)
        for before, after in zip((x, *others), given, strict=True):
            is_kept = not isinstance(before, Tensor) or before.allclose(after, 0, 0, equal_nan=True)
            require(is_kept, "it changes its input in place, which other steps and folds share")
        return result

    def fit(
        self, x: Any, y: Tensor, weight: Tensor | None = None, step: Step | None = None
    ) -> Step:
        """A fitted copy of the step, or of another one."""
        copy = deepcopy(self.step if step is None else step)
        self.run(copy.fit, x, y, weight)
        return copy.eval()

    def apply(self, fitted: nn.Module, x: Any) -> Any:
        """The output of a copy, so that no call can affect the next."""
        return cut(self.run(deepcopy(fitted), x))

    def fit_transform(self, x: Any, y: Tensor, weight: Tensor | None = None) -> Any:
        """What a copy hands to the next step during a fit."""
        return cut(self.run(deepcopy(self.step).fit_transform, x, y, weight))

    def same(self, actual: Tensor, expected: Tensor, fault: str, exactly: bool = False) -> None:
        """Raise `Broken` with the fault and its size unless two results agree."""
        shapes = f"shape {tuple(actual.shape)} in place of {tuple(expected.shape)}"
        require(actual.shape == expected.shape, f"{fault} ({shapes})")
        gap = distance(actual, expected)
        limit = self.rounding if exactly else self.tolerance
        require(gap <= limit, f"{fault} (by {gap:.2g} of the output's size)")

    @cached_property
    def fitted(self) -> Step:
        """The step, fitted to all the trials."""
        return self.fit(self.x, self.y)

    @cached_property
    def out(self) -> Tensor:
        """The output of `fitted` for those trials."""
        return self.apply(self.fitted, self.x)

    @cached_property
    def repeats(self) -> bool:
        """Whether a second fit gives the same output."""
        return distance(self.apply(self.fit(self.x, self.y), self.x), self.out) <= self.rounding

    @cached_property
    def other_x(self) -> Tensor:
        """Valid trials that differ from the example's in order, channels and size."""
        square = self.x.ndim > 2 and holds_covariances(self.x.flatten(0, -3))
        axes = (-2, -1) if square else (-2,) if self.has_time else (-1,)
        return 2 * self.x.roll(2, 0).flip(axes)

    @property
    def has_time(self) -> bool:
        """Whether the example's last axis is time."""
        is_signal = self.kind in (Kind.SIGNALS, Kind.BANDS)
        return is_signal and not holds_covariances(self.x.flatten(0, -3))

    @cached_property
    def _rank_in_class(self) -> Tensor:
        return (self.y[:, None] == self.y).tril(-1).sum(-1)

    @cached_property
    def folds(self) -> Tensor:
        """The weights of three folds, (3, trials), each with trials of every class."""
        fold = torch.arange(3, device=self.y.device).unsqueeze(-1)
        return (self._rank_in_class % 3 != fold).to(self.x.dtype)

    @cached_property
    def other_y(self) -> Tensor:
        """Labels of which about half differ, and which leave every class in every fold."""
        return torch.where(self._rank_in_class // 3 % 2 == 0, self.wrong_y, self.y)

    @property
    def wrong_y(self) -> Tensor:
        """Labels that all differ from the example's."""
        return (self.y + 1) % (self.y.max() + 1)
