"""Weighted statistics over trials. A weight of zero hides a trial completely."""

from itertools import zip_longest

import torch
from torch import Tensor

from torchbci.functional.backend import common_shape
from torchbci.functional.precision import safe_divide


def class_weights(y: Tensor, weight: Tensor, n_classes: int) -> Tensor:
    """Split the trial weights by class.

    Shape:
        y (..., trials), weight (..., trials) -> (..., classes, trials)
    """
    classes = torch.arange(n_classes, device=y.device).unsqueeze(-1)
    return weight.unsqueeze(-2) * (y.unsqueeze(-2) == classes)


def shares(weight: Tensor) -> Tensor:
    """Scale weights to sum to one along the last axis."""
    return safe_divide(weight, weight.sum(-1, keepdim=True))


def mix_matrices(share: Tensor, matrices: Tensor) -> Tensor:
    """Weighted sums of per-trial matrices, without copying them for each fold.

    Shape:
        share (..., groups, trials), matrices (..., trials, n, m) -> (..., groups, n, m)
    """
    # An axis that the shares lack would make einsum reorder, and so copy, the matrices.
    leading = common_shape(share.shape[:-2], matrices.shape[:-3])
    return torch.einsum("...gt,...tij->...gij", share.expand(*leading, -1, -1), matrices)


def weighted_mean(x: Tensor, weight: Tensor) -> Tensor:
    """Shape: x (..., trials, features), weight (..., trials) -> (..., 1, features)."""
    # matmul would copy x for each weight that shares it, and einsum would copy it to reorder axes.
    if all(
        own >= other
        for own, other in zip_longest(x.shape[-3::-1], weight.shape[-2::-1], fillvalue=1)
    ):
        return shares(weight).unsqueeze(-2) @ x
    return torch.einsum("...t,...tf->...f", shares(weight), x).unsqueeze(-2)


def spread(deviation: Tensor, weight: Tensor, mean: Tensor) -> Tensor:
    """Root mean square of ``deviation``; zero where it is only rounding error of ``mean``.

    Shape:
        deviation (..., trials, features), weight (..., trials), mean (..., 1, features)
        -> (..., 1, features)
    """
    variance = weighted_mean(deviation.square(), weight)
    constant = variance <= (100 * torch.finfo(variance.dtype).eps * mean).square()
    return variance.masked_fill(constant, 1).sqrt().masked_fill(constant, 0)


def weighted_range(x: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
    """The minimum, and the distance to the maximum, over the trials that have weight.

    Shape:
        x (..., trials, features), weight (..., trials) -> twice (..., 1, features)
    """
    used = weight.unsqueeze(-1) > 0
    low = torch.where(used, x, torch.inf).amin(-2, keepdim=True)
    return low, torch.where(used, x, -torch.inf).amax(-2, keepdim=True) - low


def scatter(x: Tensor, share: Tensor) -> Tensor:
    """Weighted outer products: x (..., trials, F), share (..., trials) -> (..., F, F)."""
    return (x * share.unsqueeze(-1)).mT @ x
