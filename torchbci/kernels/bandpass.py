"""Zero-phase filtering by sections whose numerator is ``g (1 - z⁻²)``, as a Butterworth band's is.

Such a section takes three operations for a sample, where `iir` takes five and holds more numbers.
"""

from typing import Any

import numpy as np

from torchbci.kernels.jit import aligned, inner, kernel
from torchbci.kernels.simd import LANES, load, spread, store
from torchbci.kernels.threads import map_ranges, per_thread

# So many sections run side by side. Sections that change nothing fill up a cascade.
_TOGETHER = 4


@inner
def _step(sections: np.ndarray, s: int, value: Any, last: Any, older: Any) -> tuple[Any, Any, Any]:
    """A section in direct form II, without its gain: the output and the new delays."""
    new = (value - load(sections, (s, 1, 0)) * older) - load(sections, (s, 0, 0)) * last
    return new - load(sections, (s, 2, 0)) * older, new, last


@kernel
def _filter_groups(
    start: int,
    stop: int,
    inputs: tuple[np.ndarray, ...],
    signal: np.ndarray,
    margin: int,
    out: np.ndarray,
) -> None:
    x, rows, sections, gains = inputs
    last = len(signal) - 1
    for group in range(start, stop):
        own, first = sections[group], group * LANES
        for t in range(x.shape[1]):
            for lane in range(LANES):
                signal[np.uint64(margin + t), lane] = x[rows[group, lane], t]
        for edge, outward in ((margin, -1), (last - margin, 1)):
            for k in range(outward, outward * (margin + 1), outward):
                mirrored = 2.0 * load(signal, (edge, 0)) - load(signal, (edge - k, 0))
                store(signal, (edge + k, 0), mirrored)
        for begin, stride in ((0, 1), (last, -1)):
            # No constant passes, so the steady state of the first sample is rest without it.
            level = load(signal, (begin, 0))
            for s in range(0, len(own), _TOGETHER):
                a1 = a2 = b1 = b2 = c1 = c2 = d1 = d2 = spread(0.0)
                for step in range(len(signal)):
                    t = begin + stride * step
                    value, a1, a2 = _step(own, s, load(signal, (t, 0)) - level, a1, a2)
                    value, b1, b2 = _step(own, s + 1, value, b1, b2)
                    value, c1, c2 = _step(own, s + 2, value, c1, c2)
                    value, d1, d2 = _step(own, s + 3, value, d1, d2)
                    store(signal, (t, 0), value * load(gains, (group, s // _TOGETHER, 0)))
                level = spread(0.0)
        for t in range(0, out.shape[1], 64):
            for lane in range(min(LANES, len(out) - first)):
                for k in range(min(64, out.shape[1] - t)):
                    at = np.uint64(t + k)
                    out[np.uint64(first + lane), at] = signal[np.uint64(margin) + at, lane]


def suits(sos: np.ndarray) -> bool:
    """Whether all of these sections (..., 6) have that numerator."""
    return not (sos[..., 1].any() or (sos[..., 0] + sos[..., 2]).any())


def filter_both_ways(inputs: tuple[np.ndarray, ...], margin: int) -> np.ndarray:
    """Filter ``x[x_row[p]]`` with ``sos[sos_row[p]]``, for each problem p."""
    x, x_row, sos, sos_row = inputs
    count, used = len(x_row), sos.shape[1]
    # The last problem fills the lanes that are left.
    problems = np.minimum(np.arange(count + -count % LANES), count - 1).reshape(-1, LANES)
    sections = np.zeros((len(sos), used + -used % _TOGETHER, 4))
    sections[..., 3] = sections[:, :used, 2] = 1
    sections[:, :used, [0, 1, 3]] = sos[..., [4, 5, 0]]
    sections = np.moveaxis(sections[sos_row[problems]], 1, -1).copy()
    gains = sections[:, :, 3].reshape(
        len(problems), sections.shape[1] // _TOGETHER, _TOGETHER, LANES
    )
    inputs = x, x_row[problems].astype(np.uint64), sections, gains.prod(2)
    out = np.empty((count, x.shape[1]), x.dtype)
    signal = per_thread(lambda: aligned((x.shape[1] + 2 * margin, LANES)))

    def work(start: int, stop: int) -> None:
        _filter_groups(start, stop, inputs, signal(), margin, out)

    map_ranges(work, len(problems), cost=LANES * x.shape[1] * used * 3)
    return out
