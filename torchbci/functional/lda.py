"""Linear discriminant analysis, equal to scikit-learn's."""

from typing import Literal

import torch
from torch import Tensor

from torchbci.functional.linalg import rank_tolerance, shared_product, solve_in_range, trace
from torchbci.functional.moments import shrink
from torchbci.functional.precision import precise_like, safe_divide
from torchbci.functional.weighting import scatter, shares, spread


def _ledoit_wolf(residual: Tensor, member: Tensor) -> Tensor:
    """Each class's covariance, shrunk by the Ledoit-Wolf rule in standardised units."""
    residual, share = residual.unsqueeze(-3), shares(member)
    scale = spread(residual, member, residual.new_zeros(()))
    standard = safe_divide(residual, scale)
    matrix = scatter(standard, share)
    energy = matrix.square().sum((-2, -1))
    distance = energy - trace(matrix).square() / matrix.shape[-1]
    noise = ((standard.square().sum(-1).square() * share).sum(-1) - energy) / member.sum(-1)
    amount = safe_divide(torch.minimum(noise, distance), distance).clamp(0, 1)
    return shrink(matrix, amount) * scale * scale.mT


def fit_lda(
    x: Tensor, member: Tensor, shrinkage: float | Tensor | Literal["auto"] | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Fit ``scores = (x - centre) @ coefficients.mT + bias``, log posteriors up to a constant.

    Directions in which no class varies are left out, so features may outnumber trials.

    Shape:
        x (..., trials, F), member (..., classes, trials), shrinkage (...)
        -> centre (..., 1, F), coefficients (..., classes, F), bias (..., 1, classes)
    """
    weight, prior = member.sum(-2), shares(member.sum(-1))
    levels = shared_product(shares(member), x)
    centre = prior.unsqueeze(-2) @ levels
    means = levels - centre
    # Trials are the last axis in memory, since loops over a few features would be slow.
    residual = (levels.mT @ (member > 0).to(x.dtype).neg_()).add_(x.mT).mT
    if isinstance(shrinkage, str):
        within = (prior[..., None, None] * _ledoit_wolf(residual, member)).sum(-3)
    else:
        within = scatter(residual, shares(weight))
        if shrinkage is not None:
            within = shrink(within, precise_like(shrinkage, x))

    # The rank is judged on correlations, so the features' units do not matter.
    variance = within.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
    constant = variance <= (100 * torch.finfo(x.dtype).eps * centre).square()
    inverse_scale = variance.masked_fill(constant, 1).rsqrt().masked_fill(constant, 0)
    correlation = within * inverse_scale * inverse_scale.mT + torch.diag_embed(constant[..., 0, :])
    solution = solve_in_range(correlation, (means * inverse_scale).mT, rank_tolerance(x.dtype))
    coefficients = solution.mT * inverse_scale
    bias = prior.log() - (coefficients * means).sum(-1) / 2
    return centre, coefficients, bias.unsqueeze(-2)
