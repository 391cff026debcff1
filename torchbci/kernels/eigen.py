"""Eigenproblems of many small symmetric matrices, eight at a time.

LAPACK spends most of its time on such matrices outside its fast loops. Here each lane is another
matrix: Householder reflections make it tridiagonal, shifted QL sweeps find its eigenvalues, and
the recorded rotations are then replayed on just the eigenvectors that are wanted.
"""

from typing import Any

import numpy as np

from torchbci.kernels.factor import cholesky, gather, lane_matrix, row_product, whiten
from torchbci.kernels.jit import aligned, inner, lane_kernel, scratch
from torchbci.kernels.simd import (
    LANES,
    any_lane,
    load,
    magnitude,
    maximum,
    spread,
    sqrt,
    store,
    where,
)
from torchbci.kernels.threads import map_ranges, per_thread

_EPSILON = 2.0**-52
_SWEEPS_PER_VALUE = 6
_VECTORS_PER_PASS = 6
# The rows of the work array.
_DIAGONAL, _BESIDE, _GAIN, _IMAGE, _PENDING = range(5)
# The rows of the picks, which index the eigenvalues.
_ASCENDING, _CHOSEN = range(2)


@inner
def _tridiagonalize(a: np.ndarray, work: np.ndarray) -> None:
    """Row i of ``a`` keeps its reflection's vector; BESIDE[i] couples entries i - 1 and i.

    The matrix outgrows the fastest cache, so one pass applies a reflection and prepares the next.
    """
    n = work.shape[1]
    for k in range(n):
        store(work, (_PENDING, k, 0), 0.0)
    for i in range(n - 1, -1, -1):
        last = min(i + 1, n - 1)
        old, pending = load(a, (last, i, 0)), load(work, (_PENDING, i, 0))
        for k in range(i + 1):
            change = old * load(work, (_PENDING, k, 0)) + pending * load(a, (last, k, 0))
            store(a, (i, k, 0), load(a, (i, k, 0)) - change)
        store(work, (_DIAGONAL, i, 0), load(a, (i, i, 0)))
        if i == 0:
            break
        nearest, square = load(a, (i, i - 1, 0)), row_product(a, i, a, i, i)
        beside = where(nearest > 0.0, -1.0, 1.0) * sqrt(square)
        gain = where(square > 1e-280, 1.0 / (square - nearest * beside), 0.0)
        store(a, (i, i - 1, 0), nearest - beside)
        store(work, (_BESIDE, i, 0), beside)
        store(work, (_GAIN, i, 0), gain)
        for j in range(i):
            own, image = load(a, (i, j, 0)), spread(0.0)
            old, pending = load(a, (last, j, 0)), load(work, (_PENDING, j, 0))
            for k in range(j + 1):
                entry = load(a, (j, k, 0)) - old * load(work, (_PENDING, k, 0))
                entry -= pending * load(a, (last, k, 0))
                image += entry * load(a, (i, k, 0))
                store(work, (_IMAGE, k, 0), load(work, (_IMAGE, k, 0)) + entry * own)
                store(a, (j, k, 0), entry)
            store(work, (_IMAGE, j, 0), image)
        along = row_product(work, _IMAGE, a, i, i) * gain * 0.5
        for j in range(i):
            image = load(work, (_IMAGE, j, 0)) - along * load(a, (i, j, 0))
            store(work, (_PENDING, j, 0), gain * image)


@inner
def _sweep(work: np.ndarray, top: int, active: Any, turns: np.ndarray, used: int) -> None:
    """One QL step with Wilkinson's shift, from ``top`` down, in the ``active`` lanes."""
    n = work.shape[1]
    corner, coupling = load(work, (_DIAGONAL, top, 0)), load(work, (_BESIDE, top + 1, 0))
    half = 0.5 * (load(work, (_DIAGONAL, top + 1, 0)) - corner)
    root = where(half > 0.0, 1.0, -1.0) * sqrt(half * half + coupling * coupling)
    shift = corner - coupling * coupling / (half + root)
    pivot, cosine, sine = load(work, (_DIAGONAL, n - 1, 0)) - shift, spread(1.0), spread(0.0)
    for i in range(n - 2, top - 1, -1):
        beside, own = load(work, (_BESIDE, i + 1, 0)), load(work, (_DIAGONAL, i, 0)) - shift
        left, kept = cosine * beside, cosine * pivot
        length = sqrt(pivot * pivot + beside * beside)
        if i + 2 < n:
            store(
                work,
                (_BESIDE, i + 2, 0),
                where(active, sine * length, load(work, (_BESIDE, i + 2, 0))),
            )
        usable, inverse = length > 1e-140, 1.0 / length
        cosine, sine = where(usable, pivot * inverse, 1.0), where(usable, beside * inverse, 0.0)
        pivot = cosine * own - sine * left
        moved = kept + sine * (cosine * left + sine * own) + shift
        store(work, (_DIAGONAL, i + 1, 0), where(active, moved, load(work, (_DIAGONAL, i + 1, 0))))
        store(turns, (used + i - top, 0, 0), where(active, cosine, 1.0))
        store(turns, (used + i - top, 1, 0), where(active, sine, 0.0))
    store(work, (_BESIDE, top + 1, 0), where(active, sine * pivot, coupling))
    store(work, (_DIAGONAL, top, 0), where(active, cosine * pivot + shift, corner))


@inner
def _diagonalize(work: np.ndarray, turns: np.ndarray, sweeps: np.ndarray) -> int:
    """Returns how many rotations were recorded, or -1 if they did not suffice."""
    n, used, size = work.shape[1], 0, spread(0.0)
    for i in range(n):
        size = maximum(
            magnitude(load(work, (_DIAGONAL, i, 0))) + magnitude(load(work, (_BESIDE, i, 0))), size
        )
    for top in range(n - 1):
        sweeps[top] = 0
        while True:
            active = magnitude(load(work, (_BESIDE, top + 1, 0))) > _EPSILON * size
            if not any_lane(active):
                break
            if used + n > len(turns):
                return -1
            _sweep(work, top, active, turns, used)
            used += n - 1 - top
            sweeps[top] += 1
    return used


@inner
def _replay(
    turns: np.ndarray, used: int, sweeps: np.ndarray, vectors: np.ndarray, count: int
) -> None:
    """Turn the first ``count`` eigenvectors of the diagonal matrix into the tridiagonal one's."""
    n = len(sweeps)
    for top in range(n - 2, -1, -1):
        for _ in range(sweeps[top]):
            used -= n - 1 - top
            for v in range(0, count, 2):
                upper, other_upper = load(vectors, (v, top, 0)), load(vectors, (v + 1, top, 0))
                for i in range(top, n - 1):
                    cosine, sine = (
                        load(turns, (used + i - top, 0, 0)),
                        load(turns, (used + i - top, 1, 0)),
                    )
                    lower, other_lower = (
                        load(vectors, (v, i + 1, 0)),
                        load(vectors, (v + 1, i + 1, 0)),
                    )
                    store(vectors, (v, i, 0), cosine * upper + sine * lower)
                    store(vectors, (v + 1, i, 0), cosine * other_upper + sine * other_lower)
                    upper = cosine * lower - sine * upper
                    other_upper = cosine * other_lower - sine * other_upper
                store(vectors, (v, n - 1, 0), upper)
                store(vectors, (v + 1, n - 1, 0), other_upper)


@inner
def _reflect(a: np.ndarray, work: np.ndarray, vectors: np.ndarray, count: int) -> None:
    """Undo the reflections."""
    for i in range(1, work.shape[1]):
        for v in range(count):
            amount = row_product(vectors, v, a, i, i) * load(work, (_GAIN, i, 0))
            for k in range(i):
                store(vectors, (v, k, 0), load(vectors, (v, k, 0)) - amount * load(a, (i, k, 0)))


@inner
def _unwhiten(factor: np.ndarray, n: int, vectors: np.ndarray, count: int) -> None:
    """Make the vectors filters, signed as by `linalg.orient`, and put their patterns behind."""
    for i in range(n - 1, -1, -1):
        for v in range(count):
            # The factor holds the reciprocal of its diagonal.
            pattern = load(vectors, (v, i, 0)) / load(factor, (i, i, 0))
            store(vectors, (v, n + i, 0), pattern + row_product(vectors, v, factor, i, i))
    for i in range(n - 1, -1, -1):
        for v in range(count):
            own = load(vectors, (v, i, 0)) * load(factor, (i, i, 0))
            store(vectors, (v, i, 0), own)
            for k in range(i):
                store(vectors, (v, k, 0), load(vectors, (v, k, 0)) - own * load(factor, (i, k, 0)))
    for v in range(count):
        largest = spread(0.0)
        for k in range(n):
            own = load(vectors, (v, k, 0))
            largest = where(magnitude(own) > magnitude(largest), own, largest)
        for k in range(2 * n):
            store(vectors, (v, k, 0), where(largest < 0.0, -1.0, 1.0) * load(vectors, (v, k, 0)))


@inner
def _choose(
    work: np.ndarray, ranks: np.ndarray, first: int, order: int, picks: np.ndarray, count: int
) -> None:
    """The twin of `functional.csp._choose`; ``order`` is 0 ascending, 1 ends, 2 distance."""
    n = work.shape[1]
    for i in range(n):
        own, place = load(work, (_DIAGONAL, i, 0)), spread(0.0)
        for j in range(n):
            other = load(work, (_DIAGONAL, j, 0))
            place += where(other > own, 0.0, 1.0) if j < i else where(other < own, 1.0, 0.0)
        store(work, (_IMAGE, 0, 0), place)
        for lane in range(LANES):
            picks[_ASCENDING, int(work[_IMAGE, 0, lane]), lane] = i
    for lane in range(min(LANES, len(ranks) - first)):
        low, high = 0, ranks[first + lane] - 1
        for k in range(count):
            small, large = picks[_ASCENDING, low, lane], picks[_ASCENDING, high, lane]
            is_farther = abs(work[_DIAGONAL, large, lane] - 0.5) > abs(
                work[_DIAGONAL, small, lane] - 0.5
            )
            if (order == 1 and k % 2 == 0) or (order == 2 and is_farther):
                picks[_CHOSEN, k, lane], high = large, max(high - 1, 0)
            else:
                picks[_CHOSEN, k, lane], low = small, min(low + 1, n - 1)


@lane_kernel
def _solve_groups(
    start: int,
    stop: int,
    inputs: tuple[np.ndarray, ...],
    order: int,
    room: tuple[np.ndarray, ...],
    values: np.ndarray,
    rows: np.ndarray,
) -> bool:
    matrices, metrics, ranks = inputs
    a, factor, work, turns, vectors, sweeps, picks = room
    (total, count), n = values.shape, len(sweeps)
    for first in range(start * LANES, stop * LANES, LANES):
        gather(matrices, first, a)
        if len(metrics):
            gather(metrics, first, factor)
            cholesky(factor, n)
            whiten(a, factor, n)
        _tridiagonalize(a, work)
        used = _diagonalize(work, turns, sweeps)
        if used < 0:
            return False
        _choose(work, ranks, first, order, picks, count)
        for done in range(0, count, len(vectors)):
            size, lanes = min(len(vectors), count - done), min(LANES, total - first)
            for v in range(size):
                for k in range(n):
                    store(vectors, (v, k, 0), 0.0)
                for lane in range(lanes):
                    chosen = picks[_CHOSEN, done + v, lane]
                    vectors[v, chosen, lane] = 1.0
                    values[first + lane, done + v] = work[_DIAGONAL, chosen, lane]
            _replay(turns, used, sweeps, vectors, size)
            _reflect(a, work, vectors, size)
            if len(metrics):
                _unwhiten(factor, n, vectors, size)
            for kind in range(len(rows)):
                for lane in range(lanes):
                    for v in range(size):
                        row = rows[kind, first + lane, done + v]
                        for k in range(n):
                            row[k] = vectors[v, np.uint64(kind * n + k), lane]
    return True


def solve(
    matrices: np.ndarray, metrics: np.ndarray, ranks: np.ndarray, count: int, order: str
) -> tuple[np.ndarray, ...] | None:
    """Chosen eigenvalues, and eigenvectors as rows, of ``matrix w = value * metric w``.

    Empty ``metrics`` stand for the identity. With others, the rows are oriented, and their products
    with the metric come third. Returns None in the rare case of no convergence.
    """
    total, n = matrices.shape[:2]
    values, rows = np.empty((total, count)), np.empty((2 if len(metrics) else 1, total, count, n))
    code = ("ascending", "ends", "distance").index(order)

    @per_thread
    def room() -> tuple[np.ndarray, ...]:
        return (
            lane_matrix(n),
            lane_matrix(n if len(metrics) else 0),
            scratch((5, n, LANES)),
            aligned((_SWEEPS_PER_VALUE * n * n // 2, 2, LANES)),
            scratch((_VECTORS_PER_PASS, 2 * n + 1, LANES)),
            np.zeros(n, np.int64),
            np.zeros((2, n, LANES), np.int64),
        )

    def work(start: int, stop: int) -> bool:
        return _solve_groups(start, stop, (matrices, metrics, ranks), code, room(), values, rows)

    converged = map_ranges(work, -(-total // LANES), cost=LANES * 5 * n * n * (n + 20))
    return (values, *rows) if all(converged) else None
