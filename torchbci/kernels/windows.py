"""What a search needs of many windows' covariances, without ever storing those.

Each window's matrices are summed from its blocks, one row at a time, and used while that row is in
the fastest cache. The lanes hold trials. All functions take the same ``windows``:

- the lower triangles of the blocks' scatter matrices, row by row: (blocks, entries, trials)
- each window's first block, the one past its last, and its number of samples: (windows, 3)
- each window's mean, measured from the level of the scatter matrices: (windows, C, trials)

The last trial is repeated to fill the lanes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from torchbci.kernels.jit import aligned, inner, kernel, scratch
from torchbci.kernels.simd import LANES, load, maximum, spread, store, total
from torchbci.kernels.threads import map_ranges, per_thread

Windows = tuple[np.ndarray, ...]

# The running sums of this many filters fill 12 of the 16 registers of AVX2.
_FILTERS_PER_PASS = 6


@kernel
def _of_blocks(start: int, stop: int, inputs: Windows, samples: np.ndarray, out: Windows) -> None:
    (x, levels, cuts), (scatters, sums) = inputs, out
    trials, size = levels.shape
    for item in range(start, stop):
        block, first = item % len(sums), item // len(sums) * LANES
        begin, length = np.uint64(cuts[block]), cuts[block + 1] - cuts[block]
        for i in range(size):
            for lane in range(LANES):
                trial = np.uint64(min(first + lane, trials - 1))
                for t in range(length):
                    samples[i, t, lane] = x[trial, i, begin + np.uint64(t)] - levels[trial, i]
            own = spread(0.0)
            for t in range(length):
                own += load(samples, (i, t, 0))
            store(sums, (block, i, first), own)
            # Four entries share each load of row i. The last ones may be done twice.
            for j in range(0, i + 1, 4):
                k, m, n = min(j + 1, i), min(j + 2, i), min(j + 3, i)
                a = b = c = d = spread(0.0)
                for t in range(length):
                    own = load(samples, (i, t, 0))
                    a, b = a + own * load(samples, (j, t, 0)), b + own * load(samples, (k, t, 0))
                    c, d = c + own * load(samples, (m, t, 0)), d + own * load(samples, (n, t, 0))
                for column, entry in ((j, a), (k, b), (m, c), (n, d)):
                    store(scatters, (block, i * (i + 1) // 2 + column, first), entry)


def block_sums(x: np.ndarray, levels: np.ndarray, cuts: np.ndarray) -> tuple[np.ndarray, ...]:
    """The scatter matrices and the sums (blocks, C, trials) of ``x - levels`` between the cuts."""
    (trials, size), count, longest = levels.shape, len(cuts) - 1, np.diff(cuts).max()
    width = trials + -trials % LANES
    out = tuple(aligned((count, rows, width)) for rows in (size * (size + 1) // 2, size))
    samples = per_thread(lambda: scratch((size, longest | 1, LANES)))

    def work(start: int, stop: int) -> None:
        _of_blocks(start, stop, (x, levels, cuts), samples(), out)

    map_ranges(work, count * width // LANES, cost=size * (size + 16) * longest)
    return out


@inner
def _fill_row(
    windows: Windows, w: int, start: int, i: int, sums: np.ndarray, row: np.ndarray
) -> None:
    """Row i of window w, up to the diagonal. ``sums`` goes on from the last window if it can."""
    scatters, spans, means = windows
    first, stop, scale, kept = spans[w, 0], spans[w, 1], 1 / spans[w, 2], False
    if w > start and spans[w - 1, 0] == first and spans[w - 1, 1] < stop:
        first, kept = spans[w - 1, 1], True
    corner = i * (i + 1) // 2
    for block in range(first, stop):
        for j in range(i + 1):
            for t in range(0, row.shape[1], LANES):
                entry = load(scatters, (block, corner + j, t))
                if kept:
                    entry += load(sums, (corner + j, t))
                store(sums, (corner + j, t), entry)
                store(row, (j, t), scale * entry - load(means, (w, i, t)) * load(means, (w, j, t)))
        kept = True


@kernel
def _square_sums(start: int, stop: int, windows: Windows, room: Windows, out: np.ndarray) -> None:
    sums, row = room
    for w in range(start, stop):
        for i in range(windows[2].shape[1]):
            _fill_row(windows, w, start, i, sums, row)
            for t in range(0, row.shape[1], LANES):
                beside, own = spread(0.0), load(row, (i, t))
                for j in range(i):
                    beside += load(row, (j, t)) * load(row, (j, t))
                store(out, (w, t), load(out, (w, t)) + (own * own + 2.0 * beside))


@kernel
def _mix(
    start: int, stop: int, windows: Windows, room: Windows, inputs: Windows, out: np.ndarray
) -> None:
    (sums, row, lower), (shares, ridges, places, unpacked) = room, inputs
    groups, size = shares.shape[1], len(row)
    for w in range(start, stop):
        for i in range(size):
            _fill_row(windows, w, start, i, sums, row)
            corner = np.uint64(i * (i + 1) // 2)
            # Two groups and two entries share their loads. An odd last one is done twice.
            for g in range(0, groups, 2):
                h = np.uint64(min(g + 1, groups - 1))
                for j in range(0, i + 1, 2):
                    k = np.uint64(min(j + 1, i))
                    gj = gk = hj = hk = spread(0.0)
                    for t in range(0, row.shape[1], LANES):
                        a, b = load(shares, (w, g, t)), load(shares, (w, h, t))
                        c, d = load(row, (j, t)), load(row, (k, t))
                        gj, gk, hj, hk = gj + a * c, gk + a * d, hj + b * c, hk + b * d
                    at = corner + np.uint64(j)
                    lower[np.uint64(g), at], lower[np.uint64(g), corner + k] = total(gj), total(gk)
                    lower[h, at], lower[h, corner + k] = total(hj), total(hk)
        # The results are too large for the cache, so each is written in one sweep.
        for g in range(groups):
            matrix, triangle = out[places[w, g]], lower[g]
            for entry in range(len(unpacked)):
                matrix[entry] = triangle[unpacked[entry]]
            for i in range(size):
                matrix[np.uint64(i * (size + 1))] += ridges[w, g]


@inner
def _add_to(out: np.ndarray, w: int, k: int, t: int, value: Any) -> None:
    store(out, (w, k, t), load(out, (w, k, t)) + value)


@kernel
def _forms(
    start: int, stop: int, windows: Windows, room: Windows, inputs: Windows, out: np.ndarray
) -> None:
    (sums, row), (filters, gains, shrinking) = room, inputs
    for w in range(start, stop):
        for k in range(out.shape[1]):
            for t in range(0, row.shape[1], LANES):
                store(out, (w, k, t), 0.0)
        for i in range(filters.shape[2]):
            _fill_row(windows, w, start, i, sums, row)
            for t in range(0, row.shape[1], LANES):
                store(row, (i, t), 0.5 * load(row, (i, t)))
            for group in range(filters.shape[1]):
                f, k = filters[w, group], group * _FILTERS_PER_PASS
                for t in range(0, row.shape[1], LANES):
                    s0 = s1 = s2 = s3 = s4 = s5 = spread(0.0)
                    for j in range(i + 1):
                        c = load(row, (j, t))
                        s0, s1, s2 = s0 + f[j, 0] * c, s1 + f[j, 1] * c, s2 + f[j, 2] * c
                        s3, s4, s5 = s3 + f[j, 3] * c, s4 + f[j, 4] * c, s5 + f[j, 5] * c
                    _add_to(out, w, k, t, f[i, 0] * s0)
                    _add_to(out, w, k + 1, t, f[i, 1] * s1)
                    _add_to(out, w, k + 2, t, f[i, 2] * s2)
                    _add_to(out, w, k + 3, t, f[i, 3] * s3)
                    _add_to(out, w, k + 4, t, f[i, 4] * s4)
                    _add_to(out, w, k + 5, t, f[i, 5] * s5)
        for k in range(out.shape[1]):
            for t in range(0, row.shape[1], LANES):
                kept = maximum(0.0, 2.0 * load(out, (w, k, t))) * load(shrinking, (w, 0, t))
                store(out, (w, k, t), kept + gains[w, k] * load(shrinking, (w, 1, t)))


def _each_window(
    function: Callable[..., None], windows: Windows, uses: int, *arrays: Any, spare: Any = ()
) -> None:
    """A thread's room holds the running sums, a row, and arrays of the ``spare`` shapes."""
    scatters, spans, means = windows
    room = per_thread(lambda: tuple(map(scratch, (scatters.shape[1:], means.shape[1:], *spare))))

    def work(start: int, stop: int) -> None:
        function(start, stop, windows, room(), *arrays)

    map_ranges(work, len(spans), cost=scatters[0].size * (uses + 4) / 4)


def square_sums(windows: Windows) -> np.ndarray:
    """The sum of each covariance's squared entries: (windows, trials)."""
    out = scratch(windows[2].shape[::2])
    _each_window(_square_sums, windows, 1, out)
    return out


def mix(windows: Windows, shares: np.ndarray, ridges: np.ndarray) -> np.ndarray:
    """Weighted sums: shares (windows, problems, groups, trials) -> (..., groups, C, C).

    ``ridges``, one for each group, are added to the diagonals. Each group's matrices lie together
    in memory, so that the next kernel needs no copy of them.
    """
    (count, problems, groups, trials), (_, size, width) = shares.shape, windows[2].shape
    uses = problems * groups
    padded, out = scratch((count, uses, width)), np.empty((count * uses, size * size))
    padded[..., :trials] = shares.reshape(count, uses, trials)
    places = np.arange(len(out), dtype=np.uint64).reshape(groups, -1).T.copy().reshape(count, uses)
    column, row = np.sort(np.indices((size, size), np.uint32).reshape(2, -1), 0)
    inputs = padded, ridges.reshape(count, uses).copy(), places, row * (row + 1) // 2 + column
    _each_window(_mix, windows, uses, inputs, out, spare=[(uses, windows[0].shape[1])])
    return np.moveaxis(out.reshape(groups, count, problems, size, size), 0, 2)


def quadratic_forms(windows: Windows, filters: np.ndarray, shrinking: np.ndarray) -> np.ndarray:
    """The variances of filters (windows, problems, K, C): (windows, problems, K, trials).

    ``shrinking (windows, 2, trials)`` holds a factor for each covariance, and then its ridge.
    """
    (count, size, width), used = windows[2].shape, filters[0, ..., 0].size
    padded = np.zeros((count, used + -used % _FILTERS_PER_PASS, size))
    padded[:, :used] = filters.reshape(count, used, size)
    grouped = padded.reshape(count, -1, _FILTERS_PER_PASS, size).swapaxes(2, 3).copy()
    out = aligned((*padded.shape[:2], width))
    filled, trials = scratch((count, 2, width)), shrinking.shape[-1]
    filled[..., :trials] = shrinking.reshape(count, 2, trials)
    gains = np.einsum("wkc,wkc->wk", padded, padded)
    _each_window(_forms, windows, used, (grouped, gains, filled), out)
    return out[:, :used].reshape(*filters.shape[:3], width)
