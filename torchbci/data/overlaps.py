"""Stored trials that share samples, as windows that were cut from one trial do.

The search is by landmarks, so its time grows about as the number of samples: each local peak of the
signal's slope gets a key from its surroundings, and trials with equal keys are then compared. A
trial's own offset and scale, as from a baseline correction, change neither.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from torchbci.data.trials import GROUP, Trials

_RADIUS = 8
_AROUND = np.array([0, -6, 4, -1, 7, -3, 2, -8, 5, -4])
_LEVELS = 23.7
_LEAST_SHARE = 0.1
# The correlation of two stretches that are one, with several landmarks in common and with one.
_ALIKE, _IDENTICAL = 0.99, 0.99999
_CANDIDATES_A_TRIAL = 8
_FEWEST_GROUPS = 5


def _slopes(trials: Trials) -> np.ndarray:
    """The differences of up to three channels, (trials, channels, times)."""
    runs, count = trials.runs, len(trials.channels)
    rows = sorted({0, count // 2, count - 1})
    return np.diff(
        [runs.segments[s].numpy()[0, rows, at : at + runs.length] for s, at in runs.starts]
    )


def _landmarks(slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each landmark's trial, time and key."""
    size = np.abs(slopes[:, 0])
    is_peak = (size == maximum_filter1d(size, 2 * _RADIUS + 1)) & (size > 0)
    trial, time = np.nonzero(is_peak[:, _RADIUS:-_RADIUS])
    around = _AROUND[: 1 + 9 // slopes.shape[1]] + _RADIUS
    patches = slopes[trial[:, None], :, time[:, None] + around]
    patches *= _LEVELS / np.maximum(np.abs(patches).max(1, keepdims=True), 1e-30)
    digits = patches.round().astype(np.int64).reshape(len(trial), len(around) * slopes.shape[1])
    return trial, time, digits @ 53 ** np.arange(digits.shape[1])


def _coincide(first: np.ndarray, second: np.ndarray, shift: int, votes: int) -> bool:
    """Whether ``second`` repeats ``first`` from ``shift`` samples into it."""
    if shift < 0:
        first, second, shift = second, first, -shift
    a, b = first[:, shift:].astype(float), second[:, : second.shape[1] - shift].astype(float)
    least = _ALIKE if votes > 2 else _IDENTICAL
    is_alike = (a * b).sum(1) >= least * np.sqrt((a * a).sum(1) * (b * b).sum(1))
    return a.shape[1] >= _LEAST_SHARE * first.shape[1] and bool(is_alike.all())


def shared_samples(trials: Trials) -> np.ndarray:
    """Rows of two trials that share samples, and by how many samples the second starts later."""
    if len(trials) < 2 or (length := trials.runs.length) <= 4 * _RADIUS:
        return np.zeros((0, 3), int)
    trial, time, key = _landmarks(slopes := _slopes(trials))
    order = np.argsort(key, kind="stable")
    same = (np.diff(key[order]) == 0) & (np.diff(trial[order]) != 0)
    a, b = order[:-1][same], order[1:][same]
    shape = len(trials), len(trials), 2 * length
    pairs = np.ravel_multi_index((trial[a], trial[b], time[a] - time[b] + length), shape)
    pairs, votes = np.unique(pairs, return_counts=True)
    best = np.argsort(-votes, kind="stable")[: _CANDIDATES_A_TRIAL * len(trials)]
    links = np.column_stack(np.unravel_index(pairs[best], shape)) - [0, 0, length]
    candidates = zip(links.tolist(), votes[best].tolist(), strict=True)
    return links[[_coincide(slopes[i], slopes[j], shift, n) for (i, j, shift), n in candidates]]


def _groups(trials: Trials, links: np.ndarray) -> np.ndarray | None:
    """The sets of linked trials, if each class has enough of them for folds."""
    graph = coo_array((np.ones(len(links)), links[:, :2].T), shape=(len(trials), len(trials)))
    group = connected_components(graph, directed=False)[1]
    firsts = np.unique(group, return_index=True)[1]
    counts = trials.table["label"].iloc[firsts].value_counts()
    is_enough = len(counts) == trials.table["label"].nunique() and (counts >= _FEWEST_GROUPS).all()
    return group if is_enough and len(links) else None


def with_overlaps(trials: Trials, across_runs: bool) -> Trials:
    """Give trials that share samples a common `GROUP`, which protocols keep on one side.

    Args:
        across_runs: whether a group may span the runs of a session, as each file may be one window
    """
    if not len(links := shared_samples(trials)):
        return trials
    first, second, shift = links.T
    run, onset = trials.groups("session", "run"), trials.table["onset"].to_numpy() * trials.sfreq
    # Protocols already keep apart the trials whose onsets show their overlap.
    links = links[(run[first] != run[second]) | (abs(onset[second] - onset[first] - shift) > 1.5)]
    if not len(links):
        return trials
    place, label = (
        (trials.groups("session") if across_runs else run)[links[:, :2]],
        trials.y.numpy()[links[:, :2]],
    )
    found = (
        f"Found {len(np.unique(links[:, :2]))} stored trial(s) that overlap: they share samples."
    )
    fate = (
        "They cannot all be kept on one side of a split, so SCORES MAY BE FAR TOO GOOD. Store each "
        "trial once, or give the continuous recording."
    )
    is_local = place[:, 0] == place[:, 1]
    # Windows that slide over a whole run are one chain, which parts only where the class changes.
    for kept in (is_local, is_local & (label[:, 0] == label[:, 1])):
        if (group := _groups(trials, links[kept])) is not None:
            trials = replace(trials, table=trials.table.assign(**{GROUP: group}))
            if kept.all():
                fate = (
                    f"The trials form {group.max() + 1} groups, and each stays on one side of "
                    "every outer split. A search's inner folds may part them, which can mislead "
                    "its choice of settings."
                )
            break
    return replace(trials, notices=(f"{found} {fate}", *trials.notices))
