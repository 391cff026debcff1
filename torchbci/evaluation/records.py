"""What a subject's record holds of its trials and of each fold."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

import torchbci
from torchbci.core.pipeline import Pipeline
from torchbci.data.trials import Trials
from torchbci.errors import InputError
from torchbci.evaluation.analyses import OF_A_FOLD
from torchbci.evaluation.arguments import plain
from torchbci.evaluation.artifacts import without_rejected
from torchbci.evaluation.contrasts import class_contrasts
from torchbci.evaluation.details import spatial_patterns, window_scores
from torchbci.evaluation.inputs import Gathered
from torchbci.evaluation.metrics import score_metrics
from torchbci.evaluation.task import FittedFold, Task
from torchbci.search.grid_search import GridSearch
from torchbci.training.trained import Trained

_MOST_FILTERS_KEPT = 3
_LONG_RUN = 15


def heading(gathered: Gathered, tasks: Sequence[Task]) -> dict[str, Any]:
    """The part of a record that is the same for every pipeline."""
    trials, subject = gathered.trials, tasks[0].subject
    own = trials.table[trials.table["subject"] == subject].drop(columns="subject")
    return {
        "dataset": tasks[0].study.dataset.name,
        "subject": subject,
        "input": gathered.digest,
        "torchbci": torchbci.__version__,
        "sfreq": trials.sfreq,
        "window": list(trials.window),
        "channels": list(trials.channels),
        "tasks": {task.name: list(task.trials.classes) for task in tasks},
        "trials": own.rename_axis("trial").reset_index().to_dict("records"),
        "dropped": trials.dropped,
        "contrasts": {task.name: class_contrasts(task.trials, subject) for task in tasks},
    }


def _searches(model: Pipeline) -> dict[str, GridSearch]:
    """The fitted searches by path, wherever they stand."""
    found = model.named_modules()
    return {at: s for at, s in found if isinstance(s, GridSearch) and len(s.members) == 1}


def _choices(searches: Mapping[str, GridSearch]) -> dict[str, Any]:
    params: dict[str, Any] = {}
    for path, search in searches.items():
        own = search.best_params.items()
        params |= {f"{path}.{key}" if key in params else key: value for key, value in own}
    return params


def _note_adaptation(test: Trials) -> None:
    warnings.warn(
        "Each test trial was decoded after recentring on the unlabelled test trials up to itself.",
        stacklevel=2,
    )
    if max(len([*run]) for _, run in groupby(test.table["label"])) >= _LONG_RUN:
        warnings.warn(
            f"{_LONG_RUN} or more test trials in a row are of one class, which protocol.adapt "
            "takes for drift. Are the trials sorted by class?",
            stacklevel=2,
        )


def fold_record(fold: FittedFold) -> dict[str, Any]:
    """An entry of ``record["folds"]``."""
    model, scores, test = fold.model, fold.scores, fold.test
    if scores.ndim not in (2, 3) or (len(scores), scores.shape[-1]) != (
        len(test),
        len(test.classes),
    ):
        raise InputError(
            f"The pipeline {fold.pipeline} must end in a classifier, such as LDA: for {len(test)} "
            f"trials of {len(test.classes)} classes it gave the shape {scores.shape}."
        )
    if np.isnan(scores).any():
        raise InputError("A pipeline gave NaN scores for the test trials: a step diverged.")
    fold, counted = without_rejected(fold)
    scores, test, y = fold.scores, fold.test, fold.test.y.numpy()
    searches = _searches(model)
    params = _choices(searches) | counted
    search = next(reversed(searches.values()), None)
    if trained := [module for module in model if isinstance(module, Trained)]:
        params["epochs"] = int(trained[-1].epochs)
    if fold.task.study.protocol.align:
        params["aligned_on_unlabelled_test_signals"] = True
    if fold.task.study.protocol.adapt:
        _note_adaptation(test)
        params["adapted_to_unlabelled_test_signals"] = True
    if count := fold.task.study.protocol.update:
        params["updated_after_every"] = count
    if not fold.task.study.protocol._gives_labels():
        params["labels"] = False
    sample_wise = scores.ndim == 3
    extras = {key: analysis(fold) for key, analysis in OF_A_FOLD.items()}
    return {
        "pipeline": fold.pipeline,
        "task": fold.task.name,
        "fold": fold.fold,
        "n_train": len(fold.task.splits[fold.fold].train),
        "n_test": len(test),
        **score_metrics(scores, y),
        "params": plain(params),
        "inner_accuracy": search.best_score if search and search.scoring == "accuracy" else None,
        "window_search": window_scores(search) if search else None,
        "accuracy_over_time": (
            (scores.argmax(-1) == y[:, None]).mean(0).round(4).tolist() if sample_wise else None
        ),
        "trials": test.table.index.tolist(),
        "scores": (scores.mean(1) if sample_wise else scores).tolist(),
        **{key: value for key, value in extras.items() if value is not None},
    }


def fold_patterns(fold: FittedFold) -> list[dict[str, Any]]:
    """The scalp patterns of the model's spatial filters."""
    found = spatial_patterns(fold.model, fold.task.trials.channels)
    return [{"pipeline": fold.pipeline, "task": fold.task.name, **entry} for entry in found]


def first_patterns(entries: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """The first few of a task's `fold_patterns`. One that pipelines share is listed once."""
    found: dict[str, dict[str, Any]] = {}
    for entry in entries:
        found.setdefault(str(entry["patterns"]), entry)
    return list(found.values())[:_MOST_FILTERS_KEPT]
