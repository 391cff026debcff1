"""Sequential minimal optimisation, one support vector machine after another.

The inner loops have no branches, so that the compiler turns them into vector instructions.
"""

import math
from typing import Any

import numpy as np

from torchbci.kernels.jit import kernel
from torchbci.kernels.threads import map_ranges

_LANES = 8
_EXP2_SERIES = tuple(math.log(2) ** k / math.factorial(k) for k in range(10, -1, -1))
_LOG2_E = 1 / math.log(2)
# Adding this leaves a whole number in the low bits of a float64, offset by the exponent bias.
_TO_EXPONENT = 2.0**52 + 1023


@kernel
def _exp2(power: float) -> float:
    """2**power for power <= 0, to 3e-13. The library's exp does not vectorise."""
    power = max(power, -300.0)
    whole = np.rint(power)
    series = 0.0
    for coefficient in _EXP2_SERIES:
        series = series * (power - whole) + coefficient
    return series * np.int64(np.float64(whole + _TO_EXPONENT).view(np.int64) << 52).view(np.float64)


@kernel
def _ranked(value: float, index: int, mask: int) -> Any:
    """An integer that sorts like ``value`` and carries ``index``: a maximum then is an argmax."""
    bits = np.float64(value).view(np.int64)
    return ((bits ^ ((bits >> 63) & 0x7FFFFFFFFFFFFFFF)) | mask) - index


@kernel
def _solve(
    gram: np.ndarray, box: np.ndarray, work: np.ndarray, tilt: float, tol: float, max_iter: int
) -> bool:
    dual, residual, own, rise, fall = work[0], work[1], work[2], work[3], work[4]
    n, mask, lowest = len(dual), 1, -(2**63)
    while mask < n:
        mask = 2 * mask + 1
    i, j, move = 0, 0, 0.0
    for _ in range(max_iter):
        best = lowest
        for k in range(n):
            residual[k] -= move * (gram[i, k] - gram[j, k])
            best = max(best, _ranked(residual[k] + rise[k], k, mask))
        i = mask - (best & mask)
        top, own_i = residual[i], own[i]

        best, violations = lowest, 0
        for k in range(n):
            gap = max(top - residual[k], 0.0) * fall[k]
            violations |= int(gap >= tol)
            gain = gap * gap / max(own_i + own[k] - 2 * gram[i, k], 1e-30)
            best = max(best, _ranked(gain, k, mask))
        if not violations or rise[i] < -1:
            return True
        j = mask - (best & mask)

        high_i, low_j = max(box[i], 0.0), min(box[j], 0.0)
        room_i, room_j = high_i - dual[i], dual[j] - low_j
        move = (top - residual[j]) / max(own_i + own[j] - 2 * gram[i, j], 1e-30)
        move = min(move, room_i, room_j)
        dual[i] = high_i if move == room_i else dual[i] + move
        dual[j] = low_j if move == room_j else dual[j] - move
        rise[i] = -tilt * i if dual[i] < high_i else -np.inf
        fall[j] = 1 - tilt * j if dual[j] > low_j else 0.0
        fall[i], rise[j] = 1 - tilt * i, -tilt * j
    for k in range(n):
        residual[k] -= move * (gram[i, k] - gram[j, k])
    return False


@kernel
def _solve_each(
    pairwise: np.ndarray,
    source: np.ndarray,
    gamma: np.ndarray,
    box: np.ndarray,
    tilt: float,
    tol: float,
    max_iter: int,
    dual: np.ndarray,
    residual: np.ndarray,
    converged: np.ndarray,
) -> None:
    n = box.shape[1]
    width = -(-n // _LANES) * _LANES
    base, rbf, work = np.zeros((n, width)), np.zeros((n, width)), np.zeros((5, width))
    flat_base, flat_rbf, loaded = base.reshape(-1), rbf.reshape(-1), -1
    work[3, n:] = -np.inf
    for p in np.argsort(source):
        if source[p] != loaded:
            loaded = source[p]
            for row in range(n):
                for k in range(n):
                    base[row, k] = pairwise[loaded, row, k]
        gram = rbf if len(gamma) else base
        if len(gamma):
            rate = -gamma[p] * _LOG2_E
            for k in range(n * width):
                flat_rbf[k] = _exp2(rate * flat_base[k])
        work[1, n:] = 0.0
        for k in range(n):
            work[0, k], work[1, k], work[2, k] = 0.0, np.sign(box[p, k]), gram[k, k]
            work[3, k] = -tilt * k if box[p, k] > 0 else -np.inf
            work[4, k] = 1 - tilt * k if box[p, k] < 0 else 0.0
        converged[p] = _solve(gram, box[p], work, tilt, tol, max_iter)
        for k in range(n):
            dual[p, k], residual[p, k] = work[0, k], work[1, k]


def solve(
    pairwise: np.ndarray,
    source: np.ndarray,
    gamma: np.ndarray,
    box: np.ndarray,
    tilt: float,
    tol: float,
    max_iter: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The twin of `torchbci.functional.smo._solve_tensors`; an empty ``gamma`` stands for None."""
    dual, residual = np.empty_like(box), np.empty_like(box)
    converged = np.empty(len(box), np.bool_)

    def work(start: int, stop: int) -> None:
        p = slice(start, stop)
        outputs = dual[p], residual[p], converged[p]
        _solve_each(pairwise, source[p], gamma[p], box[p], tilt, tol, max_iter, *outputs)

    map_ranges(work, len(box), cost=20 * box.shape[1] ** 2)
    return dual, residual, converged
