"""The table of a sweep: a row for each point of the grid, subject and task."""

import json
from collections.abc import Iterable, Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

Record = Mapping[str, Any]

UNIT = ["dataset", "pipeline", "subject", "task"]
SCORES = ["accuracy", "inner_accuracy"]


def cell(value: Any) -> Any:
    """A setting's value as a table holds it: a number, or else a text."""
    is_plain = isinstance(value, int | float | str) and not isinstance(value, bool)
    return value if is_plain else json.dumps(value)


def _rows(record: Record) -> Iterator[dict[str, Any]]:
    # Merging renames pipelines whose names clash, and drops those that were run twice.
    names = {
        (f.get("recorded_as", f["pipeline"]), f["task"]): f["pipeline"] for f in record["folds"]
    }
    for task, entries in record.get("sweep", {}).items():
        for entry in (entry for entry in entries if (entry["pipeline"], task) in names):
            unit = record["dataset"], names[entry["pipeline"], task], record["subject"], task
            for values in product(*entry["grid"].values()):
                point = entry["points"][json.dumps(list(values))]
                means = (np.mean(point.get(key, np.nan)) for key in ("accuracy", "inner"))
                yield {
                    **dict(zip(UNIT, unit, strict=True)),
                    **dict(zip(entry["grid"], map(cell, values), strict=True)),
                    **dict(zip(SCORES, means, strict=True)),
                }


def _table(rows: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rows, dtype=object)
    keys = [key for key in table if key not in (*UNIT, *SCORES)]
    return table.reindex(columns=[*UNIT, *keys, *SCORES]).infer_objects()


def sweep_table(records: Iterable[Record]) -> pd.DataFrame:
    """The rows of sweep.csv, with a column for each key. A point that failed has no scores."""
    return _table([row for record in records for row in _rows(record)])


def _number(text: str) -> Any:
    try:
        value = json.loads(text)
    except ValueError:
        return text
    return cell(value)


def _job_rows(record: Record) -> Iterator[dict[str, Any]]:
    groups: dict[tuple[str, str], list[Record]] = {}
    for fold in record["folds"]:
        groups.setdefault((fold["recorded_as"], fold["task"]), []).append(fold)
    for (name, task), folds in groups.items():
        inner = [
            row["inner"]
            for row in record.get("chosen", {}).get(task, ())
            if row["pipeline"] == name
        ]
        yield {
            **dict(zip(UNIT, (record["dataset"], name, record["subject"], task), strict=True)),
            **{key: _number(text) for key, text in folds[0].get("point", {}).items()},
            "accuracy": np.mean([fold["accuracy"] for fold in folds]),
            "inner_accuracy": np.mean(inner) if inner else np.nan,
        }


def job_table(records: Iterable[Record]) -> pd.DataFrame:
    """The same for merged jobs, whose points are their settings; no rows if they have but one."""
    table = _table([row for record in records for row in _job_rows(record)])
    is_one_point = table.shape[1] == len(UNIT + SCORES) and table["pipeline"].nunique() == 1
    return table[:0] if is_one_point else table
