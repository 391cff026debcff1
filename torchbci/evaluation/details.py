"""What the report draws from a fitted model: the search's landscape, patterns and features."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import nn

from torchbci.core.info import SignalInfo
from torchbci.core.step import Step
from torchbci.core.walk import leaves
from torchbci.evaluation.comparison import scattered
from torchbci.evaluation.task import FittedFold
from torchbci.modules.csp import CSP
from torchbci.modules.ensemble import BandEnsemble
from torchbci.modules.ica import RemoveOcular
from torchbci.modules.spatial import SpatialFilter
from torchbci.search.grid_search import GridSearch

_MOST_PATTERNS = 6


def window_scores(search: GridSearch) -> dict[str, Any] | None:
    """Each window's inner score at its best other settings, and the chosen window."""
    for position, axis in enumerate(search.axes):
        if axis.setting == "window" and axis.table is not None:
            merit = torch.from_numpy(search._reduced(search.scores))
            accuracy = merit.movedim(position, 0).reshape(len(axis.values), -1)
            return {
                "windows": axis.table.tolist(),
                "accuracy": [round(value, 4) for value in accuracy.nan_to_num().amax(-1).tolist()],
                "scoring": search.scoring,
                "chosen": list(search.best_params[axis.path]),
            }
    return None


@torch.no_grad()
def held_out_features(fold: FittedFold) -> dict[str, Any] | None:
    """The first two features of each test trial, for the variants that a comparison scatters."""
    if (level := scattered(fold.task.study.config["comparison"]).get(fold.pipeline)) is None:
        return None
    signals = fold.test.to(fold.task.prepared.device).signals(fold.model.uses_eog)
    features = fold.model[:-1](signals)
    if features.ndim != 2 or features.shape[-1] < 2:
        return None
    return {"level": level, "values": features[:, :2].tolist()}


def _shown(step: SpatialFilter) -> dict[str, list[float]]:
    """Up to six patterns by title: the removed sources first, and of a bank the most distinct."""
    patterns = step.patterns.detach().cpu()
    titles, order = [f"{k + 1}" for k in range(patterns.shape[-2])], range(patterns.shape[-2])
    if isinstance(step, RemoveOcular):
        titles = [
            f"{title} removed" if gone else title
            for title, gone in zip(titles, step.removed, strict=True)
        ]
        order = sorted(order, key=lambda k: not step.removed[k])  # type: ignore[assignment]
    elif isinstance(step, CSP) and patterns.ndim == 3:
        titles = [f"band {band + 1}, {title}" for band in range(len(patterns)) for title in titles]
        order = (step.eigenvalues.flatten() - 0.5).abs().argsort(descending=True).tolist()  # type: ignore[assignment]
    rows = patterns.flatten(0, -2)
    rows = (rows / rows.abs().amax(-1, keepdim=True)).double().round(decimals=3)
    return {titles[k]: rows[k].tolist() for k in order[:_MOST_PATTERNS]}


def spatial_patterns(model: nn.Module, channels: Sequence[str]) -> Iterator[dict[str, Any]]:
    """The name, channels and patterns of each step whose patterns lie on the scalp."""
    info = SignalInfo(channels=tuple(channels), eog=())
    for name, step in leaves(model):
        step = step.csp[0] if isinstance(step, BandEnsemble) else step
        if info.channels is None:
            return
        if isinstance(step, SpatialFilter) and step.patterns.shape[-1] == len(info.channels):
            yield {"step": name, "channels": list(info.channels), "patterns": _shown(step)}
        if isinstance(step, Step):
            info = step.info_after(info)
