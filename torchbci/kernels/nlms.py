"""The NLMS spatial filter, sample by sample."""

import numpy as np

from torchbci.kernels.jit import inner, kernel
from torchbci.kernels.threads import map_ranges

# The weights of this many channels stay in the first-level cache together.
_GROUP = 8


@inner
def _adapt(
    samples: np.ndarray,
    first: int,
    mask: np.ndarray,
    step: float,
    gamma: float,
    joint: bool,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Filter the channels from ``first`` on; ``samples`` is (times, channels), history first."""
    (group, width), channels = weights.shape, samples.shape[1]
    taps, flat = width // channels, samples.reshape(-1)
    direction, scale, pending = np.zeros(width), np.ones(channels), np.zeros(group)
    for t in range(out.shape[1]):
        window = flat[t * channels : t * channels + width]
        for c in range(group):
            # The previous sample's update shares its pass over the weights with this estimate.
            estimate, rate = 0.0, pending[c]
            for k in range(width):
                weights[c, k] += rate * mask[c, k] * direction[k]
                estimate += weights[c, k] * window[k]
            error = samples[t + taps - 1, first + c] - estimate
            out[c, t], pending[c] = error, step * error
            if joint:
                power = gamma
                for k in range(width):
                    power += mask[c, k] * window[k] * window[k]
                pending[c] /= power
        if not joint:
            for k in range(channels):
                scale[k] = gamma
            for tap in range(taps):
                for k in range(channels):
                    scale[k] += samples[t + tap, k] * samples[t + tap, k]
            for k in range(channels):
                scale[k] = 1 / scale[k]
        for tap in range(taps):
            start = np.uint64(tap * channels)
            for k in range(channels):
                direction[start + np.uint64(k)] = samples[t + tap, k] * scale[k]
    for c in range(group):
        for k in range(width):
            weights[c, k] += pending[c] * mask[c, k] * direction[k]


@kernel
def _adapt_groups(
    start: int,
    stop: int,
    samples: np.ndarray,
    source: np.ndarray,
    mask: np.ndarray,
    step: np.ndarray,
    gamma: float,
    joint: bool,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    groups = -(-out.shape[1] // _GROUP)
    for item in range(start, stop):
        p, first = item // groups, item % groups * _GROUP
        own, last = samples[source[p]], first + _GROUP
        rows = mask[p][first:last], weights[p][first:last], out[p][first:last]
        _adapt(own, first, rows[0], step[p], gamma, joint, rows[1], rows[2])


def adapt(
    samples: np.ndarray,
    source: np.ndarray,
    mask: np.ndarray,
    step: np.ndarray,
    gamma: float,
    joint: bool,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """Filter ``samples[source[p]]`` into ``out[p]`` for each p, updating ``weights`` in place."""

    def work(start: int, stop: int) -> None:
        _adapt_groups(start, stop, samples, source, mask, step, gamma, joint, weights, out)

    problems, channels, times = out.shape
    map_ranges(work, problems * -(-channels // _GROUP), cost=_GROUP * times * weights.shape[-1])
