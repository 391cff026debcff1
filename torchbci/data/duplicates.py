"""Runs that stand twice in a study, and so could be on both sides of a split."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from torchbci.data.recording import Recording
from torchbci.data.trials import Trials

_FILE_SAMPLES, _TRIAL_SAMPLES = 2000, 128


def _normalised(rows: np.ndarray) -> np.ndarray:
    return rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-300)


def opening(recordings: Sequence[Recording]) -> np.ndarray:
    """The start of a file's EEG, in a form that a change of format or unit leaves alone."""
    first = recordings[0]
    eeg = [kind == "eeg" for kind in first.kinds]
    parts = [r.signal[eeg, :_FILE_SAMPLES] for r in recordings[:20] if r.channels == first.channels]
    steps = np.diff(np.concatenate(parts, -1)[:, :_FILE_SAMPLES].astype(float))
    return _normalised(np.nan_to_num(steps, posinf=0, neginf=0).ravel()).astype(np.float32)


def is_same(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two `opening`s are of one run."""
    return first.shape == second.shape and first @ second > 0.999


def _trial_prints(trials: Trials) -> np.ndarray:
    """How much the EEG moves over each trial's first samples, whatever its unit and order."""
    runs, prints = trials.runs, np.zeros((len(trials), _TRIAL_SAMPLES))
    for own, (segment, start) in zip(prints, runs.starts, strict=True):
        stop = start + min(runs.length, _TRIAL_SAMPLES + 1)
        eeg = runs.segments[segment][0, : len(trials.channels), start:stop].numpy()
        movement = np.abs(np.diff(eeg)).sum(0, dtype=float)
        own[: len(movement)] = movement - movement.mean()
    return _normalised(prints).astype(np.float32)


class SeenRuns:
    """Remembers a little of each subject's trials, to find them again in a later subject."""

    def __init__(self) -> None:
        self._seen: dict[str, tuple[np.ndarray, list[str]]] = {}

    def add(self, subject: str, trials: Trials) -> list[str]:
        """A notice for each run of which most trials are also in another subject's runs."""
        prints, table = _trial_prints(trials), trials.table
        runs = list(table["run"])
        if table["session"].nunique() > 1:
            runs = [
                f"{run} of session {day}" for run, day in zip(runs, table["session"], strict=True)
            ]
        self._seen[subject] = prints, runs
        sizes, notices = Counter(runs), []
        for other, (other_prints, other_runs) in self._seen.items():
            if other == subject:
                continue
            likeness = prints @ other_prints.T
            twins = np.flatnonzero(likeness.max(1) > 0.9999)
            pairs = Counter((runs[k], other_runs[likeness[k].argmax()]) for k in twins)
            notices += [
                f"Run {run} of subject {subject} is the same run as {twin} of subject {other}. "
                "Keep one: with this duplicate, results across subjects are too good."
                for (run, twin), count in pairs.items()
                if 2 * count >= sizes[run]
            ][:5]
        return notices
