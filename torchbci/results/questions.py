"""The tables of a study's questions, from its subjects' records."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import pandas as pd

Record = Mapping[str, Any]

_OF_A_PIPELINE = ["dataset", "pipeline", "subject", "task"]
_OF_A_TASK = ["dataset", "subject", "task"]
_COLUMNS = {
    "permutations": [*_OF_A_PIPELINE, "accuracy", "p_value"],
    "learning_curve": [*_OF_A_PIPELINE, "trials", "accuracy"],
    "channel_curve": [*_OF_A_PIPELINE, "channels", "accuracy", "chosen"],
    "time_frequency": [*_OF_A_TASK, "frequency", "time", "accuracy"],
    "erd": [*_OF_A_TASK, "class", "channel", "frequency", "time", "change"],
}


def _rows(question: str, records: Iterable[Record]) -> Iterator[dict[str, Any]]:
    for record in records:
        # Merging renames pipelines whose names clash, and drops those that were run twice.
        names = {
            (fold.get("recorded_as", fold["pipeline"]), fold["task"]): fold["pipeline"]
            for fold in record["folds"]
        }
        for task, rows in record.get(question, {}).items():
            keys = {"dataset": record["dataset"], "subject": record["subject"], "task": task}
            for row in rows:
                if "pipeline" not in row:
                    yield keys | row
                elif (row["pipeline"], task) in names:
                    yield keys | row | {"pipeline": names[row["pipeline"], task]}


def answers(question: str, records: Iterable[Record]) -> pd.DataFrame:
    """The answers to a question, such as "permutations"; no rows if it was not asked."""
    table = pd.DataFrame(_rows(question, records))
    table = table.reindex(columns=list(dict.fromkeys([*_COLUMNS[question], *table.columns])))
    return table if "pipeline" in table else table.drop_duplicates()


def _csv_table(question: str, records: Iterable[Record]) -> pd.DataFrame:
    table = answers(question, records)[_COLUMNS[question]]
    return table.assign(chosen=table["chosen"].map(json.dumps)) if "chosen" in table else table


QUESTION_TABLES: dict[str, Callable[[Iterable[Record]], pd.DataFrame]] = {
    f"{question}.csv": partial(_csv_table, question) for question in _COLUMNS
}
