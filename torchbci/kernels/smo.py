"""Sequential minimal optimisation, one support vector machine after another."""

import math
from typing import Any

import numpy as np

from torchbci.kernels.jit import aligned_zeros, inner, kernel
from torchbci.kernels.simd import (
    LANES,
    any_lane,
    bits_and,
    bits_left,
    bits_or,
    largest,
    load,
    maximum,
    rint,
    spread,
    store,
)
from torchbci.kernels.threads import map_ranges

_EXP2 = np.polynomial.Chebyshev.interpolate(np.exp2, 7, (-0.5, 0.5)).convert(
    kind=np.polynomial.Polynomial
)
_C0, _C1, _C2, _C3, _C4, _C5, _C6, _C7 = _EXP2.coef.tolist()
# Adding this leaves a whole number in the low bits of a float64, offset by the exponent bias.
_TO_EXPONENT = 2.0**52 + 1023
_MANTISSA_BITS = float(np.int64(52).view(np.float64))
_BLOCKED = -1e300
# The rows of the work array. RISE is added to residuals and FALL multiplies gaps, to hide the
# trials at a bound; TAG holds each trial's index as raw bits.
_DUAL, _RESIDUAL, _OWN, _RISE, _FALL, _TAG = range(6)


@inner
def _exp2(power: Any) -> Any:
    """2**power for power <= 0, to 1e-10."""
    power = maximum(power, -115.0)
    whole = rint(power)
    x = power - whole
    square = x * x
    low, high = (
        (_C3 * x + _C2) * square + (_C1 * x + _C0),
        (_C7 * x + _C6) * square + (_C5 * x + _C4),
    )
    series = high * (square * square) + low
    return series * bits_left(whole + _TO_EXPONENT, _MANTISSA_BITS)


@inner
def _solve(
    gram: np.ndarray, box: np.ndarray, work: np.ndarray, tilt: float, tol: float, max_iter: int
) -> bool:
    """Each candidate carries its index in its lowest bits, so that a maximum is an argmax."""
    width, mask = work.shape[1], 1
    while mask < width:
        mask = 2 * mask + 1
    untag = np.int64(~mask).view(np.float64)
    i, j, move = 0, 0, 0.0
    for iteration in range(max_iter + 1):
        best = spread(_BLOCKED)
        for k in range(0, width, LANES):
            residual = load(work, (_RESIDUAL, k)) - move * (load(gram, (i, k)) - load(gram, (j, k)))
            store(work, (_RESIDUAL, k), residual)
            candidate = bits_and(residual + load(work, (_RISE, k)), untag)
            best = maximum(bits_or(candidate, load(work, (_TAG, k))), best)
        highest = largest(best)
        if highest < _BLOCKED / 2 or iteration == max_iter:
            return bool(highest < _BLOCKED / 2)
        i = int(np.float64(highest).view(np.int64)) & mask
        top, own = work[_RESIDUAL, i], work[_OWN, i]

        best = widest = spread(0.0)
        for k in range(0, width, LANES):
            gap = maximum(top - load(work, (_RESIDUAL, k)), 0.0) * load(work, (_FALL, k))
            widest = maximum(gap, widest)
            curvature = maximum(own + load(work, (_OWN, k)) - 2.0 * load(gram, (i, k)), 1e-30)
            candidate = bits_and(gap * gap / curvature + 1e-300, untag)
            best = maximum(bits_or(candidate, load(work, (_TAG, k))), best)
        if not any_lane(widest >= tol):
            break
        j = int(np.float64(largest(best)).view(np.int64)) & mask

        high, low = max(box[i], 0.0), min(box[j], 0.0)
        room_i, room_j = high - work[_DUAL, i], work[_DUAL, j] - low
        move = (top - work[_RESIDUAL, j]) / max(own + work[_OWN, j] - 2 * gram[i, j], 1e-30)
        move = min(move, room_i, room_j)
        work[_DUAL, i] = high if move == room_i else work[_DUAL, i] + move
        work[_DUAL, j] = low if move == room_j else work[_DUAL, j] - move
        work[_RISE, i] = _BLOCKED if move == room_i else -tilt * i
        work[_FALL, j] = 0.0 if move == room_j else 1 - tilt * j
        work[_FALL, i], work[_RISE, j] = 1 - tilt * i, -tilt * j
    return True


@inner
def _bias(work: np.ndarray, n: int) -> float:
    top, bottom, total, free = -np.inf, np.inf, 0.0, 0
    for k in range(n):
        residual, may_rise, may_fall = work[_RESIDUAL, k], work[_RISE, k] > -1, work[_FALL, k] > 0
        top = max(top, residual if may_rise else -np.inf)
        bottom = min(bottom, residual if may_fall else np.inf)
        total += residual if may_rise & may_fall else 0.0
        free += may_rise & may_fall
    return total / free if free else (top + bottom) / 2


@inner
def _fill_pairwise(
    points: np.ndarray, distances: bool, columns: np.ndarray, out: np.ndarray
) -> None:
    """Inner products or squared distances. Features that are zero throughout are passed over."""
    (n, features), used = points.shape, 0
    for f in range(features):
        varies = False
        for k in range(n):
            columns[used, k] = points[k, f]
            varies |= points[k, f] != 0
        used += varies
    for row in range(n):
        for k in range(0, out.shape[1], 2 * LANES):
            # Two independent sums keep the processor busy; the second may repeat the first.
            other = min(k + LANES, out.shape[1] - LANES)
            first = second = spread(0.0)
            for f in range(used):
                a, b, own = (
                    load(columns, (f, k)),
                    load(columns, (f, other)),
                    columns[f, np.uint64(row)],
                )
                if distances:
                    first, second = first + (a - own) * (a - own), second + (b - own) * (b - own)
                else:
                    first, second = first + a * own, second + b * own
            store(out, (row, k), first)
            store(out, (row, other), second)


@kernel
def _solve_each(
    order: np.ndarray,
    inputs: tuple[np.ndarray, ...],
    tilt: float,
    tol: float,
    max_iter: int,
    outputs: tuple[np.ndarray, ...],
) -> None:
    points, source, gamma, boxes, box_row = inputs
    dual, bias, decision, converged = outputs
    n, loaded = points.shape[1], -1
    width = -(-n // LANES) * LANES
    pairwise, columns = aligned_zeros((n, width)), aligned_zeros((points.shape[2], width))
    gram, work = aligned_zeros((n, width)) if len(gamma) else pairwise, aligned_zeros((6, width))
    work[_TAG] = np.arange(width).view(np.float64)
    work[_RISE, n:] = _BLOCKED
    for p in order:
        if source[p] != loaded:
            loaded = source[p]
            _fill_pairwise(points[loaded], len(gamma) > 0, columns, pairwise)
        box = boxes[box_row[p]]
        for row in range(n if len(gamma) else 0):
            # The solver never reads the row of an unused trial, bar the first for a step of zero.
            if box[row] != 0:
                rate = -gamma[p] / math.log(2)
                for k in range(0, width, LANES):
                    store(gram, (row, k), _exp2(rate * load(pairwise, (row, k))))
        store(work, (_RESIDUAL, width - LANES), spread(0.0))
        for k in range(n):
            work[_DUAL, k], work[_RESIDUAL, k], work[_OWN, k] = 0.0, np.sign(box[k]), gram[k, k]
            work[_RISE, k] = -tilt * k if box[k] > 0 else _BLOCKED
            work[_FALL, k] = 1 - tilt * k if box[k] < 0 else 0.0
        converged[p] = _solve(gram, box, work, tilt, tol, max_iter)
        bias[p] = offset = _bias(work, n)
        for k in range(n):
            dual[p, k] = work[_DUAL, k]
            decision[p, k] = np.sign(box[k]) - work[_RESIDUAL, k] + offset


def solve(
    inputs: tuple[np.ndarray, ...], tilt: float, tol: float, max_iter: int
) -> tuple[np.ndarray, ...]:
    """Dual variables, biases, decision values and convergence of `functional.smo.solve_dual`.

    ``inputs`` are points, each problem's index into them, its gamma (empty for a linear kernel),
    boxes, and its index into those.
    """
    points, source = inputs[:2]
    shape, order = (len(source), points.shape[1]), np.argsort(source, kind="stable")
    outputs = np.empty(shape), np.empty(len(source)), np.empty(shape), np.empty(len(source), bool)

    def work(start: int, stop: int) -> None:
        _solve_each(order[start:stop], inputs, tilt, tol, max_iter, outputs)

    map_ranges(work, len(source), cost=20 * shape[1] ** 2)
    return outputs
