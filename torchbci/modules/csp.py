"""Common spatial patterns, in one band or in a bank of them."""

from typing import Any, Literal, get_args

import torch
from torch import Tensor

from torchbci.core.checks import warn_of_flat_trials
from torchbci.core.values import Kind, class_members
from torchbci.errors import InputError, check_choice, check_count
from torchbci.functional.backend import kernels_allowed, peek
from torchbci.functional.csp import Order, class_covariances, signal_rank, two_class_filters
from torchbci.functional.ledoit_wolf import LEDOIT_WOLF, is_ledoit_wolf
from torchbci.functional.moments import Moments, Shrinkage, as_moments
from torchbci.functional.multiclass_csp import joint_filters, one_vs_rest_filters
from torchbci.functional.weighting import shares
from torchbci.modules.spatial import SpatialFilter, band_moments, check_shrinkage


class CSP(SpatialFilter):
    """Common spatial patterns, from signals or from covariances.

    The filters solve ``C0 w = eigenvalue * (C0 + C1) w`` for the class means of the trial
    covariances, within the rank of the signal, and are scaled to ``w (C0 + C1) w = 1``.

    Args:
        n_filters: how many to keep
        order: "ends" takes the largest and the smallest eigenvalues in turn; "distance" those
            farthest from 0.5, as MNE and pyRiemann do
        normalize: divide each trial's covariance by its trace
        shrinkage: of each trial's covariance: None, a share from 0 to 1, "oas" or "ledoit_wolf"
        center: subtract each channel's mean within a trial
        allow_fewer: keep as many filters as the rank allows, where more would be an error
        multiclass: "one_vs_rest" keeps ``n_filters`` for each class; "joint" diagonalises all
            classes together and keeps ``n_filters`` in all, but passes no gradient through its fit

    Attributes:
        filters: (..., filters, channels)
        eigenvalues: class 0's share of each filter's variance

    Shape:
        (..., trials, channels, times) -> (..., trials, filters, times); covariances likewise

    Example:
        >>> x, y = torch.randn(40, 8, 200), torch.arange(40) % 2
        >>> tb.CSP(4).fit(x, y)(x).shape
        torch.Size([40, 4, 200])

    References:
        Blankertz, Tomioka, Lemm, Kawanabe and Müller (2008). Optimizing spatial filters for robust
        EEG single-trial analysis.

        Aydemir (2016). Common spatial pattern-based feature extraction from the best time segment
        of BCI data.
    """

    takes: tuple[Kind, ...] = (Kind.SIGNALS, Kind.COVARIANCES)
    fitted = (*SpatialFilter.fitted, "eigenvalues")
    batched = ("shrinkage",)
    supervised = second_order = True
    batchable = True
    eigenvalues: Tensor
    _was_cut = False

    def __init__(
        self,
        n_filters: int = 4,
        *,
        order: Order = "ends",
        normalize: bool = True,
        shrinkage: Shrinkage = None,
        center: bool = True,
        allow_fewer: bool = False,
        multiclass: Literal["one_vs_rest", "joint"] = "one_vs_rest",
    ) -> None:
        super().__init__()
        check_count("n_filters", n_filters)
        check_choice("order", order, get_args(Order))
        check_choice("multiclass", multiclass, ["one_vs_rest", "joint"])
        check_shrinkage(shrinkage, "oas", *LEDOIT_WOLF)
        self.n_filters, self.order, self.normalize = n_filters, order, normalize
        self.shrinkage, self.center, self.allow_fewer = shrinkage, center, allow_fewer
        self.multiclass, self.needs_signals = multiclass, is_ledoit_wolf(shrinkage)

    def _fit(self, x: Tensor | Moments, y: Tensor, weight: Tensor) -> None:
        self._solve(as_moments(x), class_members(y, weight), self.shrinkage)

    def _most_filters(self, rank: int) -> int:
        return rank

    def _solve(self, moments: Moments, member: Tensor, shrinkage: Shrinkage) -> None:
        warn_of_flat_trials(moments, member.sum(-2))
        covariances = class_covariances(
            moments, member, normalize=self.normalize, center=self.center, shrinkage=shrinkage
        )
        count, rank = self.n_filters, int(peek(signal_rank(covariances)).min())
        if count > rank and not (self.allow_fewer and rank):
            raise InputError(
                f"CSP was asked for {count} filters, but the signal has rank {rank} "
                f"({moments.shape[-1]} channels). Lower n_filters or set allow_fewer=True."
            )
        self._was_cut = rank < min(count, moments.shape[-1])
        count = count if count <= rank else self._most_filters(rank)
        if member.shape[-2] == 2:
            solution = two_class_filters(covariances, count, self.order)
        elif self.multiclass == "joint":
            solution = joint_filters(covariances, count, shares(member.sum(-1)))
        else:
            solution = one_vs_rest_filters(covariances, count, self.order)
        filters, patterns, eigenvalues = solution
        self._store_all(moments.dtype, filters, patterns, covariances.total, eigenvalues)

    def _was_cut_to_rank(self) -> bool:
        return self._was_cut

    def _initialize(self, channels: int) -> None:  # type: ignore[override]
        self._start_at_random((), channels)

    def _start_at_random(self, leading: tuple[int, ...], channels: int) -> None:
        if self.n_filters > channels and not self.allow_fewer:
            raise InputError(f"{channels} channels are too few for {self.n_filters} filters.")
        filters = torch.linalg.qr(torch.randn(*leading, channels, self.n_filters)).Q.mT.contiguous()
        identity = torch.eye(channels).repeat(*leading, 1, 1)
        halves = torch.full(filters.shape[:-1], 0.5)
        self._store_all(filters.dtype, filters, filters.clone(), identity, halves)

    def _state_fault(self, tensors: dict[str, Tensor]) -> str | None:
        count = tensors["filters"].shape[-2]
        # With three or more classes, one_vs_rest stores a set of filters for each class.
        sets = range(3, count + 1) if self.multiclass == "one_vs_rest" else ()
        each = range(1 if self.allow_fewer else self.n_filters, self.n_filters + 1)
        if not any(count == n * size for n in (1, *sets) for size in each):
            return f"the state has {count} filters, but n_filters is {self.n_filters}."
        return super()._state_fault(tensors)

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        solver = (6 if kernels_allowed() else 12) * shape[1:-1].numel() * shape[-2]
        return solver + (0 if moments else 3 * shape[:-1].numel() * max(shape[-2:]))


class FBCSP(CSP):
    """`CSP` in each band of a `FilterBank`. The filters of all bands become the output's channels.

    With an even ``n_filters``, channels 2k and 2k + 1 are partners, as `MIBIF` expects.

    Args:
        n_filters: how many to keep in each band
        order: as for `CSP`
        normalize: as for `CSP`
        shrinkage: as for `CSP`
        center: as for `CSP`
        allow_fewer: as for `CSP`
        multiclass: as for `CSP`

    Shape:
        (..., trials, bands, channels, times) -> (..., trials, bands * filters, times)

    Example:
        >>> x, y = torch.randn(40, 3, 8, 200), torch.arange(40) % 2
        >>> tb.FBCSP(2).fit(x, y)(x).shape
        torch.Size([40, 6, 200])

    References:
        Ang, Chin, Zhang and Guan (2008). Filter bank common spatial pattern (FBCSP) in
        brain-computer interface.

        Binias (2017). Adaptive spatial filtering: increasing the effectiveness of motor imagery
        based BCI.
    """

    takes = (Kind.BANDS,)
    gives = Kind.SIGNALS
    second_order = False
    batchable = True

    def _fit(self, x: Any, y: Tensor, weight: Tensor) -> None:
        shrinkage = self.shrinkage
        shrinkage = shrinkage.unsqueeze(-1) if isinstance(shrinkage, Tensor) else shrinkage
        member = class_members(y, weight).unsqueeze(-3)
        self._solve(band_moments(x, "FBCSP"), member, shrinkage)

    def _most_filters(self, rank: int) -> int:
        return max(rank - rank % 2, 1)

    def _initialize(self, bands: int, channels: int) -> None:  # type: ignore[override]
        self._start_at_random((bands,), channels)

    def _transform(self, x: Any) -> Tensor:
        return self.stream(x, None)[0]

    def stream(self, chunk: Tensor, state: Any) -> tuple[Tensor, Any]:
        self._check_size(chunk, -3, self.filters.shape[-3], "bands")
        self._check_size(chunk, -2, self.filters.shape[-1], "channels")
        filters = self.filters.to(chunk.dtype)
        formula = "bkc,...bcs->...bks" if filters.ndim == 3 else "...bkc,...tbcs->...tbks"
        return torch.einsum(formula, filters, chunk).flatten(-3, -2), None
