"""The dual problem of the hinge-loss SVM, solved for many problems at once.

The variables are signed, ``dual = label * alpha``, and lie between zero and
``box = label * C * weight``. With ``residual = label - kernel @ dual``, a solution is optimal when
no trial that may rise has a larger residual than a trial that may fall. Each step moves the pair
that the second-order rule of Fan, Chen and Lin (2005) picks.
"""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from torchbci.errors import ConvergenceWarning
from torchbci.functional.backend import common_shape, flatten_problems, trying_kernel
from torchbci.functional.derivatives import no_derivatives
from torchbci.functional.smo_kernels import TILT, Problems, compiled_solver, in_least_precision
from torchbci.functional.svm import squared_distances

_STEPS_BETWEEN_CHECKS = 8
# Rows of a multiple of this length leave no remainder in vectorised loops.
_ROW_MULTIPLE = 16


class DualSolution(NamedTuple):
    """Signed dual variables (..., trials), bias (...) and all trials' decision values."""

    dual: Tensor
    bias: Tensor
    decision: Tensor


class _Kernels(NamedTuple):
    """Problem p's kernel is ``pairwise[source[p]]``, or 2 to the power of ``rate[p]`` times it.

    Rows are computed when they are needed, so many widths share one matrix of distances. Trials
    that no problem trains on come last, and have rows but need no columns.
    """

    pairwise: Tensor
    source: Tensor
    rate: Tensor | None

    def select(self, problems: Tensor) -> "_Kernels":
        rate = None if self.rate is None else self.rate[problems]
        return _Kernels(self.pairwise, self.source[problems], rate)

    def half_diagonal(self) -> Tensor | None:
        """None for an RBF kernel, whose diagonal is all ones."""
        if self.rate is not None:
            return None
        return self.pairwise.diagonal(dim1=-2, dim2=-1)[self.source] / 2

    def rows(self, index: Tensor, out: Tensor) -> None:
        at = index.add(self.source, alpha=self.pairwise.shape[-2])
        torch.index_select(self.pairwise.flatten(0, 1), 0, at, out=out)
        if self.rate is not None:
            # On the CPU, exp2 is twice as fast as exp.
            out.mul_(self.rate).exp2_()


def _argmax(values: Tensor) -> Tensor:
    """Along the last axis, spoiling ``values``, which must be finite.

    A plain maximum is much faster than one with indices, so float64 lends its lowest bits to them.
    """
    if values.dtype != torch.float64:
        return values.argmax(-1)
    mask = 2 ** values.shape[-1].bit_length() - 1
    index = torch.arange(values.shape[-1], device=values.device)
    values.view(torch.int64).bitwise_and_(~mask).bitwise_or_(index)
    return values.amax(-1).view(torch.int64) & mask


def _blocked(like: Tensor) -> float:
    return torch.finfo(like.dtype).min / 2


def _take_steps(
    kernels: _Kernels, state: Tensor, scratch: Tensor, tilt: Tensor, tol: float
) -> Tensor:
    """Advance the problems of `_optimize`'s state in place, and return which are unfinished."""
    dual, residual, rise, fall, box = state
    gap, row_i, row_j = scratch
    half_own = kernels.half_diagonal()
    blocked, padding = _blocked(box), 16 * torch.finfo(box.dtype).eps
    first_entry = box.shape[-1] * torch.arange(len(box), device=box.device)

    def read(rows: Tensor, entries: Tensor) -> Tensor:
        return rows.view(-1).index_select(0, entries)

    def write(rows: Tensor, entries: Tensor, values: Tensor) -> None:
        rows.view(-1).scatter_(0, entries, values)

    for _ in range(_STEPS_BETWEEN_CHECKS):
        i = _argmax(torch.add(residual, rise, out=gap))
        at_i = first_entry + i
        top = read(residual, at_i)
        torch.sub(top[:, None], residual, out=gap).mul_(fall)
        unfinished = (gap.amax(-1) >= tol) & (read(rise, at_i) > blocked)
        kernels.rows(i, out=row_i)
        # The padding keeps the curvature between two equal trials above zero.
        if half_own is not None:
            padded = read(half_own, at_i) * (1 + padding) + 1e-30
            curvature = torch.sub(half_own, row_i, out=row_j).add_(padded[:, None])
        else:
            curvature = torch.sub(1 + padding / 2, row_i, out=row_j)
        reach = curvature.rsqrt_()
        j = _argmax(gap.mul_(reach))
        at_j = first_entry + j
        move = (top - read(residual, at_j)) * read(reach, at_j).square() / 2
        kernels.rows(j, out=row_j)

        old_i, old_j = read(dual, at_i), read(dual, at_j)
        high, low = read(box, at_i).clamp_min(0), read(box, at_j).clamp_max(0)
        room_i, room_j = high - old_i, old_j - low
        move = torch.where(unfinished, move.minimum(room_i).minimum(room_j), 0)
        residual.addcmul_(row_j.sub_(row_i), move[:, None])

        # In a finished problem this only hides more trials, so it stays finished.
        full_i, full_j, tilt_i, tilt_j = (
            move == room_i,
            move == room_j,
            read(tilt, i),
            read(tilt, j),
        )
        write(dual, at_i, torch.where(full_i, high, old_i + move))
        write(dual, at_j, torch.where(full_j, low, old_j - move))
        write(rise, at_i, torch.where(full_i | ~unfinished, blocked, -tilt_i))
        write(rise, at_j, torch.where(unfinished, -tilt_j, blocked))
        write(fall, at_i, (1 - tilt_i) * unfinished)
        write(fall, at_j, (1 - tilt_j) * (unfinished & ~full_j))
    return unfinished


def _optimize(
    kernels: _Kernels, box: Tensor, tol: float, max_iter: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return dual variables, residuals, and convergence. Finished problems leave the batch."""
    count, trials = box.shape
    tilt = TILT * torch.arange(trials, dtype=box.dtype, device=box.device)
    # Added to and multiplied with a row, rise and fall hide the trials that are at a bound.
    rise, fall = torch.where(box > 0, -tilt, _blocked(box)), torch.where(box < 0, 1 - tilt, 0)
    state = torch.stack([torch.zeros_like(box), box.sign(), rise, fall, box])
    scratch, results = box.new_empty(3, count, trials), box.new_empty(2, count, trials)
    active = torch.arange(count, device=box.device)
    for _ in range(-(-max_iter // _STEPS_BETWEEN_CHECKS)):
        left = len(active)
        unfinished = _take_steps(
            kernels.select(active), state[:, :left], scratch[:, :left], tilt, tol
        )
        finished = (~unfinished).nonzero()[:, 0]
        results[:, active[finished]] = state[:2, finished]
        # The last unfinished problems move into the gaps; the others stay where they are.
        left -= len(finished)
        movers = left + unfinished[left:].nonzero()[:, 0]
        gaps = finished[: len(movers)]
        state[:, gaps], active[gaps] = state[:, movers], active[movers]
        if not len(active := active[:left]):
            break
    results[:, active] = state[:2, : len(active)]
    converged = torch.ones(count, dtype=torch.bool, device=box.device)
    return results[0], results[1], converged.index_fill_(0, active, False)


def _used_trials_first(points: Tensor, source: Tensor, box: Tensor) -> tuple[Tensor, int]:
    """An order of the trials for each set of points, and how many of them the solver must see."""
    unused = box.new_zeros(points.shape[:-1]).index_add_(0, source, box.abs()) == 0
    width = -(-int((~unused).sum(-1).max()) // _ROW_MULTIPLE) * _ROW_MULTIPLE
    return unused.int().argsort(dim=-1, stable=True), min(width, box.shape[-1])


def solve_with_tensors(problems: Problems, tol: float, max_iter: int) -> tuple[Tensor, ...]:
    """Dual variables, biases, decision values and convergence. Every kernel must equal this."""
    points, source, gamma, boxes, box_row = problems
    box = boxes[box_row]
    order, width = _used_trials_first(points, source, box)
    points, order = points.take_along_dim(order[..., None], -2), order[source]
    box, used = box.gather(-1, order), points[:, :width]
    if gamma is None:
        kernels = _Kernels(points @ used.mT, source, None)
    else:
        kernels = _Kernels(squared_distances(points, used), source, gamma[:, None] / -math.log(2))
    dual, residual, converged = _optimize(kernels, box[:, :width], tol, max_iter)
    bias = _bias(dual, residual, box[:, :width])

    decision, row = box.sign(), torch.empty_like(dual)
    decision[:, :width] -= residual
    for trial in range(width, box.shape[-1]):
        kernels.rows(source.new_full(source.shape, trial), out=row)
        decision[:, trial] = row.mul_(dual).sum(-1)
    dual, decision = (
        torch.zeros_like(box).scatter_(-1, order[:, : part.shape[-1]], part)
        for part in (dual, decision)
    )
    return dual, bias, decision + bias.unsqueeze(-1), converged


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


def _solve(problems: Problems, tol: float, max_iter: int, dtype: torch.dtype) -> tuple[Tensor, ...]:
    if kernel := compiled_solver(problems, solve_with_tensors):
        with trying_kernel():
            return in_least_precision(kernel, problems, tol, max_iter, dtype)
    return solve_with_tensors(problems, tol, max_iter)


@no_derivatives()
def solve_dual(
    points: Tensor,
    gamma: Tensor | None,
    box: Tensor,
    tol: float,
    max_iter: int,
    dtype: torch.dtype = torch.float64,
) -> DualSolution:
    """Solve SVMs with the kernel ``exp(-gamma d²)``, or without ``gamma`` a linear one.

    Where only ``dtype`` float32 is wanted of the results, a compiled solver may work in that.

    Shape:
        points (..., trials, features), gamma (...), box (..., trials)
    """
    leading = common_shape(points.shape[:-2], box.shape[:-1], () if gamma is None else gamma.shape)
    problems = Problems(
        *flatten_problems(points, leading, 2),
        None if gamma is None else gamma.expand(leading).reshape(-1),
        *flatten_problems(box, leading, 1),
    )
    tol = max(float(tol), 100 * torch.finfo(box.dtype).eps)
    dual, bias, decision, converged = _solve(problems, tol, max_iter, dtype)
    if not converged.all():
        warnings.warn(
            f"{int((~converged).sum())} of {len(dual)} SVM fits stopped at max_iter={max_iter}. "
            "Standardize the features, lower C or raise max_iter.",
            ConvergenceWarning,
            stacklevel=2,
        )
    shape = (*leading, -1)
    return DualSolution(dual.reshape(shape), bias.reshape(leading), decision.reshape(shape))
