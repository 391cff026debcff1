"""The rows of results.csv and predictions.csv, from a subject's record."""

import json
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from torchbci.results.online import online_table, online_trade
from torchbci.results.questions import QUESTION_TABLES
from torchbci.results.sweeps import sweep_table

KEYS = ["dataset", "pipeline", "subject", "task", "fold"]
RESULT_COLUMNS = [
    *KEYS, "n_train", "n_test", "accuracy", "kappa", "roc_auc", "params",
    "balanced_accuracy", "itr",
]  # fmt: skip
METRICS = ["accuracy", "kappa", "roc_auc", "balanced_accuracy", "itr"]
PREDICTION_COLUMNS = [*KEYS, "trial", "session", "run", "onset", "label", "predicted", "scores"]

Record = Mapping[str, Any]


def bits_per_minute(accuracy: float, n_classes: int, seconds: float) -> float:
    """Wolpaw's information transfer rate, with a decision every ``seconds``; 0 up to chance."""
    if accuracy <= 1 / n_classes:
        return 0.0
    shares = np.array([accuracy, *[(1 - accuracy) / (n_classes - 1)] * (n_classes - 1)])
    shares = shares[shares > 0]
    return float(np.log2(n_classes) + shares @ np.log2(shares)) * 60 / seconds


def _balanced_accuracy(record: Record, fold: Record) -> float | None:
    """Older records lack it, so compute it from their scores. Sample-wise ones keep too few."""
    if "balanced_accuracy" in fold or fold["accuracy_over_time"]:
        return fold.get("balanced_accuracy")
    labels = {trial["trial"]: trial["label"] for trial in record["trials"]}
    y = np.array([record["tasks"][fold["task"]].index(labels[trial]) for trial in fold["trials"]])
    hits = np.argmax(fold["scores"], -1) == y
    return float(np.mean([hits[y == label].mean() for label in np.unique(y)]))


def _bit_rate(fold: Record, balanced: float | None, n_classes: int, seconds: float) -> float | None:
    """Wolpaw's formula takes the classes for equally frequent, so naming the larger one earns
    nothing here. A fold that tests one class alone has no rate, as it has no kappa."""
    if fold["kappa"] is None:
        return None
    accuracy = fold["accuracy"] if balanced is None else min(fold["accuracy"], balanced)
    return bits_per_minute(accuracy, n_classes, seconds) if fold["kappa"] > 0 else 0.0


def _fold_row(record: Record, fold: Record) -> dict[str, Any]:
    start, end = record["window"]
    n_classes = len(record["tasks"][fold["task"]])
    balanced = _balanced_accuracy(record, fold)
    return {
        **record,
        **fold,
        "params": json.dumps(fold["params"]),
        "balanced_accuracy": balanced,
        "itr": _bit_rate(fold, balanced, n_classes, end - min(start, 0)),
    }


def _seed_column(rows: Iterable[Record]) -> list[str]:
    """Only a study of several seeds has one."""
    return ["seed"] * any("seed" in row for row in rows)


def fold_table(records: Iterable[Record]) -> pd.DataFrame:
    """A row for each fold: the columns of results.csv, and the search's ``inner_accuracy``."""
    rows = [_fold_row(record, fold) for record in records for fold in record["folds"]]
    table = pd.DataFrame(rows, columns=[*RESULT_COLUMNS, *_seed_column(rows), "inner_accuracy"])
    return table.astype(dict.fromkeys([*METRICS, "inner_accuracy"], float))


def prediction_table(records: Iterable[Record]) -> pd.DataFrame:
    """A row for each tested trial. Sample-wise scores were averaged over the trial."""
    rows = []
    for record in records:
        trials = {trial["trial"]: trial for trial in record["trials"]}
        for fold in record["folds"]:
            classes = record["tasks"][fold["task"]]
            keys = {key: fold.get(key, record.get(key)) for key in [*KEYS, *_seed_column([fold])]}
            for trial, scores in zip(fold["trials"], fold["scores"], strict=True):
                named = {c: float(f"{s:.7g}") for c, s in zip(classes, scores, strict=True)}
                outcome = {"predicted": classes[np.argmax(scores)], "scores": json.dumps(named)}
                rows.append(keys | trials[trial] | outcome)
    return pd.DataFrame(rows, columns=[*PREDICTION_COLUMNS, *_seed_column(rows)])


def result_table(records: Iterable[Record]) -> pd.DataFrame:
    """The rows of results.csv."""
    return fold_table(records).drop(columns="inner_accuracy")


# The CSV files of a folder. A table without rows is not written.
TABLES: dict[str, Callable[[Iterable[Record]], pd.DataFrame]] = {
    "results.csv": result_table,
    "predictions.csv": prediction_table,
    "online.csv": online_table,
    "online_trade.csv": online_trade,
    "sweep.csv": sweep_table,
    **QUESTION_TABLES,
}


def marked(table: pd.DataFrame, complete: bool) -> pd.DataFrame:
    """Add a column ``incomplete`` if the study still lacks subjects."""
    return table if complete else table.assign(incomplete=True)


def _choice(path: str, value: Any) -> str:
    name = path.rpartition(".")[2]
    if name in ("window", "band") and isinstance(value, list):
        return f"{value[0]:g}-{value[1]:g} {'s' if name == 'window' else 'Hz'}"
    if name.endswith("_unlabelled_test_signals"):
        return name.partition("_")[0]
    return f"{name}={value['type'] if isinstance(value, dict) else value}"


def chosen_text(params: Iterable[str]) -> str:
    """The settings that each fold chose, as one readable line a fold."""
    folds = (" ".join(_choice(*item) for item in json.loads(text).items()) for text in params)
    return "\n".join(filter(None, folds))
