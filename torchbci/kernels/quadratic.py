"""The variances ``w Σ w`` of many spatial filters, from the lower triangles of the covariances."""

import numpy as np

from torchbci.kernels.jit import aligned_zeros, kernel
from torchbci.kernels.simd import LANES, load, spread, store
from torchbci.kernels.threads import map_ranges

_FILTERS_PER_PASS = 4 * LANES


@kernel
def _of_sources(start: int, stop: int, inputs: tuple[np.ndarray, ...], out: np.ndarray) -> None:
    matrices, filters, filter_row, problems = inputs
    count, size = filters.shape[1:]
    used = problems.shape[1] * count
    w, forms = aligned_zeros((size, _FILTERS_PER_PASS)), aligned_zeros((_FILTERS_PER_PASS,))
    for source in range(start, stop):
        for first in range(0, used, _FILTERS_PER_PASS):
            lanes = min(_FILTERS_PER_PASS, used - first)
            for lane in range(lanes):
                p, k = divmod(first + lane, count)
                for c in range(size):
                    w[c, lane] = filters[filter_row[problems[source, p]], k, c]
            for trial in range(matrices.shape[1]):
                matrix = matrices[source, trial]
                q0 = q1 = q2 = q3 = spread(0.0)
                for i in range(size):
                    w0, w1 = load(w, (i, 0)), load(w, (i, LANES))
                    w2, w3 = load(w, (i, 2 * LANES)), load(w, (i, 3 * LANES))
                    half = matrix[i, i] / 2
                    s0, s1, s2, s3 = half * w0, half * w1, half * w2, half * w3
                    for j in range(i):
                        s0 += matrix[i, j] * load(w, (j, 0))
                        s1 += matrix[i, j] * load(w, (j, LANES))
                        s2 += matrix[i, j] * load(w, (j, 2 * LANES))
                        s3 += matrix[i, j] * load(w, (j, 3 * LANES))
                    q0, q1, q2, q3 = q0 + w0 * s0, q1 + w1 * s1, q2 + w2 * s2, q3 + w3 * s3
                for part, form in enumerate((q0, q1, q2, q3)):
                    store(forms, (part * LANES,), form)
                p, k = divmod(first, count)
                for lane in range(lanes):
                    out[problems[source, p], trial, k] = max(2 * forms[lane], 0.0)
                    p, k = (p + 1, 0) if k + 1 == count else (p, k + 1)


def quadratic_forms(inputs: tuple[np.ndarray, ...]) -> np.ndarray:
    """(problems, trials, filters), given ``inputs = matrices, matrix_row, filters, filter_row``."""
    matrices, matrix_row, filters, filter_row = inputs
    problems = np.argsort(matrix_row, kind="stable").reshape(len(matrices), -1)
    out = np.empty((len(matrix_row), matrices.shape[1], filters.shape[1]))
    arranged = matrices, filters, filter_row, problems
    cost = matrices[0].size * problems.shape[1] * filters.shape[1] / 4
    map_ranges(lambda start, stop: _of_sources(start, stop, arranged, out), len(matrices), cost)
    return out
