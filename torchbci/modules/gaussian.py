"""Heads that model each class with Gaussians."""

from typing import Literal

import torch
from torch import Tensor

from torchbci.core.checks import check_range
from torchbci.core.values import class_members
from torchbci.errors import check_count
from torchbci.functional.gaussians import (
    Gaussians,
    fit_class_gaussians,
    fit_class_mixtures,
    log_densities,
)
from torchbci.functional.precision import precise, precise_like, safe_divide
from torchbci.functional.weighting import spread, weighted_mean
from torchbci.modules.linear import Head
from torchbci.modules.spatial import check_shrinkage


class _GaussianHead(Head):
    """Standardises the features, so that shrinkage does not depend on their units."""

    fitted = ("centre", "gain", *Gaussians._fields)
    trainable = ("means", "whiteners")
    centre: Tensor
    gain: Tensor
    means: Tensor
    whiteners: Tensor
    offsets: Tensor

    def _solve(self, x: Tensor, member: Tensor) -> Gaussians:
        raise NotImplementedError

    def _fit(self, x: Tensor, y: Tensor, weight: Tensor) -> None:
        centre = weighted_mean(precise(x), weight)
        scale = spread(x - centre, weight, centre)
        gain = safe_divide((scale > 0).to(scale.dtype), scale)
        standard = (x - centre) * gain * (weight.unsqueeze(-1) > 0)
        self._store_all(x.dtype, centre, gain, *self._solve(standard, class_members(y, weight)))

    def _transform(self, x: Tensor) -> Tensor:
        self._check_size(x, -1, self.centre.shape[-1], "features")
        gaussians = Gaussians(*(precise(getattr(self, name)) for name in Gaussians._fields))
        densities = log_densities((precise(x) - self.centre) * self.gain, gaussians)
        return densities.logsumexp(-2).mT.to(x.dtype)

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        return 24 * (shape.numel() + shape[-1] ** 2)


class QDA(_GaussianHead):
    """Quadratic discriminant analysis. The softmax of its scores is the posterior probability.

    Args:
        shrinkage: of each class's covariance: a share from 0 to 1, or "oas". With None, only a
            class with too few trials for its features is shrunk, by the OAS rule.

    Shape:
        (..., trials, features) -> (..., trials, classes)

    Example:
        >>> x, y = torch.randn(40, 6), torch.arange(40) % 2
        >>> tb.QDA().fit(x, y)(x).shape
        torch.Size([40, 2])

    References:
        Eva and Lazar (2017). Feature extraction and classification methods for a motor task brain
        computer interface: a comparative evaluation for two databases.
    """

    batched = ("shrinkage",)
    batchable = True

    def __init__(self, shrinkage: float | Tensor | Literal["oas"] | None = None) -> None:
        super().__init__()
        check_shrinkage(shrinkage, "oas")
        self.shrinkage = shrinkage

    def _solve(self, x: Tensor, member: Tensor) -> Gaussians:
        return fit_class_gaussians(x, member, self.shrinkage)


class Mahalanobis(QDA):
    """Scores of minus half the squared Mahalanobis distance, by each class's own covariance.

    Args:
        shrinkage: as for `QDA`

    Shape:
        (..., trials, features) -> (..., trials, classes)

    Example:
        >>> x, y = torch.randn(40, 6), torch.arange(40) % 2
        >>> tb.Mahalanobis().fit(x, y)(x).shape
        torch.Size([40, 2])

    References:
        Eva and Lazar (2017). Feature extraction and classification methods for a motor task brain
        computer interface: a comparative evaluation for two databases.
    """

    batchable = True

    def _solve(self, x: Tensor, member: Tensor) -> Gaussians:
        gaussians = super()._solve(x, member)
        return gaussians._replace(offsets=torch.zeros_like(gaussians.offsets))


class GaussianMixture(_GaussianHead):
    """A mixture of Gaussians for each class, started from equal parts along the class's main axis.

    Args:
        n_components: Gaussians in each class
        ridge: added to each variance, in units of the feature's overall variance
        max_iter: the most steps of expectation-maximisation
        tol: stop when a step changes the fit by less

    Shape:
        (..., trials, features) -> (..., trials, classes)

    Example:
        >>> x, y = torch.randn(40, 6), torch.arange(40) % 2
        >>> tb.GaussianMixture().fit(x, y)(x).shape
        torch.Size([40, 2])

    References:
        Seifzadeh, Rezaei, Faez and Amiri (2017). Fast and efficient four-class motor imagery
        electroencephalography signal analysis using common spatial pattern–ridge regression
        algorithm for the purpose of brain–computer interface.
    """

    batched = ("ridge",)
    batchable = True

    def __init__(
        self,
        n_components: int = 2,
        ridge: float | Tensor = 0.1,
        max_iter: int = 500,
        tol: float = 1e-4,
    ) -> None:
        super().__init__()
        check_count("n_components", n_components)
        check_count("max_iter", max_iter)
        check_range("ridge", ridge, 0, torch.inf)
        self.n_components, self.ridge, self.max_iter, self.tol = n_components, ridge, max_iter, tol

    def _solve(self, x: Tensor, member: Tensor) -> Gaussians:
        ridge = precise_like(self.ridge, x)
        return fit_class_mixtures(x, member, self.n_components, ridge, self.max_iter, self.tol)

    def _state_fault(self, tensors: dict[str, Tensor]) -> str | None:
        if (count := tensors["offsets"].shape[-1]) != self.n_components:
            return f"the state has {count} components, but n_components is {self.n_components}."
        return None
