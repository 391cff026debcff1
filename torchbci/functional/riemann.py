"""The affine-invariant geometry of covariances: their mean and its tangent space."""

import math
from typing import Any

import torch
from torch import Tensor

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
from torchbci.functional.precision import safe_divide
from torchbci.functional.weighting import mix_matrices, scatter


def _floored(values: Tensor) -> Tensor:
    info = torch.finfo(values.dtype)
    return values.clamp_min((info.eps * values[..., -1:]).clamp_min(info.tiny**0.5))


def logarithm(matrix: Tensor) -> Tensor:
    """Of covariances; eigenvalues that are lost in rounding are floored."""
    return matrix_function(matrix, lambda v: _floored(v).log(), lambda v: 1 / _floored(v))


def _whitened(matrices: Tensor, whitener: Tensor) -> Tensor:
    half = torch.einsum("...tij,...kj->...tki", matrices, whitener)
    return torch.einsum("...tki,...li->...tkl", half, whitener)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((-2, -1), keepdim=True)


def _newton_direction(gradient: Tensor, vectors: Tensor, curvature: Tensor, steps: int) -> Tensor:
    """Conjugate gradients on the Hessian, whose terms each trial's eigenvectors diagonalise."""
    solution, residual, direction = torch.zeros_like(gradient), gradient, gradient
    for _ in range(steps):
        inner = (vectors.mT @ direction.unsqueeze(-3) @ vectors).mul_(curvature)
        image = (vectors @ inner @ vectors.mT).sum(-3)
        size = _dot(residual, residual)
        rate = safe_divide(size, _dot(direction, image))
        solution, residual = solution + rate * direction, residual - rate * image
        direction = residual + safe_divide(_dot(residual, residual), size) * direction
    return symmetrize(solution)


class _ImplicitStep(torch.autograd.Function):
    """Zero, with the derivative of a Newton step: at the optimum, that of the optimum itself."""

    @staticmethod
    def forward(ctx: Any, gradient: Tensor, vectors: Tensor, curvature: Tensor) -> Tensor:
        ctx.save_for_backward(vectors, curvature)
        return torch.zeros_like(gradient)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        vectors, curvature = ctx.saved_tensors
        return _newton_direction(symmetrize(grad), vectors, curvature, 15), None, None


@torch.no_grad()
def _local_model(
    whitened: Tensor, share: Tensor, dtype: torch.dtype
) -> tuple[Tensor, Tensor, Tensor]:
    """The mean logarithm and, as ``dtype``, the Hessian's eigenvectors and curvatures."""
    values, vectors = eigh(whitened)
    logs = _floored(values).log()
    rows = vectors.mT.flatten(-3, -2)
    gradient = scatter(rows, (logs * share.unsqueeze(-1)).flatten(-2))
    # The curvature is h coth h for h = log(a / b) / 2, and 1 where a = b.
    halves = (logs / 2).to(dtype)
    gaps = (halves.unsqueeze(-1) - halves.unsqueeze(-2)).abs_().clamp_min_(1e-6)
    curvature = gaps.div_(gaps.tanh()).mul_(share.to(dtype)[..., None, None])
    return gradient, vectors.to(dtype), curvature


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
        gradient, *hessian = _local_model(_whitened(matrices, state[0]), share, torch.float32)
        step = _newton_direction(gradient.float(), hessian[0], hessian[1], 3).to(gradient.dtype)
        whitener = matrix_function(-step / 2, torch.exp, torch.exp) @ state[0]
        size = step.norm(dim=(-2, -1)) / math.sqrt(step.shape[-1])
        return (whitener,), size * (size + 1e-3)

    with torch.no_grad():
        start = _first_whitener(matrices, share)
        (whitener,) = iterate(update, (start,), max_iter, tol, "The Riemannian mean")
        root = torch.linalg.inv_ex(whitener).inverse
    centre = identity_like(root)
    if torch.is_grad_enabled() and matrices.requires_grad:
        whitened = _whitened(matrices, whitener)
        gradient = mix_matrices(share.unsqueeze(-2), logarithm(whitened)).squeeze(-3)
        centre = centre + _ImplicitStep.apply(
            gradient, *_local_model(whitened, share, whitened.dtype)[1:]
        )
    return symmetrize(root @ centre @ root.mT)


def tangent_vectors(matrices: Tensor, whitener: Tensor) -> Tensor:
    """The upper triangle of ``log(W C Wᵀ)``, weighted so that its length is the distance.

    Shape:
        matrices (..., trials, C, C), whitener (..., C, C) -> (..., trials, C (C + 1) / 2)
    """
    size = matrices.shape[-1]
    i, j = torch.triu_indices(size, size, device=matrices.device)
    scale = (1 + (i != j).to(matrices.dtype)).sqrt()
    return logarithm(_whitened(matrices, whitener)).flatten(-2)[..., i * size + j] * scale
