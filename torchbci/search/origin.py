"""Where a grid's windows lie in time."""

from collections.abc import Iterator, Mapping
from typing import Any

from torchbci.core.info import SignalInfo, without_origin
from torchbci.core.pipeline import Pipeline, in_order, info_behind
from torchbci.engine.axes import Axis
from torchbci.modules.temporal import Crop
from torchbci.search.windows import OpenWindows


def _crops(pipeline: Pipeline, info: SignalInfo) -> Iterator[tuple[str, Crop, SignalInfo]]:
    """Each Crop with its dotted name and the description of its input."""
    for path, step in in_order(pipeline):
        if isinstance(step, Crop):
            yield path, step, step._completed(info)
        info = info_behind(step, info)


def with_windows(pipeline: Pipeline, grid: Mapping[str, Any], info: SignalInfo) -> dict[str, Any]:
    """The grid, with the missing start or stop of each `window_grid` taken from the trials."""
    grid = dict(grid)
    for path, values in grid.items():
        if isinstance(values, OpenWindows):
            spans = (own for name, _, own in _crops(pipeline, info) if f"{name}.window" == path)
            grid[path] = values.within(next(spans, info))
    return grid


def as_searched(pipeline: Pipeline, axes: list[Axis], info: SignalInfo) -> SignalInfo:
    """The description under which all windows of a grid are read alike.

    Windows that fit the trials only if counted from their start are all counted so. Left to each
    window, the two readings would mix in one search.
    """
    for name, crop, own in _crops(pipeline, info):
        windows = [w for axis in axes if axis.path == f"{name}.window" for w in axis.values]
        windows += [getattr(c, "window", None) for a in axes if a.path == name for c in a.values]
        windows = [window for window in windows if window is not None]
        if windows and own.sfreq and own.tmin is not None and own.tmax is not None:
            whole = crop.with_settings({"window": windows})._bound_to(own)
            whole._edges(round(own.tmax * own.sfreq) - round(own.tmin * own.sfreq))
            if whole._given("tmin") is None and whole._counts_from_start(own):
                return without_origin(info)
    return info
