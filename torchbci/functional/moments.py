"""Means and covariances of trials, and their shrinkage."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from torchbci.errors import InputError
from torchbci.functional.backend import (
    common_shape,
    expect,
    is_concrete,
    is_recording,
    kernel_applies,
    kernels_allowed,
    needs_derivative,
    on_flat_problems,
    to_array,
    trying_kernel,
)
from torchbci.functional.derivatives import with_shortcut
from torchbci.functional.ledoit_wolf import is_ledoit_wolf, ledoit_wolf_amount
from torchbci.functional.linalg import diagonal, identity_like, rank_tolerance, trace
from torchbci.functional.precision import (
    full_precision,
    no_autocast,
    precise,
    precise_like,
    result_dtype,
    safe_divide,
)
from torchbci.functional.weighting import mix_matrices, scatter, shares, weighted_mean
from torchbci.kernels import cpu

Shrinkage = float | Tensor | Literal["oas", "ledoit_wolf", "lwf"] | None

_WORTH_A_KERNEL = 2**18
# The float64 copies of more signals than this are made a part of the trials at a time.
_MOST_PRECISE_VALUES = 2**24


def _trial_moments(x: Tensor) -> tuple[Tensor, Tensor]:
    x = precise(x)
    mean = x.mean(-1)
    centred = x - mean.unsqueeze(-1)
    with no_autocast(x.device):
        return mean, centred @ centred.mT / x.shape[-1]


def _kernel_moments(x: Tensor) -> tuple[Tensor, ...]:
    with trying_kernel():
        flat = cpu.covariance.trial_moments(to_array(x.reshape(-1, *x.shape[-2:])))
        return tuple(torch.from_numpy(a.reshape(*x.shape[:-2], *a.shape[1:])) for a in flat)
    return _trial_moments(x)


def _moments_backward(grads: tuple[Tensor, Tensor], x: Tensor) -> list[Tensor]:
    """One product in the signals' own type, where autograd makes two in float64."""
    of_mean, of_source = (grad / x.shape[-1] for grad in grads)
    # Centred in two steps, since the mean of a large offset is itself rounded.
    centred = x - x[..., :1]
    centred -= centred.mean(-1, keepdim=True)
    with no_autocast(x.device):
        of_centred = (of_source + of_source.mT).to(x.dtype) @ centred
    return [of_centred.add_(of_mean.to(x.dtype).unsqueeze(-1))]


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
        amount: shrinkage (..., trials) that is still to be applied to ``source``, before filters
    """

    source: Tensor
    dtype: torch.dtype
    mean: Tensor | None = None
    count: Tensor | None = None
    filters: Tensor | None = None
    signals: Tensor | None = None
    amount: Tensor | None = None

    @classmethod
    def of_signals(cls, x: Tensor) -> "Moments":
        """The statistics of whole trials."""
        if kernels_allowed(x) and x.numel() >= _WORTH_A_KERNEL and x.dtype == result_dtype(x):
            mean, source = with_shortcut(_trial_moments, _kernel_moments, _moments_backward, x)
        elif is_concrete(x) and x.ndim > 2 and x.numel() > _MOST_PRECISE_VALUES:
            pieces = x.chunk(-(-x.numel() // _MOST_PRECISE_VALUES), -3)
            means, sources = zip(*map(_trial_moments, pieces), strict=True)
            mean, source = torch.cat(means, -2), torch.cat(sources, -3)
        else:
            mean, source = _trial_moments(x)
        count = precise_like(x.shape[-1], x).expand((1,) * (x.ndim - 2))
        return cls(source, result_dtype(x), mean, count, signals=x)

    @property
    def _layout(self) -> Tensor:
        """A tensor with the shape, type and device of ``source``."""
        return self.source

    @property
    def device(self) -> torch.device:
        return self._layout.device

    @property
    def shape(self) -> torch.Size:
        """The shape of `matrices`."""
        own = self._layout.shape
        if self.filters is None:
            return own
        leading, size = common_shape(own[:-3], self.filters.shape[:-2]), self.filters.shape[-2]
        return torch.Size((*leading, own[-3], size, size))

    @property
    def tolerance(self) -> float:
        """The relative size of the rounding errors in these covariances."""
        return rank_tolerance(self.dtype if self.count is None else self._layout.dtype)

    def stored(self) -> "Moments":
        """The same statistics, with a ``source`` that can be indexed or replaced."""
        return self

    def traces(self) -> Tensor:
        """Of ``source``: (..., trials)."""
        return trace(self.source)

    def norms(self) -> Tensor:
        """The Frobenius norms of ``source``: (..., trials)."""
        return torch.linalg.vector_norm(self.source, dim=(-2, -1))

    def mixed(self, share: Tensor, ridge: Tensor | None = None) -> Tensor:
        """Weighted sums of ``source``, with ``ridge (..., groups)`` added to their diagonals.

        Shape:
            share (..., groups, trials) -> (..., groups, C, C)
        """
        sums = mix_matrices(share, self.source)
        return sums if ridge is None else with_ridge(sums, ridge)

    def _shrinking(self) -> tuple[Tensor, Tensor]:
        """``amount`` as a factor for ``source``, and a ridge: twice (..., trials)."""
        assert self.amount is not None
        return 1 - self.amount, self.amount * self.traces() / self._layout.shape[-1]

    def _variances(self, filters: Tensor) -> Tensor:
        """Of the shrunk ``source``: filters (..., K, C) -> (..., trials, K)."""
        power = _filtered_power(self.source, filters)
        if self.amount is None:
            return power
        kept, ridge = (part.unsqueeze(-1) for part in self._shrinking())
        gain, spare = filters.square().sum(-1).unsqueeze(-2), _spare(power, ridge)
        return torch.addcmul(torch.mul(power, kept, out=spare), ridge, gain, out=spare)

    def filtered(self, filters: Tensor) -> "Moments":
        """The statistics of ``filters @ signals``."""
        filters = precise(filters)
        return replace(self, filters=filters if self.filters is None else filters @ self.filters)

    def evaluated(self, center: bool) -> "Moments":
        """The covariances ``matrices(center)`` as the ``source``, with nothing left to apply."""
        if self.filters is None and self.amount is None and (center or self.mean is None):
            return replace(self, mean=None, count=None, signals=None)
        return Moments(self.matrices(center), self.dtype)

    def amount_for(self, evaluated: "Moments", shrinkage: Shrinkage, center: bool) -> Tensor:
        """The share by which each covariance of ``evaluated(center)`` is to be shrunk."""
        if not is_ledoit_wolf(shrinkage):
            return shrinkage_amount(evaluated, shrinkage, self.count)
        signals = self.signals
        if signals is not None and self.filters is not None:
            signals = self.filters.unsqueeze(-3) @ precise(signals)
        return ledoit_wolf_amount(evaluated.source, signals, center)

    def estimated(self, shrinkage: Shrinkage, center: bool) -> "Moments":
        """The covariances of `estimate`. Later steps shrink their own, smaller results instead."""
        plain = self.evaluated(center)
        if shrinkage is None:
            return plain
        amount, trials = self.amount_for(plain, shrinkage, center), plain.shape[:-2]
        if common_shape(amount.shape, trials) != trials:
            return Moments(shrink(plain.source, amount), self.dtype)
        # A trial that holds NaN may yet be hidden by zeroing its matrix.
        return replace(plain, amount=amount.nan_to_num(0).expand(trials))

    def matrices(self, center: bool = True) -> Tensor:
        """Covariances, or mean products if ``center`` is off: (..., trials, K, K)."""
        matrices = self.source if self.amount is None else shrink(self.source, self.amount)
        if not center and self.mean is not None:
            matrices = matrices + self.mean.unsqueeze(-1) * self.mean.unsqueeze(-2)
        if self.filters is None:
            return matrices
        half = torch.einsum("...tij,...kj->...tik", matrices, self.filters)
        return torch.einsum("...tik,...li->...tlk", half, self.filters)

    def power(self, center: bool = True) -> Tensor:
        """The diagonal of `matrices`, computed without the rest: (..., trials, K)."""
        mean = None if center else self.mean
        if self.filters is not None:
            power = self._variances(self.filters)
            if mean is not None:
                mean = torch.einsum("...tc,...kc->...tk", mean, self.filters)
        elif self.amount is None:
            power = diagonal(self.source)
        else:
            kept, ridge = self._shrinking()
            power = diagonal(self.source) * kept.unsqueeze(-1) + ridge.unsqueeze(-1)
        return power if mean is None else power + mean.square()


def _spare(fresh: Tensor, other: Tensor) -> Tensor | None:
    """A tensor of our own as room for a result, unless a derivative needs its values."""
    return None if needs_derivative(fresh, other) else fresh


def _filtered_power(matrices: Tensor, filters: Tensor) -> Tensor:
    """Shape: matrices (..., trials, C, C), filters (..., K, C) -> (..., trials, K)."""
    may_compile = kernel_applies(matrices, filters) and matrices.dtype == torch.float64
    problems = common_shape(matrices.shape[:-3], filters.shape[:-2])
    if may_compile and problems.numel() * matrices.shape[-3:].numel() >= _WORTH_A_KERNEL:
        with trying_kernel():
            return on_flat_problems(cpu.quadratic.quadratic_forms, (matrices, 3), (filters, 2))
    filters = filters.contiguous()
    outer = filters.unsqueeze(-1) * filters.unsqueeze(-2)
    return torch.einsum("...tij,...kij->...tk", matrices, outer).clamp_min(0)


def _symmetric(x: Tensor) -> Tensor:
    sample = x.detach()[(0,) * (x.ndim - 3)].nan_to_num(0, 0, 0).sum(0)
    # With <=, the covariance of a flat trial passes too.
    return (sample - sample.mT).abs().max() <= 1e-3 * diagonal(sample).max()


def holds_covariances(x: Tensor) -> bool:
    """Tell covariances from signals: no recorded trials are square and symmetric."""
    if x.ndim < 3 or x.shape[-1] != x.shape[-2] or 0 in x.shape:
        return False
    return expect(
        _symmetric(x),
        "A compiled or exported step takes square input for covariances; this is not symmetric.",
    )


def signals_or_moments(x: Tensor | Moments) -> Tensor | Moments:
    """Signals as they are, and covariances that are given as a tensor as `Moments`."""
    if isinstance(x, Moments) or not holds_covariances(x):
        return x
    if is_recording():
        # ONNX and traces drop assertions, and square signals must not pass for covariances.
        # They get NaN as 0 / 0, since torch 2.8 cannot save a program that spells it out.
        x = x * ((passes := _symmetric(x).to(x.dtype)) / passes)
    return Moments(precise(x), result_dtype(x))


def as_moments(x: Tensor | Moments) -> Moments:
    """The statistics of signals, or of covariances that are given as a tensor."""
    given = signals_or_moments(x)
    return given if isinstance(given, Moments) else Moments.of_signals(given)


def shrinkage_amount(matrices: Moments, shrinkage: Shrinkage, count: Tensor | None) -> Tensor:
    """The weight of the scaled identity for each trial, fixed or by scikit-learn's OAS rule.

    Shape:
        matrices (..., trials, C, C), shrinkage (...), count (..., 1) -> (..., trials or 1)
    """
    if not isinstance(shrinkage, str):
        return precise_like(0.0 if shrinkage is None else shrinkage, matrices._layout).unsqueeze(-1)
    if count is None:
        raise InputError(
            "shrinkage='oas' needs signals, because covariances do not tell their number of "
            "samples. Ask for it where the covariances are made: Covariance(shrinkage='oas')."
        )
    flatness = safe_divide(matrices.traces(), matrices.norms()).square()
    numerator = 1 + flatness
    denominator = (count + 1) * (1 - flatness / matrices.shape[-1])
    return numerator / torch.maximum(numerator, denominator)


def with_ridge(fresh: Tensor, ridge: Tensor) -> Tensor:
    """Add ``ridge (...)`` to the diagonals of ``fresh (..., n, n)``, in place where that works."""
    if not is_concrete(fresh):
        return fresh + ridge[..., None, None] * identity_like(fresh)
    diagonal(fresh).add_(ridge.unsqueeze(-1))
    return fresh


def shrink(matrices: Tensor, amount: Tensor) -> Tensor:
    """Move matrices (..., n, n) by ``amount (...)`` towards the identity of equal trace."""
    ridge = amount * trace(matrices) / matrices.shape[-1]
    return with_ridge(matrices * (1 - amount)[..., None, None], ridge)


@full_precision
def covariance(x: Tensor, shrinkage: Shrinkage = None, center: bool = True) -> Tensor:
    """Each trial's covariance with divisor ``times``, as pyRiemann's ``scm``, ``oas`` and ``lwf``.

    Args:
        x: signals in any unit; the result is in its square
        shrinkage: towards the identity of equal trace: None, a share from 0 to 1, "oas" or
            "ledoit_wolf"
        center: subtract each channel's mean within the trial

    Shape:
        x (..., trials, C, times), shrinkage (...) -> (..., trials, C, C)

    Example:
        >>> tb.functional.covariance(torch.randn(40, 6, 480), "oas").shape
        torch.Size([40, 6, 6])
    """
    return estimate(Moments.of_signals(x), shrinkage, center).to(result_dtype(x))


def estimate(moments: Moments, shrinkage: Shrinkage, center: bool) -> Tensor:
    """The covariances that ``moments`` describe, shrunk, in working precision."""
    return moments.estimated(shrinkage, center).matrices()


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
