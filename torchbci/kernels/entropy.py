"""The entropy feature of spatially filtered trials, without storing the filtered signals."""

import math
from typing import Any

import numpy as np

from torchbci.kernels.jit import aligned_zeros, inner, kernel
from torchbci.kernels.simd import LANES, bits_and, bits_or, bits_right, load, spread, store, total
from torchbci.kernels.threads import map_ranges

_MANTISSA, _MANTISSA_BITS = np.array([2**52 - 1, 52]).view(np.float64).tolist()
# A wider tile's running sums would not fit in the 16 registers of AVX2.
_TILE = 2 * LANES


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
def _add_tile(tile: np.ndarray, filters: np.ndarray, k: int, sums: np.ndarray) -> None:
    """For filters k and k + 1, so that each load of the signal serves two products."""
    a0 = a1 = b0 = b1 = spread(0.0)
    for c in range(len(tile)):
        a, b = filters[np.uint64(k), c], filters[np.uint64(k + 1), c]
        s0, s1 = load(tile, (c, 0)), load(tile, (c, LANES))
        a0, a1, b0, b1 = a0 + a * s0, a1 + a * s1, b0 + b * s0, b1 + b * s1
    store(sums, (k, 0), load(sums, (k, 0)) + (_power_times_log(a0) + _power_times_log(a1)))
    store(sums, (k + 1, 0), load(sums, (k + 1, 0)) + (_power_times_log(b0) + _power_times_log(b1)))


@kernel
def _of_trials(start: int, stop: int, inputs: tuple[np.ndarray, ...], out: np.ndarray) -> None:
    x, filters = inputs
    channels, times = x.shape[2:]
    tile, sums = aligned_zeros((channels, _TILE)), aligned_zeros((filters.shape[1], LANES))
    for item in range(start, stop):
        source, n = divmod(item, x.shape[1])
        trial, own = x[source, n], filters[source]
        sums[:] = 0.0
        # A tile of the trial stays in the fastest cache while all filters pass over it.
        for first in range(0, times, _TILE):
            length = min(_TILE, times - first)
            if length < _TILE:
                tile[:] = 0.0
            for c in range(channels):
                for t in range(length):
                    tile[c, t] = trial[c, np.uint64(first + t)]
            for k in range(0, len(own), 2):
                _add_tile(tile, own, k, sums)
        for k in range(len(own)):
            out[source, n, k] = total(load(sums, (k, 0)))


def filtered_entropy(inputs: tuple[np.ndarray, ...]) -> np.ndarray:
    """Of ``filters[row[p]] @ x[x_row[p]]``, given ``inputs = x, x_row, filters, row``."""
    x, x_row, filters, row = inputs
    (sources, trials, channels), count = x.shape[:3], filters.shape[1]
    problems = np.argsort(x_row, kind="stable").reshape(sources, -1)
    used = problems.shape[1] * count
    stacked = np.zeros((sources, used + used % 2, channels))
    stacked[:, :used] = filters[row[problems]].reshape(sources, used, channels)
    sums = np.empty((sources, trials, stacked.shape[1]))
    cost = used * channels * x.shape[-1]
    map_ranges(lambda a, b: _of_trials(a, b, (x, stacked), sums), sources * trials, cost)
    out = np.empty((len(x_row), trials, count))
    out[problems] = sums[..., :used].reshape(sources, trials, -1, count).swapaxes(1, 2)
    return out
