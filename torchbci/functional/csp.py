"""Common spatial patterns of two classes, solved within the signal's own rank."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchbci.functional.backend import kernel_applies, peek
from torchbci.functional.linalg import (
    compiled_eigenpairs,
    eigh,
    identity_like,
    null_projector,
    orient,
    trace,
)
from torchbci.functional.moments import Moments, Shrinkage, with_ridge
from torchbci.functional.precision import large_empty, safe_divide
from torchbci.functional.weighting import shares

Order = Literal["ends", "distance"]


class ClassCovariances(NamedTuple):
    """What spatial filters are fitted to.

    Attributes:
        means: of each class (..., classes, C, C)
        null: the projector on the directions without signal, if there are any
        known_total: `total`, where that is at hand
    """

    means: Tensor
    null: Tensor | None
    known_total: Tensor | None = None

    @property
    def total(self) -> Tensor:
        """The sum of the means."""
        return self.means.sum(-3) if self.known_total is None else self.known_total


class SpatialFilters(NamedTuple):
    """Filters and patterns (..., filters, C), and each filter's eigenvalue (..., filters)."""

    filters: Tensor
    patterns: Tensor
    eigenvalues: Tensor


def class_covariances(
    moments: Moments, member: Tensor, *, normalize: bool, center: bool, shrinkage: Shrinkage
) -> ClassCovariances:
    """Average the trial covariances of each class, given ``member (..., classes, trials)``.

    Normalising and shrinking a trial only rescale it and add to its diagonal, so both are done
    to the weights and the trials are read once.
    """
    # Trials that an earlier step left to be shrunk count as shrunk when the rank is judged.
    pending = moments.amount if shrinkage is None and moments.filters is None else None
    matrices = moments.evaluated(center) if pending is None else moments
    power = matrices.traces().unsqueeze(-2)
    share = safe_divide(shares(member), power) if normalize else shares(member)

    def ridges(amount: Tensor) -> Tensor:
        return (share * amount.unsqueeze(-2) * power).sum(-1) / matrices.shape[-1]

    def shrunk_means(amount: Tensor) -> Tensor:
        return with_ridge(matrices.mixed(share * (1 - amount.unsqueeze(-2))), ridges(amount))

    if shrinkage is not None:
        means = shrunk_means(moments.amount_for(matrices, shrinkage, center))
        # Shrinkage would pass off the empty directions as signal.
        unshrunk = matrices.mixed(share.sum(-2, keepdim=True)).squeeze(-3)
        return ClassCovariances(means, null_projector(unshrunk, moments.tolerance))
    means = matrices.mixed(share) if pending is None else shrunk_means(pending)
    first, second, *others = means.unbind(-3)
    room = large_empty(first.shape, first) if kernel_applies(means) else None
    total = sum(others, torch.add(first, second, out=room))
    # No eigenvalue is below the ridge, so a large enough one spares the test of the rank.
    floor = 2 * moments.tolerance * trace(total)
    if pending is not None and peek(ridges(pending).sum(-1) > floor).all():
        return ClassCovariances(means, None, total)
    return ClassCovariances(means, null_projector(total, moments.tolerance), total)


def signal_rank(covariances: ClassCovariances) -> Tensor:
    """The number of directions that hold signal, for each problem."""
    means, null, _ = covariances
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
) -> tuple[Tensor, Tensor]:
    """Chosen eigenvalues and eigenvectors (as rows) of ``first w = value * total w``."""
    if solution := compiled_eigenpairs(first, total, rank, count, order):
        return solution
    factor = torch.linalg.cholesky_ex(total).L
    half = torch.linalg.solve_triangular(factor, first, upper=False)
    values, vectors = eigh(torch.linalg.solve_triangular(factor, half.mT, upper=False))
    index = _choose(values, rank, count, order)
    chosen = vectors.take_along_dim(index.unsqueeze(-2), -1)
    filters = torch.linalg.solve_triangular(factor.mT, chosen, upper=True).mT
    return values.gather(-1, index), filters


def two_class_filters(covariances: ClassCovariances, count: int, order: Order) -> SpatialFilters:
    """Filters of unit variance on the sum of both classes; an eigenvalue is class 0's share."""
    rank = signal_rank(covariances)
    first, total = covariances.means[..., 0, :, :], covariances.total
    if (null := covariances.null) is not None:
        # Empty directions get the eigenvalue 2, which sorts them behind all real ones.
        keep = identity_like(null) - null
        filler = null * trace(total)[..., None, None] / total.shape[-1]
        first, total = keep @ first @ keep + 2 * filler, keep @ total @ keep + filler
    values, filters = _solve_pencil(first, total, rank, count, order)
    filters = orient(filters)
    return SpatialFilters(filters, filters @ total, values)
