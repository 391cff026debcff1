"""L2-penalised logistic regression, equal to scikit-learn's, by Newton's method."""

import torch
from torch import Tensor

from torchbci.functional.backend import common_shape, needs_derivative
from torchbci.functional.derivatives import at_optimum, no_derivatives
from torchbci.functional.iteration import State, iterate
from torchbci.functional.linalg import identity_like, rank_tolerance, solve_factored, trace
from torchbci.functional.padding import pad
from torchbci.functional.weighting import weighted_mean


def _contrasts(classes: int, like: Tensor) -> Tensor:
    """An orthonormal basis of the class scores that sum to zero: (classes - 1, classes)."""
    row = torch.arange(1, classes, dtype=like.dtype, device=like.device).unsqueeze(-1)
    column = torch.arange(classes, device=like.device)
    return ((column == row) * row - (column < row).to(like.dtype)) / (row * (row + 1)).sqrt()


def _solve(rhs: Tensor, factor: Tensor) -> Tensor:
    """Multiply ``rhs (..., columns, contrasts)`` by the inverse of the factored Hessian."""
    return solve_factored(factor, rhs.reshape(*rhs.shape[:-2], -1, 1)).reshape(rhs.shape)


def _minimize(design: Tensor, member: Tensor, penalty: Tensor, max_iter: int) -> Tensor:
    """Coefficients (..., columns, classes); the last column of ``design`` is not penalised."""
    basis, counts = _contrasts(member.shape[-2], design), member.mT
    weight = counts.sum(-1, keepdim=True)
    ridge = pad(
        penalty[..., None, None].expand(*penalty.shape, design.shape[-1] - 1, 1), (0, 0, 0, 1)
    )

    def gradient(theta: Tensor, design: Tensor, counts: Tensor, ridge: Tensor) -> Tensor:
        expected = counts.sum(-1, keepdim=True) * (design @ theta @ basis).softmax(-1)
        return design.mT @ (expected - counts) @ basis.T + ridge * theta

    def hessian_factor(theta: Tensor) -> Tensor:
        probability = (design @ theta @ basis).softmax(-1)
        mean = probability @ basis.T
        spread = torch.einsum("...tk,ak,bk->...tab", probability, basis, basis)
        spread = (spread - mean.unsqueeze(-1) * mean.unsqueeze(-2)) * weight.unsqueeze(-1)
        weighted = design[..., None, :, None] * spread.unsqueeze(-2)
        hessian = (design.mT @ weighted.flatten(-3)).unflatten(-1, (len(basis), -1)).flatten(-3, -2)
        hessian = hessian + torch.diag_embed(ridge.expand_as(theta).flatten(-2))
        return torch.linalg.cholesky_ex(hessian).L

    def update(state: State) -> tuple[State, Tensor]:
        slope = gradient(state[0], design, counts, ridge)
        step = _solve(slope, hessian_factor(state[0]))
        decrement = (step * slope).sum((-2, -1))
        trials = state[0] - lengths.reshape(-1, *[1] * step.ndim) * step
        fit = (counts * (design @ trials @ basis).log_softmax(-1)).sum((-2, -1))
        best = ((ridge * trials.square()).sum((-2, -1)) / 2 - fit).argmin(0)
        # Close to the optimum the losses differ by rounding alone, and the full step is right.
        length = 0.25 ** best.masked_fill(decrement < 1e-3, 0).to(step.dtype)
        return (state[0] - length[..., None, None] * step,), decrement / weight.sum((-2, -1))

    lengths = 0.25 ** torch.arange(5, dtype=design.dtype, device=design.device)
    leading = common_shape(design.shape[:-2], member.shape[:-2], penalty.shape)
    differentiable = needs_derivative(design, counts, ridge)
    with no_derivatives():
        start = design.new_zeros(*leading, design.shape[-1], len(basis))
        (theta,) = iterate(update, (start,), max_iter, 1e-13, "Logistic regression")
        if not differentiable:
            return theta @ basis
        factor = hessian_factor(theta)
    return at_optimum(theta, gradient, (design, counts, ridge), _solve, (factor,)) @ basis


def fit_logistic(
    x: Tensor, member: Tensor, cost: Tensor, max_iter: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Centre, coefficients and bias as in `fit_lda`; ``cost`` is scikit-learn's C."""
    weight = member.sum(-2)
    centre = weighted_mean(x, weight)
    points = (x - centre) * (weight.unsqueeze(-1) > 0)
    # For two classes scikit-learn penalises the one difference of the two coefficient vectors.
    penalty = (2 if member.shape[-2] == 2 else 1) / cost
    if x.shape[-1] <= x.shape[-2]:
        theta = _minimize(pad(points, (0, 1), value=1.0), member, penalty, max_iter)
        return centre, theta[..., :-1, :].mT, theta[..., -1:, :]

    # With more features than trials, any factor of the Gram matrix poses the same problem.
    gram = points @ points.mT
    jitter = rank_tolerance(x.dtype) * trace(gram.detach()).clamp_min(torch.finfo(x.dtype).eps)
    factor = torch.linalg.cholesky_ex(gram + jitter[..., None, None] * identity_like(gram)).L
    theta = _minimize(pad(factor, (0, 1), value=1.0), member, penalty, max_iter)
    dual = torch.linalg.solve_triangular(factor.mT, theta[..., :-1, :], upper=True)
    return centre, dual.mT @ points, theta[..., -1:, :]
