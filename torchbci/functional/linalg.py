"""Symmetric eigenproblems with finite derivatives at equal eigenvalues, and rank handling."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbci.functional.backend import (
    is_concrete,
    kernel_applies,
    needs_derivative,
    peek,
    to_array,
    trying_kernel,
)
from torchbci.functional.derivatives import change, unknown_remainder, with_shortcut
from torchbci.functional.precision import moved, on_host, working_dtype
from torchbci.kernels import cpu
from torchbci.kernels.threads import map_ranges

Spectral = Callable[[Tensor], Tensor]

# The kernels solve eight matrices at once, and beat LAPACK while those fit the cache.
_KERNEL_BATCH, _KERNEL_SIZE = 8, 128
# cuSOLVER can fail on larger batches. Up to torch 2.10 it takes larger matrices one by one.
_DEVICE_BATCH, _DEVICE_SIZE = 8192, 32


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


def shared_product(rows: Tensor, matrix: Tensor) -> Tensor:
    """As ``rows @ matrix``, which would copy either one for each problem that shares it."""
    if matrix.ndim == 2:
        return rows @ matrix
    # ONNX's einsum broadcasts only between operands of one rank.
    rank = max(rows.ndim, matrix.ndim)
    rows, matrix = (part[(None,) * (rank - part.ndim)] for part in (rows, matrix))
    return torch.einsum("...ni,...ij->...nj", rows, matrix)


def rank_tolerance(dtype: torch.dtype) -> float:
    """The share of a covariance's trace below which a direction holds only rounding error.

    The float64 value also covers covariances of signals that were stored as float32.
    """
    return 1e-11 if dtype == torch.float64 else 1e-7


def _suits_kernel(matrix: Tensor, *others: Tensor) -> bool:
    if not (kernel_applies(matrix, *others) and matrix.dtype == torch.float64):
        return False
    return matrix.shape[:-2].numel() >= _KERNEL_BATCH and 1 < matrix.shape[-1] <= _KERNEL_SIZE


def compiled_eigenpairs(
    matrix: Tensor, metric: Tensor | None, rank: Tensor | int, count: int, order: str
) -> tuple[Tensor, ...] | None:
    """The result of `kernels.eigen.solve`, or None where the tensor path has to serve."""
    if not _suits_kernel(matrix, matrix if metric is None else metric):
        return None
    leading, size = matrix.shape[:-2], matrix.shape[-1]
    metric = matrix.new_empty(0) if metric is None else metric
    ranks = torch.as_tensor(rank, device="cpu").expand(leading).reshape(-1)
    inputs = (matrix.reshape(-1, size, size), metric.reshape(-1, size, size), ranks)
    matrices, metrics, ranks_array = map(to_array, inputs)
    with trying_kernel():
        if solution := cpu.eigen.solve(matrices, metrics, ranks_array, count, order):
            return tuple(torch.from_numpy(a).reshape(*leading, *a.shape[1:]) for a in solution)
    return None


def _belongs_on_host(matrix: Tensor) -> bool:
    """Whether a device lacks float64, or would take these matrices in turn as a CPU core can."""
    if working_dtype(matrix.device) != torch.float64:
        return True
    if not is_concrete(matrix):
        return False
    count, size = matrix.shape[:-2].numel(), matrix.shape[-1]
    in_turn = count < _KERNEL_BATCH or (size > _DEVICE_SIZE and torch.__version__ < "2.11")
    return in_turn and size <= _KERNEL_SIZE


def _decompose(matrix: Tensor) -> tuple[Tensor, Tensor]:
    matrix, size = matrix.detach(), matrix.shape[-1]
    if not matrix.is_cpu and _belongs_on_host(matrix):
        values, vectors = (
            moved(t, matrix.device, matrix.dtype) for t in _decompose(on_host(matrix))
        )
        return values, vectors
    if not is_concrete(matrix):
        return torch.linalg.eigh(matrix)
    if solution := compiled_eigenpairs(matrix, None, size, size, "ascending"):
        return solution[0], solution[1].mT
    flat = matrix.reshape(-1, size, size)
    if matrix.is_cpu:
        # On the CPU, torch walks a batch on one core.
        parts = map_ranges(lambda a, b: torch.linalg.eigh(flat[a:b]), len(flat), cost=10 * size**3)
    else:
        parts = [torch.linalg.eigh(part) for part in flat.split(_DEVICE_BATCH)]
    values, vectors = (
        torch.cat(part) if part[1:] else part[0] for part in zip(*parts, strict=True)
    )
    return values.reshape(matrix.shape[:-1]), vectors.reshape(matrix.shape)


def _gaps(values: Tensor, closeness: float = 0.0) -> tuple[Tensor, Tensor]:
    """Each column's eigenvalue less each row's, and where the two count as equal and get one.

    They do if they differ by rounding error, or by the share ``closeness`` of their size.
    """
    gaps, size = values.unsqueeze(-2) - values.unsqueeze(-1), values.abs()
    noise = 100 * torch.finfo(values.dtype).eps * size.amax(-1, keepdim=True)
    margin = noise.maximum(closeness * size)
    equal = gaps.abs() <= margin.unsqueeze(-1).maximum(margin.unsqueeze(-2))
    return gaps.masked_fill(equal, 1), equal


def _in_eigenbasis(matrix: Tensor, vectors: Tensor) -> Tensor:
    return vectors.mT @ symmetrize(matrix) @ vectors


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Ascending eigenvalues, and eigenvectors as columns, of symmetric matrices.

    The first two derivatives are those of the perturbation series. Any rotation within an
    eigenspace is as good as another, so it carries none.

    Shape:
        matrix (..., n, n) -> (..., n), (..., n, n)
    """
    values, vectors = _decompose(matrix)
    if not needs_derivative(matrix):
        return values, vectors
    shift, (gaps, equal) = _in_eigenbasis(change(matrix), vectors), _gaps(values)
    turn = (shift / gaps).masked_fill(equal, 0)
    product = shift @ turn
    bend = torch.where(equal, -turn.mT @ turn / 2, (product - turn @ (shift * equal)) / gaps)
    rest = unknown_remainder(shift)
    return values + diagonal(shift + product + rest), vectors + vectors @ (turn + bend + rest)


def _divided_differences(values: Tensor, mapped: Tensor, slopes: Tensor) -> Tensor:
    """The slope of a function between each pair of eigenvalues."""
    gaps, equal = _gaps(values, torch.finfo(values.dtype).eps ** 0.5)
    between = (mapped.unsqueeze(-2) - mapped.unsqueeze(-1)) / gaps
    return torch.where(equal, (slopes.unsqueeze(-1) + slopes.unsqueeze(-2)) / 2, between)


def _quadratic_term(
    shift: Tensor, values: Tensor, divided: Tensor, slopes: Tensor, curvatures: Tensor
) -> Tensor:
    """The sum over k of ``f[i, k, j] shift[i, k] shift[k, j]``, without a third axis.

    The second divided difference ``f[i, k, j]`` is ``(f[k, j] - f[i, k]) / gap``, or close to
    ``f[i, i, k]`` where the eigenvalues i and j are close.
    """
    gaps, equal = _gaps(values, torch.finfo(values.dtype).eps ** 0.25)
    limit = curvatures.unsqueeze(-1) / 3 + curvatures.unsqueeze(-2) / 6
    repeated = torch.where(equal, limit, (divided - slopes.unsqueeze(-1)) / gaps)
    apart, close = (divided * shift) @ shift, (repeated * shift) @ shift
    return torch.where(equal, symmetrize(close), (apart.mT - apart) / gaps)


def matrix_function(
    matrix: Tensor, function: Spectral, derivative: Spectral, second: Spectral | None = None
) -> Tensor:
    """Apply a function to the eigenvalues, given its ``derivative`` and its ``second`` one.

    The result's first two derivatives are exact at equal eigenvalues too. Without ``second``, the
    function is taken to be straight near each eigenvalue.
    """
    values, vectors = _decompose(matrix)
    mapped = function(values)

    def series(matrix: Tensor) -> Tensor:
        shift, slopes = _in_eigenbasis(change(matrix), vectors), derivative(values)
        divided = _divided_differences(values, mapped, slopes)
        curvatures = torch.zeros_like(values) if second is None else second(values)
        higher = _quadratic_term(shift, values, divided, slopes, curvatures)
        inner = mapped.diag_embed() + divided * shift + higher + unknown_remainder(shift)
        return vectors @ inner @ vectors.mT

    def forward(_: Tensor) -> Tensor:
        return (vectors * mapped.unsqueeze(-2)) @ vectors.mT

    def backward(grad: Tensor, _: Tensor) -> list[Tensor]:
        divided = _divided_differences(values, mapped, derivative(values))
        return [vectors @ (divided * _in_eigenbasis(grad, vectors)) @ vectors.mT]

    return with_shortcut(series, forward, backward, matrix)


def _all_definite(matrix: Tensor, tolerance: float) -> bool:
    if _suits_kernel(matrix):
        with trying_kernel():
            return cpu.factor.all_definite(to_array(matrix.flatten(0, -3)), tolerance)
    floor = tolerance * trace(matrix)[..., None, None]
    return not peek(torch.linalg.cholesky_ex(matrix - floor * identity_like(matrix)).info).any()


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
    return solve_factored(torch.linalg.cholesky_ex(matrix).L, rhs)


def solve_factored(factor: Tensor, rhs: Tensor) -> Tensor:
    """As `solve_positive`, given the matrix's lower Cholesky factor."""
    half = torch.linalg.solve_triangular(factor, rhs, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)


def inverse_root(matrix: Tensor) -> Tensor:
    """The symmetric inverse square root of positive definite matrices."""
    return matrix_function(matrix, torch.rsqrt, lambda v: -0.5 * v**-1.5, lambda v: 0.75 * v**-2.5)


def orient(rows: Tensor) -> Tensor:
    """Make each row's largest entry positive, so that signs do not depend on the solver."""
    return rows * rows.gather(-1, rows.abs().argmax(-1, keepdim=True)).sign()
