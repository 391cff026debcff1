"""Whether a pipeline's score is above chance, and high enough to use."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.special import bdtrc, chdtrc, stdtrit

from torchbci.results.merged import Results, Run
from torchbci.results.statistics import wilson_interval

Record = Mapping[str, Any]

# Folds train on each other's test trials, so their mean scatters more than a binomial: at the usual
# 5%, one recording of noise in twelve would pass. Both levels let at most one in a hundred pass.
_LEVEL_OF_ONE_SPLIT, _LEVEL_OF_FOLDS = 0.01, 0.001
_PERMUTATION_LEVEL = 0.05
# Kappa of the 70% that two classes are usually said to need for control.
_USABLE_KAPPA = 0.4


class Person(NamedTuple):
    """One subject under one pipeline. Folds, seeds and tasks are averaged.

    Attributes:
        folds: the pipeline's entries in the record
        trials: how many distinct trials were tested
        independent: what those are worth, where they overlap
        guessing: the accuracy of always naming the largest class
        usable: the accuracy that control needs with this number of classes
        permutation_p: None without a permutation test
    """

    run: Run
    record: Record
    folds: list[Record]
    accuracy: float
    trials: int
    independent: int
    guessing: float
    usable: float
    permutation_p: float | None

    @property
    def recorded_name(self) -> str:
        """The pipeline's name in its own run; merging may have changed it."""
        return self.folds[0].get("recorded_as", self.folds[0]["pipeline"])


def _independent(record: Record, trials: list[Record]) -> int:
    """The number of trials without overlap that would hold as much signal as these."""
    if "group" in trials[0]:
        return len({trial["group"] for trial in trials})
    length = record["window"][1] - record["window"][0] - 1.5 / record["sfreq"]
    places = sorted((trial["session"], trial["run"], trial["onset"]) for trial in trials)
    new = (min((b[2] - a[2]) / length, 1) if a[:2] == b[:2] else 1 for a, b in pairwise(places))
    return round(1 + sum(new))


def _person(run: Run, record: Record, folds: list[Record]) -> Person:
    labels = {trial["trial"]: trial["label"] for trial in record["trials"]}
    by_task: dict[str, list[Record]] = {}
    for fold in folds:
        by_task.setdefault(fold["task"], []).append(fold)
    rows = []
    for task, own in by_task.items():
        tested = Counter(labels[trial] for trial in {t for fold in own for t in fold["trials"]})
        even = 1 / len(record["tasks"][task])
        accuracy = np.mean([fold["accuracy"] for fold in own])
        largest = max(tested.values()) / tested.total()
        rows.append((accuracy, largest, even + _USABLE_KAPPA * (1 - even)))
    accuracy, guessing, usable = np.mean(rows, 0).tolist()
    met = {trial for fold in folds for trial in fold["trials"]}
    worth = _independent(record, [trial for trial in record["trials"] if trial["trial"] in met])
    person = Person(run, record, folds, accuracy, len(met), worth, guessing, usable, None)
    tests = [row for rows in record.get("permutations", {}).values() for row in rows]
    p = [row["p_value"] for row in tests if row["pipeline"] == person.recorded_name]
    # With several tasks the best one counts, corrected for their number.
    return person._replace(permutation_p=min(min(p) * len(p), 1)) if p else person


def subjects_by_pipeline(results: Results) -> dict[str, list[Person]]:
    """Each pipeline's subjects. The pipeline with the highest mean accuracy comes first."""
    found: dict[str, list[Person]] = {}
    # A merged record is a shallow copy, so its list of trials tells which run it came from.
    runs = {id(record["trials"]): run for run in results.runs for record in run.records}
    for record in results.records:
        folds: dict[str, list[Record]] = {}
        for fold in record["folds"]:
            folds.setdefault(fold["pipeline"], []).append(fold)
        for name, own in folds.items():
            found.setdefault(name, []).append(_person(runs[id(record["trials"])], record, own))
    return dict(sorted(found.items(), key=lambda item: -np.mean([p.accuracy for p in item[1]])))


@dataclass(frozen=True)
class Score:
    """The mean accuracy of some people, against chance.

    Attributes:
        low: with ``high`` the 95% interval: over subjects, or for one subject over its trials
        needed: the least accuracy that passes the binomial test; None if none would
        test: "binomial" or "permutation"; its ``p`` must be below ``level``
    """

    accuracy: float
    low: float
    high: float
    trials: int
    guessing: float
    needed: float | None
    test: str
    p: float
    level: float
    above_chance: bool


def _interval(people: Sequence[Person]) -> tuple[float, float]:
    scores, trials = np.array([p.accuracy for p in people]), sum(p.independent for p in people)
    low, high = wilson_interval(scores.mean(), trials)
    if len(people) > 1:
        # People who happen to score alike do not make the mean surer than their trials do.
        half = stdtrit(len(scores) - 1, 0.975) * scores.std(ddof=1) / len(scores) ** 0.5
        low, high = np.minimum(low, scores.mean() - half), np.maximum(high, scores.mean() + half)
    return max(float(low), 0.0), min(float(high), 1.0)


def score_of(people: Sequence[Person], tries: int = 1) -> Score:
    """Test the people's mean against chance, by permutations if there are enough to pass.

    Args:
        people: the subjects under one pipeline
        tries: the number of pipelines that this one is the best of
    """
    accuracy = float(np.mean([person.accuracy for person in people]))
    guessing = float(np.mean([person.guessing for person in people]))
    # Each person counts alike in the mean, so it is as sure as the harmonic mean of their trials.
    count = round(len(people) ** 2 / sum(1 / person.independent for person in people))
    at_least = bdtrc(np.arange(count + 1) - 1, count, guessing)
    has_folds = any(len({fold["fold"] for fold in person.folds}) > 1 for person in people)
    level = (_LEVEL_OF_FOLDS if has_folds else _LEVEL_OF_ONE_SPLIT) / tries
    passing = np.flatnonzero(at_least < level)
    needed = float(passing[0] / count) if len(passing) else None
    test, p = "binomial", float(at_least[int(accuracy * count + 1e-6)])

    tested = [person.permutation_p for person in people if person.permutation_p is not None]
    tasks = len(people[0].record["tasks"])
    permutations = min(person.run.config.get("permutations") or 0 for person in people)
    if len(tested) == len(people) and tries * tasks / (permutations + 1) < _PERMUTATION_LEVEL:
        # Fisher's combination; of one p-value it is that p-value.
        p = float(chdtrc(2 * len(tested), -2 * np.log(tested).sum()))
        test, level = "permutation", _PERMUTATION_LEVEL / tries
    trials, is_above = sum(person.trials for person in people), p < level * (1 - 1e-9)
    return Score(accuracy, *_interval(people), trials, guessing, needed, test, p, level, is_above)
