"""L2-penalised logistic regression, equal to scikit-learn's, by Newton's method.

Coefficients are held as contrasts between the classes, (..., classes - 1, columns).
"""

import torch
from torch import Tensor

from torchbci.functional.backend import common_shape, is_concrete, needs_derivative
from torchbci.functional.derivatives import at_optimum, no_derivatives
from torchbci.functional.iteration import State, iterate
from torchbci.functional.linalg import (
    identity_like,
    rank_tolerance,
    shared_product,
    solve_factored,
    trace,
)
from torchbci.functional.padding import pad
from torchbci.functional.precision import safe_divide
from torchbci.functional.weighting import scatter, weighted_mean

# From this many labellings of one design on, products with it beat a factorisation for each.
_MANY_LABELLINGS = 32
# Conjugate gradients must shrink the squared residual this much, within so many steps.
_FORCING, _MOST_CONJUGATE_STEPS = 1e-4, 25


def _contrasts(classes: int, like: Tensor) -> Tensor:
    """An orthonormal basis of the class scores that sum to zero: (classes - 1, classes)."""
    row = torch.arange(1, classes, dtype=like.dtype, device=like.device).unsqueeze(-1)
    column = torch.arange(classes, device=like.device)
    return ((column == row) * row - (column < row).to(like.dtype)) / (row * (row + 1)).sqrt()


def _combine(matrix: Tensor, rows: Tensor) -> Tensor:
    """As ``matrix @ rows`` for a few rows, where a batch of tiny products would be slow."""
    return (matrix.unsqueeze(-1) * rows.unsqueeze(-3)).sum(-2)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((-2, -1), keepdim=True)


def _scores(theta: Tensor, design: Tensor) -> Tensor:
    """Shape: theta (..., classes - 1, columns) -> (..., classes, trials)."""
    return _combine(_contrasts(theta.shape[-2] + 1, theta).T, shared_product(theta, design.mT))


def _slope(chance: Tensor, theta: Tensor, design: Tensor, member: Tensor, ridge: Tensor) -> Tensor:
    surplus = member.sum(-2, keepdim=True) * chance - member
    basis = _contrasts(member.shape[-2], theta)
    return shared_product(_combine(basis, surplus), design) + ridge * theta


def _gradient(theta: Tensor, design: Tensor, member: Tensor, ridge: Tensor) -> Tensor:
    return _slope(_scores(theta, design).softmax(-2), theta, design, member, ridge)


def _curvature(chance: Tensor, weight: Tensor) -> Tensor:
    """The second derivatives of each trial's loss: (..., contrasts, contrasts, trials)."""
    basis = _contrasts(chance.shape[-2], chance)
    centred = basis.unsqueeze(-1) - _combine(basis, chance).unsqueeze(-2)
    weighted = centred * (chance * weight.unsqueeze(-2)).unsqueeze(-3)
    return (weighted.unsqueeze(-3) * centred.unsqueeze(-4)).sum(-2)


def _hessian_factor(curvature: Tensor, design: Tensor, ridge: Tensor) -> Tensor:
    contrasts = curvature.shape[-2]
    weighted = curvature.unsqueeze(-2) * design.mT[..., None, None, :, :]
    blocks = shared_product(weighted.flatten(-4, -2), design).unflatten(-2, weighted.shape[-4:-1])
    hessian = blocks.transpose(-3, -2).flatten(-4, -3).flatten(-2)
    return torch.linalg.cholesky_ex(hessian + ridge.tile(contrasts)[..., 0, :].diag_embed()).L


def _solve(rhs: Tensor, factor: Tensor) -> Tensor:
    """Multiply ``rhs (..., contrasts, columns)`` by the inverse of the factored Hessian."""
    return solve_factored(factor, rhs.reshape(*rhs.shape[:-2], -1, 1)).reshape(rhs.shape)


def _conjugate_step(
    slope: Tensor, curvature: Tensor, design: Tensor, ridge: Tensor, inverse: Tensor
) -> Tensor | None:
    """Newton's step by products with the design alone; None if that would take too long.

    ``inverse`` is that of a typical Hessian, which does not depend on the labels.
    """
    step, residual = torch.zeros_like(slope), slope
    direction = shared_product(residual, inverse)
    size = _dot(residual, direction)
    goal = _FORCING * size
    for _ in range(_MOST_CONJUGATE_STEPS):
        if not (active := size > goal).any():
            return step
        along = shared_product(direction, design.mT).unsqueeze(-3)
        image = shared_product((curvature * along).sum(-2), design).addcmul_(ridge, direction)
        rate = safe_divide(size, _dot(direction, image)) * active
        step, residual = step.addcmul_(rate, direction), residual.addcmul(rate, image, value=-1)
        scaled = shared_product(residual, inverse)
        size, before = _dot(residual, scaled), size
        direction = scaled.addcmul_(safe_divide(size, before), direction)
    return None


def _step_length(
    theta: Tensor, step: Tensor, scores: Tensor, design: Tensor, member: Tensor, ridge: Tensor
) -> Tensor:
    """The longest of 1, 1/4, 1/16, ... that lowers the loss."""

    def loss(length: Tensor) -> Tensor:
        moved = theta - length * step
        fit = _dot(member, (scores - length * change).log_softmax(-2))
        return _dot(ridge * moved, moved) / 2 - fit

    def shorten(state: State) -> tuple[State, Tensor]:
        rises = loss(state[0]) > allowed
        return (state[0].where(~rises, state[0] / 4),), rises[..., 0, 0].to(step.dtype)

    change, whole = _scores(step, design), torch.ones_like(step[..., :1, :1])
    # Close to the optimum the losses differ by rounding alone, and the full step is right.
    allowed = loss(0 * whole) * (1 + 1000 * torch.finfo(step.dtype).eps) + 1e-12
    return iterate(shorten, (whole,), 10, 0.5, None)[0]


def _minimize(
    points: Tensor, member: Tensor, weight: Tensor, penalty: Tensor, max_iter: int
) -> Tensor:
    """Coefficients (..., classes, columns + 1); the last is a bias, and is not penalised."""
    design, classes = pad(points, (0, 1), value=1.0), member.shape[-2]
    ridge = pad(penalty[..., None, None].expand(*penalty.shape, 1, points.shape[-1]), (0, 1))
    designs = common_shape(design.shape[:-2], penalty.shape)
    leading = common_shape(designs, member.shape[:-2])
    inverse = None

    def newton_step(slope: Tensor, curvature: Tensor) -> Tensor:
        nonlocal inverse
        if inverse is not None:
            if (step := _conjugate_step(slope, curvature, design, ridge, inverse)) is not None:
                return step
            inverse = None
        return _solve(slope, _hessian_factor(curvature, design, ridge))

    def update(state: State) -> tuple[State, Tensor]:
        (theta,) = state
        chance = (scores := _scores(theta, design)).softmax(-2)
        slope = _slope(chance, theta, design, member, ridge)
        step = newton_step(slope, _curvature(chance, weight))
        length = _step_length(theta, step, scores, design, member, ridge)
        return (theta - length * step,), _dot(step, slope)[..., 0, 0] / weight.sum(-1)

    differentiable = needs_derivative(design, member, ridge)
    with no_derivatives():
        if is_concrete(design) and leading.numel() >= _MANY_LABELLINGS * designs.numel():
            typical = scatter(design, weight / (2 * classes)) + ridge[..., 0, :].diag_embed()
            inverse = torch.linalg.inv_ex(typical).inverse
        start = design.new_zeros(*leading, classes - 1, design.shape[-1])
        (theta,) = iterate(update, (start,), max_iter, 1e-13, "Logistic regression")
        if differentiable:
            curvature = _curvature(_scores(theta, design).softmax(-2), weight)
            factor = _hessian_factor(curvature, design, ridge)
    if differentiable:
        theta = at_optimum(theta, _gradient, (design, member, ridge), _solve, (factor,))
    return _combine(_contrasts(classes, theta).T, theta)


def fit_logistic(
    x: Tensor, member: Tensor, weight: Tensor, cost: Tensor, max_iter: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Centre, coefficients and bias as in `fit_lda`; ``cost`` is scikit-learn's C.

    ``weight`` is the sum of ``member`` over the classes, without the axes of the labels alone, so
    that all labellings share what is done to the features.
    """
    centre = weighted_mean(x, weight)
    points = (x - centre) * (weight.unsqueeze(-1) > 0)
    # For two classes scikit-learn penalises the one difference of the two coefficient vectors.
    penalty = (2 if member.shape[-2] == 2 else 1) / cost
    if x.shape[-1] <= x.shape[-2]:
        theta = _minimize(points, member, weight, penalty, max_iter)
        return centre, theta[..., :-1], theta[..., -1:].mT

    # With more features than trials, any factor of the Gram matrix poses the same problem.
    gram = points @ points.mT
    jitter = rank_tolerance(x.dtype) * trace(gram.detach()).clamp_min(torch.finfo(x.dtype).eps)
    factor = torch.linalg.cholesky_ex(gram + jitter[..., None, None] * identity_like(gram)).L
    theta = _minimize(factor, member, weight, penalty, max_iter)
    inverse = torch.linalg.solve_triangular(factor, identity_like(factor), upper=False)
    return (
        centre,
        shared_product(shared_product(theta[..., :-1], inverse), points),
        theta[..., -1:].mT,
    )
