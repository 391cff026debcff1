"""Scoring a fold's decoder as it would run live: from the past alone, and without the cues."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from torchbci.core.pipeline import Pipeline
from torchbci.data.trials import Trials
from torchbci.decoding.decoder import Decoder
from torchbci.errors import InputError, check_choice
from torchbci.evaluation.protocols import Split, overlapping
from torchbci.evaluation.sliding_pass import NO_ANSWER, Outcome, decisions_by_segment
from torchbci.evaluation.task import FittedFold, Task
from torchbci.live.commands import check_timing, rest_classes
from torchbci.live.sliding import check_pace
from torchbci.stopping import raise_if_fatal

_USUAL = {"every": 0.25, "smooth": 0.0, "threshold": 0.8, "dwell": 0.0, "pause": 0.0, "rest": None}
_THRESHOLDS = (0.5, 0.6, 0.7, 0.75, 0.8, 0.85, 0.9, 0.95, 0.99)
_SMOOTHINGS = (0.0, 0.5, 1.0)
# Where rest is a class, a shorter pause is no rest of its own, but the end of the trial before it.
_SHORTEST_PAUSE = 1.0
# A setting is chosen on one of this many parts of the training trials.
_PARTS = 3


def online_settings(given: Any, rest: Any = None) -> dict[str, Any] | None:
    """The key ``online`` in full. It may be null, true, ``every``, or a mapping of settings."""
    if given is None or given is False:
        return None
    given = {} if given is True else given if isinstance(given, Mapping) else {"every": given}
    for key in given:
        check_choice("setting of online", key, _USUAL)
    settings: dict[str, Any] = _USUAL | {"rest": rest} | dict(given)
    check_pace(settings["every"], settings["smooth"], settings["threshold"])
    check_timing(settings["dwell"], settings["pause"])
    return settings


def _settings_of(task: Task) -> dict[str, Any] | None:
    config = task.study.config
    settings = online_settings(config.get("online"), config.get("rest"))
    if settings and settings["rest"] is not None and config["tasks"] == "pairs":
        named = settings["rest"] if isinstance(settings["rest"], list) else [settings["rest"]]
        settings["rest"] = [name for name in named if str(name) in task.trials.classes] or None
    return settings


def _as_recorded(task: Task, subject: str) -> tuple[Trials, np.ndarray]:
    """A subject's trials and their positions in the task, before alignment looked ahead."""
    own = np.flatnonzero(task.trials.table["subject"] == subject)
    trials = task.trials.select(own)
    if task.study.protocol.align:
        layout: dict[str, Any] = {
            "channels": trials.channels,
            "eog": trials.eog,
            "sfreq": trials.sfreq,
        }
        read = task.study.dataset.trials(subject, **task.study.config["epoch"], **layout)
        runs = read.select(read.table.index.get_indexer(trials.table.index)).runs
        trials = replace(trials, runs=runs)
    return trials, own


class _Scoring:
    """A model's decisions on some trials of one subject, and their scores under any setting.

    Args:
        tested: the positions in the task of the trials to score
        others: those of the trials that no window may touch
    """

    def __init__(
        self,
        task: Task,
        model: Pipeline,
        tested: np.ndarray,
        others: np.ndarray,
        settings: Mapping[str, Any],
    ) -> None:
        trials, own = _as_recorded(task, task.trials.table["subject"].iloc[tested[0]])
        self._trials, self._tested, self._settings = trials, np.isin(own, tested), settings
        resting = rest_classes(trials.classes, settings["rest"])
        self._is_rest = trials.table["label"].isin(resting).to_numpy()
        decoder = replace(Decoder.of(model, trials), align=task.study.protocol.align)
        every, is_other, end = settings["every"], np.isin(own, others), trials.window[1]
        self._found = decisions_by_segment(decoder, trials, self._tested, is_other, every)

        before_end = every * np.arange(int(max(end, 0) / every), -1, -1)
        self.times = (end - before_end).round(9)
        # For each tested trial: its segment, its class, and the decisions from its cue to its end.
        self._courses, runs = {}, trials.runs
        for trial, label in enumerate(trials.y.tolist()):
            if self._tested[trial]:
                at, start = runs.starts[trial]
                moments = start + runs.length - before_end * trials.sfreq
                self._courses[trial] = at, label, self._found[at].latest(moments)

        self._at_rest = {at: np.zeros(len(given.ends), bool) for at, given in self._found.items()}
        self._mark_pauses(is_other & model.uses_rest, _SHORTEST_PAUSE if resting else 0)
        self._mark_rest_trials(max(task.study.dataset.trial_seconds, end))

    def _mark_pauses(self, has_taught_rest: np.ndarray, shortest: float) -> None:
        for at, start, stop, owners in self._trials.runs.rests:
            is_held_out = self._tested[[*owners]].any() and not has_taught_rest[[*owners]].any()
            if is_held_out and stop - start >= shortest * self._trials.sfreq:
                given = self._found[at]
                self._at_rest[at] |= given.follows & (start < given.ends) & (given.ends <= stop)

    def _mark_rest_trials(self, seconds: float) -> None:
        runs, sfreq = self._trials.runs, self._trials.sfreq
        segments, starts = np.array(runs.starts).T
        cues = starts - round(self._trials.window[0] * sfreq)
        for trial in np.flatnonzero(self._tested & self._is_rest):
            at, cue, ends = segments[trial], cues[trial], self._found[segments[trial]].ends
            later = cues[(segments == at) & (cues > cue)].min(initial=runs.segments[at].shape[-1])
            is_near = later - cue < (seconds + _SHORTEST_PAUSE) * sfreq
            stop = later if is_near else cue + seconds * sfreq
            # The one decision on a trial that was stored already cut gives no rate.
            self._at_rest[at] |= (cue < ends) & (ends <= stop) & (len(ends) > 1)

    def _outcomes(self, smooth: float, threshold: float) -> dict[int, Outcome]:
        timing = {key: self._settings[key] for key in ("dwell", "pause", "rest")}
        return {at: given.under(smooth, threshold, timing) for at, given in self._found.items()}

    def curve(self) -> dict[str, Any]:
        """How many decisions stood at each time since the cue, and how many of them were right."""
        outcomes = self._outcomes(self._settings["smooth"], 0)
        hits, counts = np.zeros((2, len(self.times)), int)
        for at, label, decisions in self._courses.values():
            counts += decisions >= 0
            hits += np.r_[outcomes[at].likeliest, NO_ANSWER][decisions] == label
        return {"times": self.times.tolist(), "hits": hits.tolist(), "counts": counts.tolist()}

    def counts(self, smooth: float, threshold: float) -> dict[str, Any]:
        """The commands during rest, and the delay of each other trial; None for one missed."""
        outcomes, delays = self._outcomes(smooth, threshold), []
        for trial, (at, label, decisions) in self._courses.items():
            if not self._is_rest[trial]:
                is_right = np.r_[outcomes[at].standing, NO_ANSWER][decisions] == label
                held = np.logical_and.accumulate(is_right[::-1]).sum()
                delays.append(float(self.times[-held]) if held else None)
        false = sum(int(outcomes[at].is_issued[mask].sum()) for at, mask in self._at_rest.items())
        return {"smooth": smooth, "threshold": threshold, "delays": delays, "activations": false}

    def trade(self) -> dict[str, Any]:
        """The time at rest, and the counts for the user's setting and for a range of others."""
        thresholds = sorted({*_THRESHOLDS, float(self._settings["threshold"])})
        smoothings = sorted({*_SMOOTHINGS, float(self._settings["smooth"])})
        decisions = sum(int(mask.sum()) for mask in self._at_rest.values())
        return {
            "rest_seconds": decisions * self._settings["every"],
            "trade": [self.counts(*setting) for setting in product(smoothings, thresholds)],
        }


def online_scores(fold: FittedFold) -> dict[str, Any] | None:
    """The counts behind online.csv and online_trade.csv."""
    if (settings := _settings_of(fold.task)) is None:
        return None
    split = fold.task.splits[fold.fold]
    scoring = _Scoring(fold.task, fold.model, split.test, split.train, settings)
    own = scoring.counts(settings["smooth"], settings["threshold"])
    return {**settings, **scoring.curve(), **own, **scoring.trade()}


def _inner_split(task: Task, fold: int) -> Split | None:
    """Set aside a third of a fold's training trials, or one of the other subjects among them."""
    outer, table = task.splits[fold], task.trials.table
    subjects, y = table["subject"].to_numpy()[outer.train], task.trials.y.numpy()[outer.train]
    others = [name for name in dict.fromkeys(subjects) if name != task.subject]
    if len(others) > 1:
        is_aside = subjects == others[-1]
    else:
        # Consecutive trials, since a window must not touch one that was learned from.
        owns = np.flatnonzero(subjects == subjects[-1])
        is_aside = np.zeros(len(y), bool)
        is_aside[np.array_split(owns, _PARTS)[-1 - fold % _PARTS]] = True
        if set(y[is_aside]) != set(y) or set(y[~is_aside]) != set(y):
            is_aside[:] = False
            for label in set(y):
                is_aside[np.array_split(owns[y[owns] == label], _PARTS)[-1 - fold % _PARTS]] = True
    is_tested = np.isin(np.arange(len(table)), outer.train[is_aside])
    if not is_aside.any() or set(
        y[kept := ~overlapping(task.trials, is_tested)[outer.train]]
    ) != set(y):
        return None
    weight, calibration = (None if own is None else own[kept] for own in outer[2:4])
    return Split(outer.train[kept], outer.train[is_aside], weight, calibration)


def training_trades(task: Task) -> dict[str, dict[str, Any]]:
    """For each pipeline and fold, the trade within its training trials, to choose a setting by."""
    settings, found = _settings_of(task), {name: dict[str, Any]() for name in task.study.pipelines}
    assert settings is not None
    for fold in range(len(task.splits)):
        if (split := _inner_split(task, fold)) is None:
            continue
        try:
            models = task.fit(split, len(task.splits) + fold)
        except InputError as error:
            # Too few trials for one more split cost the recommendation, and not the scores.
            raise_if_fatal(error)
            continue
        others = np.setdiff1d(np.arange(len(task.trials)), split.test)
        for name, model in models.items():
            found[name][str(fold)] = _Scoring(task, model, split.test, others, settings).trade()
    return found
