"""The NLMS spatial filter, sample by sample. The lanes hold different filters of one signal."""

from typing import Any

import numpy as np

from torchbci.kernels.jit import inner, kernel, scratch
from torchbci.kernels.simd import LANES, load, spread, store
from torchbci.kernels.threads import map_ranges

# The rows of the filters' own numbers.
_RATE, _STEP, _ERROR = range(3)
# Numba checks a signed index for being negative.
_at = np.uint64


@inner
def _advance(
    x: np.ndarray, t: int, taps: Any, room: tuple[np.ndarray, ...], gamma: float, joint: Any
) -> None:
    """Apply the update of the last sample and, in the same pass, estimate the next one.

    The first ends at row ``t + taps - 1`` of ``x``. Its target in ``lanes`` becomes its error.
    """
    weights, mask, power, lanes = room
    for k in range(0, len(power), LANES):
        total = spread(0.0)
        for tap in range(len(taps)):
            sample = load(x, (t + tap + len(joint), k))
            total += sample * sample
        store(power, (k,), total if len(joint) else 1.0 / (gamma + total))
    rate, error, norm = load(lanes, (_RATE, 0)), load(lanes, (_ERROR, 0)), spread(gamma)
    for k in range(len(mask)):
        used = load(mask, (k, 0))
        gain, older, part = rate * used, x[_at(t), k], spread(0.0)
        if len(joint):
            norm += used * power[k]
        else:
            gain *= power[k]
        for tap in range(len(taps)):
            at = k * len(taps) + tap
            weight = load(weights, (at, 0)) + gain * older
            store(weights, (at, 0), weight)
            older = x[_at(t + tap + 1), k]
            part = part + weight * older if tap else weight * older
        error -= part
    store(lanes, (_ERROR, 0), error)
    rate = load(lanes, (_STEP, 0)) * error
    store(lanes, (_RATE, 0), rate / norm if len(joint) else rate)


@kernel
def _adapt_groups(
    start: int,
    stop: int,
    arrays: tuple[np.ndarray, ...],
    taps: tuple[int, ...],
    room: tuple[np.ndarray, ...],
    gamma: float,
    joint: tuple[int, ...],
) -> None:
    (samples, weights, references, step, out), (own, mask, _, lanes) = arrays, room
    (filters, channels), times = references.shape[1:], out.shape[2]
    groups = -(-filters // LANES)
    for item in range(start, stop):
        p, first = item // groups, item % groups * LANES
        x, used, home = samples[p], min(LANES, filters - first), first % channels
        for lane in range(LANES):
            row = first + min(lane, used - 1)
            lanes[_RATE, lane], lanes[_ERROR, lane] = 0.0, 0.0
            lanes[_STEP, lane] = step[p, row, 0] if lane < used else 0.0
            for k in range(channels):
                mask[k, lane] = references[p, row, k]
            for k in range(len(own)):
                own[k, lane] = weights[p, row, k]
        # One more round than there are samples applies the last update.
        for t in range(times + 1):
            channel = home
            for lane in range(used):
                lanes[_ERROR, lane] = x[_at(t + len(taps)), _at(channel)]
                channel = channel + 1 if channel + 1 < channels else 0
            _advance(x, t, taps, room, gamma, joint)
            for lane in range(used if t < times else 0):
                out[p, _at(first + lane), t] = lanes[_ERROR, lane]
        for lane in range(used):
            for k in range(len(own)):
                weights[p, first + lane, k] = own[k, lane]


def adapt(x: np.ndarray, settings: tuple[np.ndarray, ...], gamma: float, joint: bool) -> np.ndarray:
    """The twin of `functional.nlms._stretch_tensors`, which updates the weights in place.

    ``settings`` are the weights, the references and the steps.
    """
    (signals, channels, length), (_, filters, width) = x.shape, settings[0].shape
    # As the lengths of tuples, these are known to the compiler.
    taps, is_joint = (0,) * (width // channels), (0,) * joint
    # Time comes first, between two rows of zeros, and the channels fill whole lanes.
    samples = scratch((signals, length + 2, -(-channels // LANES) * LANES))
    samples[:, 1:-1, :channels] = x.swapaxes(1, 2)
    out = np.empty((signals, filters, length - len(taps) + 1))
    shapes = (width, LANES), (channels, LANES), samples.shape[2:], (3, LANES)

    def work(start: int, stop: int) -> None:
        room = tuple(map(scratch, shapes))
        _adapt_groups(start, stop, (samples, *settings, out), taps, room, gamma, is_joint)

    map_ranges(work, signals * -(-filters // LANES), cost=LANES * out.shape[-1] * width)
    return out
