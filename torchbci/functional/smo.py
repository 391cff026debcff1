"""The dual problem of the hinge-loss SVM, solved for many problems at once.

The variables are signed, ``dual = label * alpha``, and lie between zero and
``box = label * C * weight``. With ``residual = label - kernel @ dual``, a solution is optimal when
no trial that may rise has a larger residual than a trial that may fall. Each step moves the pair
that the second-order rule of Fan, Chen and Lin (2005) picks.
"""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torchbci.errors import ConvergenceWarning
from torchbci.functional.backend import flatten_problems, kernel_applies, to_array

_STEPS_BETWEEN_CHECKS = 8
# Each step leaves two residuals equal. Favouring earlier trials by this much, rather than letting
# rounding decide, makes every device and batch size take the same steps.
_TILT = 1e-12


class DualSolution(NamedTuple):
    """Signed dual variables (..., trials), bias (...) and all trials' decision values."""

    dual: Tensor
    bias: Tensor
    decision: Tensor


def _kernel_rows(all_rows: Tensor, index: Tensor, rate: Tensor | None, out: Tensor) -> None:
    torch.index_select(all_rows, 0, index, out=out)
    if rate is not None:
        # The CPU's exp takes a slow path where it underflows.
        out.mul_(rate).clamp_min_(-80).exp_()


def _solve_tensors(
    pairwise: Tensor, source: Tensor, gamma: Tensor | None, box: Tensor, tol: float, max_iter: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return dual variables, residuals, and which problems converged.

    Problem p has the kernel ``exp(-gamma[p] * pairwise[source[p]])``, or without ``gamma`` the
    matrix itself. Its rows are computed when needed, and finished problems leave the batch.
    """
    trials = box.shape[-1]
    all_rows, self_products = pairwise.flatten(0, 1), pairwise.diagonal(dim1=-2, dim2=-1)
    tilt = _TILT * torch.arange(trials, dtype=box.dtype, device=box.device)
    final_dual, final_residual = torch.zeros_like(box), box.sign()
    active = torch.arange(len(box), device=box.device)

    for _ in range(-(-max_iter // _STEPS_BETWEEN_CHECKS)):
        dual, residual, bounds = final_dual[active], final_residual[active], box[active]
        low, high = bounds.clamp_max(0), bounds.clamp_min(0)
        # Added to and multiplied with a row, these hide the trials that are at a bound.
        rise, fall = torch.where(dual < high, -tilt, -torch.inf), (dual > low) * (1 - tilt)
        first_row = source[active] * trials
        rate = None if gamma is None else -gamma[active, None]
        own = self_products[source[active]] if gamma is None else torch.ones_like(dual)
        gap, gain, row_i, row_j, curvature = (torch.empty_like(dual) for _ in range(5))

        for _ in range(_STEPS_BETWEEN_CHECKS):
            best, i = torch.add(residual, rise, out=gain).max(-1, keepdim=True)
            top = torch.where(best > -torch.inf, residual.gather(-1, i), -torch.inf)
            torch.sub(top, residual, out=gap).clamp_min_(0).mul_(fall)
            unfinished = gap.amax(-1, keepdim=True) >= tol
            _kernel_rows(all_rows, first_row + i[:, 0], rate, out=row_i)
            torch.add(own, row_i, alpha=-2, out=curvature).add_(own.gather(-1, i)).clamp_min_(1e-30)
            j = torch.div(gap.square_(), curvature, out=gain).max(-1, keepdim=True).indices
            _kernel_rows(all_rows, first_row + j[:, 0], rate, out=row_j)

            old_i, old_j = dual.gather(-1, i), dual.gather(-1, j)
            high_i, low_j = high.gather(-1, i), low.gather(-1, j)
            room_i, room_j = high_i - old_i, old_j - low_j
            move = (top - residual.gather(-1, j)) / curvature.gather(-1, j)
            move = torch.where(unfinished, move.minimum(room_i).minimum(room_j), 0)
            residual.addcmul_(row_j.sub_(row_i), move)

            new_i = torch.where(move == room_i, high_i, old_i + move)
            new_j = torch.where(move == room_j, low_j, old_j - move)
            pair, new = torch.cat([i, j], -1), torch.cat([new_i, new_j], -1)
            dual.scatter_(-1, pair, new)
            rise.scatter_(
                -1, pair, torch.where(new < high.gather(-1, pair), -tilt[pair], -torch.inf)
            )
            fall.scatter_(-1, pair, (new > low.gather(-1, pair)) * (1 - tilt[pair]))

        final_dual[active], final_residual[active] = dual, residual
        active = active[unfinished[:, 0]]
        if not len(active):
            break
    converged = torch.ones(len(box), dtype=torch.bool, device=box.device)
    return final_dual, final_residual, converged.index_fill_(0, active, False)


def _solve_kernel(
    pairwise: Tensor, source: Tensor, gamma: Tensor | None, box: Tensor, tol: float, max_iter: int
) -> tuple[Tensor, ...]:
    from torchbci.kernels.smo import solve

    rates = to_array(box.new_empty(0) if gamma is None else gamma)
    result = solve(to_array(pairwise), to_array(source), rates, to_array(box), _TILT, tol, max_iter)
    return tuple(map(torch.from_numpy, result))


def _bias(dual: Tensor, residual: Tensor, box: Tensor) -> Tensor:
    """The mean residual on the margin; with no trial there, the middle of the allowed range."""
    may_rise, may_fall = dual < box.clamp_min(0), dual > box.clamp_max(0)
    free = may_rise & may_fall
    top = residual.masked_fill(~may_rise, -torch.inf).amax(-1)
    bottom = residual.masked_fill(~may_fall, torch.inf).amin(-1)
    count = free.sum(-1)
    return torch.where(
        count > 0, residual.masked_fill(~free, 0).sum(-1) / count, (top + bottom) / 2
    )


@torch.no_grad()
def solve_dual(
    pairwise: Tensor, gamma: Tensor | None, box: Tensor, tol: float, max_iter: int
) -> DualSolution:
    """Solve SVMs with the kernel ``exp(-gamma * pairwise)``, or without ``gamma``, ``pairwise``.

    Shape:
        pairwise (..., trials, trials), gamma (...), box (..., trials)
    """
    leading = torch.broadcast_shapes(
        pairwise.shape[:-2], box.shape[:-1], () if gamma is None else gamma.shape
    )
    pairwise, source = flatten_problems(pairwise, leading, 2)
    gamma = None if gamma is None else gamma.expand(leading).reshape(-1)
    box = box.expand(*leading, -1).reshape(len(source), -1)
    tol = max(float(tol), 100 * torch.finfo(box.dtype).eps)
    solve = _solve_kernel if kernel_applies(pairwise) else _solve_tensors
    dual, residual, converged = solve(pairwise, source, gamma, box, tol, max_iter)
    if not converged.all():
        warnings.warn(
            f"{int((~converged).sum())} of {len(box)} SVM fits stopped at max_iter={max_iter}. "
            "Standardize the features, lower C or raise max_iter.",
            ConvergenceWarning,
            stacklevel=2,
        )
    bias = _bias(dual, residual, box)
    decision = box.sign() - residual + bias.unsqueeze(-1)
    shape = (*leading, -1)
    return DualSolution(dual.reshape(shape), bias.reshape(leading), decision.reshape(shape))
