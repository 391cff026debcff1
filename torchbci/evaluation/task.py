"""One subject and one set of classes to tell apart: the unit that is split, fitted and tested."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchbci.core.pipeline import Pipeline
from torchbci.core.place import Place
from torchbci.core.values import Value
from torchbci.data.trials import Trials
from torchbci.evaluation.prepared import Prepared
from torchbci.evaluation.protocols import Split, outer_folds
from torchbci.evaluation.study import Study
from torchbci.storage import safe_name
from torchbci.training.fold import fit_routes, score_routes


@dataclass
class Task:
    """A subject's trials of some classes, with the study's pipelines and outer folds.

    Attributes:
        name: the ``task`` column of the results
        trials: on the CPU; where the protocol pools subjects, the others' too
        rows: where those lie among the trials of all classes
        prepared: gives the pipelines, with the steps that learn nothing applied
        scratch: the folder for the subject's unfinished work
    """

    study: Study
    subject: str
    name: str
    trials: Trials
    rows: np.ndarray
    prepared: Callable[[], Prepared]
    scratch: Path

    @cached_property
    def splits(self) -> list[Split]:
        """The outer folds, as positions in `trials`."""
        return outer_folds(self.study.protocol, self.trials, self.subject, self.study.seed)

    def remainder(self, pipeline: str) -> tuple[Pipeline, Value]:
        """An unfitted pipeline from its first step that learns, and its input for all `trials`."""
        prepared = self.prepared()
        models = prepared.unfitted()
        x = prepared.loader(self.rows)(prepared.routes(models)[pipeline].source)
        return models[pipeline][prepared.fixed[pipeline] :], x

    def fit(self, split: Split, fold: int | None) -> dict[str, Pipeline]:
        """All pipelines, fitted to the split's training trials. A decoder's has no ``fold``."""
        prepared = self.prepared()
        models = prepared.unfitted(as_given=fold is None)
        weight, own = (
            None if array is None else torch.from_numpy(array)
            for array in (split.weight, split.calibration)
        )
        scratch = self.scratch / safe_name(f"{self.name}_{'all' if fold is None else fold}")
        train = self.trials.select(split.train)
        groups = {
            "subject": torch.tensor(train.groups("subject")),
            "session": torch.tensor(train.groups("subject", "session")),
        }
        place = Place(self.subject, self.name, fold, scratch, calibration=own, groups=groups)
        load, y = prepared.loader(self.rows[split.train]), self.trials.y[split.train]
        # A step that draws random numbers must draw the same ones in a resumed run.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(self.study.seed)
            fit_routes(prepared.routes(models), load, y, weight, place)
        return models

    def scores(self, models: dict[str, Pipeline], positions: np.ndarray) -> dict[str, Tensor]:
        """The class scores of what `fit` gave, for some of the trials."""
        prepared = self.prepared()
        return score_routes(prepared.routes(models), prepared.loader(self.rows[positions]))


@dataclass
class FittedFold:
    """One pipeline after one outer fold.

    Attributes:
        model: the whole pipeline, fitted, on ``task.prepared().device``
        test: the test trials in recorded order, inside their whole runs, on the CPU
        scores: (trials, classes), or (trials, times, classes) from a sample-wise model
    """

    task: Task
    pipeline: str
    fold: int
    model: Pipeline
    test: Trials
    scores: np.ndarray
