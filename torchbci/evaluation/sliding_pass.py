"""One pass of a decoder over held-out signals, and what any threshold and smoothing make of it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from torchbci.data.trials import Trials
from torchbci.decoding.decoder import Decoder
from torchbci.live.commands import Commands
from torchbci.live.sliding import Decision, Sliding, answer, smoothed

NO_ANSWER = -1


class Outcome(NamedTuple):
    """What a setting makes of each decision.

    Attributes:
        likeliest: the class index
        standing: that of the command that stands, or -1
        is_issued: whether a command is issued
    """

    likeliest: np.ndarray
    standing: np.ndarray
    is_issued: np.ndarray


@dataclass
class Decisions:
    """A segment's decisions, ``every`` seconds apart except where some were left out.

    Attributes:
        ends: the sample before which each window ends
        times: the same in seconds
        probabilities: (decisions, classes), not smoothed
    """

    sliding: Sliding
    ends: np.ndarray
    times: np.ndarray
    probabilities: np.ndarray

    @property
    def _step(self) -> float:
        return self.sliding.every * self.sliding.sfreq

    @property
    def follows(self) -> np.ndarray:
        """Whether each decision comes right after another."""
        return np.diff(self.ends, prepend=-np.inf) < self._step + 1

    def latest(self, samples: np.ndarray) -> np.ndarray:
        """Which decision stands at each of these moments; -1 where none does."""
        latest = np.searchsorted(self.ends, samples, "right") - 1
        return np.where(samples - np.r_[self.ends, -np.inf][latest] < self._step, latest, -1)

    def under(self, smooth: float, threshold: float, timing: Mapping[str, Any]) -> Outcome:
        """What a live session with these settings would have done."""
        classes, commands = self.sliding.decoder.classes, Commands(self.sliding, **timing)
        rows, mean = [], None
        elapsed = np.diff(self.times, prepend=0).tolist()
        for time, since, own in zip(self.times.tolist(), elapsed, self.probabilities, strict=True):
            mean = own if mean is None else smoothed(own, mean, since, smooth)
            issued = commands(Decision(time, answer(classes, mean, threshold), {}))
            best = int(mean.argmax())
            rows.append((best, best if commands.standing else NO_ANSWER, issued is not None))
        return Outcome(*np.array(rows, int).reshape(-1, 3).T)


def _slide(
    sliding: Sliding, signal: np.ndarray, tested: np.ndarray, others: np.ndarray, length: int
) -> Decisions:
    """Decide wherever a tested trial is next, and the window holds nothing of another trial.

    ``tested`` and ``others`` are the ends of those trials, which are ``length`` samples long.
    """
    step = sliding.every * sliding.sfreq
    # A trial that was stored already cut may end with its segment: a decision must fall on it.
    first = int(tested[0]) if len(tested) else 0
    lead = math.floor(math.ceil(first / step) * step + 1e-6) - first
    sliding.start()
    sliding.skip(np.full((len(signal), lead), np.nan))
    found, at = [], 0
    while (end := at + sliding.due) <= signal.shape[1]:
        next_test, next_other = (e[e >= end].min(initial=2**62) for e in (tested, others))
        if next_other < next_test or (abs(others - end) < length).any():
            sliding.skip(signal[:, at:end])
        else:
            found += [(end, d.time, *d.probabilities.values()) for d in sliding(signal[:, at:end])]
        at = end
    table = np.array(found).reshape(-1, 2 + len(sliding.decoder.classes))
    return Decisions(sliding, table[:, 0].astype(int), table[:, 1], table[:, 2:])


def decisions_by_segment(
    decoder: Decoder, trials: Trials, tested: np.ndarray, others: np.ndarray, every: float
) -> dict[int, Decisions]:
    """Slide over the trials of the mask ``tested`` and their rest, and keep clear of ``others``."""
    runs, names = trials.signals(with_eog=bool(decoder.eog)), trials.table["session"].tolist()
    segments, starts = np.array(runs.starts).T
    sessions = {runs.starts[trial][0]: names[trial] for trial in np.flatnonzero(tested)}
    sessions |= {r.segment: names[r.owners[0]] for r in runs.rests if tested[[*r.owners]].any()}
    slidings = {name: Sliding(decoder, every) for name in set(sessions.values())}
    return {
        at: _slide(
            slidings[sessions[at]],
            runs.segments[at][0].numpy(),
            starts[tested & (segments == at)] + runs.length,
            starts[others & (segments == at)] + runs.length,
            runs.length,
        )
        for at in sorted(sessions)
    }
