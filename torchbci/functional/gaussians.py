"""A Gaussian, or a mixture of them, for each class. Features come standardised."""

from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchbci.functional.derivatives import no_derivatives
from torchbci.functional.iteration import State, iterate
from torchbci.functional.linalg import (
    diagonal,
    eigh,
    identity_like,
    orient,
    rank_tolerance,
    trace,
)
from torchbci.functional.moments import Moments, shrink, shrinkage_amount
from torchbci.functional.weighting import scatter, shares


class Gaussians(NamedTuple):
    """Log density ``offset - |whitener (x - mean)|² / 2``, for (..., classes, components)."""

    means: Tensor
    whiteners: Tensor
    offsets: Tensor


def log_densities(x: Tensor, gaussians: Gaussians) -> Tensor:
    """Shape: x (..., trials, F) -> (..., classes, components, trials)."""
    means, whiteners, offsets = gaussians
    deviation = x[..., None, None, :, :] - means.unsqueeze(-2)
    return offsets.unsqueeze(-1) - (deviation @ whiteners.mT).square().sum(-1) / 2


def _moments(x: Tensor, member: Tensor) -> tuple[Tensor, Tensor]:
    """Means and covariances for ``member (..., classes, components, trials)``."""
    share, x = shares(member), x[..., None, None, :, :]
    means = share.unsqueeze(-2) @ x
    return means.squeeze(-2), scatter(x - means, share)


def _gaussians(means: Tensor, covariances: Tensor, prior: Tensor) -> Gaussians:
    identity = identity_like(covariances)
    factor = torch.linalg.cholesky_ex(covariances + rank_tolerance(means.dtype) * identity).L
    whiteners = torch.linalg.solve_triangular(factor, identity, upper=False)
    log_prior = prior.clamp_min(torch.finfo(prior.dtype).tiny).log()
    return Gaussians(means, whiteners, log_prior - diagonal(factor).log().sum(-1))


def fit_class_gaussians(
    x: Tensor, member: Tensor, shrinkage: float | Tensor | Literal["oas"] | None
) -> Gaussians:
    """One Gaussian for each class. Without ``shrinkage``, only singular covariances get OAS's."""
    means, covariances = _moments(x, member.unsqueeze(-2))
    # A feature that is constant throughout says nothing, and must not count as a lost rank.
    constant = diagonal(covariances).sum(-3, keepdim=True) == 0
    covariances, count = (covariances + torch.diag_embed(constant)).squeeze(-3), member.sum(-1)
    moments = Moments(covariances, covariances.dtype)
    amount = shrinkage_amount(moments, "oas" if shrinkage is None else shrinkage, count)
    if shrinkage is None:
        floor = 10 * rank_tolerance(x.dtype) * trace(covariances.detach())[..., None, None]
        lowered = covariances.detach() - floor * identity_like(covariances)
        amount = amount * (torch.linalg.cholesky_ex(lowered).info > 0)
    return _gaussians(means, shrink(covariances, amount).unsqueeze(-3), shares(count)[..., None])


def initial_components(x: Tensor, member: Tensor, components: int) -> Tensor:
    """Cut each class into equal parts along its main axis: (..., classes, components, trials)."""
    axis = orient(eigh(_moments(x, member.unsqueeze(-2))[1])[1][..., 0, :, -1])
    order = (axis @ x.mT).argsort(dim=-1, stable=True)
    share = shares(member).expand_as(order).gather(-1, order)
    # The small offset keeps rounding from deciding where a trial exactly on a boundary goes.
    part = ((share.cumsum(-1) - share / 2) * components + 1e-4).long().clamp_max(components - 1)
    part = torch.empty_like(part).scatter_(-1, order, part)
    return (part.unsqueeze(-2) == torch.arange(components, device=x.device)[:, None]).to(x.dtype)


@no_derivatives()
def fit_class_mixtures(
    x: Tensor, member: Tensor, components: int, ridge: Tensor, max_iter: int, tol: float
) -> Gaussians:
    """Expectation-maximisation for each class; ``ridge (...)`` is added to the variances."""
    ridge = ridge[..., None, None, None, None] * identity_like(x)
    prior, share = shares(member.sum(-1)).unsqueeze(-1), shares(member)

    def maximize(responsibility: Tensor) -> Gaussians:
        weight = responsibility * share.unsqueeze(-2)
        means, covariances = _moments(x, weight)
        return _gaussians(means, covariances + ridge, prior * weight.sum(-1))

    def update(state: State) -> tuple[State, Tensor]:
        responsibility = log_densities(x, maximize(state[0])).softmax(-2)
        change = ((responsibility - state[0]).abs().sum(-2) * share).sum(-1)
        return (responsibility,), change

    start = (initial_components(x, member, components),)
    return maximize(iterate(update, start, max_iter, tol, "The Gaussian mixture")[0])
