"""Cascades of second-order sections. Time is serial, so the lanes hold different signals."""

import numpy as np

from torchbci.kernels.jit import aligned_zeros, inner, kernel
from torchbci.kernels.simd import LANES, load, spread, store
from torchbci.kernels.threads import map_ranges


@inner
def _cascade(signal: np.ndarray, sos: np.ndarray, delay: np.ndarray, backwards: bool) -> None:
    """Filter (times, lanes) in place. Short tiles let the sections' recursions overlap."""
    times = len(signal)
    for start in range(0, times, 4):
        for s in range(len(sos)):
            b0, b1, b2 = load(sos, (s, 0, 0)), load(sos, (s, 1, 0)), load(sos, (s, 2, 0))
            a1, a2 = load(sos, (s, 4, 0)), load(sos, (s, 5, 0))
            z0, z1 = load(delay, (s, 0, 0)), load(delay, (s, 1, 0))
            for step in range(start, min(start + 4, times)):
                t = times - 1 - step if backwards else step
                value = load(signal, (t, 0))
                result = b0 * value + z0
                z0, z1 = (b1 * value + z1) - a1 * result, b2 * value - a2 * result
                store(signal, (t, 0), result)
            store(delay, (s, 0, 0), z0)
            store(delay, (s, 1, 0), z1)


@inner
def _both_ways(signal: np.ndarray, sos: np.ndarray, delay: np.ndarray, margin: int) -> None:
    """The twin of `functional.iir.sosfiltfilt`, with room for ``margin`` at each end."""
    first, last, dc_gain = margin, len(signal) - 1 - margin, spread(1.0)
    for k in range(1, margin + 1):
        store(signal, (first - k, 0), 2.0 * load(signal, (first, 0)) - load(signal, (first + k, 0)))
        store(signal, (last + k, 0), 2.0 * load(signal, (last, 0)) - load(signal, (last - k, 0)))
    for s in range(len(sos)):
        dc_gain *= load(sos, (s, 0, 0)) + load(sos, (s, 1, 0)) + load(sos, (s, 2, 0))
        dc_gain /= load(sos, (s, 3, 0)) + load(sos, (s, 4, 0)) + load(sos, (s, 5, 0))
    offset = spread(0.0)
    for backwards in (False, True):
        level = load(signal, (len(signal) - 1 if backwards else 0, 0))
        for t in range(len(signal)):
            store(signal, (t, 0), load(signal, (t, 0)) - level)
        delay[:] = 0.0
        _cascade(signal, sos, delay, backwards)
        offset = dc_gain * (offset + level)
    for t in range(len(signal)):
        store(signal, (t, 0), load(signal, (t, 0)) + offset)


@kernel
def _filter_groups(
    start: int,
    stop: int,
    inputs: tuple[np.ndarray, ...],
    margin: int,
    state: np.ndarray,
    out: np.ndarray,
) -> None:
    x, x_row, sos, sos_row = inputs
    sections, times = sos.shape[1], x.shape[1]
    own_sos, delay = aligned_zeros((sections, 6, LANES)), aligned_zeros((sections, 2, LANES))
    signal = aligned_zeros((times + 2 * margin, LANES))
    body = signal[margin : margin + times]
    for first in range(start * LANES, stop * LANES, LANES):
        rows = np.minimum(np.arange(first, first + LANES), len(out) - 1)
        for lane, row in enumerate(rows):
            for s in range(sections):
                for k in range(6):
                    own_sos[s, k, lane] = sos[sos_row[row], s, k]
                for k in range(0 if margin else 2):
                    delay[s, k, lane] = state[row, s, k]
        sources = x_row[rows].astype(np.uint64)
        for t in range(times):
            for lane in range(LANES):
                body[t, lane] = x[sources[lane], t]
        if margin:
            _both_ways(signal, own_sos, delay, margin)
        else:
            _cascade(signal, own_sos, delay, False)
        targets = rows.astype(np.uint64)
        for t in range(times):
            for lane in range(LANES):
                out[targets[lane], t] = body[t, lane]
        for lane in range(0 if margin else LANES):
            for s in range(sections):
                for k in range(2):
                    state[rows[lane], s, k] = delay[s, k, lane]


def filter_sections(inputs: tuple[np.ndarray, ...], margin: int, state: np.ndarray) -> np.ndarray:
    """Filter ``x[x_row[p]]`` with ``sos[sos_row[p]]``, given ``inputs = x, x_row, sos, sos_row``.

    With a ``margin`` it runs both ways; without, forwards from ``state``, which it updates.
    """
    x, x_row, sos, _ = inputs
    out = np.empty((len(x_row), x.shape[1]), x.dtype)

    def work(start: int, stop: int) -> None:
        _filter_groups(start, stop, inputs, margin, state, out)

    map_ranges(work, -(-len(out) // LANES), cost=LANES * x.shape[1] * sos.shape[1] * 5)
    return out
