"""Scoring a fold's decoder as it would run live: from the past alone, and without the cues."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from torchbci.core.pipeline import Pipeline
from torchbci.data.trials import Trials
from torchbci.decoding.decoder import Decoder
from torchbci.engine.memory import Block
from torchbci.engine.problems import Receiver, Solved
from torchbci.engine.solving import solve
from torchbci.errors import InputError, check_choice
from torchbci.evaluation.inner import INNER_FOLDS, inner_splits
from torchbci.evaluation.protocols import Split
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


def online_settings(given: Any) -> dict[str, Any] | None:
    """The key ``online`` in full. It may be null, true, ``every``, or a mapping of settings."""
    if given is None or given is False:
        return None
    given = {} if given is True else given if isinstance(given, Mapping) else {"every": given}
    for key in given:
        check_choice("setting of online", key, _USUAL)
    settings: dict[str, Any] = _USUAL | dict(given)
    check_pace(settings["every"], settings["smooth"], settings["threshold"])
    check_timing(settings["dwell"], settings["pause"])
    return settings


def with_rest(online: Any, rest: Any) -> Any:
    """The key ``online``, with the class that the key ``rest`` names."""
    if rest is None:
        return online
    if (settings := online_settings(online)) is None:
        raise InputError("rest names a class that is no command when sliding. Add online=0.25.")
    return settings | {"rest": rest}


def _settings_of(task: Task) -> dict[str, Any] | None:
    config = task.study.config
    settings = online_settings(config.get("online"))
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


class _InnerPasses(Receiver):
    """Slides each model that was fitted within a fold over the trials that were set aside."""

    # Too few trials for one more fit cost the recommendation, and not the scores.
    tolerated = InputError

    def __init__(self, task: Task, pipeline: str, splits: Mapping[int, Split]) -> None:
        self._task, self._splits, self.found = task, [*splits.items()], dict[str, Any]()
        self.done = {pipeline: np.zeros(len(splits), bool)}

    def receive(self, solved: Solved) -> None:
        task, settings = self._task, _settings_of(self._task) or {}
        subjects = task.trials.table["subject"].to_numpy()
        for at in solved.block[0]:
            fold, split = self._splits[at]
            model = task.route(solved.name).whole([step.of((at,)) for step in solved.steps])
            tested = split.test[subjects[split.test] == subjects[split.test[-1]]]
            others = np.setdiff1d(np.arange(len(subjects)), tested)
            self.found[str(fold)] = _Scoring(task, model, tested, others, settings).trade()

    def fail(self, name: Any, block: Block, error: Exception) -> None:
        raise_if_fatal(error)
        warnings.warn(f"A fold of {name} has no live setting to recommend: {error}", stacklevel=2)


def training_trades(task: Task) -> dict[str, dict[str, Any]]:
    """For each pipeline and fold, the trade within its training trials, to choose a setting by."""
    splits, found = {}, {}
    for fold, split in enumerate(task.splits):
        with suppress(InputError):
            # One inner fold each, in turns: sliding takes far longer than fitting.
            splits[fold] = inner_splits(task, split)[-1 - fold % INNER_FOLDS]
    for name in task.study.pipelines if splits else ():
        # A sweep's decoder has other settings than these fits would.
        if not task.route(name).varied:
            passes, (rest, x) = _InnerPasses(task, name, splits), task.remainder(name)
            solve({name: rest}, x, task.problems([*splits.values()]), passes)
            found[name] = passes.found
    return found
