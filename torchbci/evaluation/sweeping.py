"""A pipeline at every point of a grid, and each fold's choice among them."""

import json
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from torchbci.engine.axes import Axis
from torchbci.engine.memory import slices
from torchbci.engine.scores import Merits
from torchbci.engine.solving import solve
from torchbci.engine.waiting import Waiting
from torchbci.errors import InputError
from torchbci.evaluation.arguments import plain
from torchbci.evaluation.inner import INNER_FOLDS, inner_splits
from torchbci.evaluation.journal import Journal
from torchbci.evaluation.task import Task
from torchbci.results.sweeps import best
from torchbci.search.scoring import accuracy

_SECONDS_BETWEEN_SAVES = 1


class _Tolerant(Merits):
    """One bad point does not stop the others."""

    tolerated = Exception


@dataclass
class Sweep:
    """Each point's accuracy in the outer folds, and within each fold's training trials.

    Attributes:
        axes: by the key that the user gave
    """

    task: Task
    pipeline: str
    axes: Mapping[str, Axis]

    def __post_init__(self) -> None:
        self._shape = tuple(len(axis.values) for axis in self.axes.values())
        self._grid = [plain(axis.values) for axis in self.axes.values()]
        # By the text of a point's values. It may hold points of an earlier, other grid.
        self._points: dict[str, dict[str, Any]] = {}

    def _text(self, index: Sequence[int]) -> str:
        return json.dumps([values[at] for values, at in zip(self._grid, index, strict=True)])

    def complete(
        self, stored: Sequence[Mapping[str, Any]], journal: Journal, tell: Callable[[str], None]
    ) -> None:
        """Score the points that the journal and a record's ``stored`` entries lack."""
        for entry in stored:
            self._points |= entry["points"] if entry["pipeline"] == self.pipeline else {}
        keys = ((self.task.name, self.pipeline, "sweep", number) for number in count())
        while (key := next(keys)) in journal:
            self._points |= journal[key]
        known = np.array([self._text(at) in self._points for at in np.ndindex(self._shape)])

        def keep(points: dict[str, Any], left: int) -> None:
            nonlocal key
            journal[key] = points
            self._points |= journal[key]
            key = next(keys)
            tell(f"{self.task.name}, {known.size - left:,} of {known.size:,} points")

        if not known.all():
            self._score(known.reshape(self._shape), keep)
        self._outer, self._inner = map(self._table, ("accuracy", "inner"))
        self._tell_of_failures()

    def _score(self, known: np.ndarray, keep: Callable[[dict[str, Any], int], None]) -> None:
        task, axes, waiting = self.task, list(self.axes.values()), Waiting()
        inner = [own for split in task.splits for own in inner_splits(task, split)]
        problems, saved = task.problems([*task.splits, *inner]), time.monotonic()
        receivers: list[Merits] = []

        def save() -> None:
            nonlocal saved
            done = np.all([receiver.done[None].all(-1) for receiver in receivers], 0) & ~known
            if done.any():
                known[done] = True
                keep(self._entries(receivers, done), int((~known).sum()))
            saved = time.monotonic()

        def now_and_then(count: int) -> None:
            if time.monotonic() > saved + _SECONDS_BETWEEN_SAVES:
                save()

        seeds = task.seeds(self.pipeline)
        receivers += [_Tolerant(problems, axes, accuracy, now_and_then) for _ in seeds]
        try:
            for seed, receiver in zip(seeds, receivers, strict=True):
                receiver.done[None][known] = True
                route = task.route(self.pipeline, seed)
                x = task.prepared.input_of(route, task.rows)
                own = replace(problems, seed=seed)
                solve({None: route.rest}, x, own, receiver, axes, waiting=waiting)
            waiting.finish()
        finally:
            save()

    def _entries(self, receivers: Sequence[Merits], done: np.ndarray) -> dict[str, Any]:
        merit = np.mean([receiver.merit.cpu().double().numpy() for receiver in receivers], 0)
        causes = np.full(self._shape, "A step diverged.", object)
        for block, error in (entry for receiver in receivers for entry in receiver.errors):
            causes[slices(block[:-1])] = str(error) or type(error).__name__
        folds, entries = len(self.task.splits), {}
        for at in map(tuple, np.argwhere(done)):
            outer, inner = merit[at][:folds], merit[at][folds:].reshape(folds, INNER_FOLDS).mean(-1)
            entries[self._text(at)] = (
                {"error": causes[at]}
                if np.isnan(merit[at]).any()
                else {"accuracy": outer.tolist(), "inner": inner.round(9).tolist()}
            )
        return entries

    def _table(self, key: str) -> np.ndarray:
        """(points, folds), in the grid's order; NaN for a point that failed."""
        failed = [np.nan] * len(self.task.splits)
        points = (self._points[self._text(at)] for at in np.ndindex(self._shape))
        return np.array([point.get(key, failed) for point in points])

    def _tell_of_failures(self) -> None:
        if (failed := np.isnan(self._outer[:, 0])).any():
            at = np.unravel_index(failed.argmax(), self._shape)
            setting = dict(zip(self.axes, json.loads(self._text(at)), strict=True))
            text = (
                f"{failed.sum()} of {failed.size} points of the sweep of {self.pipeline} failed. "
                f"The first is {setting}: {self._points[self._text(at)]['error']}"
            )
            if failed.all():
                raise InputError(text)
            warnings.warn(text, stacklevel=2)

    def _choice(self, fold: int | None) -> int:
        return best(self._outer.mean(-1) if fold is None else self._inner[:, fold])

    def chosen(self, fold: int | None) -> dict[str, Any]:
        """The settings, by path, that a fold's training trials pick; with None, all the trials."""
        index = np.unravel_index(self._choice(fold), self._shape)
        return {a.path: a.values[at] for a, at in zip(self.axes.values(), index, strict=True)}

    def marked(self, record: dict[str, Any]) -> dict[str, Any]:
        """A fold's record with the choice that was made for it."""
        fold = record["fold"]
        setting = dict(zip(self.axes, plain([*self.chosen(fold).values()]), strict=True))
        inner = float(self._inner[self._choice(fold), fold])
        return record | {"params": setting | record["params"], "inner_accuracy": inner}

    def entry(self) -> dict[str, Any]:
        """What ``record["sweep"][task]`` holds for this pipeline."""
        grid = dict(zip(self.axes, self._grid, strict=True))
        return {
            "pipeline": self.pipeline,
            "grid": grid,
            "points": dict(sorted(self._points.items())),
        }
