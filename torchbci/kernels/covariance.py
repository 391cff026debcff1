"""Each trial's mean and covariance, in float64 but without a float64 copy of all trials."""

import numpy as np

from torchbci.kernels.jit import kernel, scratch
from torchbci.kernels.simd import LANES, load, spread, total
from torchbci.kernels.threads import map_ranges, per_thread


@kernel
def _of_trials(
    x: np.ndarray, centred: np.ndarray, sums: np.ndarray, means: np.ndarray, out: np.ndarray
) -> None:
    channels, times = x.shape[1], x.shape[2]
    for n in range(len(x)):
        for c in range(channels):
            level = 0.0
            for t in range(times):
                level += x[n, c, t]
            means[n, c] = level = level / times
            for t in range(times):
                centred[c, t] = x[n, c, t] - level
        for j in range(0, channels, 4):
            # Rows i and i + 1 with rows j to j + 3: each load serves several sums.
            for i in range(j, channels, 2):
                a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = spread(0.0)
                for t in range(0, times, LANES):
                    a, b = load(centred, (i, t)), load(centred, (i + 1, t))
                    c0, c1 = load(centred, (j, t)), load(centred, (j + 1, t))
                    c2, c3 = load(centred, (j + 2, t)), load(centred, (j + 3, t))
                    a0, a1, a2, a3 = a0 + a * c0, a1 + a * c1, a2 + a * c2, a3 + a * c3
                    b0, b1, b2, b3 = b0 + b * c0, b1 + b * c1, b2 + b * c2, b3 + b * c3
                sums[i, j], sums[i + 1, j] = total(a0), total(b0)
                sums[i, j + 1], sums[i + 1, j + 1] = total(a1), total(b1)
                sums[i, j + 2], sums[i + 1, j + 2] = total(a2), total(b2)
                sums[i, j + 3], sums[i + 1, j + 3] = total(a3), total(b3)
        for i in range(channels):
            for j in range(i + 1):
                out[n, i, j] = out[n, j, i] = sums[i, j] / times


def trial_moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of (trials, channels, times), with divisor ``times``."""
    means, covariances = np.empty(x.shape[:2]), np.empty((*x.shape[:2], x.shape[1]))
    rows, width = x.shape[1] + 3, -(-x.shape[2] // LANES) * LANES
    room = per_thread(lambda: (scratch((rows, width)), scratch((rows, rows))))

    def work(start: int, stop: int) -> None:
        _of_trials(x[start:stop], *room(), means[start:stop], covariances[start:stop])

    map_ranges(work, len(x), cost=x.shape[1] * x.shape[2] * (x.shape[1] + 8) // 4)
    return means, covariances
