"""Sequential minimal optimisation of many small support vector machines.

One machine's step is a chain of reductions, each waiting for the last. So several machines sit in
slots and take each part of a step in turn, and the processor overlaps them. A slot holds its
training trials first, and only those have columns in its kernel matrix.
"""

import math

import numpy as np

from torchbci.kernels.jit import inner, kernel, scratch
from torchbci.kernels.series import exp2
from torchbci.kernels.simd import (
    LANES,
    any_lane,
    lanes_of,
    largest_tag,
    load,
    maximum,
    spread_like,
    store,
    tagged,
    total,
    where,
)
from torchbci.kernels.threads import map_ranges, per_thread

_MOST_SLOTS, _CACHE_BYTES = 6, 2**19
# As float32, these leave the type of what they meet as it is.
_ZERO, _ONE, _FLAT, _BLOCKED = map(np.float32, (0, 1, 1e-30, -1e30))
# The rows of a slot's work. RISE is added to residuals and FALL multiplies gaps, to hide the
# trials at a bound. MOVE begins with the last step's length.
_DUAL, _RESIDUAL, _OWN, _RISE, _FALL, _BOX, _MOVE = range(7)
# A slot's whole numbers. STEPS counts down from max_iter, and then says why the machine stopped.
_PROBLEM, _USED, _I, _J, _STEPS = range(5)
_STOPPED, _CONVERGED, _EMPTY = -1, -2, -3
# The rows of the marks: each trial's index as raw bits, the bits that those leave to a value, and
# each trial's tilt.
_TAG, _KEEP, _TILT = range(3)
# Numba checks a signed index for being negative.
_at = np.uint64


@inner
def _arrange(box: np.ndarray, trial: np.ndarray) -> tuple[int, bool]:
    """List the training trials first and the others from the back. Says if the list changed."""
    used, back, changed = 0, len(box), False
    for k in range(len(box)):
        used, back = used + (box[k] != 0), back - (box[k] == 0)
        place = _at(used - 1 if box[k] != 0 else back)
        changed |= trial[place] != _at(k)
        trial[place] = k
    return used, changed


@inner
def _fill_pairwise(
    points: np.ndarray,
    trial: np.ndarray,
    used: int,
    distances: bool,
    columns: np.ndarray,
    out: np.ndarray,
) -> None:
    """Inner products or squared distances. Features that are zero throughout are passed over."""
    features = 0
    for f in range(points.shape[1]):
        varies = False
        for k in range(len(trial)):
            columns[_at(features), k] = points[trial[k], f]
            varies |= points[trial[k], f] != 0
        features += varies
    for row in range(0, len(trial), 4):
        for k in range(0, used, lanes_of(out)):
            s0 = s1 = s2 = s3 = spread_like(load(out, (0, 0)), 0.0)
            for f in range(features):
                others = load(columns, (f, k))
                a, b = columns[f, _at(row)], columns[f, _at(row + 1)]
                c, d = columns[f, _at(row + 2)], columns[f, _at(row + 3)]
                if distances:
                    s0, s1 = s0 + (others - a) * (others - a), s1 + (others - b) * (others - b)
                    s2, s3 = s2 + (others - c) * (others - c), s3 + (others - d) * (others - d)
                else:
                    s0, s1, s2, s3 = (
                        s0 + others * a,
                        s1 + others * b,
                        s2 + others * c,
                        s3 + others * d,
                    )
            store(out, (row, k), s0)
            store(out, (row + 1, k), s1)
            store(out, (row + 2, k), s2)
            store(out, (row + 3, k), s3)


@inner
def _fill_start(
    box: np.ndarray, trial: np.ndarray, used: int, marks: np.ndarray, start: np.ndarray
) -> None:
    """The work of a machine before its first step, but for the kernel's diagonal."""
    for k in range(start.shape[1]):
        bound = box[trial[k]] if k < used else _ZERO
        start[_BOX, k], start[_RESIDUAL, k] = bound, np.float32(bound > 0) - np.float32(bound < 0)
        start[_RISE, k] = _BLOCKED * np.float32(bound <= 0) - marks[_TILT, k]
        start[_FALL, k] = (_ONE - marks[_TILT, k]) * np.float32(bound < 0)


@inner
def _advance(
    gram: np.ndarray, work: np.ndarray, slots: np.ndarray, marks: np.ndarray, tol: float
) -> None:
    """Take steps in all slots until some machine stops."""
    lanes, keep, stopped = lanes_of(work), load(marks, (_KEEP, 0)), False
    zero = spread_like(keep, 0.0)
    while not stopped:
        for s in range(len(slots)):
            if slots[s, _STEPS] < 0:
                continue
            i, j = _at(slots[s, _I]), _at(slots[s, _J])
            move = work[s, _MOVE, 0]
            best = tagged(zero + _BLOCKED, keep, zero)
            for k in range(0, slots[s, _USED], lanes):
                change = load(gram, (s, i, k)) - load(gram, (s, j, k))
                residual = load(work, (s, _RESIDUAL, k)) - move * change
                store(work, (s, _RESIDUAL, k), residual)
                candidate = residual + load(work, (s, _RISE, k))
                best = maximum(tagged(candidate, keep, load(marks, (_TAG, k))), best)
            slots[s, _I] = largest_tag(best, keep)

        for s in range(len(slots)):
            if slots[s, _STEPS] < 0:
                continue
            i = _at(slots[s, _I])
            top, own, best, widest = work[s, _RESIDUAL, i], work[s, _OWN, i], zero, zero
            for k in range(0, slots[s, _USED], lanes):
                gap = maximum(top - load(work, (s, _RESIDUAL, k)), 0.0) * load(work, (s, _FALL, k))
                widest = maximum(gap, widest)
                curvature = own + load(work, (s, _OWN, k)) - 2.0 * load(gram, (s, i, k))
                gain = gap * gap / maximum(curvature, _FLAT)
                best = maximum(tagged(gain, keep, load(marks, (_TAG, k))), best)
            slots[s, _J] = largest_tag(best, keep)
            slots[s, _STEPS] -= 1
            if not (any_lane(widest >= tol) and work[s, _RISE, i] > -1):
                slots[s, _STEPS] = _CONVERGED
            stopped |= slots[s, _STEPS] < 0

        for s in range(len(slots)):
            if slots[s, _STEPS] < 0:
                continue
            i, j = _at(slots[s, _I]), _at(slots[s, _J])
            high, low = max(work[s, _BOX, i], _ZERO), min(work[s, _BOX, j], _ZERO)
            room_i, room_j = high - work[s, _DUAL, i], work[s, _DUAL, j] - low
            curvature = (work[s, _OWN, i] + work[s, _OWN, j]) - (gram[s, i, j] + gram[s, i, j])
            move = (work[s, _RESIDUAL, i] - work[s, _RESIDUAL, j]) / max(curvature, _FLAT)
            work[s, _MOVE, 0] = move = min(move, room_i, room_j)
            # Whether a trial reaches its bound cannot be predicted, so this has no branches.
            work[s, _DUAL, i] = min(work[s, _DUAL, i] + move, high)
            work[s, _DUAL, j] = max(work[s, _DUAL, j] - move, low)
            work[s, _RISE, i] = _BLOCKED * np.float32(move >= room_i) - marks[_TILT, i]
            work[s, _FALL, j] = (_ONE - marks[_TILT, j]) * np.float32(move < room_j)
            work[s, _FALL, i], work[s, _RISE, j] = _ONE - marks[_TILT, i], -marks[_TILT, j]


@inner
def _bias(work: np.ndarray, s: int, used: int) -> float:
    """The twin of `functional.smo._bias`."""
    sums = count = spread_like(load(work, (s, _DUAL, 0)), 0.0)
    for k in range(0, used, lanes_of(work)):
        may_fall = where(load(work, (s, _FALL, k)) > 0.0, 1.0, 0.0)
        free = where(load(work, (s, _RISE, k)) > -1.0, may_fall, 0.0)
        sums, count = sums + free * load(work, (s, _RESIDUAL, k)), count + free
    if total(count):
        return total(sums) / total(count)
    top, bottom = -np.inf, np.inf
    for k in range(used):
        top = max(top, work[s, _RESIDUAL, k] if work[s, _RISE, k] > -1 else -np.inf)
        bottom = min(bottom, work[s, _RESIDUAL, k] if work[s, _FALL, k] > 0 else np.inf)
    return (top + bottom) / 2


@inner
def _report(
    box: np.ndarray,
    gram: np.ndarray,
    work: np.ndarray,
    slots: np.ndarray,
    s: int,
    outputs: tuple[np.ndarray, ...],
) -> None:
    """Write the results of the machine in slot s, in the trials' own order."""
    dual, bias, decision, converged = outputs
    p, used = _at(slots[s, _PROBLEM]), slots[s, _USED]
    converged[p], bias[p] = slots[s, _STEPS] == _CONVERGED, _bias(work, s, used)
    front, back, offset = 0, len(box), bias[p]
    for k in range(len(box)):
        if box[k] != 0:
            dual[p, k], residual = work[s, _DUAL, _at(front)], work[s, _RESIDUAL, _at(front)]
            decision[p, k] = (_ONE if box[k] > 0 else -_ONE) - residual + offset
            front += 1
        else:
            back -= 1
            sums = spread_like(load(work, (s, _DUAL, 0)), 0.0)
            for column in range(0, used, lanes_of(work)):
                sums += load(gram, (s, back, column)) * load(work, (s, _DUAL, column))
            dual[p, k], decision[p, k] = 0, total(sums) + offset


@kernel
def _solve_each(
    order: np.ndarray,
    inputs: tuple[np.ndarray, ...],
    tol: float,
    max_iter: int,
    room: tuple[np.ndarray, ...],
    outputs: tuple[np.ndarray, ...],
) -> None:
    points, source, gamma, boxes, box_row = inputs
    columns, pairwise, trial, start, gram, work, slots, marks = room
    is_rbf, lanes = len(gamma) > 0, lanes_of(work)
    taken, last_source, last_box, used, busy = 0, -1, -1, 0, 0
    while True:
        for s in range(len(slots)):
            if _EMPTY < slots[s, _STEPS] < 0:
                _report(boxes[box_row[slots[s, _PROBLEM]]], gram, work, slots, s, outputs)
                slots[s, _STEPS], busy = _EMPTY, busy - 1
            if slots[s, _STEPS] != _EMPTY or taken == len(order):
                continue
            p, taken, busy = order[taken], taken + 1, busy + 1
            is_new = source[p] != last_source
            if box_row[p] != last_box:
                box, last_used = boxes[box_row[p]], used
                used, moved = _arrange(box, trial)
                is_new |= moved or used != last_used
                _fill_start(box, trial, used, marks, start)
            if is_new:
                _fill_pairwise(points[source[p]], trial, used, is_rbf, columns, pairwise)
                for k in range(used):
                    start[_OWN, k] = 1.0 if is_rbf else pairwise[k, k]
            last_source, last_box = source[p], box_row[p]
            rate = -gamma[p] / math.log(2) if is_rbf else 0.0
            for k in range(0, used, lanes):
                # With the branch outside, the series' constants stay in registers.
                if is_rbf:
                    for row in range(len(trial)):
                        store(gram, (s, row, k), exp2(rate * load(pairwise, (row, k))))
                else:
                    for row in range(len(trial)):
                        store(gram, (s, row, k), load(pairwise, (row, k)))
            for row in range(len(start)):
                for k in range(0, used, lanes):
                    store(work, (s, row, k), load(start, (row, k)))
            slots[s, _PROBLEM], slots[s, _USED], slots[s, _STEPS] = p, used, max_iter
            slots[s, _I] = slots[s, _J] = 0
        if not busy:
            return
        _advance(gram, work, slots, marks, tol)


def _room(trials: int, features: int, dtype: np.dtype, tilt: float) -> tuple[np.ndarray, ...]:
    """The working arrays of one thread."""
    width = -(-trials // (2 * LANES)) * 2 * LANES
    count = min(max(_CACHE_BYTES // (trials * width * dtype.itemsize), 1), _MOST_SLOTS)
    marks = scratch((3, width), dtype)
    bits = marks.view(f"i{dtype.itemsize}")
    bits[_TAG], bits[_KEEP] = np.arange(width), -(2 ** (width - 1).bit_length())
    marks[_TILT] = tilt * np.arange(width)
    return (
        scratch((features, width), dtype),
        scratch((width, width), dtype),
        np.zeros(trials, np.uint64),
        scratch((_MOVE + 1, width), dtype),
        scratch((count, width, width), dtype),
        scratch((count, _MOVE + 1, width), dtype),
        np.full((count, _STEPS + 1), _EMPTY),
        marks,
    )


def solve(
    inputs: tuple[np.ndarray, ...], tilt: float, tol: float, max_iter: int
) -> tuple[np.ndarray, ...]:
    """Dual variables, biases, decision values and convergence, in the precision of the boxes.

    ``inputs`` are the fields of `functional.smo_kernels.Problems`, with an empty gamma for a
    linear kernel.
    """
    points, source, _, boxes, box_row = inputs
    count, trials = len(source), points.shape[1]
    # Problems with the same training trials share their distances, so they are taken together.
    fingerprint = ((boxes != 0) * np.sqrt(np.arange(2, trials + 2))).sum(-1)
    place = fingerprint.argsort(kind="stable").argsort()
    order = np.argsort(source * len(boxes) + place[box_row], kind="stable")
    shapes = (count, trials), (count,), (count, trials)
    outputs = *(np.empty(shape, boxes.dtype) for shape in shapes), np.empty(count, bool)
    room = per_thread(lambda: _room(trials, points.shape[2], boxes.dtype, tilt))

    def work(start: int, stop: int) -> None:
        _solve_each(order[start:stop], inputs, tol, max_iter, room(), outputs)

    map_ranges(work, count, cost=20 * trials**2)
    return outputs
