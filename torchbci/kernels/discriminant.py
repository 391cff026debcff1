"""What LDA learns from the trials, for many problems with few features. The lanes hold trials.

A problem's features are read once, in their own type, and stay in the fastest cache as float64.
"""

import numpy as np

from torchbci.kernels.jit import kernel, scratch
from torchbci.kernels.simd import LANES, load, spread, store, total
from torchbci.kernels.threads import map_ranges, per_thread

# The planes of a problem's weights, each (classes, trials).
_SHARE, _BELONGS, _POOLED = range(3)


@kernel
def _statistics(
    start: int, stop: int, inputs: tuple[np.ndarray, ...], own: np.ndarray, out: np.ndarray
) -> None:
    x, x_row, weights, weight_row = inputs
    features, (classes, width) = x.shape[1], weights.shape[2:]
    for p in range(start, stop):
        given, row = x[x_row[p]], weight_row[p]
        for f in range(features):
            for t in range(x.shape[2]):
                own[f, t] = given[f, t]
            for c in range(classes):
                sums = spread(0.0)
                for t in range(0, width, LANES):
                    sums += load(weights, (row, _SHARE, c, t)) * load(own, (f, t))
                out[p, c, f] = total(sums)
            for t in range(0, width, LANES):
                residual = load(own, (f, t))
                for c in range(classes):
                    residual -= out[p, c, f] * load(weights, (row, _BELONGS, c, t))
                store(own, (f, t), residual)
                store(own, (features, t), residual * load(weights, (row, _POOLED, 0, t)))
            for g in range(f + 1):
                sums = spread(0.0)
                for t in range(0, width, LANES):
                    sums += load(own, (features, t)) * load(own, (g, t))
                out[p, classes + f, g] = out[p, classes + g, f] = total(sums)


def statistics(inputs: tuple[np.ndarray, ...]) -> np.ndarray:
    """The class means, and below them the covariance within classes: (problems, classes + F, F).

    ``inputs`` are features (rows, F, trials) and weights by class (rows, classes, trials), each
    followed by the problems' rows in it.
    """
    x, x_row, member, member_row = inputs
    (features, trials), classes = x.shape[1:], member.shape[1]
    weights = scratch((len(member), 3, classes, trials + -trials % LANES))
    pooled = member.sum(1, keepdims=True)
    for plane, own in ((_SHARE, member), (_POOLED, pooled)):
        sums = own.sum(-1, keepdims=True)
        weights[:, plane, :, :trials] = own / np.where(sums == 0, 1, sums)
    weights[:, _BELONGS, :, :trials] = member > 0
    out = np.empty((len(x_row), classes + features, features))
    room = per_thread(lambda: scratch((features + 1, weights.shape[-1])))

    def work(start: int, stop: int) -> None:
        _statistics(start, stop, (x, x_row, weights, member_row), room(), out)

    map_ranges(work, len(out), cost=trials * features * (features + 4 * classes))
    return out
