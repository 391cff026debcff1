"""The affine-invariant geometry of covariances: their mean and its tangent space."""

import math

import torch
from torch import Tensor

from torchbci.functional.backend import is_recording, needs_derivative
from torchbci.functional.derivatives import at_optimum, no_derivatives
from torchbci.functional.iteration import State, iterate
from torchbci.functional.linalg import (
    eigh,
    identity_like,
    inverse_root,
    matrix_function,
    rank_tolerance,
    symmetrize,
    trace,
)
from torchbci.functional.logarithm_by_products import logarithm_by_products
from torchbci.functional.precision import safe_divide
from torchbci.functional.weighting import mix_matrices, scatter


def _floored(values: Tensor) -> Tensor:
    info = torch.finfo(values.dtype)
    return values.clamp_min((info.eps * values[..., -1:]).clamp_min(info.tiny**0.5))


def logarithm(matrix: Tensor) -> Tensor:
    """Of covariances; eigenvalues that are lost in rounding are floored."""
    if is_recording() and torch.onnx.is_in_onnx_export():
        return logarithm_by_products(matrix)
    return matrix_function(
        matrix,
        lambda v: _floored(v).log(),
        lambda v: 1 / _floored(v),
        lambda v: -(_floored(v) ** -2),
    )


def _whitened(matrices: Tensor, whitener: Tensor) -> Tensor:
    """``W C Wᵀ`` for each trial, as two large products."""
    half = torch.einsum("...kj,...tji->...kti", whitener, matrices)
    return (half.flatten(-3, -2) @ whitener.mT).reshape(half.shape).transpose(-3, -2)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((-2, -1), keepdim=True)


def _size(matrix: Tensor) -> Tensor:
    """The root mean square of the eigenvalues."""
    return matrix.norm(dim=(-2, -1)) / math.sqrt(matrix.shape[-1])


def _conjugate_step(state: State, rows: Tensor, curvature: Tensor) -> State:
    """Conjugate gradients on the Hessian, whose terms each trial's eigenvectors diagonalise."""
    (solution, residual, direction), stacked = state, rows.flatten(-3, -2)
    inner = (stacked @ direction).unflatten(-2, rows.shape[-3:-1]) @ rows.mT
    image = stacked.mT @ (inner.mul_(curvature) @ rows).flatten(-3, -2)
    before = _dot(residual, residual)
    rate = safe_divide(before, _dot(direction, image))
    solution, residual = solution + rate * direction, residual - rate * image
    return solution, residual, residual + safe_divide(_dot(residual, residual), before) * direction


def _solve_hessian(rhs: Tensor, rows: Tensor, curvature: Tensor) -> Tensor:
    state: State = (torch.zeros_like(rhs), symmetrize(rhs), symmetrize(rhs))
    for _ in range(15):
        state = _conjugate_step(state, rows, curvature)
    return symmetrize(state[0])


def _newton_step(gradient: Tensor, rows: Tensor, curvature: Tensor, tol: float) -> State:
    """The step, solved no more closely than it is worth, and the error that it should leave.

    Newton's error is the square of the step times how fast the Hessian changes. That is bounded by
    how far the trials' largest curvatures are from one: among close trials the space is flat.
    """
    bend = (curvature.amax((-2, -1)).sum(-1) - 1).clamp(0, 1)
    own_error = bend * _size(gradient).square()
    goal = (own_error / 10).clamp_min(tol / 2).minimum(_size(gradient) / 10)

    def update(state: State) -> tuple[State, Tensor]:
        state = _conjugate_step(state, rows, curvature)
        return state, safe_divide(_size(state[1]), goal)

    step, residual, _ = iterate(
        update, (torch.zeros_like(gradient), gradient, gradient), 6, 1, None
    )
    return symmetrize(step), own_error + _size(residual)


def _local_model(
    whitened: Tensor, share: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean logarithm and, as ``dtype``, the Hessian's eigenvectors (rows) and curvatures."""
    values, vectors = eigh(whitened)
    logs, rows = _floored(values).log(), vectors.mT.contiguous()
    gradient = scatter(rows.flatten(-3, -2), (logs * share.unsqueeze(-1)).flatten(-2))
    # The curvature is h coth h for h = log(a / b) / 2, and 1 where a = b.
    halves = (logs / 2).to(dtype)
    gaps = (halves.unsqueeze(-1) - halves.unsqueeze(-2)).abs_().clamp_min_(1e-6)
    curvature = gaps.div_(gaps.tanh()).mul_(share.to(dtype)[..., None, None])
    return gradient, rows.to(dtype), curvature


def _slope(centre: Tensor, matrices: Tensor, share: Tensor) -> Tensor:
    """The gradient of half the mean squared distance, in coordinates that are white at centre."""
    logs = logarithm(_whitened(matrices, inverse_root(centre)))
    return -mix_matrices(share.unsqueeze(-2), logs).squeeze(-3)


def _first_whitener(matrices: Tensor, share: Tensor) -> Tensor:
    """Of the midpoint of the arithmetic and the harmonic mean, between which the Riemannian lies.

    Where a trial is close to singular the harmonic mean is useless, and the arithmetic one serves.
    """
    inverses, info = torch.linalg.inv_ex(matrices)
    usable = (info == 0) & (
        trace(matrices) * inverses.norm(dim=(-2, -1)) < 1 / rank_tolerance(matrices.dtype)
    )
    inverses = torch.where(usable[..., None, None], inverses, 0)
    arithmetic, inverse_harmonic = (
        mix_matrices(share.unsqueeze(-2), m).squeeze(-3) for m in (matrices, inverses)
    )
    whitener = inverse_root(arithmetic)
    root = whitener @ arithmetic
    ratio = symmetrize(root @ inverse_harmonic @ root)
    all_usable = (usable | (share == 0)).all(-1)[..., None, None]
    ratio = torch.where(all_usable, ratio, identity_like(ratio))
    return (
        matrix_function(ratio, lambda values: values.clamp_min(1) ** 0.25, torch.zeros_like)
        @ whitener
    )


def riemannian_mean(
    matrices: Tensor, share: Tensor, max_iter: int = 50, tol: float = 1e-6
) -> Tensor:
    """The covariance of least weighted squared Riemannian distance to the given ones.

    Newton's method needs one to three eigendecompositions of each trial, where the usual
    fixed-point iteration needs dozens. ``tol`` bounds the expected error of the last step.

    Shape:
        matrices (..., trials, C, C), share (..., trials) summing to one -> (..., C, C)
    """

    def update(state: State) -> tuple[State, Tensor]:
        # The gradient decides where the mean is; the Hessian only how soon it is reached.
        gradient, rows, curvature = _local_model(
            _whitened(matrices, state[0]), share, torch.float32
        )
        step, error = _newton_step(gradient.float(), rows, curvature, tol)
        turn = matrix_function(-step.to(gradient.dtype) / 2, torch.exp, torch.exp)
        return (turn @ state[0],), error

    differentiable = needs_derivative(matrices, share)
    with no_derivatives():
        start = _first_whitener(matrices, share)
        (whitener,) = iterate(update, (start,), max_iter, tol, "The Riemannian mean")
        root = torch.linalg.inv_ex(whitener).inverse
    centre = identity_like(root).expand_as(root)
    if differentiable:
        whitened = _whitened(matrices, whitener)
        with no_derivatives():
            hessian = _local_model(whitened, share, whitened.dtype)[1:]
        centre = at_optimum(centre, _slope, (whitened, share), _solve_hessian, hessian)
    return symmetrize(root @ centre @ root.mT)


def tangent_vectors(matrices: Tensor, whitener: Tensor) -> Tensor:
    """The upper triangle of ``log(W C Wᵀ)``, weighted so that its length is the distance.

    Shape:
        matrices (..., trials, C, C), whitener (..., C, C) -> (..., trials, C (C + 1) / 2)
    """
    size = int(matrices.shape[-1])
    i, j = torch.triu_indices(size, size, device=matrices.device)
    scale = (1 + (i != j).to(matrices.dtype)).sqrt()
    return logarithm(_whitened(matrices, whitener)).flatten(-2)[..., i * size + j] * scale
