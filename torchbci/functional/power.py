"""Variance and power of each channel of each trial."""

import torch
from torch import Tensor

from torchbci.errors import InputError
from torchbci.functional.moments import Moments, as_moments, holds_covariances
from torchbci.functional.precision import result_dtype

# Far below any real channel, and above the rounding error of a covariance.
_FLOOR = 1e-13


def variance(x: Tensor | Moments) -> Tensor:
    """Variance with divisor ``times - 1``; of covariances, their diagonal.

    Shape:
        x (..., trials, channels, times) -> (..., trials, channels)
    """
    if isinstance(x, Tensor) and not holds_covariances(x):
        if x.shape[-1] < 2:
            raise InputError(f"A variance needs at least 2 samples, got {x.shape[-1]}.")
        x = x.to(result_dtype(x))
        return (x - x.mean(-1, keepdim=True)).square().sum(-1) / (x.shape[-1] - 1)
    moments = as_moments(x)
    correction = 1 if moments.count is None else (moments.count / (moments.count - 1))[..., None]
    return (moments.power() * correction).to(moments.dtype)


def floored_log(power: Tensor, dim: int = -1) -> Tensor:
    """The logarithm, kept finite on flat channels by a floor relative to the strongest one."""
    floor = _FLOOR * power.detach().amax(dim, keepdim=True)
    return power.clamp_min(floor.clamp_min(torch.finfo(power.dtype).tiny)).log()
