"""Features of trials, and their scaling."""

import torch
from torch import Tensor

from torchbci.functional.moments import Moments
from torchbci.functional.power import floored_log, variance
from torchbci.functional.precision import precise
from torchbci.functional.weighting import spread, weighted_mean
from torchbci.modules.step import Step
from torchbci.modules.values import Kind


class Variance(Step):
    """Each channel's variance with divisor ``times - 1``; of covariances, their diagonal.

    Shape:
        (..., trials, channels, times) -> (..., trials, channels)
    """

    takes = (Kind.SIGNALS, Kind.COVARIANCES)
    gives = Kind.FEATURES
    second_order = True

    def _transform(self, x: Tensor | Moments) -> Tensor:
        return variance(x)

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        return 4 * shape[:-1].numel() if moments else 2 * shape.numel()


class LogVariance(Variance):
    """The logarithm of `Variance`, floored at 1e-13 of the trial's strongest channel."""

    def _transform(self, x: Tensor | Moments) -> Tensor:
        return floored_log(variance(x))


class Standardize(Step):
    """Zero mean and unit variance on the training trials, as scikit-learn's ``StandardScaler``.

    Shape:
        (..., trials, features) -> the same
    """

    takes = (Kind.FEATURES,)
    fitted = ("mean", "scale")
    trainable = ("mean",)
    mean: Tensor
    scale: Tensor

    def _fit(self, x: Tensor, y: Tensor, weight: Tensor) -> None:
        mean = weighted_mean(precise(x), weight)
        scale = spread(x - mean, weight, mean)
        self._store(mean=mean.to(x.dtype), scale=scale.masked_fill(scale == 0, 1).to(x.dtype))

    def _transform(self, x: Tensor) -> Tensor:
        self._check_size(x, -1, self.mean.shape[-1], "features")
        return ((x - self.mean) / self.scale).to(x.dtype)
