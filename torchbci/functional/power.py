"""Variance and power of each channel of each trial."""

import torch
from torch import Tensor

from torchbci.errors import InputError
from torchbci.functional.backend import (
    common_shape,
    kernel_applies,
    on_flat_problems,
    trying_kernel,
)
from torchbci.functional.linalg import identity_like
from torchbci.functional.moments import Moments, signals_or_moments
from torchbci.functional.padding import pad
from torchbci.functional.precision import result_dtype, rounded
from torchbci.kernels import cpu

# Far below any real channel, and above the rounding error of a covariance.
_FLOOR = 1e-13
_MOST_FILTERED_VALUES = 2**22


def variance(x: Tensor | Moments) -> Tensor:
    """Variance with divisor ``times - 1``; of covariances, their diagonal.

    Args:
        x: signals in any unit, or their covariances (..., trials, channels, channels)

    Shape:
        x (..., trials, channels, times) -> (..., trials, channels)

    Example:
        >>> tb.functional.variance(torch.randn(40, 6, 480)).shape
        torch.Size([40, 6])
    """
    x = signals_or_moments(x)
    if isinstance(x, Tensor):
        if x.shape[-1] < 2:
            raise InputError(f"A variance needs at least 2 samples, got {x.shape[-1]}.")
        x = x.to(result_dtype(x))
        return (x - x.mean(-1, keepdim=True)).square().sum(-1) / (x.shape[-1] - 1)
    power = x.power()
    unbiased = power if x.count is None else power * (x.count / (x.count - 1))[..., None]
    return rounded(unbiased, x.dtype)


def floored_log(power: Tensor, dim: int = -1) -> Tensor:
    """The logarithm, kept finite on flat channels by a floor relative to the strongest one."""
    floor = _FLOOR * power.detach().amax(dim, keepdim=True)
    return power.clamp_min(floor.clamp_min(torch.finfo(power.dtype).tiny)).log_()


def _sample_count(moments: Moments) -> Tensor:
    if moments.count is None:
        raise InputError("Energy needs signals: covariances do not tell their number of samples.")
    return moments.count.unsqueeze(-1)


def mean_power(x: Tensor | Moments) -> Tensor:
    """The mean square. Shape: (..., trials, channels, times) -> (..., trials, channels)."""
    x = signals_or_moments(x)
    if isinstance(x, Tensor):
        return x.to(result_dtype(x)).square().mean(-1)
    return x.power(center=False).to(x.dtype)


def energy(x: Tensor | Moments) -> Tensor:
    """The sum of squares over time.

    Args:
        x: signals in any unit; the result is in its square

    Shape:
        x (..., trials, channels, times) -> (..., trials, channels)

    Example:
        >>> tb.functional.energy(torch.ones(1, 2, 5))
        tensor([[5., 5.]])
    """
    power = mean_power(x)
    return power * (x.shape[-1] if isinstance(x, Tensor) else _sample_count(x).to(power.dtype))


def _filtered_entropy(x: Tensor, filters: Tensor) -> Tensor:
    """Never holds all the filtered signals, which folds and filters make many times ``x``."""
    if kernel_applies(x, filters):
        with trying_kernel():
            return on_flat_problems(cpu.entropy.filtered_entropy, (x, 3), (filters, 2)).to(x.dtype)
    problems = common_shape(x.shape[:-3], filters.shape[:-2]).numel()
    size = max(_MOST_FILTERED_VALUES // (problems * filters.shape[-2] * x.shape[-1]), 1)
    filters = filters.to(x.dtype)
    parts = (torch.einsum("...kc,...tcs->...tks", filters, part) for part in x.split(size, -3))
    return torch.cat([*map(entropy, parts)], -2)


def entropy(x: Tensor | Moments) -> Tensor:
    """The sum of ``x² log x²`` over time, with ``0 log 0 = 0``.

    Args:
        x: signals, usually in microvolts; another unit changes more than the result's scale

    Shape:
        x (..., trials, channels, times) -> (..., trials, channels)

    Example:
        >>> tb.functional.entropy(torch.randn(40, 6, 480)).shape
        torch.Size([40, 6])
    """
    if isinstance(x, Moments):
        assert x.signals is not None
        filters = identity_like(x.source) if x.filters is None else x.filters
        return _filtered_entropy(x.signals, filters)
    squares = x.to(result_dtype(x)).square()
    return (squares * squares.clamp_min(torch.finfo(squares.dtype).tiny).log()).sum(-1)


def sliding_sum(x: Tensor, length: int) -> Tensor:
    """The sum of each run of ``length`` samples: (..., times) -> (..., times - length + 1).

    A window is the tail of one block plus the head of the next, so nothing is ever subtracted
    and an artifact leaves no trace once it has passed.
    """
    count = x.shape[-1] - length + 1
    blocks = pad(x, (0, -x.shape[-1] % length + length)).unflatten(-1, (-1, length))
    tails = blocks[..., :-1, :].flip(-1).cumsum(-1).flip(-1)
    heads = pad(blocks[..., 1:, :-1].cumsum(-1), (1, 0))
    return (tails + heads).flatten(-2)[..., :count]
