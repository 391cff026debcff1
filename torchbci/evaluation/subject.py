"""Evaluate one subject: from its trials to its record."""

import json
import logging
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import torch

import torchbci
from torchbci.core.pipeline import Pipeline
from torchbci.data.trials import Trials
from torchbci.decoding.decoder import Decoder
from torchbci.engine.devices import explain_device
from torchbci.errors import InputError
from torchbci.evaluation.analyses import OF_A_FOLD, OF_A_TASK
from torchbci.evaluation.arguments import plain
from torchbci.evaluation.artifacts import without_rejected
from torchbci.evaluation.details import spatial_patterns, window_scores
from torchbci.evaluation.inputs import Gathered, collected_warnings
from torchbci.evaluation.metrics import score_metrics
from torchbci.evaluation.prepared import Prepared
from torchbci.evaluation.protocols import decoder_split
from torchbci.evaluation.study import Study
from torchbci.evaluation.task import FittedFold, Task
from torchbci.results.folder import ResultFolder
from torchbci.results.settings import CIRCUMSTANCES
from torchbci.search.grid_search import GridSearch
from torchbci.stopping import raise_if_fatal
from torchbci.storage import digest_of, read_json, safe_name, write_atomically
from torchbci.training.trained import Trained

_MOST_FILTERS_KEPT = 3
_LONG_RUN = 15


def _fold_record(fold: FittedFold) -> dict[str, Any]:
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
    searches = [module for module in model if isinstance(module, GridSearch)]
    params = {key: value for search in searches for key, value in search.best_params.items()}
    params |= counted
    if trained := [module for module in model if isinstance(module, Trained)]:
        params["epochs"] = int(trained[-1].epochs)
    if fold.task.study.protocol.align:
        params["aligned_on_unlabelled_test_signals"] = True
    if fold.task.study.protocol.adapt:
        params["adapted_to_unlabelled_test_signals"] = True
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
        "inner_accuracy": searches[-1].best_score if searches else None,
        "window_search": window_scores(searches[-1]) if searches else None,
        "accuracy_over_time": (
            (scores.argmax(-1) == y[:, None]).mean(0).round(4).tolist() if sample_wise else None
        ),
        "trials": test.table.index.tolist(),
        "scores": (scores.mean(1) if sample_wise else scores).tolist(),
        **{key: value for key, value in extras.items() if value is not None},
    }


def _patterns(models: dict[str, Pipeline], task: Task) -> list[dict[str, Any]]:
    """The patterns of the first few spatial filters. One that pipelines share is listed once."""
    found: dict[Any, dict[str, Any]] = {}
    for name in task.study.pipelines:
        for step, entry in spatial_patterns(models[name], task.trials.channels):
            found.setdefault(step, {"pipeline": name, "task": task.name, **entry})
    return list(found.values())[:_MOST_FILTERS_KEPT]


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


def _fold(task: Task, number: int) -> dict[str, Any]:
    split = task.splits[number]
    models = task.fit(split, number)
    scores, test = task.scores(models, split.test), task.trials.select(split.test)
    if task.study.protocol.adapt:
        _note_adaptation(test)
    return {
        "folds": [
            _fold_record(FittedFold(task, name, number, models[name], test, scores[name].numpy()))
            for name in task.study.pipelines
        ],
        "patterns": [] if number else _patterns(models, task),
    }


@dataclass
class Evaluator:
    """Evaluates subjects, and keeps each finished fold in the folder until the subject is done.

    Attributes:
        saved: the decoders that are up to date, among those that subjects share
    """

    study: Study
    folder: ResultFolder
    saved: set[str] = field(default_factory=set)
    _device: torch.device | None = None
    _prepared: dict[str, tuple[Prepared, list[str]]] = field(default_factory=dict)

    def record(
        self, subject: str, gathered: Gathered, advance: Callable[[float, str], None]
    ) -> dict[str, Any]:
        """Do all of a subject's work. ``advance`` hears of each part, and its share of the work."""
        trials, notices = gathered.trials, list(gathered.trials.notices)
        tasks = self._tasks(subject, gathered, notices)
        record = self._heading(subject, gathered, tasks)
        parts = [(task, *part) for task in tasks for part in self._parts(task, len(tasks) > 1)]
        for task, label, compute in parts:
            file = task.scratch / f"{safe_name(f'{task.name} {label}')}.json"
            if is_kept := file.exists():
                part = read_json(file)
            else:
                with collected_warnings() as said:
                    part = compute()
                part["notices"] = said
                write_atomically(file, json.dumps(part))
            notices += part.pop("notices")
            for key, value in part.items():
                is_list = isinstance(value, list)
                record[key] = record[key] + value if is_list else record.get(key, {}) | value
            advance(1 / len(parts), f"{task.name}, {label}" + ", kept" * is_kept)
        return record | {"dropped": trials.dropped, "notices": list(dict.fromkeys(notices))}

    def _device_for(self, models: dict[str, Pipeline]) -> torch.device:
        if self._device is None:
            choice = explain_device(self.study.config["device"], models.values())
            self._device = choice.device
            self.folder.log(str(choice))
            logging.getLogger("torchbci").info(choice)
        return self._device

    def _tasks(self, subject: str, gathered: Gathered, notices: list[str]) -> list[Task]:
        trials, digest = gathered

        def prepared() -> Prepared:
            if digest not in self._prepared:
                self._prepared.clear()
                with collected_warnings() as said:
                    models = self.study.models(trials)
                    made = Prepared(models, trials, self._device_for(models))
                self._prepared[digest] = made, said
            notices.extend(self._prepared[digest][1])
            return self._prepared[digest][0]

        # Folds of other data, settings or code must not be taken up.
        settings = {k: v for k, v in self.study.config.items() if k not in (*CIRCUMSTANCES, "data")}
        scratch = self.folder.scratch(subject) / digest_of(digest, settings, torchbci.__version__)
        tasks = []
        for name, classes in self.study.tasks(trials).items():
            rows = np.flatnonzero(trials.table["label"].isin(classes))
            chosen = trials.of_classes(classes)
            tasks.append(Task(self.study, subject, name, chosen, rows, prepared, scratch))
        return tasks

    def _heading(self, subject: str, gathered: Gathered, tasks: list[Task]) -> dict[str, Any]:
        trials: Trials = gathered.trials
        own = trials.table[trials.table["subject"] == subject].drop(columns="subject")
        return {
            "dataset": self.study.dataset.name,
            "subject": subject,
            "input": gathered.digest,
            "torchbci": torchbci.__version__,
            "sfreq": trials.sfreq,
            "window": list(trials.window),
            "channels": list(trials.channels),
            "tasks": {task.name: list(task.trials.classes) for task in tasks},
            "trials": own.rename_axis("trial").reset_index().to_dict("records"),
            "folds": [],
            "patterns": [],
            "models": [],
        }

    def _parts(self, task: Task, several: bool) -> list[tuple[str, Callable[[], dict[str, Any]]]]:
        """The pieces of a task's work by name. Each gives lists and mappings for the record."""
        count, config = len(task.splits), self.study.config
        parts = [(f"fold {k + 1} of {count}", partial(_fold, task, k)) for k in range(count)]
        if config["save_models"]:
            parts.append(("decoders", partial(self._decoders, task, several)))

        def analysed(key: str) -> dict[str, Any]:
            return {key: {task.name: OF_A_TASK[key](task)}}

        return [*parts, *((key, partial(analysed, key)) for key in OF_A_TASK if config.get(key))]

    def _decoders(self, task: Task, several: bool) -> dict[str, Any]:
        """Fit each pipeline to all the trials. A decoder that subjects share is fitted once."""
        study = self.study
        owner = study.protocol._decoder_owner(task.subject)
        paths = {
            name: self.folder.model_path(name, owner, task.name if several else None)
            for name in study.pipelines
        }
        if owner == task.subject or not {path.name for path in paths.values()} & self.saved:
            reading = study.dataset.reading(task.subject)
            split = decoder_split(study.protocol, task.trials, task.subject)
            for name, model in task.fit(split, None).items():
                decoder = Decoder.of(model, task.trials, reading)
                try:
                    replace(decoder, align=study.protocol.align).save(paths[name], overwrite=True)
                except InputError as error:
                    raise_if_fatal(error)
                    warnings.warn(f"No decoder of {name} was saved: {error}", stacklevel=2)
                else:
                    self.saved.add(paths[name].name)
        return {
            "models": [
                {"pipeline": name, "task": task.name, "model": path.name}
                for name, path in paths.items()
                if path.name in self.saved
            ]
        }
