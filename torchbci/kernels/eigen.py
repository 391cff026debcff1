"""Eigenproblems of many small symmetric matrices, eight at a time.

LAPACK spends most of its time on such matrices outside its fast loops. Here each lane is another
matrix: Householder reflections make it tridiagonal, shifted QL sweeps find its eigenvalues, and
the recorded rotations are then replayed on just the eigenvectors that are wanted.
"""

from typing import Any

import numpy as np

from torchbci.kernels.factor import cholesky, gather, row_product, whiten
from torchbci.kernels.jit import aligned_zeros, inner, kernel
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
from torchbci.kernels.threads import map_ranges

_EPSILON = 2.0**-52
_SWEEPS_PER_VALUE = 6
_VECTORS_PER_PASS = 6
# The rows of the work array.
_DIAGONAL, _BESIDE, _GAIN, _IMAGE = range(4)


@inner
def _tridiagonalize(a: np.ndarray, work: np.ndarray) -> None:
    """Row i of ``a`` keeps its reflection's vector; BESIDE[i] couples entries i - 1 and i."""
    for i in range(len(a) - 1, 0, -1):
        last, square = load(a, (i, i - 1, 0)), row_product(a, i, a, i, i)
        beside = where(last > 0.0, -1.0, 1.0) * sqrt(square)
        gain = where(square > 1e-280, 1.0 / (square - last * beside), 0.0)
        store(a, (i, i - 1, 0), last - beside)
        store(work, (_BESIDE, i, 0), beside)
        store(work, (_GAIN, i, 0), gain)
        for j in range(i):
            own = load(a, (i, j, 0))
            store(work, (_IMAGE, j, 0), row_product(a, j, a, i, j + 1))
            for k in range(j):
                store(work, (_IMAGE, k, 0), load(work, (_IMAGE, k, 0)) + load(a, (j, k, 0)) * own)
        along = row_product(work, _IMAGE, a, i, i) * gain * 0.5
        for j in range(i):
            store(
                work,
                (_IMAGE, j, 0),
                gain * (load(work, (_IMAGE, j, 0)) - along * load(a, (i, j, 0))),
            )
        for j in range(i - 1, -1, -1):
            own, image = load(a, (i, j, 0)), load(work, (_IMAGE, j, 0))
            for k in range(j + 1):
                entry = load(a, (j, k, 0)) - own * load(work, (_IMAGE, k, 0))
                store(a, (j, k, 0), entry - image * load(a, (i, k, 0)))
    for i in range(len(a)):
        store(work, (_DIAGONAL, i, 0), load(a, (i, i, 0)))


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
    sweeps[:] = 0
    for top in range(n - 1):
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
def _replay(turns: np.ndarray, used: int, sweeps: np.ndarray, vectors: np.ndarray) -> None:
    """Turn eigenvectors (count, n, lanes) of the diagonal matrix into the tridiagonal one's."""
    n = vectors.shape[1]
    for top in range(n - 2, -1, -1):
        for _ in range(sweeps[top]):
            used -= n - 1 - top
            for v in range(0, len(vectors), 2):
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
def _subtract_row(vectors: np.ndarray, v: int, amount: Any, rows: np.ndarray, i: int) -> None:
    for k in range(i):
        store(vectors, (v, k, 0), load(vectors, (v, k, 0)) - amount * load(rows, (i, k, 0)))


@inner
def _carry_back(a: np.ndarray, work: np.ndarray, factor: np.ndarray, vectors: np.ndarray) -> None:
    """Undo the reflections, and then the whitening if there is a ``factor``."""
    for i in range(1, len(a)):
        for v in range(len(vectors)):
            _subtract_row(
                vectors, v, row_product(vectors, v, a, i, i) * load(work, (_GAIN, i, 0)), a, i
            )
    for i in range(len(factor) - 1, -1, -1):
        for v in range(len(vectors)):
            entry = load(vectors, (v, i, 0)) * load(factor, (i, i, 0))
            store(vectors, (v, i, 0), entry)
            _subtract_row(vectors, v, entry, factor, i)


@inner
def _choose(values: np.ndarray, rank: int, order: int, chosen: np.ndarray) -> None:
    """The twin of `functional.csp._choose`; ``order`` is 0 ascending, 1 ends, 2 distance."""
    ascending = np.argsort(values, kind="mergesort")
    low, high = 0, rank - 1
    for k in range(len(chosen)):
        is_farther = abs(values[ascending[high]] - 0.5) > abs(values[ascending[low]] - 0.5)
        if (order == 1 and k % 2 == 0) or (order == 2 and is_farther):
            chosen[k], high = ascending[high], max(high - 1, 0)
        else:
            chosen[k], low = ascending[low], min(low + 1, len(values) - 1)


@kernel
def _solve_groups(
    start: int,
    stop: int,
    inputs: tuple[np.ndarray, ...],
    order: int,
    values: np.ndarray,
    rows: np.ndarray,
) -> bool:
    matrices, metrics, ranks = inputs
    total, count, n = rows.shape
    a, work = aligned_zeros((n, n, LANES)), aligned_zeros((4, n, LANES))
    factor = aligned_zeros((n if len(metrics) else 0, n, LANES))
    turns, sweeps = np.empty((_SWEEPS_PER_VALUE * n * n // 2, 2, LANES)), np.zeros(n, np.int64)
    vectors, chosen = (
        aligned_zeros((_VECTORS_PER_PASS, n, LANES)),
        np.zeros((LANES, count), np.int64),
    )
    for first in range(start * LANES, stop * LANES, LANES):
        gather(matrices, first, a)
        if len(metrics):
            gather(metrics, first, factor)
            cholesky(factor)
            whiten(a, factor)
        _tridiagonalize(a, work)
        used = _diagonalize(work, turns, sweeps)
        if used < 0:
            return False
        lanes = min(LANES, total - first)
        for lane in range(lanes):
            _choose(work[_DIAGONAL, :, lane], ranks[first + lane], order, chosen[lane])
        for done in range(0, count, _VECTORS_PER_PASS):
            size = min(_VECTORS_PER_PASS, count - done)
            vectors[:] = 0.0
            for v in range(size):
                for lane in range(lanes):
                    vectors[v, chosen[lane, done + v], lane] = 1.0
                    values[first + lane, done + v] = work[_DIAGONAL, chosen[lane, done + v], lane]
            _replay(turns, used, sweeps, vectors[: size + size % 2])
            _carry_back(a, work, factor, vectors[:size])
            for lane in range(lanes):
                for v in range(size):
                    for k in range(n):
                        rows[first + lane, done + v, k] = vectors[v, k, lane]
    return True


def solve(
    matrices: np.ndarray, metrics: np.ndarray, ranks: np.ndarray, count: int, order: str
) -> tuple[np.ndarray, np.ndarray] | None:
    """Chosen eigenvalues, and eigenvectors as rows, of ``matrix w = value * metric w``.

    Empty ``metrics`` stand for the identity. Returns None in the rare case of no convergence.
    """
    total, n = matrices.shape[:2]
    values, rows = np.empty((total, count)), np.empty((total, count, n))
    code = ("ascending", "ends", "distance").index(order)

    def work(start: int, stop: int) -> bool:
        return _solve_groups(start, stop, (matrices, metrics, ranks), code, values, rows)

    converged = map_ranges(work, -(-total // LANES), cost=LANES * 5 * n * n * (n + 20))
    return (values, rows) if all(converged) else None
