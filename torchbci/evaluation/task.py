"""One subject and one set of classes to tell apart: the unit that is split, fitted and tested."""

from collections.abc import Sequence
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbci.core.pipeline import Pipeline
from torchbci.core.place import Place
from torchbci.core.values import Value
from torchbci.core.walk import all_parts
from torchbci.data.trials import Trials
from torchbci.engine.problems import Problems
from torchbci.evaluation.prepared import Prepared, Route
from torchbci.evaluation.protocols import Split
from torchbci.evaluation.study import Study
from torchbci.functional.precision import working_dtype
from torchbci.modules.primed import PrimedEnsemble, name_classes
from torchbci.storage import safe_name


class RouteKey(NamedTuple):
    """One of a study's pipelines with one of its seeds. A decoder keeps its filters as given."""

    study: Study
    pipeline: str
    seed: int
    for_decoder: bool = False


def problems_of(splits: Sequence[Split], y: Tensor, device: torch.device) -> Problems:
    """Splits as the engine takes them. ``y`` is (trials,) or (labellings, trials)."""
    train, test = np.zeros((2, len(splits), y.shape[-1]))
    for fold, split in enumerate(splits):
        train[fold, split.train] = 1 if split.weight is None else split.weight
        test[fold, split.test] = 1
    weights = torch.from_numpy(np.stack([train, test])).to(working_dtype(device)).to(device)
    return Problems(y.to(device), weights[0], weights[1])


@dataclass
class Task:
    """A subject's trials of some classes, with the study's pipelines and outer folds.

    Attributes:
        name: the ``task`` column of the results
        trials: on the CPU; where the protocol pools subjects, the others' too
        rows: where those lie among the trials of all classes
        splits: the outer folds, as positions in `trials`
        prepared: the pipelines, with the steps that learn nothing applied
        scratch: the folder for the subject's unfinished work
    """

    study: Study
    subject: str
    name: str
    trials: Trials
    rows: np.ndarray
    splits: list[Split]
    prepared: Prepared
    scratch: Path

    @property
    def labels(self) -> Tensor:
        """What every fit learns from: all -1 where the protocol gives no label."""
        y = self.trials.y
        return y if self.study.protocol._gives_labels() else torch.full_like(y, -1)

    def route(self, pipeline: str, seed: int | None = None, for_decoder: bool = False) -> Route:
        """One of the study's pipelines; by default with the study's first seed."""
        seed = self.study.seed if seed is None else seed
        route = self.prepared.routes[RouteKey(self.study, pipeline, seed, for_decoder)]
        is_pair = len(self.rows) < self.prepared.total
        if is_pair and any(isinstance(part, PrimedEnsemble) for part in all_parts(route.rest)):
            # The tasks share their routes, but each has classes of its own.
            route = copy(route)
            route.rest = deepcopy(route.rest)
            name_classes(route.rest, self.trials.classes, are_all=False)
        return route

    def seeds(self, pipeline: str) -> list[int]:
        """Those of the study's seeds that make a difference to a pipeline."""
        routes = self.prepared.routes
        return [s for s in self.study.seeds if RouteKey(self.study, pipeline, s) in routes]

    def remainder(self, pipeline: str) -> tuple[Pipeline, Value]:
        """An unfitted pipeline from its first step that learns, and its input for all `trials`."""
        route = self.route(pipeline)
        return route.rest, self.prepared.input_of(route, self.rows)

    def problems(self, splits: Sequence[Split], y: Tensor | None = None) -> Problems:
        """Further fits to `trials`, which are made as the outer folds' are, but not resumed."""

        def place_of(name: Any, fold: int) -> Place:
            return self.place(splits[fold], None)

        problems = problems_of(splits, self.labels if y is None else y, self.prepared.device)
        return replace(problems, place_of=place_of, seed=self.study.seed)

    def place(self, split: Split, fold: int | str | None, pipeline: str = "") -> Place:
        """Where a fit happens, for all `trials`.

        Args:
            split: its training and test trials
            fold: its number, "all" for a decoder, or None for a fit that keeps nothing on disk
            pipeline: its name
        """
        trials, own, out = self.trials, None, self.study.config["out"]
        if split.calibration is not None:
            own = torch.from_numpy(np.isin(np.arange(len(trials)), split.train[split.calibration]))
        columns = {"subject": ["subject"], "session": ["subject", "session"]}
        return Place(
            self.subject,
            self.name,
            fold if isinstance(fold, int) else None,
            None if fold is None else self.scratch / safe_name(f"{self.name}_{fold}"),
            pipeline,
            calibration=own,
            groups={k: torch.tensor(trials.groups(*c), device="cpu") for k, c in columns.items()},
            classes=tuple(trials.classes),
            aligned=self.study.protocol.align,
            logs=None if out is None or fold is None else Path(out, "logs"),
            positions=torch.tensor(self.rows, device="cpu"),
            total=self.prepared.total,
        )


@dataclass
class FittedFold:
    """One pipeline after one outer fold.

    Attributes:
        model: the whole pipeline, fitted, on ``task.prepared.device``
        test: the test trials in recorded order, inside their whole runs, on the CPU
        scores: (trials, classes), or (trials, times, classes) from a sample-wise model
    """

    task: Task
    pipeline: str
    fold: int
    model: Pipeline
    test: Trials
    scores: np.ndarray
