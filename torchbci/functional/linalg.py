"""Symmetric eigenproblems with finite gradients at equal eigenvalues, and rank handling."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchbci.functional.backend import kernel_applies, to_array
from torchbci.kernels.threads import map_ranges

Spectral = Callable[[Tensor], Tensor]

# The kernels solve eight matrices at once, and beat LAPACK while those fit the cache.
_KERNEL_BATCH, _KERNEL_SIZE = 8, 128


def identity_like(matrix: Tensor) -> Tensor:
    """The identity of the size, type and device of ``matrix (..., n, n)``."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def diagonal(matrix: Tensor) -> Tensor:
    """Shape: (..., n, n) -> (..., n)."""
    return matrix.diagonal(dim1=-2, dim2=-1)


def trace(matrix: Tensor) -> Tensor:
    """Shape: (..., n, n) -> (...)."""
    return diagonal(matrix).sum(-1)


def symmetrize(matrix: Tensor) -> Tensor:
    """The symmetric part of ``matrix (..., n, n)``."""
    return (matrix + matrix.mT) / 2


def rank_tolerance(dtype: torch.dtype) -> float:
    """The share of a covariance's trace below which a direction holds only rounding error.

    The float64 value also covers covariances of signals that were stored as float32.
    """
    return 1e-11 if dtype == torch.float64 else 1e-7


def _suits_kernel(matrix: Tensor, *others: Tensor) -> bool:
    many_small = matrix.shape[:-2].numel() >= _KERNEL_BATCH and 1 < matrix.shape[-1] <= _KERNEL_SIZE
    return many_small and matrix.dtype == torch.float64 and kernel_applies(matrix, *others)


def compiled_eigenpairs(
    matrix: Tensor, metric: Tensor | None, rank: Tensor | int, count: int, order: str
) -> tuple[Tensor, Tensor] | None:
    """The result of `kernels.eigen.solve`, or None where the tensor path has to serve."""
    if not _suits_kernel(matrix, matrix if metric is None else metric):
        return None
    from torchbci.kernels.eigen import solve

    leading, size = matrix.shape[:-2], matrix.shape[-1]
    metric = matrix.new_empty(0) if metric is None else metric
    ranks = torch.as_tensor(rank, device="cpu").expand(leading).reshape(-1)
    inputs = (matrix.reshape(-1, size, size), metric.reshape(-1, size, size), ranks)
    matrices, metrics, ranks_array = map(to_array, inputs)
    if (solution := solve(matrices, metrics, ranks_array, count, order)) is None:
        return None
    values, rows = map(torch.from_numpy, solution)
    return values.reshape(*leading, count), rows.reshape(*leading, count, size)


def _decompose(matrix: Tensor) -> tuple[Tensor, Tensor]:
    matrix = matrix.detach()
    if matrix.device.type == "mps":
        values, vectors = _decompose(matrix.cpu().double())
        return values.to(matrix), vectors.to(matrix)
    if matrix.device.type != "cpu":
        return torch.linalg.eigh(matrix)
    size = matrix.shape[-1]
    if solution := compiled_eigenpairs(matrix, None, size, size, "ascending"):
        return solution[0], solution[1].mT
    # On the CPU, torch walks a batch on one core.
    flat = matrix.reshape(-1, size, size)
    parts = map_ranges(lambda a, b: torch.linalg.eigh(flat[a:b]), len(flat), cost=10 * size**3)
    values, vectors = (torch.cat(part) for part in zip(*parts, strict=True))
    return values.reshape(matrix.shape[:-1]), vectors.reshape(matrix.shape)


def _gaps(values: Tensor) -> tuple[Tensor, Tensor]:
    """Differences of eigenvalues, set to one where they are lost in rounding, and where that is."""
    gaps = values.unsqueeze(-2) - values.unsqueeze(-1)
    noise = 100 * torch.finfo(values.dtype).eps * values.abs().amax(-1)[..., None, None]
    equal = gaps.abs() <= noise
    return gaps.masked_fill(equal, 1), equal


class _Eigh(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> tuple[Tensor, Tensor]:
        values, vectors = _decompose(matrix)
        ctx.save_for_backward(values, vectors)
        return values, vectors

    @staticmethod
    def backward(ctx: Any, values_grad: Tensor, vectors_grad: Tensor) -> Tensor:
        values, vectors = ctx.saved_tensors
        gaps, equal = _gaps(values)
        # Any rotation within an eigenspace is as good as another, so it carries no gradient.
        inner = (vectors.mT @ vectors_grad / gaps).masked_fill(equal, 0)
        return symmetrize(vectors @ (inner + torch.diag_embed(values_grad)) @ vectors.mT)


class _MatrixFunction(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor, function: Spectral, derivative: Spectral) -> Tensor:
        values, vectors = _decompose(matrix)
        mapped = function(values)
        ctx.derivative = derivative
        ctx.save_for_backward(values, mapped, vectors)
        return (vectors * mapped.unsqueeze(-2)) @ vectors.mT

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        values, mapped, vectors = ctx.saved_tensors
        gaps, equal = _gaps(values)
        magnitude = values.abs()
        close = gaps.abs() < torch.finfo(values.dtype).eps ** 0.5 * magnitude.unsqueeze(-1)
        slopes = ctx.derivative(values)
        divided = torch.where(
            equal | close,
            (slopes.unsqueeze(-1) + slopes.unsqueeze(-2)) / 2,
            (mapped.unsqueeze(-2) - mapped.unsqueeze(-1)) / gaps,
        )
        inner = divided * (vectors.mT @ symmetrize(grad) @ vectors)
        return vectors @ inner @ vectors.mT, None, None


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues, and eigenvectors as columns, of symmetric matrices.

    Shape:
        matrix (..., n, n) -> (..., n), (..., n, n)
    """
    return _Eigh.apply(matrix)


def matrix_function(matrix: Tensor, function: Spectral, derivative: Spectral) -> Tensor:
    """Apply a function to the eigenvalues. The gradient is exact at equal eigenvalues too."""
    return _MatrixFunction.apply(matrix, function, derivative)


def _all_definite(matrix: Tensor, tolerance: float) -> bool:
    if _suits_kernel(matrix):
        from torchbci.kernels.factor import all_definite

        return all_definite(to_array(matrix.flatten(0, -3)), tolerance)
    floor = tolerance * trace(matrix)[..., None, None]
    return not torch.linalg.cholesky_ex(matrix - floor * identity_like(matrix)).info.any()


def null_projector(matrix: Tensor, tolerance: float) -> Tensor | None:
    """Project on the directions that hold at most ``tolerance`` of a covariance's trace.

    Returns None when all matrices have full rank, which one Cholesky factorisation shows.
    """
    if _all_definite(matrix.detach(), tolerance):
        return None

    def is_null(values: Tensor) -> Tensor:
        return (values <= tolerance * values.sum(-1, keepdim=True)).to(values.dtype)

    return matrix_function(matrix, is_null, torch.zeros_like)


def solve_in_range(matrix: Tensor, rhs: Tensor, tolerance: float) -> Tensor:
    """Multiply by the pseudo-inverse of a covariance whose diagonal is of the order of one.

    Shape:
        matrix (..., n, n), rhs (..., n, k) -> (..., n, k)
    """
    null = null_projector(matrix, tolerance)
    if null is not None:
        matrix, rhs = matrix + null, rhs - null @ rhs
    return solve_positive(matrix, rhs)


def solve_positive(matrix: Tensor, rhs: Tensor) -> Tensor:
    """Solve with a positive definite matrix: (..., n, n), (..., n, k) -> (..., n, k)."""
    factor = torch.linalg.cholesky_ex(matrix).L
    half = torch.linalg.solve_triangular(factor, rhs, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)


def inverse_root(matrix: Tensor) -> Tensor:
    """The symmetric inverse square root of positive definite matrices."""
    return matrix_function(matrix, torch.rsqrt, lambda values: -0.5 * values**-1.5)


def orient(rows: Tensor) -> Tensor:
    """Make each row's largest entry positive, so that signs do not depend on the solver."""
    return rows * rows.gather(-1, rows.abs().argmax(-1, keepdim=True)).sign()
