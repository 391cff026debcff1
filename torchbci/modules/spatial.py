"""Covariances and common spatial patterns."""

from typing import Any, get_args

import torch
from torch import Tensor

from torchbci.errors import InputError, check_choice, check_count
from torchbci.functional.csp import Order, class_covariances, signal_rank, two_class_filters
from torchbci.functional.moments import (
    Moments,
    Shrinkage,
    as_moments,
    estimate,
    holds_covariances,
)
from torchbci.modules.step import Step, check_range
from torchbci.modules.values import Kind, class_members


def check_shrinkage(shrinkage: Any, rule: str) -> None:
    """Raise unless ``shrinkage`` is None, a share between 0 and 1, or the name ``rule``."""
    if isinstance(shrinkage, str):
        check_choice("shrinkage", shrinkage, [rule])
    elif shrinkage is not None:
        check_range("shrinkage", shrinkage, 0, 1, closed=True)


class Covariance(Step):
    """Each trial's covariance with divisor ``times``, as pyRiemann's ``scm`` or ``oas``.

    Args:
        shrinkage: towards the identity of equal trace: None, a share from 0 to 1, or "oas"
        center: subtract each channel's mean

    Shape:
        (..., trials, channels, times) -> (..., trials, channels, channels)
    """

    takes = (Kind.SIGNALS, Kind.COVARIANCES)
    gives = Kind.COVARIANCES
    batched = ("shrinkage",)
    second_order = True

    def __init__(self, shrinkage: Shrinkage = None, center: bool = True) -> None:
        super().__init__()
        check_shrinkage(shrinkage, "oas")
        self.shrinkage, self.center = shrinkage, center

    def _transform(self, x: Tensor | Moments) -> Tensor | Moments:
        moments = as_moments(x)
        matrices = estimate(moments, self.shrinkage, self.center)
        return Moments(matrices, moments.dtype) if isinstance(x, Moments) else matrices.to(x.dtype)

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        return shape.numel() if moments else 3 * shape[:-1].numel() * max(shape[-2:])


class SpatialFilter(Step):
    """The base of steps that learn ``filters`` and ``patterns``, both (..., filters, channels).

    Shape:
        signals (..., trials, channels, times) -> (..., trials, filters, times)
        covariances (..., trials, channels, channels) -> (..., trials, filters, filters)
    """

    fitted: tuple[str, ...] = ("filters", "patterns")
    trainable = ("filters",)
    keeps_time = causal = True
    filters: Tensor
    patterns: Tensor

    def _transform(self, x: Tensor | Moments) -> Tensor | Moments:
        self._check_size(x, -2, self.filters.shape[-1], "channels")
        if isinstance(x, Moments):
            return x.filtered(self.filters)
        if holds_covariances(x):
            return as_moments(x).filtered(self.filters).matrices().to(x.dtype)
        return self.stream(x, None)[0]

    def stream(self, chunk: Tensor, state: Any) -> tuple[Tensor, Any]:
        filters = self.filters.to(chunk.dtype)
        if filters.ndim == 2:
            return filters @ chunk, None
        return torch.einsum("...kc,...tcs->...tks", filters, chunk), None


class CSP(SpatialFilter):
    """Common spatial patterns, from signals or from covariances.

    The filters solve ``C0 w = eigenvalue * (C0 + C1) w`` for the class means of the trial
    covariances, within the rank of the signal, and are scaled to ``w (C0 + C1) w = 1``.

    Args:
        n_filters: how many to keep
        order: "ends" takes the largest and the smallest eigenvalues in turn; "distance" those
            farthest from 0.5, as MNE and pyRiemann do
        normalize: divide each trial's covariance by its trace
        shrinkage: of each trial's covariance: None, a share from 0 to 1, or "oas"
        center: subtract each channel's mean within a trial
        allow_fewer: keep as many filters as the rank allows, where more would be an error
    """

    takes = (Kind.SIGNALS, Kind.COVARIANCES)
    fitted = (*SpatialFilter.fitted, "eigenvalues")
    batched = ("shrinkage",)
    supervised = second_order = True
    eigenvalues: Tensor

    def __init__(
        self,
        n_filters: int = 4,
        *,
        order: Order = "ends",
        normalize: bool = True,
        shrinkage: Shrinkage = None,
        center: bool = True,
        allow_fewer: bool = False,
    ) -> None:
        super().__init__()
        check_count("n_filters", n_filters)
        check_choice("order", order, get_args(Order))
        check_shrinkage(shrinkage, "oas")
        self.n_filters, self.order, self.normalize = n_filters, order, normalize
        self.shrinkage, self.center, self.allow_fewer = shrinkage, center, allow_fewer

    def _fit(self, x: Tensor | Moments, y: Tensor, weight: Tensor) -> None:
        member, moments = class_members(y, weight), as_moments(x)
        if member.shape[-2] != 2:
            raise InputError(f"CSP separates two classes, got {member.shape[-2]}.")
        covariances = class_covariances(
            moments, member, normalize=self.normalize, center=self.center, shrinkage=self.shrinkage
        )
        count = self.n_filters
        if self.allow_fewer:
            count = max(min(count, int(signal_rank(covariances).min())), 1)
        solution = two_class_filters(covariances, count, self.order)
        self._store(**{name: part.to(moments.dtype) for name, part in solution._asdict().items()})

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        return 12 * shape[-2] ** 2 + (0 if moments else 3 * shape[:-1].numel() * max(shape[-2:]))
