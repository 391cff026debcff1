"""Common spatial patterns of two classes, solved within the signal's own rank."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchbci.functional.backend import peek
from torchbci.functional.linalg import (
    compiled_eigenpairs,
    eigh,
    identity_like,
    null_projector,
    orient,
    shared_product,
    trace,
)
from torchbci.functional.moments import Moments, Shrinkage
from torchbci.functional.precision import safe_divide
from torchbci.functional.weighting import shares

Order = Literal["ends", "distance"]


class ClassCovariances(NamedTuple):
    """What spatial filters are fitted to.

    Attributes:
        means: of each class (..., classes, C, C). Of two classes, the first is enough.
        total: the sum over all classes (..., C, C)
        null: the projector on the directions without signal, if there are any
    """

    means: Tensor
    total: Tensor
    null: Tensor | None


class SpatialFilters(NamedTuple):
    """Filters and patterns (..., filters, C), and each filter's eigenvalue (..., filters)."""

    filters: Tensor
    patterns: Tensor
    eigenvalues: Tensor


def _trial_shares(matrices: Moments, member: Tensor, normalize: bool) -> Tensor:
    share = shares(member)
    return safe_divide(share, matrices.traces().unsqueeze(-2)) if normalize else share


def class_means(moments: Moments, member: Tensor, *, normalize: bool, center: bool) -> Tensor:
    """Average the trial covariances of each class, given ``member (..., classes, trials)``."""
    matrices = moments.evaluated(center)
    return matrices.mixed(_trial_shares(matrices, member, normalize))


def class_covariances(
    moments: Moments, member: Tensor, *, normalize: bool, center: bool, shrinkage: Shrinkage
) -> ClassCovariances:
    """The `class_means` of shrunk trials, with their sum and its empty directions.

    Normalising and shrinking a trial only rescale it and add to its diagonal, so both are done
    to the weights and the trials are read once. The sum is one more row of weights.
    """
    # Trials that an earlier step left to be shrunk count as shrunk when the rank is judged.
    amount = moments.amount if shrinkage is None and moments.filters is None else None
    matrices = moments.evaluated(center) if amount is None else moments
    if shrinkage is not None:
        amount = moments.amount_for(matrices, shrinkage, center)
    share = _trial_shares(matrices, member, normalize)
    needed = share[..., :1, :] if share.shape[-2] == 2 else share
    share = torch.cat([needed, share.sum(-2, keepdim=True)], -2)
    if amount is None:
        sums = matrices.mixed(share)
    else:
        level = amount * matrices.traces() / matrices.shape[-1]
        ridge = shared_product(share, level.unsqueeze(-1)).squeeze(-1)
        sums = matrices.mixed(share * (1 - amount.unsqueeze(-2)), ridge)
    means, total = sums[..., :-1, :, :], sums[..., -1, :, :]

    if shrinkage is not None:
        # Shrinkage would pass off the empty directions as signal.
        null = null_projector(matrices.mixed(share[..., -1:, :]).squeeze(-3), moments.tolerance)
    elif amount is not None and peek(ridge[..., -1] > 2 * moments.tolerance * trace(total)).all():
        # No eigenvalue is below the ridge, so a large enough one spares the test of the rank.
        null = None
    else:
        null = null_projector(total, moments.tolerance)
    return ClassCovariances(means, total, null)


def signal_rank(covariances: ClassCovariances) -> Tensor:
    """The number of directions that hold signal, for each problem."""
    means, _, null = covariances
    if null is None:
        return torch.full((), means.shape[-1], device=means.device)
    return means.shape[-1] - trace(null.detach()).round().long()


def _choose(values: Tensor, rank: Tensor, count: int, order: Order) -> Tensor:
    """Index the filters to keep, among ascending eigenvalues of which ``rank`` are real."""
    position = torch.arange(values.shape[-1], device=values.device)
    rank = rank.unsqueeze(-1)
    if order == "distance":
        distance = (values - 0.5).abs().masked_fill(position >= rank, -1)
        return distance.argsort(dim=-1, descending=True, stable=True)[..., :count]
    turn = position[:count]
    index = torch.where(turn % 2 == 0, rank - 1 - turn // 2, turn // 2)
    return index.expand(*values.shape[:-1], count)


def _solve_pencil(
    first: Tensor, total: Tensor, rank: Tensor, count: int, order: Order
) -> SpatialFilters:
    """The chosen solutions of ``first w = value * total w``."""
    if solution := compiled_eigenpairs(first, total, rank, count, order):
        values, filters, patterns = solution
        return SpatialFilters(filters, patterns, values)
    factor = torch.linalg.cholesky_ex(total).L
    half = torch.linalg.solve_triangular(factor, first, upper=False)
    values, vectors = eigh(torch.linalg.solve_triangular(factor, half.mT, upper=False))
    index = _choose(values, rank, count, order)
    chosen = vectors.take_along_dim(index.unsqueeze(-2), -1)
    filters = orient(torch.linalg.solve_triangular(factor.mT, chosen, upper=True).mT)
    return SpatialFilters(filters, filters @ total, values.gather(-1, index))


def two_class_filters(covariances: ClassCovariances, count: int, order: Order) -> SpatialFilters:
    """Filters of unit variance on the sum of both classes; an eigenvalue is class 0's share."""
    rank = signal_rank(covariances)
    first, total = covariances.means[..., 0, :, :], covariances.total
    if (null := covariances.null) is not None:
        # Empty directions get the eigenvalue 2, which sorts them behind all real ones.
        keep = identity_like(null) - null
        filler = null * trace(total)[..., None, None] / total.shape[-1]
        first, total = keep @ first @ keep + 2 * filler, keep @ total @ keep + filler
    return _solve_pencil(first, total, rank, count, order)
