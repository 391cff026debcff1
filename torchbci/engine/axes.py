"""The axes of a search grid."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchbci.core.pipeline import Pipeline, in_order
from torchbci.core.settings import changed
from torchbci.core.step import Step
from torchbci.errors import InputError

MOST_GRID_POINTS = 10_000_000

Tolerated = type[Exception] | tuple[()]


@dataclass(frozen=True)
class Axis:
    """One searched setting.

    Attributes:
        step: the name of the pipeline's step
        setting: the path inside that step; empty if the values are whole steps
        values: plain numbers, tuples, strings, None or steps
        table: the values as one tensor, if all are numbers or tuples of numbers
    """

    step: str
    setting: str
    values: list[Any]
    table: Tensor | None

    @property
    def path(self) -> str:
        return f"{self.step}.{self.setting}" if self.setting else self.step


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor):
        value = value.detach().cpu().numpy()[()]
    if isinstance(value, np.ndarray | list | tuple):
        return tuple(map(_plain, value))
    # By way of its digits, float32's 0.1 becomes 0.1 and not 0.10000000149.
    if isinstance(value, np.floating):
        return float(str(value))
    return value.item() if isinstance(value, np.generic) else value


def _table(values: list[Any]) -> Tensor | None:
    try:
        numeric = np.array(values) if isinstance(values[0], int | float | tuple) else None
    except ValueError:
        return None
    if numeric is None or numeric.dtype.kind not in "if":
        return None
    return torch.from_numpy(numeric)


def axes_of(grid: Mapping[str, Any]) -> list[Axis]:
    """The axes of a grid such as ``{"svm.sigma": [0.5, 1]}``."""
    for path, given in grid.items():
        sized = isinstance(given, list | tuple | range) or getattr(given, "ndim", 0) > 0
        if not sized or not len(given):
            raise InputError(f"The grid needs a list of values for {path!r}, got {given!r}.")
    if (size := prod(map(len, grid.values()))) > MOST_GRID_POINTS:
        raise InputError(f"The grid has {size:,} points; the limit is {MOST_GRID_POINTS:,}.")
    axes = []
    for path, given in grid.items():
        values = list(_plain(list(given) if isinstance(given, range) else given))
        step, _, setting = path.partition(".")
        axes.append(Axis(step, setting, values, _table(values)))
    return axes


def parse_grid(pipeline: Pipeline, grid: Mapping[str, Any]) -> list[Axis]:
    """`axes_of`, checked against the pipeline."""
    axes = axes_of(grid)
    _check_single_values(pipeline.with_settings({axis.path: axis.values[0] for axis in axes}))
    return axes


def _check_single_values(pipeline: Pipeline) -> None:
    """A tensor of settings would broadcast against the search's own axes."""
    for name, step in in_order(pipeline):
        if isinstance(step, Step):
            for setting, value in step.settings().items():
                if setting in step.batched and isinstance(value, Tensor) and value.numel() > 1:
                    raise InputError(
                        f"Put the values of {name}.{setting} in the grid, not in the step."
                    )


def alternatives(
    pipeline: Pipeline, axes: Sequence[Axis], tolerated: Tolerated = ()
) -> list[list[nn.Module]]:
    """Each step in all the forms that the grid gives it, numbers aside, which change no trait.

    A form that cannot be made for a ``tolerated`` error is left out.
    """
    forms = []
    for name, step in pipeline.settings().items():
        own = [axis for axis in axes if axis.step == name and axis.table is None]
        settings = [axis.setting for axis in own]
        made = []
        for choice in product(*(axis.values for axis in own)):
            try:
                made.append(changed(step, dict(zip(settings, choice, strict=True))))
            except tolerated:
                continue
        forms.append(made or [step])
        if odd := [form for form in forms[-1] if not isinstance(form, nn.Module)]:
            raise InputError(f"The grid's values for {name!r} must be steps, got {odd[0]!r}.")
    return forms
