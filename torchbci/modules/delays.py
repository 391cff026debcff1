"""Delayed copies of the channels, for augmented covariances."""

import torch
from torch import Tensor

from torchbci.core.info import SignalInfo, without_channels, without_origin
from torchbci.core.step import Step
from torchbci.errors import InputError, check_count


class TimeDelays(Step):
    """Stack shifted copies of each trial as further channels, as MOABB's ``AugmentedDataset``.

    Their `Covariance` is the augmented covariance, which also holds the spectrum's shape.

    Args:
        order: the number of copies; 1 changes nothing
        lag: the shift from one copy to the next, in samples

    Shape:
        (..., trials, channels, times) -> (..., trials, order * channels, times - order * lag)

    Example:
        >>> tb.Pipeline(tb.TimeDelays(3, lag=2), tb.Covariance())(torch.randn(40, 4, 200)).shape
        torch.Size([40, 12, 12])

    References:
        Lemm, Blankertz, Curio and Müller (2005). Spatio-spectral filters for improving the
        classification of single trial EEG.
    """

    counts_samples = True
    batchable = True

    def __init__(self, order: int = 2, lag: int = 1) -> None:
        super().__init__()
        check_count("order", order)
        check_count("lag", lag)
        self.order, self.lag = order, lag

    def info_after(self, info: SignalInfo) -> SignalInfo:
        return info if self.order == 1 else without_origin(without_channels(info))

    def _transform(self, x: Tensor) -> Tensor:
        if self.order == 1:
            return x
        span = self.order * self.lag
        if (length := x.shape[-1] - span) < 2:
            raise InputError(
                f"TimeDelays with order={self.order} and lag={self.lag} needs trials of at least "
                f"{span + 2} samples, got {x.shape[-1]}."
            )
        return torch.cat([x[..., start : start + length] for start in range(0, span, self.lag)], -2)

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        # Include the later steps' covariances: their own estimates assume the input's channel
        # count.
        return 4 * self.order * shape.numel() + 10 * shape[0] * (self.order * shape[-2]) ** 2
