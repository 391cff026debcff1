"""Confidence intervals, chance thresholds and paired tests."""

from itertools import combinations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

# Use scipy.special, since importing scipy.stats takes half a second.
from scipy.special import bdtr, ndtri, stdtr, stdtrit

_ALPHA = 0.05


def wilson_interval(accuracy: ArrayLike, trials: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The 95% interval of a share of correct trials."""
    p, n, z = np.asarray(accuracy, float), np.asarray(trials, float), ndtri(1 - _ALPHA / 2)
    middle, half = p + z**2 / (2 * n), z * np.sqrt(p * (1 - p) / n + (z / (2 * n)) ** 2)
    return (middle - half) / (1 + z**2 / n), (middle + half) / (1 + z**2 / n)


def chance_threshold(trials: ArrayLike, guess: ArrayLike) -> np.ndarray:
    """The binomial 95% quantile of accuracy, where each guess is right with chance ``guess``."""

    def threshold(count: int, chance: float) -> float:
        return np.argmax(bdtr(np.arange(count + 1), int(count), chance) >= 1 - _ALPHA) / count

    return np.vectorize(threshold, otypes=[float])(trials, guess)


def holm(p_values: ArrayLike) -> np.ndarray:
    """Correct p-values for their number."""
    p = np.asarray(p_values, float)
    order = np.argsort(p)
    corrected = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)).clip(max=1)
    return corrected[order.argsort()]


def mean_interval(values: pd.DataFrame) -> pd.DataFrame:
    """Each column's ``mean``, ``n``, standard ``error`` and 95% t interval ``low`` to ``high``."""
    mean, n, error = values.mean(), values.count(), values.sem()
    half = error * stdtrit(n - 1, 1 - _ALPHA / 2)
    return pd.DataFrame(
        {"mean": mean, "n": n, "error": error, "low": mean - half, "high": mean + half}
    )


def paired_tests(scores: pd.DataFrame) -> pd.DataFrame:
    """Two-sided paired t-tests of all pairs of columns, with Holm's correction."""
    ranked = scores.mean().sort_values(ascending=False, kind="stable").index
    pairs = np.array(list(combinations(range(len(ranked)), 2)), int).reshape(-1, 2).T
    values = scores[ranked].to_numpy()
    tests = mean_interval(pd.DataFrame(values[:, pairs[0]] - values[:, pairs[1]]))
    tests = tests.assign(better=ranked[pairs[0]], worse=ranked[pairs[1]]).query("n > 1")
    # With few trials all subjects can show the same difference by luck. Give that p = 1, not 0.
    t = (tests["mean"] / tests["error"].where(tests["error"] > 1e-12)).abs().fillna(0)
    p = 2 * stdtr(tests["n"] - 1, -t)
    tests = tests.assign(p=p, p_holm=holm(p)).rename(columns={"mean": "difference"})
    return tests[["better", "worse", "n", "difference", "low", "high", "p", "p_holm"]]
