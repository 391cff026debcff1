"""Cholesky factors of small matrices, eight at a time: arrays are (rows, columns, lanes)."""

from typing import Any

import numpy as np

from torchbci.kernels.jit import inner, kernel, scratch
from torchbci.kernels.simd import LANES, load, spread, sqrt, store, total
from torchbci.kernels.threads import map_ranges, per_thread


def lane_matrix(n: int) -> np.ndarray:
    """Room for eight matrices, in blocks of four rows. An odd width spreads rows over the cache."""
    return scratch((-(-n // 4) * 4, n | 1, LANES))


@inner
def gather(matrices: np.ndarray, first: int, out: np.ndarray) -> None:
    """Put the lower triangles from ``first`` on into the lanes; the last matrix fills the rest."""
    for i in range(matrices.shape[1]):
        for lane in range(LANES):
            source = np.uint64(min(first + lane, len(matrices) - 1))
            for j in range(i + 1):
                out[i, j, lane] = matrices[source, i, j]


@inner
def row_product(a: np.ndarray, i: int, b: np.ndarray, j: int, count: int) -> Any:
    """The inner product of the first ``count`` entries of ``a[i]`` and ``b[j]``."""
    even = odd = spread(0.0)
    for k in range(1, count, 2):
        even += load(a, (i, k - 1, 0)) * load(b, (j, k - 1, 0))
        odd += load(a, (i, k, 0)) * load(b, (j, k, 0))
    if count & 1:
        even += load(a, (i, count - 1, 0)) * load(b, (j, count - 1, 0))
    return even + odd


@inner
def _substitute(a: np.ndarray, i: int, factor: np.ndarray, j: int, scale: Any) -> None:
    """Column j of a forward substitution, in rows i to i + 3, which share each load."""
    s0, s1 = load(a, (i, j, 0)), load(a, (i + 1, j, 0))
    s2, s3 = load(a, (i + 2, j, 0)), load(a, (i + 3, j, 0))
    for k in range(j):
        entry = load(factor, (j, k, 0))
        s0, s1 = s0 - entry * load(a, (i, k, 0)), s1 - entry * load(a, (i + 1, k, 0))
        s2, s3 = s2 - entry * load(a, (i + 2, k, 0)), s3 - entry * load(a, (i + 3, k, 0))
    store(a, (i, j, 0), s0 * scale)
    store(a, (i + 1, j, 0), s1 * scale)
    store(a, (i + 2, j, 0), s2 * scale)
    store(a, (i + 3, j, 0), s3 * scale)


@inner
def cholesky(a: np.ndarray, n: int) -> None:
    """Factor the lower triangle in place, with reciprocals on the diagonal. Failure gives NaN."""
    for first in range(0, n, 4):
        for j in range(min(first + 4, n)):
            scale = load(a, (j, j, 0))
            if j >= first:
                scale = 1.0 / sqrt(scale - row_product(a, j, a, j, j))
            _substitute(a, first, a, j, scale)
            store(a, (j, j, 0), scale)


@inner
def whiten(a: np.ndarray, factor: np.ndarray, n: int) -> None:
    """Replace the lower triangle of a symmetric A by that of ``L⁻¹ A L⁻ᵀ``."""
    for is_second in range(2):
        for i in range(n):
            for j in range(i):
                lower = load(a, (i, j, 0))
                if is_second:
                    store(a, (i, j, 0), load(a, (j, i, 0)))
                store(a, (j, i, 0), lower)
        for first in range(0, n, 4):
            for j in range(min(first + 4, n) if is_second else n):
                _substitute(a, first, factor, j, load(factor, (j, j, 0)))


@kernel
def _all_definite(
    start: int, stop: int, matrices: np.ndarray, tolerance: float, a: np.ndarray
) -> bool:
    n = matrices.shape[1]
    for first in range(start * LANES, stop * LANES, LANES):
        gather(matrices, first, a)
        trace = spread(0.0)
        for k in range(n):
            trace += load(a, (k, k, 0))
        for k in range(n):
            store(a, (k, k, 0), load(a, (k, k, 0)) - tolerance * trace)
        cholesky(a, n)
        if not total(load(a, (n - 1, n - 1, 0))) < np.inf:
            return False
    return True


def all_definite(matrices: np.ndarray, tolerance: float) -> bool:
    """Whether all eigenvalues of (count, n, n) exceed ``tolerance`` times their matrix's trace."""
    room = per_thread(lambda: lane_matrix(matrices.shape[1]))

    def work(start: int, stop: int) -> bool:
        return _all_definite(start, stop, matrices, tolerance, room())

    return all(map_ranges(work, -(-len(matrices) // LANES), cost=LANES * matrices.shape[1] ** 3))
