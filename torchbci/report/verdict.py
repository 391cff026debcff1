"""A study's verdict: a few lines that say whether the decoder works."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchbci.report.next_step import next_step
from torchbci.results.chance import Person, Score, score_of, subjects_by_pipeline
from torchbci.results.conditions import conditions
from torchbci.results.differences import Difference, differences, is_one_person
from torchbci.results.doubts import ARTIFACTS, Doubt, doubts
from torchbci.results.merged import Results

_MOST_NAMED = 4


@dataclass(frozen=True)
class Verdict:
    """Whether a study's most accurate pipeline works. Printing it gives its lines.

    Args:
        outcome: "works"; "weak", for above chance but too low for control; "suspect", where the
            score may come from eyes or muscles; "chance"; or "leak", for above chance with
            shuffled labels or with test samples among the training trials
        pipeline: the name of the pipeline with the highest mean accuracy
        score: its ``accuracy`` with the 95% interval ``low`` to ``high``, its number of
            ``trials``, the accuracy of ``guessing``, the accuracy ``needed`` to pass the binomial
            test, the ``test`` that decided with its ``p`` and ``level``, and ``above_chance``
        subjects: the same for each subject, with its name and whether it is ``usable``
        doubts: each with its ``kind``, ``subjects`` and ``text``. The kinds are "leak", "eyes",
            "muscles", "blocks", "overlap", "dropped" and "unequal".
        differences: between pipelines, each with ``better``, ``worse``, ``difference``, ``p`` and
            ``supported``: all that the data support, and all of the best pipeline
        decoders: the paths of that pipeline's saved decoders
        next_command: the command that is suggested; empty if there is none
        lines: the verdict in words
    """

    outcome: str
    pipeline: str
    score: dict[str, Any]
    subjects: list[dict[str, Any]]
    doubts: list[dict[str, Any]]
    differences: list[dict[str, Any]]
    decoders: list[str]
    next_command: str
    lines: list[str]

    def __str__(self) -> str:
        return "\n".join(self.lines)


def _some(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def _p_text(p: float) -> str:
    return f"p = {p:.3f}" if p >= 0.001 else "p < 0.001"


def _outcome(
    score: Score, subjects: list[dict[str, Any]], found: list[Doubt], shuffled: bool
) -> tuple[str, str]:
    """The outcome, and the headline that says it."""
    if not score.above_chance:
        return "chance", "not above chance" + ", as it should be with shuffled labels" * shuffled
    if shuffled:
        return "leak", "above chance with shuffled labels, which points to a leak"
    if any(doubt.kind == "leak" for doubt in found):
        return "leak", "not to be trusted, since training and test trials share samples"
    suspect = {name for doubt in found if doubt.kind in ARTIFACTS for name in doubt.subjects}
    usable = [own["subject"] for own in subjects if own["usable"]]
    if 2 * len(suspect) > len(subjects) or (usable and suspect >= {*usable}):
        causes = " and ".join(ARTIFACTS[doubt.kind] for doubt in found if doubt.kind in ARTIFACTS)
        return "suspect", f"above chance, but the score may come from {causes}"
    if not usable:
        return "weak", "above chance, but too weak for control"
    whom = f" for {len(usable)} of {len(subjects)} people" * (len(subjects) > 1)
    return "works", f"the decoder works{whom}" + ", but there is reason for doubt" * bool(found)


def _score_lines(
    name: str, score: Score, people: list[Person], subjects: list[dict[str, Any]]
) -> Iterator[str]:
    over = f" of {len(people)} people" * (len(people) > 1)
    yield (
        f"Score: {name} has an accuracy of {score.accuracy:.3f} (95% interval {score.low:.2f} to "
        f"{score.high:.2f}) on {score.trials} held-out trials{over}."
    )
    if score.test == "permutation":
        bar = f"the permutation test gives {_p_text(score.p)}"
    elif score.needed is None:
        bar = f"{score.trials} trials are too few for any score to pass"
    else:
        bar = f"with {score.trials} trials a score must reach {score.needed:.3f}"
    yield f"Chance: guessing gives {score.guessing:.2f}, and {bar}."
    usable, level = sum(own["usable"] for own in subjects), f"{people[0].usable:.2f}"
    if len(people) > 1:
        above = sum(own["above_chance"] for own in subjects)
        yield (
            f"People: {above} of {len(people)} beat guessing on their own trials, and {usable} "
            f"also reach {level}, a usable level for control."
        )
    elif score.above_chance:
        yield f"Control: a usable level is {level}, which this {'reaches' if usable else 'misses'}."


def _difference_lines(found: list[Difference], names: list[str], over: str) -> Iterator[str]:
    if not found:
        yield "Pipelines: they share too few subjects to be compared."
        return
    beaten: dict[str, list[str]] = {}
    for pair in found:
        if pair.supported:
            gap = f"{pair.worse} (by {pair.difference:.3f}, {_p_text(pair.p)})"
            beaten.setdefault(pair.better, []).append(gap)
    claims = [f"{name} beats {_some(worse)}" for name, worse in list(beaten.items())[:2]]
    claims += [f"{len(beaten) - 2} more beat another"] * (len(beaten) > 2)
    tied = [pair.worse for pair in found if pair.better == names[0] and not pair.supported]
    if len(tied) > _MOST_NAMED:
        claims.append(f"the data support no difference between the best and {len(tied)} others")
    elif tied:
        claims.append(f"the data support no difference between {names[0]} and {_some(tied)}")
    yield f"Pipelines, compared over {over}: {'; '.join(claims)}."
    if tied:
        yield f"Note: the best of {len(names)} pipelines is partly lucky; expect less next time."


def _doubt_line(doubt: Doubt, count: int) -> str:
    if count == 1:
        return f"Doubt: {doubt.text}"
    first, *others = doubt.subjects
    return f"Doubt, subject {first}: {doubt.text}" + f" Also {_some(others)}." * bool(others)


def _decoders(people: list[Person]) -> list[Path]:
    paths = [
        person.run.path / "models" / entry["model"]
        for person in people
        for entry in person.record["models"]
        if entry["pipeline"] == person.recorded_name
    ]
    return [path for path in dict.fromkeys(paths) if path.exists()]


def _decoder_line(of_the_best: list[Path], count: int) -> str:
    if not of_the_best:
        return "Decoder: none was saved."
    return f"Decoder: {of_the_best[0]}" + f", and {count - 1} more beside it" * (count > 1)


def subject_verdicts(people: list[Person], tries: int = 1) -> list[dict[str, Any]]:
    """Each subject's score, and whether it is usable: above chance and high enough."""
    scores = (score_of([person], tries) for person in people)
    return [
        {"subject": person.record["subject"], **vars(score)}
        | {"usable": score.above_chance and score.accuracy >= person.usable - 1e-9}
        for person, score in zip(people, scores, strict=True)
    ]


def verdict(results: Results) -> Verdict:
    """Say whether the most accurate pipeline of some results works, and what to do next.

    Args:
        results: one study, or several merged

    Example:
        >>> results = tb.evaluate("csp_lda", tb.data.Simulated(n_subjects=1, sessions=1))
        >>> tb.verdict(results).outcome
        'works'
    """
    pipelines = subjects_by_pipeline(results)
    name, people = next(iter(pipelines.items()))
    run, score = people[0].run, score_of(people, len(pipelines))
    subjects = subject_verdicts(people, len(pipelines) if len(people) == 1 else 1)
    found, pairs, decoders = doubts(people), differences(results, pipelines), _decoders(people)
    outcome, headline = _outcome(score, subjects, found, run.config["shuffle_labels"])
    best = max(people, key=lambda person: person.accuracy)
    own = _decoders([best])
    step = next_step(best, outcome, own[0] if own else None)

    lines = [f"Verdict: {headline}.", *_score_lines(name, score, people, subjects)]
    lines += [_doubt_line(doubt, len(people)) for doubt in found]
    if len(pipelines) > 1:
        over = "this person's trials" if is_one_person(pipelines) else "people"
        lines += _difference_lines(pairs, list(pipelines), over)
    lines += [f"Note: {sentence}" for sentence in conditions(results)]
    if any("contrasts" not in person.record for person in people):
        lines.append("Note: an earlier release made these results, so artifacts were not checked.")
    lines += [_decoder_line(own, len(decoders)), f"Next, {step.purpose}"]
    lines[-1] += f": {step.command}" if step.command else "."
    return Verdict(
        outcome=outcome,
        pipeline=name,
        score=vars(score),
        subjects=subjects,
        doubts=[doubt._asdict() for doubt in found],
        differences=[pair._asdict() for pair in pairs if pair.supported or pair.better == name],
        decoders=list(map(str, decoders)),
        next_command=step.command,
        lines=lines,
    )
