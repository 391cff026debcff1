"""A pipeline at every point of a grid, and each fold's choice among them."""

import json
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchbci.engine.axes import Axis
from torchbci.engine.memory import slices
from torchbci.engine.scores import Merits
from torchbci.engine.solving import solve
from torchbci.engine.waiting import Waiting
from torchbci.errors import InputError
from torchbci.evaluation.inner import INNER_FOLDS, inner_splits
from torchbci.evaluation.journal import Journal
from torchbci.evaluation.task import Task
from torchbci.evaluation.variants import value_names
from torchbci.search.choosing import best_position
from torchbci.search.scoring import accuracy

Index = tuple[int, ...]

_SECONDS_BETWEEN_SAVES = 1


class _Tolerant(Merits):
    """One bad point does not stop the others."""

    tolerated = Exception


class _Progress:
    """Keeps a receiver's finished fits in the journal, and starts it from those that are there.

    Args:
        key: tells this receiver's entries from others
        points: the index of each point that is to be scored, by its name
    """

    def __init__(
        self, journal: Journal, key: tuple[Any, ...], receiver: Merits, points: Mapping[str, Index]
    ) -> None:
        self._journal, self._key, self._receiver, self._count = journal, key, receiver, 0
        self._names = {at: name for name, at in points.items()}
        done, merit = receiver.done[None], np.zeros(receiver.merit.shape)
        done[:] = True
        done[tuple(np.array(list(points.values())).T)] = False
        while (*key, self._count) in journal:
            for name, fold, score in journal[*key, self._count]:
                if name in points:
                    done[*points[name], fold], merit[*points[name], fold] = True, score
            self._count += 1
        receiver.merit.copy_(torch.from_numpy(merit).to(receiver.merit.dtype))
        self._saved = done.copy()

    def save(self) -> int:
        """Add the fits that were finished since, and return their number."""
        done, merit = self._receiver.done[None], self._receiver.merit.cpu().numpy()
        new = np.argwhere(done & ~self._saved & ~np.isnan(merit)).tolist()
        if new:
            rows = [(self._names[*at], fold, float(merit[*at, fold])) for *at, fold in new]
            self._journal[*self._key, self._count] = rows
            self._count, self._saved = self._count + 1, done.copy()
        return len(new)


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
        self._grid = [value_names(axis) for axis in self.axes.values()]
        # By the text of a point's values. It may hold points of an earlier, other grid.
        self._points: dict[str, dict[str, Any]] = {}

    def _text(self, index: Sequence[Any]) -> str:
        return json.dumps([values[at] for values, at in zip(self._grid, index, strict=True)])

    def complete(
        self, stored: Sequence[Mapping[str, Any]], journal: Journal, tell: Callable[[str], None]
    ) -> None:
        """Score the points that the journal and a record's ``stored`` entries lack."""
        for entry in stored:
            self._points |= entry["points"] if entry["pipeline"] == self.pipeline else {}
        # A point that failed is tried again, since its cause may have passed.
        lacking = [
            at
            for at in np.ndindex(self._shape)
            if "accuracy" not in self._points.get(self._text(at), ())
        ]
        if lacking:
            self._points |= self._entries(self._scored(lacking, journal, tell), lacking)
        self._outer, self._inner = map(self._table, ("accuracy", "inner"))
        self._tell_of_failures()

    def _scored(
        self, lacking: list[Index], journal: Journal, tell: Callable[[str], None]
    ) -> list[Merits]:
        """A receiver for each seed, with these points' scores in the outer and inner folds."""
        task, waiting, seeds = self.task, Waiting(), self.task.seeds(self.pipeline)
        inner = [own for split in task.splits for own in inner_splits(task, split)]
        problems, saved = task.problems([*task.splits, *inner]), time.monotonic()

        def save() -> None:
            nonlocal saved
            if sum(progress.save() for progress in kept):
                left = sum(int((~receiver.done[None]).sum()) for receiver in receivers)
                tell(f"{task.name}, {left:,} fits of the sweep to do")
            saved = time.monotonic()

        def now_and_then(count: int) -> None:
            if time.monotonic() > saved + _SECONDS_BETWEEN_SAVES:
                save()

        axes = list(self.axes.values())
        receivers: list[Merits] = [_Tolerant(problems, axes, accuracy, now_and_then) for _ in seeds]
        names = {self._text(at): at for at in lacking}
        kept = [
            _Progress(journal, (task.name, self.pipeline, [*self.axes], seed), receiver, names)
            for seed, receiver in zip(seeds, receivers, strict=True)
        ]
        try:
            for seed, receiver in zip(seeds, receivers, strict=True):
                route, own = task.route(self.pipeline, seed), replace(problems, seed=seed)
                x, axes = task.prepared.input_of(route, task.rows), [*self._axes(seed).values()]
                solve({None: route.rest}, x, own, receiver, axes, waiting=waiting)
            waiting.finish()
        finally:
            save()
        return receivers

    def _axes(self, seed: int) -> dict[str, Axis]:
        return self.task.study.axes(self.task.route(self.pipeline, seed).model, seed)

    def _entries(self, receivers: Sequence[Merits], points: list[Index]) -> dict[str, Any]:
        merit = np.mean([receiver.merit.cpu().double().numpy() for receiver in receivers], 0)
        causes = np.full(self._shape, "A step diverged.", object)
        for block, error in (entry for receiver in receivers for entry in receiver.errors):
            causes[slices(block[:-1])] = str(error) or type(error).__name__
        folds, entries = len(self.task.splits), {}
        for at in points:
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
        return best_position(self._outer.mean(-1) if fold is None else self._inner[:, fold])

    def chosen_name(self, fold: int | None) -> str:
        """Names the point that a fold's training trials pick; with None, all the trials."""
        index = np.unravel_index(self._choice(fold), self._shape)
        return json.dumps(dict(zip(self.axes, json.loads(self._text(index)), strict=True)))

    def chosen(self, fold: int | None, seed: int) -> dict[str, Any]:
        """That point's settings, by their paths in the pipeline."""
        index = np.unravel_index(self._choice(fold), self._shape)
        axes = self._axes(seed).values()
        return {axis.path: axis.values[at] for axis, at in zip(axes, index, strict=True)}

    def marked(self, record: dict[str, Any]) -> dict[str, Any]:
        """A fold's record with the choice that was made for it."""
        fold = record["fold"]
        setting = json.loads(self.chosen_name(fold))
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
