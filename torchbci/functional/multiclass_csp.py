"""Common spatial patterns of more than two classes."""

import torch
from torch import Tensor

from torchbci.functional.csp import ClassCovariances, Order, SpatialFilters, two_class_filters
from torchbci.functional.derivatives import no_derivatives
from torchbci.functional.diagonalization import joint_diagonalizer, whitening
from torchbci.functional.linalg import identity_like, orient, rank_tolerance


def one_vs_rest_filters(covariances: ClassCovariances, count: int, order: Order) -> SpatialFilters:
    """``count`` filters for each class against the mean of the others, class after class."""
    means, total, null = covariances
    with_rest = means.lerp(total.unsqueeze(-3), 1 / (means.shape[-3] - 1))
    null = None if null is None else null.unsqueeze(-3)
    pairs = ClassCovariances(means.unsqueeze(-3), with_rest, null)
    filters, patterns, values = two_class_filters(pairs, count, order)
    return SpatialFilters(filters.flatten(-3, -2), patterns.flatten(-3, -2), values.flatten(-2))


@no_derivatives()
def joint_filters(covariances: ClassCovariances, count: int, prior: Tensor) -> SpatialFilters:
    """Diagonalise all class means together, and keep the ``count`` most informative filters.

    In place of eigenvalues it returns the mutual information by which Grosse-Wentrup and Buss
    rank the filters, as MNE and pyRiemann do.
    """
    means, _, null = covariances
    prior = prior.unsqueeze(-1)
    total = (prior.unsqueeze(-1) * means).sum(-3)
    if null is not None:
        keep = identity_like(null) - null
        total = keep @ total @ keep
    white = whitening(total, rank_tolerance(total.dtype)).unsqueeze(-3)
    contrasts = white @ means @ white.mT - identity_like(white.mT)
    filters = joint_diagonalizer(contrasts, 500, 1e-4, "Joint diagonalisation") @ white.squeeze(-3)

    rows = filters.unsqueeze(-3)
    variance = (rows @ means * rows).sum(-1).clamp_min(torch.finfo(means.dtype).tiny)
    information = -(prior * variance.log()).sum(-2) / 2
    information -= 3 / 16 * (prior * (variance.square() - 1)).sum(-2).square()
    index = information.argsort(dim=-1, descending=True, stable=True)[..., :count]
    filters = orient(filters.take_along_dim(index.unsqueeze(-1), -2))
    return SpatialFilters(filters, filters @ total, information.gather(-1, index))
