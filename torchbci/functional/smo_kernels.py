"""Which compiled solver takes a batch of SVM problems, and in which precision."""

import math
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchbci.functional.backend import (
    gpu_kernels_allowed,
    kernels_allowed,
    to_array,
)
from torchbci.functional.svm import squared_distances
from torchbci.kernels import cpu
from torchbci.kernels.failure import KernelError, as_kernel_error

# Each step leaves two residuals equal. Favouring earlier trials by this much, rather than letting
# rounding decide, makes every device and batch size take the same steps in float64.
TILT = 1e-12
# How far float32's rounding must stay below the tolerance.
_MARGIN = 8
# Beyond these values of gamma, the distances that matter do not fit in float32.
_GAMMA_RANGE = 1e-25, 1e25
_WARP = 32


class Problems(NamedTuple):
    """Problem p has the trials ``points[source[p]]``, ``gamma[p]`` and ``boxes[box_row[p]]``."""

    points: Tensor
    source: Tensor
    gamma: Tensor | None
    boxes: Tensor
    box_row: Tensor

    def select(self, chosen: Tensor) -> "Problems":
        gamma = None if self.gamma is None else self.gamma[chosen]
        return self._replace(source=self.source[chosen], gamma=gamma, box_row=self.box_row[chosen])


# Returns dual variables, biases, decision values and convergence, in the type of the boxes.
Solver = Callable[[Problems, float, int], tuple[Tensor, ...]]


def _solve_on_cpu(problems: Problems, tol: float, max_iter: int) -> tuple[Tensor, ...]:
    parts = (problems.points.new_empty(0) if part is None else part for part in problems)
    solution = cpu.smo.solve(tuple(map(to_array, parts)), TILT, tol, max_iter)
    return tuple(map(torch.from_numpy, solution))


def solve_fused(problems: Problems, tol: float, max_iter: int, width: int) -> tuple[Tensor, ...]:
    """Solve all problems in one launch of a Triton kernel, with room for ``width`` trials each."""
    from torchbci.kernels.smo_triton import solve

    points, source, gamma, boxes, box_row = problems
    pairwise = points @ points.mT if gamma is None else squared_distances(points, points)
    rate = None if gamma is None else (gamma / -math.log(2)).to(boxes.dtype)
    inputs = pairwise.to(boxes.dtype), source, rate, boxes, box_row
    return solve(*inputs, TILT, tol, max_iter, width)


def _check_fused(
    device: torch.device, reference: Solver, rbf: bool, width: int, dtype: torch.dtype
) -> None:
    """Raise unless the fused solver and the reference agree on a few small problems."""
    noise = torch.randn(2, 24, 3, generator=torch.Generator().manual_seed(0), device="cpu")
    trial = torch.arange(24, device="cpu")
    labels, rows = (2.0 * (trial % 2) - 1).double(), trial[:2]
    problems = Problems(
        points=noise + labels.unsqueeze(-1) / 2,
        source=rows,
        gamma=0.2 + rows.double() if rbf else None,
        boxes=labels * (trial % 5 != rows.unsqueeze(-1)) / 2,
        box_row=rows,
    )
    expected = reference(problems, 1e-4, 1000)[2]
    problems = problems._replace(boxes=problems.boxes.to(dtype))
    moved = Problems._make(None if part is None else part.to(device) for part in problems)
    *_, decision, converged = solve_fused(moved, 1e-4, 1000, width)
    error = float((decision.cpu() - expected).abs().max())
    if not (error < 2e-3 and converged.all()):
        raise ArithmeticError(f"its decision values are off by {error:.1g}")


@cache
def fused_solver_fault(
    device: torch.device, reference: Solver, rbf: bool = True, width: int = 2 * _WARP
) -> str | None:
    """Why this form of the fused solver fails on a device, in a precision that it would use.

    Triton may be missing, lack a C compiler, or not know the card.
    """
    try:
        with as_kernel_error():
            for dtype in (torch.float32, torch.float64) if rbf else (torch.float64,):
                _check_fused(device, reference, rbf, width, dtype)
    except KernelError as error:
        return str(error)
    return None


@cache
def _warn_of_fault(device: torch.device, fault: str) -> None:
    warnings.warn(
        f"The fused SVM solver failed its self-check on {device} ({fault}). "
        "SVMs take the tensor path, which is much slower.",
        RuntimeWarning,
        stacklevel=2,
    )


def compiled_solver(problems: Problems, reference: Solver) -> Solver | None:
    """The kernel for the problems' device, if there is one and it equals ``reference``."""
    points, _, gamma, boxes, _ = problems
    if boxes.dtype != torch.float64:
        return None
    if kernels_allowed(points, boxes):
        return _solve_on_cpu
    if not gpu_kernels_allowed(points, boxes):
        return None
    width = max(2 ** (int((boxes != 0).sum(-1).max()) - 1).bit_length(), _WARP)
    if fault := fused_solver_fault(points.device, reference, gamma is not None, width):
        _warn_of_fault(points.device, fault)
        return None
    return partial(solve_fused, width=width)


def suits_float32(problems: Problems, tol: float) -> Tensor:
    """Which problems float32 solves to ``tol``.

    An RBF kernel's entries are at most one, so a residual's rounding error is bounded by the sum
    of the box. A linear kernel's curvatures are differences of large numbers, and need float64.
    """
    _, source, gamma, boxes, box_row = problems
    if gamma is None:
        return torch.zeros_like(source, dtype=torch.bool)
    size = boxes.abs().sum(-1).clamp_min(boxes.shape[-1])
    is_small = size <= tol / (_MARGIN * torch.finfo(torch.float32).eps)
    return is_small[box_row] & (gamma > _GAMMA_RANGE[0]) & (gamma < _GAMMA_RANGE[1])


def in_least_precision(
    solver: Solver, problems: Problems, tol: float, max_iter: int, dtype: torch.dtype
) -> tuple[Tensor, ...]:
    """Solve each problem in ``dtype`` if that will do, whatever the rest of its batch needs."""
    rough = suits_float32(problems, tol)
    count = int(rough.sum()) if dtype == torch.float32 else 0
    if not count:
        return solver(problems, tol, max_iter)
    rounded = problems._replace(boxes=problems.boxes.float())
    if count == len(rough):
        return solver(rounded, tol, max_iter)
    order = rough.int().argsort(descending=True, stable=True)
    first = solver(rounded.select(order[:count]), tol, max_iter)
    rest = solver(problems.select(order[count:]), tol, max_iter)
    return tuple(torch.cat(parts)[order.argsort()] for parts in zip(first, rest, strict=True))
