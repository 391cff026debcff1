"""Scaling of features by the training trials."""

import torch
from torch import Tensor

from torchbci.core.checks import check_range
from torchbci.core.step import Step
from torchbci.core.values import Kind
from torchbci.functional.precision import precise
from torchbci.functional.weighting import spread, weighted_mean, weighted_range


class Standardize(Step):
    """Zero mean and unit variance on the training trials, as scikit-learn's ``StandardScaler``.

    Shape:
        (..., trials, features) -> the same

    Example:
        >>> x = torch.randn(40, 6)
        >>> tb.Standardize().fit(x)(x).shape
        torch.Size([40, 6])

    References:
        Pedregosa and others (2011). Scikit-learn: machine learning in Python.
    """

    takes = (Kind.FEATURES,)
    fitted = ("origin", "unit")
    trainable = ("origin",)
    batchable = True
    origin: Tensor
    unit: Tensor

    def _origin_and_unit(self, x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        mean = weighted_mean(x, weight)
        return mean, spread(x - mean, weight, mean)

    def _fit(self, x: Tensor, y: Tensor, weight: Tensor) -> None:
        origin, unit = self._origin_and_unit(precise(x), weight)
        self._store(origin=origin.to(x.dtype), unit=unit.masked_fill(unit == 0, 1).to(x.dtype))

    def _transform(self, x: Tensor) -> Tensor:
        self._check_size(x, -1, self.origin.shape[-1], "features")
        return ((x - self.origin) / self.unit).to(x.dtype)


class RangeScale(Standardize):
    """Map the training trials' range of each feature to a fixed one.

    Args:
        top: the largest training value becomes this, and the smallest 0

    Shape:
        (..., trials, features) -> the same

    Example:
        >>> x = torch.randn(40, 6)
        >>> tb.RangeScale().fit(x)(x).shape
        torch.Size([40, 6])

    References:
        Eva and Lazar (2017). Feature extraction and classification methods for a motor task brain
        computer interface: a comparative evaluation for two databases.
    """

    batchable = True

    def __init__(self, top: float = 100.0) -> None:
        super().__init__()
        check_range("top", top, 0, torch.inf)
        self.top = top

    def _origin_and_unit(self, x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        low, span = weighted_range(x, weight)
        return low, span / self.top
