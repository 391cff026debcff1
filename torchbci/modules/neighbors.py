"""Heads that compare a trial with each training trial."""

from typing import Literal

import torch
from torch import Tensor

from torchbci.core.checks import check_counts, check_range
from torchbci.core.values import as_tensor, class_members
from torchbci.functional.precision import precise, precise_like
from torchbci.functional.ridge import fit_kernel_ridge
from torchbci.functional.svm import rbf_rate, scale_sigma, squared_distances
from torchbci.functional.weighting import shares, weighted_mean
from torchbci.modules.linear import Head
from torchbci.modules.svm import check_sigma


class _DistanceHead(Head):
    """Keeps the centred training trials, and what each adds to the class scores."""

    fitted: tuple[str, ...] = ("centre", "support", "votes")
    centre: Tensor
    support: Tensor
    votes: Tensor

    def _votes(self, support: Tensor, member: Tensor) -> Tensor:
        raise NotImplementedError

    def _fit(self, x: Tensor, y: Tensor, weight: Tensor) -> None:
        centre = weighted_mean(precise(x), weight)
        support = (x - centre).masked_fill(weight.unsqueeze(-1) == 0, 0)
        votes = self._votes(support, class_members(y, weight))
        self._store(centre=centre.to(x.dtype), support=support.to(x.dtype), votes=votes.to(x.dtype))

    def _squared_distances(self, x: Tensor) -> Tensor:
        self._check_size(x, -1, self.centre.shape[-1], "features")
        return squared_distances(precise(x) - self.centre, precise(self.support))

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        return 6 * shape[-2] ** 2 + 3 * shape.numel()


class KernelRidge(_DistanceHead):
    """Ridge regression on targets of ±1 with the kernel ``exp(-d² / (2 sigma²))``.

    Args:
        alpha: added to the kernel matrix's diagonal
        sigma: the kernel's width, in the features' unit, or "scale" as for `SVM`

    Shape:
        (..., trials, features) -> (..., trials, classes)

    Example:
        >>> x, y = torch.randn(40, 6), torch.arange(40) % 2
        >>> tb.KernelRidge().fit(x, y)(x).shape
        torch.Size([40, 2])

    References:
        Seifzadeh, Rezaei, Faez and Amiri (2017). Fast and efficient four-class motor imagery
        electroencephalography signal analysis using common spatial pattern–ridge regression
        algorithm for the purpose of brain–computer interface.
    """

    fitted = (*_DistanceHead.fitted, "scaled_sigma")
    trainable = ("votes",)
    batched = ("alpha", "sigma")
    batchable = True
    scaled_sigma: Tensor | None

    def __init__(
        self, alpha: float | Tensor = 1.0, sigma: float | Tensor | Literal["scale"] = 1.0
    ) -> None:
        super().__init__()
        check_range("alpha", alpha, 0, torch.inf)
        check_sigma(sigma)
        self.alpha, self.sigma = alpha, sigma

    def _fit(self, x: Tensor, y: Tensor, weight: Tensor) -> None:
        is_scaled = isinstance(self.sigma, str)
        self._store(scaled_sigma=scale_sigma(precise(x), weight).to(x.dtype) if is_scaled else None)
        super()._fit(x, y, weight)

    def _kernel(self, distances: Tensor) -> Tensor:
        sigma = self.scaled_sigma if isinstance(self.sigma, str) else self.sigma
        return torch.exp(-rbf_rate(precise_like(sigma, distances))[..., None, None] * distances)

    def _votes(self, support: Tensor, member: Tensor) -> Tensor:
        kernel = self._kernel(squared_distances(support, support))
        return fit_kernel_ridge(kernel, member, precise_like(self.alpha, support))

    def _transform(self, x: Tensor) -> Tensor:
        return (self._kernel(self._squared_distances(x)) @ precise(self.votes)).to(x.dtype)


class KNN(_DistanceHead):
    """Each class's share among the nearest training trials. A tie goes to the first class.

    Args:
        k: the number of neighbours
        smooth: gives the scores a gradient. Membership then fades over about this much squared
            distance, around the midpoint between neighbours k and k + 1.

    Shape:
        (..., trials, features) -> (..., trials, classes)

    Example:
        >>> x, y = torch.randn(40, 6), torch.arange(40) % 2
        >>> tb.KNN(3).fit(x, y)(x).shape
        torch.Size([40, 2])

    References:
        Eva and Lazar (2017). Feature extraction and classification methods for a motor task brain
        computer interface: a comparative evaluation for two databases.
    """

    batched = ("k",)
    batchable = True

    def __init__(self, k: int | Tensor = 5, smooth: float | None = None) -> None:
        super().__init__()
        check_counts("k", k)
        if smooth is not None:
            check_range("smooth", smooth, 0, torch.inf)
        self.k, self.smooth = k, smooth

    def _votes(self, support: Tensor, member: Tensor) -> Tensor:
        fewest = int((member > 0).sum((-2, -1)).min())
        check_range(f"With {fewest} training trials, k", self.k, 1, fewest, closed=True)
        return member.mT

    def _transform(self, x: Tensor) -> Tensor:
        votes, distances = precise(self.votes), self._squared_distances(x)
        far = torch.finfo(distances.dtype).max / 4
        distances = torch.where(votes.sum(-1).unsqueeze(-2) > 0, distances, far)
        rank = distances.argsort(dim=-1, stable=True).argsort(-1)
        k = as_tensor(self.k, x.device)[..., None, None]
        near = (rank < k).to(votes.dtype)
        if self.smooth is not None:
            last = torch.where(rank < k, distances, 0).amax(-1, keepdim=True)
            following = torch.where(rank < k, far, distances).amin(-1, keepdim=True)
            near = torch.sigmoid(((last + following) / 2 - distances) / self.smooth)
        return shares(near @ votes).to(x.dtype)
