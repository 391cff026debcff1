"""Grids of time windows."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchbci.core.checks import check_range
from torchbci.core.info import SignalInfo
from torchbci.engine.axes import MOST_GRID_POINTS
from torchbci.errors import InputError


@dataclass(frozen=True)
class OpenWindows:
    """The arguments of a `window_grid` whose start or stop is left to the trials."""

    start: float | None
    stop: float | None
    step: float
    min_length: float

    def within(self, info: SignalInfo) -> Tensor | None:
        """The windows for trials of this description; None if it does not tell their end."""
        stop = info.tmax if self.stop is None else self.stop
        if stop is None:
            return None
        # If stop lies beyond the trials, count from their first sample, as Crop does.
        from_cue = info.tmin is not None and (info.tmax is None or stop <= info.tmax + 1e-9)
        start = self.start if self.start is not None else info.tmin if from_cue else 0.0
        return window_grid(start, stop, self.step, self.min_length)


def window_grid(
    start: float | None = None,
    stop: float | None = None,
    step: float = 0.2,
    min_length: float = 0.0,
) -> Any:
    """All windows ``(start, end)`` with edges on a grid, ordered by start and then by end.

    It is a tensor (windows, 2). If ``start`` or ``stop`` is left out, a search takes it from the
    trials when it is fitted.

    Args:
        start: the earliest edge, in seconds from the cue
        stop: the latest edge, in seconds from the cue
        step: the grid's spacing in seconds
        min_length: leave out shorter windows, in seconds

    Example:
        >>> tb.window_grid(0, 8, step=0.2).shape
        torch.Size([820, 2])
    """
    check_range("step", step, 0, math.inf)
    if start is None or stop is None:
        return OpenWindows(start, stop, step, min_length)
    check_range("stop - start", stop - start, 0, math.inf)
    steps = math.floor((stop - start) / step + 1e-9)
    shortest = max(math.ceil(min_length / step - 1e-9), 1)
    if steps < shortest:
        raise InputError(
            f"No window of at least {shortest * step:g} s fits between {start:g} and {stop:g} s."
        )
    if (count := math.comb(steps - shortest + 2, 2)) > MOST_GRID_POINTS:
        raise InputError(
            f"step={step:g} gives {count:,} windows; the limit is {MOST_GRID_POINTS:,}."
        )
    index = torch.triu_indices(steps + 1, steps + 1, shortest, device="cpu").T
    return (start + step * index.double()).round(decimals=9)
