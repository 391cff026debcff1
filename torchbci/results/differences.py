"""Which differences between pipelines the data support."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr

from torchbci.results.chance import Person
from torchbci.results.merged import Results
from torchbci.results.statistics import holm

_LEVEL = 0.05


class Difference(NamedTuple):
    """Two pipelines' difference in accuracy. ``p`` is corrected for all pairs by Holm's method."""

    better: str
    worse: str
    difference: float
    p: float
    supported: bool


def _hits(person: Person) -> dict[int, float]:
    """The share of each tested trial's answers that were right."""
    labels = {trial["trial"]: trial["label"] for trial in person.record["trials"]}
    answers: dict[int, list[bool]] = {}
    for fold in person.folds:
        classes = person.record["tasks"][fold["task"]]
        for trial, answer in zip(fold["trials"], np.argmax(fold["scores"], -1), strict=True):
            answers.setdefault(trial, []).append(classes[answer] == labels[trial])
    return {trial: sum(own) / len(own) for trial, own in answers.items()}


def _over_trials(people: Mapping[str, Person]) -> list[tuple[str, str, float, float]]:
    """A sign test on the trials that two pipelines answer differently: McNemar's exact test."""
    hits = {name: _hits(person) for name, person in people.items()}
    pairs, p = [], []
    for better, worse in combinations(people, 2):
        gains = [hit - hits[worse][t] for t, hit in hits[better].items() if t in hits[worse]]
        wins, losses = sum(gain > 0 for gain in gains), sum(gain < 0 for gain in gains)
        pairs.append((better, worse, people[better].accuracy - people[worse].accuracy))
        p.append(min(2 * bdtr(losses, wins + losses, 0.5), 1) if wins else 1)
    return [(*pair, corrected) for pair, corrected in zip(pairs, holm(p), strict=True)]


def is_one_person(people: Mapping[str, Sequence[Person]]) -> bool:
    """Whether all pipelines ran on one and the same subject."""
    records = [person.record for own in people.values() for person in own]
    return len({(record["dataset"], record["subject"]) for record in records}) == 1


def differences(results: Results, people: Mapping[str, Sequence[Person]]) -> list[Difference]:
    """All pairs that can be tested: over subjects, or over the trials of a single subject."""
    if len(people) < 2:
        return []
    if is_one_person(people):
        rows = _over_trials({name: own[0] for name, own in people.items()})
    else:
        rows = results.paired_tests()[["better", "worse", "difference", "p_holm"]].values.tolist()
    return [Difference(a, b, float(gap), float(p), bool(p < _LEVEL)) for a, b, gap, p in rows]
