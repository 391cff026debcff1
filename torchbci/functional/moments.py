"""Means and covariances of trials, of many time windows at once, and their shrinkage."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from torchbci.errors import InputError
from torchbci.functional.backend import kernel_applies, on_flat_problems, to_array
from torchbci.functional.linalg import diagonal, rank_tolerance, trace
from torchbci.functional.precision import (
    full_precision,
    no_autocast,
    precise,
    precise_like,
    result_dtype,
    safe_divide,
)
from torchbci.functional.weighting import mix_matrices, scatter, shares, weighted_mean

Shrinkage = float | Tensor | Literal["oas"] | None

_WORTH_A_KERNEL = 2**18
_MOST_BLOCK_VALUES = 2**21


@dataclass(frozen=True)
class Moments:
    """Second-order statistics that stand in for signals ``(..., trials, channels, times)``.

    Attributes:
        source: covariances (..., trials, C, C), centred, with divisor ``count``
        dtype: the type of the signals, which results take
        mean: channel means (..., trials, C); None for covariances that were given as such
        count: samples per trial (..., 1); None likewise
        filters: spatial filters (..., K, C) that are still to be applied to ``source``
        signals: what ``source`` was computed from, if that was whole trials
    """

    source: Tensor
    dtype: torch.dtype
    mean: Tensor | None = None
    count: Tensor | None = None
    filters: Tensor | None = None
    signals: Tensor | None = None

    @classmethod
    def of_signals(cls, x: Tensor) -> "Moments":
        """The statistics of whole trials."""
        if x.numel() >= _WORTH_A_KERNEL and x.dtype == result_dtype(x) and kernel_applies(x):
            from torchbci.kernels.covariance import trial_moments

            flat = map(torch.from_numpy, trial_moments(to_array(x.reshape(-1, *x.shape[-2:]))))
            mean, source = (part.reshape(*x.shape[:-2], *part.shape[1:]) for part in flat)
        else:
            mean = precise(x).mean(-1)
            centred = x - mean.unsqueeze(-1)
            with no_autocast(x.device):
                source = centred @ centred.mT / x.shape[-1]
        count = precise_like(x.shape[-1], x).expand((1,) * (x.ndim - 2))
        return cls(source, result_dtype(x), mean, count, signals=x)

    @property
    def device(self) -> torch.device:
        return self.source.device

    @property
    def shape(self) -> torch.Size:
        """The shape of `matrices`."""
        if self.filters is None:
            return self.source.shape
        leading = torch.broadcast_shapes(self.source.shape[:-3], self.filters.shape[:-2])
        size = self.filters.shape[-2]
        return torch.Size((*leading, self.source.shape[-3], size, size))

    @property
    def tolerance(self) -> float:
        """The relative size of the rounding errors in these covariances."""
        return rank_tolerance(self.dtype if self.count is None else self.source.dtype)

    def filtered(self, filters: Tensor) -> "Moments":
        """The statistics of ``filters @ signals``."""
        filters = precise(filters)
        return replace(self, filters=filters if self.filters is None else filters @ self.filters)

    def matrices(self, center: bool = True) -> Tensor:
        """Covariances, or mean products if ``center`` is off: (..., trials, K, K)."""
        matrices = self.source
        if not center and self.mean is not None:
            matrices = matrices + self.mean.unsqueeze(-1) * self.mean.unsqueeze(-2)
        if self.filters is None:
            return matrices
        half = torch.einsum("...tij,...kj->...tik", matrices, self.filters)
        return torch.einsum("...tik,...li->...tlk", half, self.filters)

    def power(self, center: bool = True) -> Tensor:
        """The diagonal of `matrices`, computed without the rest: (..., trials, K)."""
        mean = None if center else self.mean
        if self.filters is None:
            power = diagonal(self.source)
        else:
            power = _filtered_power(self.source, self.filters)
            if mean is not None:
                mean = torch.einsum("...tc,...kc->...tk", mean, self.filters)
        return power if mean is None else power + mean.square()


def _filtered_power(matrices: Tensor, filters: Tensor) -> Tensor:
    """Shape: matrices (..., trials, C, C), filters (..., K, C) -> (..., trials, K)."""
    is_large = matrices.numel() >= _WORTH_A_KERNEL and matrices.dtype == torch.float64
    if is_large and kernel_applies(matrices, filters):
        from torchbci.kernels.quadratic import quadratic_forms

        return on_flat_problems(quadratic_forms, (matrices, 3), (filters, 2))
    filters = filters.contiguous()
    outer = filters.unsqueeze(-1) * filters.unsqueeze(-2)
    return torch.einsum("...tij,...kij->...tk", matrices, outer).clamp_min(0)


def holds_covariances(x: Tensor) -> bool:
    """Tell covariances from signals: no recorded trials are square and symmetric."""
    if x.ndim < 3 or x.shape[-1] != x.shape[-2] or not x.numel():
        return False
    sample = x.detach()[(0,) * (x.ndim - 3)].nan_to_num(0, 0, 0).sum(0)
    return bool((sample - sample.mT).abs().max() < 1e-3 * diagonal(sample).max())


def as_moments(x: Tensor | Moments) -> Moments:
    """The statistics of signals, or of covariances that are given as a tensor."""
    if isinstance(x, Moments):
        return x
    return Moments(precise(x), result_dtype(x)) if holds_covariances(x) else Moments.of_signals(x)


def _blocks(edges: Tensor) -> Tensor:
    """Cut time at every window edge, and within long gaps so that padding stays small."""
    cuts = edges.unique()
    lengths = cuts.diff()
    longest = -(-int(cuts[-1] - cuts[0]) // len(lengths))
    inner = cuts[:-1, None] + torch.arange(0, int(lengths.max()), longest, device="cpu")
    return torch.cat([inner[inner < cuts[1:, None]], cuts[-1:]])


@full_precision
def window_moments(x: Tensor, edges: Tensor) -> Moments:
    """The statistics of many windows of each trial, reading each sample once.

    Time is cut into blocks at the windows' edges, and a window's scatter matrix is the running
    sum of its blocks' from its own start. All those sums are one product with a matrix of ones
    and zeros. Unlike differences of one long prefix sum, they let no early artifact cancel away
    a later window.

    Shape:
        x (..., trials, C, times), edges (..., 2): first sample and the one past the last
        -> covariances (..., trials, C, C)
    """
    edges = edges.cpu()
    cuts = _blocks(edges)
    samples = cuts[:-1, None] + torch.arange(int(cuts.diff().max()), device="cpu")
    inside = precise_like(samples < cuts[1:, None], x)
    index = torch.minimum(samples, cuts[1:, None] - 1).to(x.device)
    member = (edges[..., :1] <= cuts[:-1]) & (cuts[1:] <= edges[..., 1:])
    count = precise_like(edges.diff(), x)
    share = precise_like(member, x) / count

    def of_trials(trials: Tensor) -> tuple[Tensor, Tensor]:
        blocks = precise(trials[..., index].movedim(-2, -4).contiguous())
        # Measured from a robust level, an offset never reaches the squares.
        level = blocks[..., :1].detach().median(-4, keepdim=True).values
        blocks = (blocks - level).mul_(inside[:, None, None, :])
        mean = torch.einsum("...b,...btc->...tc", share, blocks.sum(-1))
        source = torch.einsum("...b,...btij->...tij", share, blocks @ blocks.mT)
        source.addcmul_(mean.unsqueeze(-1), mean.unsqueeze(-2), value=-1)
        return source, mean + level[..., 0, :, :, 0]

    # The blocks of all trials at once could take several times the memory of the result.
    per_trial = x[..., 0, :, 0].numel() * (3 * index.numel() + len(index) * x.shape[-2])
    size = max(_MOST_BLOCK_VALUES // per_trial, 1)
    if size >= x.shape[-3]:
        source, mean = of_trials(x)
        return Moments(source, result_dtype(x), mean, count)
    shape = (*torch.broadcast_shapes(x.shape[:-3], share.shape[:-1]), *x.shape[-3:-1])
    source, mean = share.new_empty(*shape, shape[-1]), share.new_empty(shape)
    size = max(min(size, _MOST_BLOCK_VALUES * x.shape[-3] // (2 * source.numel())), 1)
    for first in range(0, x.shape[-3], size):
        own = slice(first, first + size)
        source[..., own, :, :], mean[..., own, :] = of_trials(x[..., own, :, :])
    return Moments(source, result_dtype(x), mean, count)


def shrinkage_amount(matrices: Tensor, shrinkage: Shrinkage, count: Tensor | None) -> Tensor:
    """The weight of the scaled identity for each trial, fixed or by scikit-learn's OAS rule.

    Shape:
        matrices (..., trials, C, C), shrinkage (...), count (..., 1) -> (..., trials or 1)
    """
    if not isinstance(shrinkage, str):
        return precise_like(0.0 if shrinkage is None else shrinkage, matrices).unsqueeze(-1)
    if count is None:
        raise InputError(
            "shrinkage='oas' needs signals, because covariances do not tell their number of "
            "samples. Ask for it where the covariances are made: Covariance(shrinkage='oas')."
        )
    norm = torch.linalg.vector_norm(matrices, dim=(-2, -1))
    flatness = safe_divide(trace(matrices), norm).square()
    numerator = 1 + flatness
    denominator = (count + 1) * (1 - flatness / matrices.shape[-1])
    return numerator / torch.maximum(numerator, denominator)


def shrink(matrices: Tensor, amount: Tensor) -> Tensor:
    """Move matrices (..., n, n) by ``amount (...)`` towards the identity of equal trace."""
    ridge = amount * trace(matrices) / matrices.shape[-1]
    shrunk = matrices * (1 - amount)[..., None, None]
    diagonal(shrunk).add_(ridge.unsqueeze(-1))
    return shrunk


@full_precision
def covariance(x: Tensor, shrinkage: Shrinkage = None, center: bool = True) -> Tensor:
    """Each trial's covariance with divisor ``times``, as pyRiemann's ``scm`` and ``oas``.

    Shape:
        x (..., trials, C, times), shrinkage (...) -> (..., trials, C, C)
    """
    return estimate(Moments.of_signals(x), shrinkage, center).to(result_dtype(x))


def estimate(moments: Moments, shrinkage: Shrinkage, center: bool) -> Tensor:
    """The covariances that ``moments`` describe, shrunk, in working precision."""
    matrices = moments.matrices(center)
    if shrinkage is None:
        return matrices
    return shrink(matrices, shrinkage_amount(matrices, shrinkage, moments.count))


def pooled(moments: Moments, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Mean (..., 1, C) and covariance (..., C, C) of the weighted trials joined end to end."""
    assert moments.mean is not None and moments.filters is None
    share, mean = shares(weight), weighted_mean(moments.mean, weight)
    within = mix_matrices(share.unsqueeze(-2), moments.source).squeeze(-3)
    return mean, within + scatter(moments.mean - mean, share)


def correlation(matrix: Tensor) -> Tensor:
    """Pearson's r from a covariance; zero for a flat channel."""
    deviation = diagonal(matrix).clamp_min(0).sqrt()
    return safe_divide(matrix, deviation.unsqueeze(-1) * deviation.unsqueeze(-2))
