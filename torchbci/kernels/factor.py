"""Cholesky factors of small matrices, eight at a time: arrays are (rows, columns, lanes)."""

from typing import Any

import numpy as np

from torchbci.kernels.jit import aligned_zeros, inner, kernel
from torchbci.kernels.simd import LANES, load, spread, sqrt, store
from torchbci.kernels.threads import map_ranges


@inner
def gather(matrices: np.ndarray, first: int, out: np.ndarray) -> None:
    """Put the lower triangles from ``first`` on into the lanes; the last matrix fills the rest."""
    sources = np.minimum(np.arange(first, first + LANES), len(matrices) - 1).astype(np.uint64)
    for i in range(len(out)):
        for j in range(i + 1):
            for lane in range(LANES):
                out[i, j, lane] = matrices[sources[lane], i, j]


@inner
def row_product(a: np.ndarray, i: int, b: np.ndarray, j: int, count: int) -> Any:
    """The inner product of the first ``count`` entries of ``a[i]`` and ``b[j]``."""
    s0 = s1 = s2 = s3 = spread(0.0)
    whole = count & -4
    for k in range(0, whole, 4):
        s0 += load(a, (i, k, 0)) * load(b, (j, k, 0))
        s1 += load(a, (i, k + 1, 0)) * load(b, (j, k + 1, 0))
        s2 += load(a, (i, k + 2, 0)) * load(b, (j, k + 2, 0))
        s3 += load(a, (i, k + 3, 0)) * load(b, (j, k + 3, 0))
    for k in range(whole, count):
        s0 += load(a, (i, k, 0)) * load(b, (j, k, 0))
    return (s0 + s1) + (s2 + s3)


@inner
def cholesky(a: np.ndarray) -> None:
    """Factor the lower triangle in place, with reciprocals on the diagonal. Failure gives NaN."""
    for j in range(len(a)):
        scale = 1.0 / sqrt(load(a, (j, j, 0)) - row_product(a, j, a, j, j))
        store(a, (j, j, 0), scale)
        for i in range(j + 1, len(a)):
            store(a, (i, j, 0), (load(a, (i, j, 0)) - row_product(a, i, a, j, j)) * scale)


@inner
def whiten(a: np.ndarray, factor: np.ndarray) -> None:
    """Replace the lower triangle of a symmetric A by that of ``L⁻¹ A L⁻ᵀ``."""
    n = len(a)
    for whole_rows in (True, False):
        for i in range(n):
            for j in range(i):
                lower, upper = load(a, (i, j, 0)), load(a, (j, i, 0))
                store(a, (j, i, 0), lower)
                store(a, (i, j, 0), lower if whole_rows else upper)
        # Four rows share each pass over the factor, and do not wait for one another.
        for first in range(0, n, 4):
            for j in range(n if whole_rows else min(first + 4, n)):
                for i in range(first, min(first + 4, n)):
                    rest = load(a, (i, j, 0)) - row_product(a, i, factor, j, j)
                    store(a, (i, j, 0), rest * load(factor, (j, j, 0)))


@kernel
def _all_definite(start: int, stop: int, matrices: np.ndarray, tolerance: float) -> bool:
    n = matrices.shape[1]
    a = aligned_zeros((n, n, LANES))
    for first in range(start * LANES, stop * LANES, LANES):
        gather(matrices, first, a)
        trace = spread(0.0)
        for k in range(n):
            trace += load(a, (k, k, 0))
        for k in range(n):
            store(a, (k, k, 0), load(a, (k, k, 0)) - tolerance * trace)
        cholesky(a)
        if not np.isfinite(a[n - 1, n - 1].sum()):
            return False
    return True


def all_definite(matrices: np.ndarray, tolerance: float) -> bool:
    """Whether all eigenvalues of (count, n, n) exceed ``tolerance`` times their matrix's trace."""

    def work(start: int, stop: int) -> bool:
        return _all_definite(start, stop, matrices, tolerance)

    return all(map_ranges(work, -(-len(matrices) // LANES), cost=LANES * matrices.shape[1] ** 3))
