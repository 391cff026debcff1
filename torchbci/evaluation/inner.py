"""Scores from within each outer fold's training trials, by which a setting may be chosen."""

from typing import Any

import numpy as np

from torchbci.data.trials import Trials
from torchbci.engine.scores import merits
from torchbci.errors import InputError
from torchbci.evaluation.protocols import KFold, Protocol, Split, outer_folds
from torchbci.evaluation.task import Task
from torchbci.search.scoring import accuracy

INNER_FOLDS = 3


class _BySubject(Protocol):
    """A model that is meant for other people is chosen on other people."""

    def test_masks(self, trials: Trials, subject: str, seed: int) -> np.ndarray:
        return trials.groups("subject") % INNER_FOLDS == np.arange(INNER_FOLDS)[:, None]


def inner_splits(task: Task, split: Split) -> list[Split]:
    """Folds of a split's training trials, as positions among all of the task's."""
    train = task.trials.select(split.train)
    has_people = split.calibration is None and train.table["subject"].nunique() >= INNER_FOLDS
    try:
        folds = outer_folds(_BySubject() if has_people else KFold(INNER_FOLDS), train, "", 0)
    except InputError as error:
        raise InputError(f"Too few training trials to choose a setting on. {error}") from error
    return [
        Split(
            split.train[fold.train],
            split.train[fold.test],
            *(
                None if own is None else own[fold.train]
                for own in (split.weight, split.calibration)
            ),
        )
        for fold in folds
    ]


def inner_scores(task: Task) -> list[dict[str, Any]]:
    """A row for each pipeline, with its accuracy within each outer fold's training trials."""
    problems = task.problems([own for split in task.splits for own in inner_splits(task, split)])
    rows = []
    for name in task.study.pipelines:
        scores = merits(*task.remainder(name), problems, scorer=accuracy).nan_to_num(0)
        inner = scores.reshape(-1, INNER_FOLDS).mean(-1).round(decimals=9)
        rows.append({"pipeline": name, "inner": inner.tolist()})
    return rows
