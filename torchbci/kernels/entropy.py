"""The entropy feature of spatially filtered trials, without storing the filtered signals."""

import math
from typing import Any

import numpy as np

from torchbci.kernels.jit import aligned_zeros, inner, kernel
from torchbci.kernels.simd import LANES, bits_and, bits_or, bits_right, load, spread, total
from torchbci.kernels.threads import map_ranges

_MANTISSA, _MANTISSA_BITS = np.array([2**52 - 1, 52]).view(np.float64).tolist()
_TILE = 4


@inner
def _power_times_log(value: Any) -> Any:
    """``v² log v²``, to 1e-10 in the logarithm, from its exponent and a series in its mantissa."""
    power = value * value
    exponent = bits_or(bits_right(power, _MANTISSA_BITS), 2.0**52) - (2.0**52 + 1023)
    mantissa = bits_or(bits_and(power, _MANTISSA), 1.0)
    z = (mantissa - math.sqrt(2)) / (mantissa + math.sqrt(2))
    u = z * z
    series = (((((2 / 11) * u + 2 / 9) * u + 2 / 7) * u + 2 / 5) * u + 2 / 3) * u + 2.0
    return power * ((exponent + 0.5) * math.log(2) + z * series)


@inner
def _channel_entropy(trial: np.ndarray, filters: np.ndarray, p: int, k: int) -> float:
    result = spread(0.0)
    for t in range(0, trial.shape[1], _TILE * LANES):
        s0 = s1 = s2 = s3 = spread(0.0)
        for c in range(len(trial)):
            weight = filters[np.uint64(p), np.uint64(k), c]
            s0 += weight * load(trial, (c, t))
            s1 += weight * load(trial, (c, t + LANES))
            s2 += weight * load(trial, (c, t + 2 * LANES))
            s3 += weight * load(trial, (c, t + 3 * LANES))
        result += (_power_times_log(s0) + _power_times_log(s1)) + (
            _power_times_log(s2) + _power_times_log(s3)
        )
    return total(result)


@kernel
def _of_trials(start: int, stop: int, inputs: tuple[np.ndarray, ...], out: np.ndarray) -> None:
    x, x_row, filters, filter_row = inputs
    channels, times = x.shape[2:]
    trial = aligned_zeros((channels, -(-times // (_TILE * LANES)) * _TILE * LANES))
    for n in range(start, stop):
        for p in range(len(out)):
            if p == 0 or x_row[p] != x_row[p - 1]:
                source = np.uint64(x_row[p])
                for c in range(channels):
                    for t in range(times):
                        trial[c, t] = x[source, np.uint64(n), c, t]
            for k in range(out.shape[2]):
                out[p, n, k] = _channel_entropy(trial, filters, filter_row[p], k)


def filtered_entropy(inputs: tuple[np.ndarray, ...]) -> np.ndarray:
    """Of ``filters[row[p]] @ x[x_row[p]]``, given ``inputs = x, x_row, filters, row``."""
    x, x_row, filters, _ = inputs
    out = np.empty((len(x_row), x.shape[1], filters.shape[1]))
    cost = len(x_row) * filters[0].size * x.shape[-1]
    map_ranges(lambda start, stop: _of_trials(start, stop, inputs, out), x.shape[1], cost)
    return out
