"""A grid over the number of CSP filters, from one fit: fewer filters are the first of more."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbci.core.step import Step
from torchbci.core.values import Kind
from torchbci.engine.tree import Node
from torchbci.errors import InputError, check_count
from torchbci.functional.moments import Moments, as_moments
from torchbci.modules.csp import CSP


class _AllFilters(CSP):
    """Applies its filters at once, so that the wide covariances are read once for all counts."""

    batchable = True

    def _transform(self, x: Tensor | Moments) -> Moments:
        moments = as_moments(x).filtered(self.filters)
        assert moments.filters is not None
        mean = None if moments.mean is None else moments.mean @ moments.filters.mT
        return Moments(moments.matrices(), moments.dtype, mean, moments.count)

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        return super().workspace(shape, moments) + 3 * shape[:-1].numel() * self.n_filters


class _FirstFilters(Step):
    takes = (Kind.SIGNALS, Kind.COVARIANCES)
    second_order = batchable = True

    def __init__(self, n_filters: int, allow_fewer: bool) -> None:
        super().__init__()
        check_count("n_filters", n_filters)
        self.n_filters, self.allow_fewer = n_filters, allow_fewer

    def _transform(self, x: Moments) -> Moments:
        count = self.n_filters
        if count > (rank := x.shape[-1]) and not self.allow_fewer:
            raise InputError(
                f"CSP was asked for {count} filters, but the signal has rank {rank}. Lower "
                "n_filters or set allow_fewer=True."
            )
        mean = None if x.mean is None else x.mean[..., :count]
        return replace(x, source=x.source[..., :count, :count], mean=mean)


def nested(node: Node, n_classes: int) -> Node:
    """The tree, in which a CSP with an axis of ``n_filters`` is one fit and a cut for each."""
    children = {key: nested(child, n_classes) for key, child in node.children.items()}
    node, step = replace(node, children=children), node.step
    settings = {axis.setting: position for position, axis in node.axes.items()}
    if (
        type(step) is not CSP
        or "n_filters" not in settings
        or settings.keys() & {"", "allow_fewer"}
    ):
        return node
    position = settings["n_filters"]
    counts = node.axes[position].values
    is_whole = len(counts) > 1 and all(type(count) is int and count > 0 for count in counts)
    suffice = node.onwards.second_order and not node.onwards.needs_signals
    # One class against the rest keeps a set of filters for each class.
    is_joint = all(form.multiclass == "joint" for form in node.forms)
    if not (is_whole and suffice and (is_joint or n_classes == 2)):
        return node
    most: dict[str, Any] = {"n_filters": max(counts), "allow_fewer": True}
    widest = _AllFilters(**step.settings() | most)
    first = _FirstFilters(max(counts), step.allow_fewer)
    cut = replace(node, step=first, forms=[first], axes={position: node.axes[position]})
    others = {at: axis for at, axis in node.axes.items() if at != position}
    return replace(node, step=widest, axes=others, ends=[], children={None: cut})
