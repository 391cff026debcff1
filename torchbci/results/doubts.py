"""Reasons to doubt a score. Each check reads one subject's record, and gives sentences."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np

from torchbci.results.chance import Person, score_of
from torchbci.results.sources import FAST, SLOW, Sources

ARTIFACTS = {"eyes": "eye movements", "muscles": "muscles"}
# A score above chance shows that the classes differ somewhere, so less evidence of where will do.
_CONTRAST_LEVEL, _CONTRAST_LEVEL_AT_CHANCE = 0.05, 0.002
# An artifact's effect size must be this many times that of the brain's rhythms.
_CONTRAST_MARGIN = 1.25
_DROPPED_SHARE = 0.05
_UNEQUAL_RATIO = 1.5
_FEWEST_IN_A_RUN = 4


class Doubt(NamedTuple):
    """One reason for doubt. ``text`` describes the first of the ``subjects`` that it concerns."""

    kind: str
    subjects: list[str]
    text: str


def _place(contrast: Mapping[str, Any]) -> str:
    low, high = contrast["band"]
    return f"{contrast['channel']} " + (f"({low:g}-{high:g} Hz)" if high else "(mean level)")


def _artifact(person: Person, kind: str) -> Iterator[str]:
    start = f"The score may come from {ARTIFACTS[kind]}"
    is_above = score_of([person]).above_chance
    level = _CONTRAST_LEVEL if is_above else _CONTRAST_LEVEL_AT_CHANCE
    for contrasts in person.record.get("contrasts", {}).values():
        least = _CONTRAST_MARGIN * contrasts.get("brain", {}).get("effect", 0)
        if (own := contrasts.get(kind)) and own["p"] < level and own["effect"] > least:
            yield f"{start}: the classes differ more at {_place(own)} than in the motor rhythms."
    # The weights of a decoder that learned nothing say nothing.
    sources = Sources.of(person.folds)
    if sources and kind in sources.suspects() and is_above:
        where = {
            "eyes": f"on the forehead or below {SLOW} Hz",
            "muscles": f"at the temples and neck or above {FAST} Hz",
        }
        yield f"{start}: {sources.suspects()[kind]:.0%} of the decoder's weight is {where[kind]}."


def _blocks(person: Person) -> Iterator[str]:
    trials, risk = person.record["trials"], "so a slow drift can pass for imagery"
    labels = [trial["label"] for trial in trials]
    changes = sum(first != second for first, second in pairwise(labels))
    # In a random order, the number of changes has this mean, and a variance below half of it.
    expected = len(labels) - sum(n**2 for n in Counter(labels).values()) / len(labels)
    if changes < min(expected / 2, expected - 2.5 * (expected / 2) ** 0.5):
        yield (
            f"The classes come in blocks: the class changes {changes} time(s) in {len(labels)} "
            f"trials, {risk}."
        )
    runs: dict[str, set[tuple[str, str]]] = {}
    for trial in trials:
        runs.setdefault(trial["label"], set()).add((trial["session"], trial["run"]))
    if len(trials) >= _FEWEST_IN_A_RUN * len(set().union(*runs.values())):
        for first, second in combinations(runs, 2):
            if not runs[first] & runs[second]:
                yield f"The classes come in blocks: {first} and {second} share no run, {risk}."


def _stored_overlap(person: Person) -> str:
    """The reader's notice of stored trials that share samples; "" if there is none."""
    return next((text for text in person.record["notices"] if "they share samples" in text), "")


def _leak(person: Person) -> Iterator[str]:
    if "TOO GOOD" in _stored_overlap(person):
        yield "Stored trials overlap, and some trained while others were tested: this score leaks."


def _overlap(person: Person) -> Iterator[str]:
    record = person.record
    if _stored_overlap(person) and not any(_leak(person)):
        yield "Stored trials overlap. They were tested in groups, which count as one trial each."
    start, end = record["window"]
    # Onsets are rounded to samples, so one shared sample is no overlap.
    reach = end - start - 1.5 / record["sfreq"]
    places = sorted((t["session"], t["run"], t["onset"]) for t in record["trials"])
    is_near = [a[:2] == b[:2] and b[2] - a[2] < reach for a, b in pairwise(places)]
    if count := int(np.logical_or([False, *is_near], [*is_near, False]).sum()):
        yield (
            f"{count} of {len(places)} trials overlap another. None trained while its neighbour "
            "was tested, but they are not independent, and count as fewer in the interval."
        )


def _dropped(person: Person) -> Iterator[str]:
    reasons = Counter[str](person.record["dropped"])
    total = len(person.record["trials"]) + reasons.total()
    rejected = {
        (fold["task"], fold["fold"]): fold["params"].get("rejected_and_dropped", 0)
        for fold in person.folds
    }
    reasons["rejected as an artifact"] = min(sum(rejected.values()), len(person.record["trials"]))
    if reasons.total() >= _DROPPED_SHARE * total:
        why = "; ".join(f"{count} x {reason}" for reason, count in reasons.items() if count)
        yield f"{reasons.total()} of {total} trials were dropped ({why}), and are not in the score."


def _unequal(person: Person) -> Iterator[str]:
    counts = Counter(trial["label"] for trial in person.record["trials"])
    if max(counts.values()) >= _UNEQUAL_RATIO * min(counts.values()):
        sizes = ", ".join(f"{count} {name}" for name, count in counts.most_common())
        balanced = [fold.get("balanced_accuracy") for fold in person.folds]
        known = [value for value in balanced if value is not None]
        yield f"The classes are unequal ({sizes}), which flatters accuracy." + (
            f" Balanced accuracy is {np.mean(known):.3f}." if known else ""
        )


_CHECKS: dict[str, Callable[[Person], Iterator[str]]] = {
    "leak": _leak,
    "eyes": lambda person: _artifact(person, "eyes"),
    "muscles": lambda person: _artifact(person, "muscles"),
    "blocks": _blocks,
    "overlap": _overlap,
    "dropped": _dropped,
    "unequal": _unequal,
}


def doubts(people: Sequence[Person]) -> list[Doubt]:
    """Each kind of doubt once, the gravest first."""
    found = []
    for kind, check in _CHECKS.items():
        said = {p.record["subject"]: text for p in people if (text := next(check(p), None))}
        if said:
            found.append(Doubt(kind, list(said), next(iter(said.values()))))
    return found
