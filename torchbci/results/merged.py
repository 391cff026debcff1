"""The results of one or more runs, merged."""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from torchbci.data.dataset import natural_order
from torchbci.errors import InputError
from torchbci.results.folder import ResultFolder, is_result_folder
from torchbci.results.settings import unanswered
from torchbci.results.statistics import chance_threshold, paired_tests, wilson_interval
from torchbci.results.sweep_folder import expected_jobs
from torchbci.results.sweeps import job_table, sweep_table
from torchbci.results.tables import METRICS, fold_table, prediction_table

_UNIT = ["dataset", "pipeline", "subject", "task"]
# Runs that differ only in these keys are parts of one study, so their pipelines keep their names.
_PARTS = (
    "data.subjects",
    "data.root",
    "data.task",
    "data.n_subjects",
    "data.events",
    "protocol.pool",
)
_SETTINGS = (
    "data",
    "protocol",
    "epoch",
    "tasks",
    "trainer",
    "seed",
    "drop_rejected",
    "shuffle_labels",
)
_MOST_NAMED = 10
_UNSET = ("null", "false", "0")


def _flat(config: Any, prefix: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(config, Mapping):
        for key, value in config.items():
            yield from _flat(value, f"{prefix}{key}.")
    else:
        yield prefix[:-1], config if isinstance(config, str) else json.dumps(config)


def _settings(config: Mapping[str, Any], pipeline: str) -> dict[str, str]:
    """The settings that affect a pipeline's score, by dotted key."""
    recipe = config["pipelines"].get(pipeline) or config.get("pipeline")
    own = {key: config.get(key) for key in _SETTINGS} | {"pipeline": recipe}
    return {key: value for key, value in _flat(own) if not key.startswith(_PARTS)}


@dataclass
class Run:
    """One output folder."""

    path: Path
    config: dict[str, Any]
    records: list[dict[str, Any]]
    failures: dict[str, str]
    unfinished: tuple[str, ...] = ()


def _differs(key: str, mine: Mapping[str, str], rival: Mapping[str, str]) -> bool:
    """Whether two runs differ in a key. An older run may lack a key; it then counts as unset."""
    if key not in rival and not key.startswith("pipeline."):
        return mine[key] not in _UNSET
    return rival.get(key) != mine[key]


def _distinctions(runs: list[Run]) -> Iterator[tuple[Run, dict[str, dict[str, str]]]]:
    """For each run and pipeline, its settings that differ from a namesake's in another run."""
    settings = [
        {
            (r["dataset"], f["pipeline"]): _settings(run.config, f["pipeline"])
            for r in run.records[:1]
            for f in r["folds"]
        }
        for run in runs
    ]
    for run, own in zip(runs, settings, strict=True):
        names = {}
        for key, mine in own.items():
            rivals = [other[key] for other in settings if key in other]
            differing = [k for k in mine if any(_differs(k, mine, rival) for rival in rivals)]
            names[key[1]] = {k.removeprefix("pipeline.steps."): mine[k] for k in differing}
        yield run, names


def _title(name: str, settings: Mapping[str, str]) -> str:
    shown = ", ".join(f"{key}={value}" for key, value in settings.items())
    return f"{name} ({shown})" if shown else name


def _run_in(folder: ResultFolder) -> Run:
    config, records = folder.config(), folder.records()
    reopened = [record["subject"] for record in records if unanswered(record, config)]
    unfinished = dict.fromkeys([*folder.unfinished(), *reopened])
    return Run(folder.path, config, records, folder.failures(), tuple(unfinished))


def _gaps(runs: list[Run], given: Iterable[str | Path | ResultFolder]) -> Iterator[str]:
    for run in runs:
        if run.unfinished:
            place = f"{run.path.parent.name}/{run.path.name}" if len(runs) > 1 else "The study"
            names, more = ", ".join(run.unfinished[:_MOST_NAMED]), run.unfinished[_MOST_NAMED:]
            names += f" and {len(more)} more" if more else ""
            yield f"{place} is incomplete: no results for subject {names}."
    named = {Path(path).expanduser().resolve() for path in given if isinstance(path, str | Path)}
    for sweep, started in Counter(run.path.parent for run in runs).items():
        if named & {sweep, *sweep.parents} and started < (jobs := expected_jobs(sweep)):
            yield f"The sweep {sweep.name} is incomplete: {started} of {jobs} jobs have started."


class Results:
    """The scores of one or more studies. `evaluate` returns one, and this opens stored ones.

    Args:
        *paths: output folders, or folders that hold some, such as a sweep's

    Attributes:
        folds: the rows of results.csv
        gaps: a sentence for each thing that the studies still lack; empty if they are complete
    """

    gaps: Sequence[str] = ()

    def __init__(self, *paths: str | Path | ResultFolder) -> None:
        folders = dict.fromkeys(found for given in paths for found in _result_folders(given))
        self._merge([_run_in(ResultFolder(folder)) for folder in folders], paths)

    def _merge(self, runs: list[Run], paths: Sequence[str | Path | ResultFolder]) -> None:
        self.runs = runs
        self.gaps = list(_gaps(self.runs, paths))
        self.records = list(self._merged())
        if not self.records:
            raise InputError(
                f"No subject was finished in {', '.join(map(str, paths)) or 'no folder'}."
            )
        self.folds = fold_table(self.records)

    @classmethod
    def of(cls, parts: Iterable["Results"]) -> Self:
        """Several results as one, without reading their folders again.

        Args:
            parts: such as those of several calls of `evaluate`
        """
        merged = object.__new__(cls)
        merged._merge([run for part in parts for run in part.runs], ())
        return merged

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Rebuild the tables: those pickled by an earlier release lack the newer metrics.
        vars(self).update(state, folds=fold_table(state["records"]))
        vars(self).pop("subjects", None)

    @property
    def complete(self) -> bool:
        """Whether every subject of every job has its results. `gaps` says what is missing."""
        return not self.gaps

    def __repr__(self) -> str:
        table = self.by_subject()
        table.loc[("mean", ""), :] = table.mean()
        return "\n".join(["Accuracy by subject:", table.round(3).to_string(), *self.gaps])

    def _merged(self) -> Iterator[dict[str, Any]]:
        """The records under distinct pipeline names. Identical repeats are kept once."""
        seen: dict[tuple[Any, ...], Any] = {}
        roots: dict[tuple[str, str], str | None] = {}
        for run, settings in _distinctions(self.runs):
            names = {name: _title(name, own) for name, own in settings.items()}
            for record in run.records:
                # The same subject name under two data folders means two people.
                root = run.config["data"].get("root") if record["dataset"] == "files" else None
                if roots.setdefault((record["dataset"], record["subject"]), root) != root:
                    record = record | {
                        "subject": f"{record['subject']} ({'/'.join(Path(str(root)).parts[-2:])})"
                    }
                groups: dict[tuple[str, str], list[dict[str, Any]]] = {}
                for fold in record["folds"]:
                    groups.setdefault((names[fold["pipeline"]], fold["task"]), []).append(fold)
                folds = []
                for (name, task), group in groups.items():
                    key, outcome = (
                        (record["dataset"], record["subject"], name, task),
                        [f["accuracy"] for f in group],
                    )
                    if key not in seen or seen[key] != outcome:
                        label = (
                            name
                            if key not in seen
                            else f"{name} ({run.path.parent.name}/{run.path.name})"
                        )
                        folds += [
                            f
                            | {
                                "pipeline": label,
                                "recorded_as": f["pipeline"],
                                "point": settings[f["pipeline"]],
                            }
                            for f in group
                        ]
                    seen.setdefault(key, outcome)
                if folds:
                    yield record | {"folds": folds}

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """The rows of predictions.csv: one for each tested trial."""
        return prediction_table(self.records)

    @cached_property
    def sweep(self) -> pd.DataFrame:
        """The rows of sweep.csv: one for each point of ``sweep=`` or ``-m``, subject and task.

        It has a column for each swept key. ``accuracy`` is the held-out score, and
        ``inner_accuracy`` the one within the training trials. Without a sweep it has no rows.
        """
        is_of_jobs = len(self.runs) > 1 and not any("sweep" in record for record in self.records)
        return job_table(self.records) if is_of_jobs else sweep_table(self.records)

    def by_seed(self, metric: str = "accuracy") -> pd.DataFrame:
        """Means over subjects, with a row for each of the ``seeds`` and a column for each pipeline.

        Args:
            metric: as in `by_subject`
        """
        if "seed" not in self.folds:
            raise InputError("These results have one seed. Ask for more with seeds=N.")
        means = self.folds.groupby(["seed", *_UNIT], sort=False)[metric].mean()
        means = means.groupby(["seed", "pipeline", "dataset", "subject"], sort=False).mean()
        return means.groupby(["seed", "pipeline"], sort=False).mean().unstack()

    @cached_property
    def subjects(self) -> pd.DataFrame:
        """Means over folds for each subject, task and pipeline, with 95% intervals.

        ``chance`` is the accuracy to exceed with that many trials; always naming the largest class
        is the guess to beat.
        """
        table = self.folds.groupby(_UNIT, sort=False)[METRICS].mean()
        counts = (
            self.predictions.drop_duplicates([*_UNIT, "trial"]).groupby([*_UNIT, "label"]).size()
        )
        table["trials"] = counts.groupby(_UNIT).sum()
        guess = (
            (counts.groupby(_UNIT).max() / table["trials"]).reindex(table.index).clip(upper=0.999)
        )
        table["accuracy_low"], table["accuracy_high"] = wilson_interval(
            table["accuracy"], table["trials"]
        )
        table["accuracy_chance"] = chance_threshold(table["trials"], guess)
        table["kappa_chance"] = (table["accuracy_chance"] - guess) / (1 - guess)
        for end in ("low", "high"):
            shift = (table[f"accuracy_{end}"] - table["accuracy"]) / (1 - guess)
            table[f"kappa_{end}"] = (table["kappa"] + shift).clip(-1, 1)
        later = ["balanced_accuracy", "itr"]
        return table[[*table.columns.drop(later), *later]].reset_index()

    def by_subject(self, metric: str = "accuracy") -> pd.DataFrame:
        """A row for each subject and a column for each pipeline; tasks are averaged.

        Args:
            metric: "accuracy", "balanced_accuracy", "kappa", "roc_auc" or "itr"
        """
        return self.subjects.pivot_table(
            metric, ["dataset", "subject"], "pipeline", sort=False, dropna=False
        ).dropna(how="all")

    def paired_tests(self, metric: str = "accuracy") -> pd.DataFrame:
        """Each pair of pipelines over the subjects and tasks that both ran, corrected by Holm.

        Args:
            metric: what is compared, as in `by_subject`
        """
        table = self.subjects.pivot_table(
            metric, ["dataset", "subject", "task"], "pipeline", sort=False
        )
        shared = table.dropna() if len(table.dropna()) > 1 else table
        return paired_tests(shared.groupby(["dataset", "subject"]).mean())

    def to_moabb(self) -> pd.DataFrame:
        """MOABB's columns. As there, ``score`` is ROC AUC for two classes, else accuracy."""
        rows = []
        for record in self.records:
            folds = fold_table([record]).groupby(["pipeline", "task"], sort=False)
            for (pipeline, task), own in folds:
                metric = "roc_auc" if len(record["tasks"][task]) == 2 else "accuracy"
                rows.append(
                    {
                        "score": own[metric].mean(),
                        "time": np.nan,
                        "samples": own["n_train"].mean(),
                        "subject": record["subject"],
                        "session": task,
                        "channels": len(record["channels"]),
                        "n_sessions": len({trial["session"] for trial in record["trials"]}),
                        "dataset": record["dataset"],
                        "pipeline": pipeline,
                        "samples_test": own["n_test"].mean(),
                        "n_classes": len(record["tasks"][task]),
                    }
                )
        return pd.DataFrame(rows)


def _result_folders(path: str | Path | ResultFolder) -> list[Path]:
    if isinstance(path, ResultFolder):
        return [path.path]
    path = Path(path).expanduser().resolve()
    folders = [file.parent for file in path.glob("**/config.yaml")]
    folders = list(filter(is_result_folder, folders))
    if not folders:
        raise InputError(f"{path} holds no results of torchbci train.")
    return sorted(folders, key=lambda folder: natural_order(str(folder)))
