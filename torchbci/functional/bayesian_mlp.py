"""A small network trained by Levenberg-Marquardt with Bayesian regularisation.

It minimises ``beta * |errors|² + alpha * |weights|²``. After each successful step, alpha and beta
are set to their most probable values given the effective number of weights (MacKay's evidence
framework), so no validation trials are needed.
"""

from functools import partial

import torch
from torch import Tensor

from torchbci.functional.backend import common_shape
from torchbci.functional.derivatives import no_derivatives
from torchbci.functional.iteration import State, iterate, where_problems
from torchbci.functional.linalg import identity_like, solve_positive, trace
from torchbci.functional.padding import pad
from torchbci.functional.ridge import signed_targets

_LARGEST_DAMPING = 1e10
# Steps before the regularisation is first re-estimated. Any sooner, all weights shrink to zero.
_WARM_UP_STEPS = 20


def _with_one(x: Tensor) -> Tensor:
    return pad(x, (0, 1), value=1.0)


def forward(x: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """The saturating-linear hidden units and the tanh outputs. A layer's last column is its bias.

    Shape:
        x (..., trials, F), first (..., hidden, F + 1), second (..., classes, hidden + 1)
    """
    hidden = (_with_one(x) @ first.mT).clamp(-1, 1)
    return hidden, (_with_one(hidden) @ second.mT).tanh()


def jacobian(x: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Each output's derivative by both layers' weights: (..., trials, classes, weights)."""
    hidden, out = forward(x, first, second)
    slope = (1 - out.square()).unsqueeze(-1)
    back = slope * second[..., None, :, :-1] * (hidden.abs() < 1).unsqueeze(-2)
    by_first = back.unsqueeze(-1) * _with_one(x)[..., None, None, :]
    by_second = (slope * identity_like(out)).unsqueeze(-1) * _with_one(hidden)[..., None, None, :]
    return torch.cat([by_first.flatten(-2), by_second.flatten(-2)], -1)


def _initial_weights(features: int, hidden: int, classes: int, seed: int) -> Tensor:
    """Spread the hidden units' bends over the features' range, after Nguyen and Widrow."""
    generator = torch.Generator().manual_seed(seed)
    first, second = (
        2 * torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu") - 1
        for shape in ((hidden, features + 1), (classes, hidden + 1))
    )
    first[:, :-1] /= first[:, :-1].norm(dim=-1, keepdim=True)
    return torch.cat([1.4 * hidden ** (1 / features) * first.flatten(), second.flatten() / hidden])


@no_derivatives()
def fit_bayesian_mlp(
    x: Tensor, member: Tensor, hidden: int, max_iter: int, seed: int
) -> tuple[Tensor, Tensor]:
    """The two layers, for features between -1 and 1. Every problem starts from the same weights."""
    classes, targets = member.shape[-2], signed_targets(member)
    root = member.sum(-2).sqrt().unsqueeze(-1)
    observations = member.sum((-2, -1)) * classes
    sizes = [hidden * (x.shape[-1] + 1), classes * (hidden + 1)]

    def layers(weights: Tensor) -> tuple[Tensor, Tensor]:
        first, second = weights.split(sizes, -1)
        return first.unflatten(-1, (hidden, -1)), second.unflatten(-1, (classes, -1))

    def errors(weights: Tensor) -> Tensor:
        return (root * (forward(x, *layers(weights))[1] - targets)).flatten(-2)

    def update(state: State, adapt: bool) -> tuple[State, Tensor]:
        # Only the ratio of alpha to beta matters for a step.
        weights, ratio, damping = state
        error = errors(weights)
        slopes = (root.unsqueeze(-1) * jacobian(x, *layers(weights))).flatten(-3, -2)
        identity = identity_like(slopes)
        hessian = slopes.mT @ slopes + ratio.unsqueeze(-1) * identity
        gradient = slopes.mT @ error.unsqueeze(-1) + (ratio * weights).unsqueeze(-1)
        trial = (
            weights - solve_positive(hessian + damping.unsqueeze(-1) * identity, gradient)[..., 0]
        )

        misfit, size = errors(trial).square().sum(-1), trial.square().sum(-1)
        before = error.square().sum(-1) + ratio[..., 0] * weights.square().sum(-1)
        gain = 1 - (misfit + ratio[..., 0] * size) / before
        effective = sum(sizes) - ratio[..., 0] * trace(solve_positive(hessian, identity))
        effective = effective.minimum(observations - 1).clamp_min(0.1)
        likely = (effective / size * misfit / (observations - effective)).clamp(1e-4, 1e4)
        likely = likely if adapt else ratio[..., 0]
        accepted, rejected = (
            (trial, likely[..., None], damping / 10),
            (weights, ratio, damping * 10),
        )
        stuck = damping[..., 0] > _LARGEST_DAMPING
        return where_problems(gain > 0, accepted, rejected), gain.abs().masked_fill(stuck, 0)

    start = _initial_weights(x.shape[-1], hidden, classes, seed)
    leading = common_shape(x.shape[:-2], member.shape[:-2])
    one = x.new_ones(*leading, 1)
    state: State = (start.to(x) * one, 0.01 * one, one)
    for adapt, steps in ((False, _WARM_UP_STEPS), (True, max_iter)):
        state = iterate(partial(update, adapt=adapt), state, steps, 1e-6, None)
    return layers(state[0])
