"""Cascades of second-order sections, run on many signals side by side."""

import numpy as np

from torchbci.kernels.jit import kernel
from torchbci.kernels.threads import map_ranges

# The recursion is serial in time, so the vector lanes hold different signals.
_LANES = 32
_SAMPLES_PER_TILE = 64


@kernel
def _filter_rows(
    x: np.ndarray,
    x_row: np.ndarray,
    sos: np.ndarray,
    sos_row: np.ndarray,
    state: np.ndarray,
    out: np.ndarray,
) -> None:
    sections, times = sos.shape[1], x.shape[1]
    coefficients = np.zeros((sections, 6, _LANES))
    delay = np.zeros((sections, 2, _LANES))
    tile = np.zeros((_SAMPLES_PER_TILE, _LANES))
    for first in range(0, len(out), _LANES):
        lanes = min(_LANES, len(out) - first)
        for lane in range(lanes):
            for s in range(sections):
                for k in range(6):
                    coefficients[s, k, lane] = sos[sos_row[first + lane], s, k]
                for k in range(2):
                    delay[s, k, lane] = state[first + lane, s, k]
        for start in range(0, times, _SAMPLES_PER_TILE):
            length = min(_SAMPLES_PER_TILE, times - start)
            for lane in range(lanes):
                row = x[x_row[first + lane], start:]
                for t in range(length):
                    tile[t, lane] = row[t]
            for s in range(sections):
                c, z = coefficients[s], delay[s]
                for t in range(length):
                    for lane in range(_LANES):
                        value = tile[t, lane]
                        result = c[0, lane] * value + z[0, lane]
                        z[0, lane] = c[1, lane] * value - c[4, lane] * result + z[1, lane]
                        z[1, lane] = c[2, lane] * value - c[5, lane] * result
                        tile[t, lane] = result
            for lane in range(lanes):
                target = out[first + lane, start:]
                for t in range(length):
                    target[t] = tile[t, lane]
        for lane in range(lanes):
            for s in range(sections):
                for k in range(2):
                    state[first + lane, s, k] = delay[s, k, lane]


def filter_sections(
    x: np.ndarray, x_row: np.ndarray, sos: np.ndarray, sos_row: np.ndarray, state: np.ndarray
) -> np.ndarray:
    """Filter ``x[x_row[p]]`` with ``sos[sos_row[p]]`` for each p, updating ``state`` in place."""
    out = np.empty((len(x_row), x.shape[1]), x.dtype)

    def work(start: int, stop: int) -> None:
        rows = slice(start * _LANES, stop * _LANES)
        _filter_rows(x, x_row[rows], sos, sos_row[rows], state[rows], out[rows])

    map_ranges(work, -(-len(out) // _LANES), cost=_LANES * x.shape[1] * sos.shape[1] * 2)
    return out
