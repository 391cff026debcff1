"""Linear discriminant analysis, equal to scikit-learn's."""

from typing import Literal

import torch
from torch import Tensor

from torchbci.functional.backend import (
    common_shape,
    kernel_applies,
    on_flat_problems,
    trying_kernel,
)
from torchbci.functional.linalg import rank_tolerance, shared_product, solve_in_range, trace
from torchbci.functional.moments import shrink
from torchbci.functional.precision import precise, precise_like, result_dtype, safe_divide
from torchbci.functional.weighting import scatter, shares, spread
from torchbci.kernels import cpu

# With more features BLAS is faster, and with fewer values the kernel does not repay its compiling.
_KERNEL_FEATURES, _WORTH_A_KERNEL = 24, 2**16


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


def _residuals(x: Tensor, member: Tensor) -> tuple[Tensor, Tensor]:
    """The class means (..., classes, F), and each trial less that of its class."""
    x = precise(x)
    levels = shared_product(shares(member), x)
    # Trials are the last axis in memory, since loops over a few features would be slow.
    return levels, (levels.mT @ (member > 0).to(x.dtype).neg_()).add_(x.mT).mT


def _class_statistics(x: Tensor, member: Tensor) -> tuple[Tensor, Tensor]:
    """The class means, and the covariance within classes (..., F, F)."""
    classes, features = member.shape[-2], x.shape[-1]
    if kernel_applies(x, member) and x.dtype == result_dtype(x) and features <= _KERNEL_FEATURES:
        problems = common_shape(x.shape[:-2], member.shape[:-2]).numel()
        if problems * x.shape[-2:].numel() >= _WORTH_A_KERNEL:
            with trying_kernel():
                both = on_flat_problems(cpu.discriminant.statistics, (x.mT, 2), (member, 2))
                return both[..., :classes, :], both[..., classes:, :]
    levels, residual = _residuals(x, member)
    return levels, scatter(residual, shares(member.sum(-2)))


def fit_lda(
    x: Tensor, member: Tensor, shrinkage: float | Tensor | Literal["auto"] | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Fit ``scores = (x - centre) @ coefficients.mT + bias``, log posteriors up to a constant.

    Directions in which no class varies are left out, so features may outnumber trials.

    Shape:
        x (..., trials, F), member (..., classes, trials), shrinkage (...)
        -> centre (..., 1, F), coefficients (..., classes, F), bias (..., 1, classes)
    """
    prior = shares(member.sum(-1))
    if isinstance(shrinkage, str):
        levels, residual = _residuals(x, member)
        within = (prior[..., None, None] * _ledoit_wolf(residual, member)).sum(-3)
    else:
        levels, within = _class_statistics(x, member)
        if shrinkage is not None:
            within = shrink(within, precise_like(shrinkage, x))
    centre = prior.unsqueeze(-2) @ levels
    means, dtype = levels - centre, within.dtype

    # The rank is judged on correlations, so the features' units do not matter.
    variance = within.diagonal(dim1=-2, dim2=-1).unsqueeze(-2)
    constant = variance <= (100 * torch.finfo(dtype).eps * centre).square()
    inverse_scale = variance.masked_fill(constant, 1).rsqrt().masked_fill(constant, 0)
    correlation = within * inverse_scale * inverse_scale.mT + torch.diag_embed(constant[..., 0, :])
    solution = solve_in_range(correlation, (means * inverse_scale).mT, rank_tolerance(dtype))
    coefficients = solution.mT * inverse_scale
    bias = prior.log() - (coefficients * means).sum(-1) / 2
    return centre, coefficients, bias.unsqueeze(-2)
