"""Ridge regression over several views of the features, weighted and calibrated by the labels.

A view gives each feature of one band a prior variance. The views' shares and the noise raise the
marginal likelihood of a Gaussian process, so nothing is picked outright.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbci.functional.iteration import State, iterate
from torchbci.functional.padding import pad
from torchbci.functional.precision import safe_divide
from torchbci.functional.view_shares import LEAST_NOISE, weigh_views
from torchbci.functional.weighting import shares, weighted_mean

_FOLDS = 5
# The shares cost the cube of the trials, so they come from a sample of at most this many.
_MOST_TRIALS = 640


class Regression(NamedTuple):
    """``scores = (points @ coefficients.mT).sum(-3)`` are log probabilities up to a constant.

    Attributes:
        coefficients: (..., bands, classes, features)
        shares: (..., views, bands)
    """

    coefficients: Tensor
    shares: Tensor


def balanced(member: Tensor) -> Tensor:
    """Trial weights of mean one, with the same sum for each class: (..., classes, trials)."""
    weight = shares(shares(member).sum(-2))
    return weight * (weight > 0).sum(-1, keepdim=True)


def class_log_prior(member: Tensor) -> Tensor:
    """The classes' log frequencies, as far as they differ beyond chance: (..., 1, classes).

    A few trials more of one class say nothing about the next, and under cross-validation they
    point the wrong way.
    """
    share, classes = shares(member.sum(-1)), member.shape[-2]
    chi_square = (member > 0).sum((-2, -1)) * (classes * share.square().sum(-1) - 1)
    belief = 1 - 4 * (classes - 1) / chi_square.clamp_min(4 * (classes - 1))
    return (belief.unsqueeze(-1) * (classes * share).log()).unsqueeze(-2)


def _targets(member: Tensor) -> Tensor:
    used = (member.mT > 0).to(member.dtype)
    return used - used.mean(-1, keepdim=True)


def _sample(points: Tensor, member: Tensor) -> tuple[Tensor, Tensor]:
    """At most `_MOST_TRIALS` of the used trials, evenly spread over each class."""
    used = member > 0
    count, rank = used.sum(-1, keepdim=True), used.cumsum(-1)
    fits = count.sum(-2, keepdim=True) <= _MOST_TRIALS
    quota = count.where(fits, count.clamp_max(_MOST_TRIALS // member.shape[-2]))
    kept = used & (rank * quota // count > (rank - 1) * quota // count)
    index = kept.any(-2).byte().argsort(dim=-1, descending=True, stable=True)[..., :_MOST_TRIALS]
    return (
        points.take_along_dim(index[..., None, :, None], -2),
        (member * kept).take_along_dim(index.unsqueeze(-2), -1),
    )


def _held_out(member: Tensor) -> Tensor:
    """Which trials each fold leaves out, a block of each class: (..., folds, trials)."""
    used = member > 0
    fold = ((used.cumsum(-1) - 1) * _FOLDS // used.sum(-1, keepdim=True) * used).sum(-2)
    return fold.unsqueeze(-2) == torch.arange(_FOLDS, device=member.device).unsqueeze(-1)


def _sharpness(scores: Tensor, member: Tensor) -> Tensor:
    """The factor that makes log probabilities of held-out scores, as its posterior mean.

    Unlike the likeliest factor, that is finite for separable trials and positive for noise.
    """
    weight = balanced(member)
    size = weighted_mean(scores.square().mean(-1, keepdim=True), weight).sqrt().clamp_min(1e-4)
    grid = torch.logspace(-2, 1.2, 65, dtype=scores.dtype, device=scores.device)
    logs = ((scores / size).unsqueeze(-3) * grid[:, None, None]).log_softmax(-1)
    likelihood = (logs * ((member > 0) * weight.unsqueeze(-2)).mT.unsqueeze(-3)).sum((-2, -1))
    # The prior on the scores' size is exponential with mean 1.5, and the grid is logarithmic.
    posterior = (likelihood + grid.log() - grid / 1.5).softmax(-1)
    return (posterior * grid).sum(-1)[..., None, None] / size


def _dual_of_many(points: Tensor, variance: Tensor, member: Tensor, noise: Tensor) -> Tensor:
    """Conjugate gradients, which need no matrix of trials by trials or features by features."""
    root = balanced(member).sqrt().unsqueeze(-1)

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((-2, -1), keepdim=True)

    def update(state: State) -> tuple[State, Tensor]:
        solution, residual, direction = state
        coefficients = (root * direction).mT.unsqueeze(-3) @ points * variance
        image = root * (points @ coefficients.mT).sum(-3) + noise * direction
        size = dot(residual, residual)
        rate = safe_divide(size, dot(direction, image))
        residual = residual - rate * image
        left = dot(residual, residual)
        state = (
            solution + rate * direction,
            residual,
            residual + safe_divide(left, size) * direction,
        )
        return state, (left / dot(wanted, wanted)).sqrt()[..., 0, 0]

    wanted = root * _targets(member)
    start = torch.zeros_like(wanted), wanted, wanted
    return root * iterate(update, start, 1000, 1e-4, "The ridge regression")[0]


def fit_views(
    points: Tensor, member: Tensor, views: Tensor, prior: Tensor, firmness: float
) -> Regression:
    """Fit to points that are centred under `balanced` weights, and calibrate on five folds.

    Each fold weighs the views anew, or the best of many views would look better than it is.
    ``firmness`` adds that many imaginary dimensions of evidence for the ``prior`` shares.

    Shape:
        points (..., bands, trials, features), member (..., classes, trials),
        views (..., views, bands, features), prior (views, bands)
    """
    member = member.expand(*points.shape[:-3], -1, -1)
    many = points.shape[-2] > _MOST_TRIALS
    some, own = _sample(points, member) if many else (points, member)
    variance = weighted_mean(some.square(), balanced(own).unsqueeze(-2)).transpose(-3, -2)
    # Rounding error in a band without signal must not be scaled up to a view.
    views = safe_divide(views, (views * (variance + 1e-6)).sum(-1, keepdim=True))

    held_out = _held_out(own)
    trained = pad(~held_out, (0, 0, 1, 0), value=True)
    weight = balanced(own.unsqueeze(-3) * trained.unsqueeze(-2))
    share, dual, scores = weigh_views(some, views, _targets(own), weight, prior.flatten(), firmness)
    sharpness = _sharpness((scores[..., 1:, :, :] * held_out.unsqueeze(-1)).sum(-3), own)

    noise, share = share[..., :1, -1:] + LEAST_NOISE, share[..., 0, :-1].unflatten(-1, prior.shape)
    variance = (views * share.unsqueeze(-1)).sum(-3).unsqueeze(-2)
    dual = _dual_of_many(points, variance, member, noise) if many else dual[..., 0, :, :]
    coefficients = (dual * sharpness).mT.unsqueeze(-3) @ points * variance
    return Regression(coefficients, share / share.sum((-2, -1), keepdim=True))
