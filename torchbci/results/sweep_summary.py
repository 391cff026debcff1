"""A sweep over all its subjects: each point's score, and the score of choosing a point."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from torchbci.results.merged import Results
from torchbci.results.sweeps import SCORES, UNIT
from torchbci.search.choosing import best_position

OPTIMISTIC = "The best row is optimistic, since it was picked on the test trials."
CHOSEN = "chosen: each fold's setting, picked on its training trials alone. Report this score."
HOW_TO_CHOOSE = (
    "For an honest score, with each fold's setting picked on its training trials alone, repeat the "
    "command with chosen=true. The jobs must share their folds."
)


def swept_keys(table: pd.DataFrame) -> list[str]:
    """The columns of `Results.sweep` that hold settings."""
    return [key for key in table if key not in (*UNIT, *SCORES)]


def _over_subjects(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Tasks are averaged first, so that each subject counts once."""
    options = {"sort": False, "dropna": False}
    subjects = table.groupby([*keys, "dataset", "subject"], **options)["accuracy"].mean()
    return subjects.groupby(keys, **options).agg(accuracy="mean", subjects="count").reset_index()


def point_scores(results: Results) -> pd.DataFrame:
    """A row for each point, the best first: its settings, mean accuracy and number of subjects."""
    table = results.sweep
    points = _over_subjects(table, ["pipeline", *swept_keys(table)])
    # A point that failed for some subjects must not lead by having only the easy ones.
    order = ["subjects", "accuracy"] if points["accuracy"].notna().any() else ["subjects"]
    return points.sort_values(order, ascending=False, kind="stable", ignore_index=True)


def _chosen_among_jobs(results: Results) -> Iterator[dict[str, object]]:
    candidates: dict[tuple[str, str, str, int], dict[str, list[dict]]] = {}
    inner = {}
    for record in results.records:
        for fold in record["folds"]:
            key = record["dataset"], record["subject"], fold["task"], fold["fold"]
            candidates.setdefault(key, {}).setdefault(fold["pipeline"], []).append(fold)
            for row in record.get("chosen", {}).get(fold["task"], ()):
                if row["pipeline"] == fold["recorded_as"]:
                    inner[key, fold["pipeline"]] = row["inner"][fold["fold"]]
    for key, points in candidates.items():
        merit = np.array([inner.get((key, name), np.nan) for name in points])
        are_comparable = len({str(folds[0]["trials"]) for folds in points.values()}) == 1
        accuracy = np.nan
        if are_comparable and not np.isnan(merit).any():
            folds = [*points.values()][best_position(merit)]
            accuracy = np.mean([fold["accuracy"] for fold in folds])
        yield dict(zip(("dataset", "subject", "task"), key, strict=False)) | {"accuracy": accuracy}


def chosen_scores(results: Results) -> pd.DataFrame:
    """The mean accuracy when each fold picks its point on its training trials alone.

    With ``sweep=`` each pipeline has a row, and the jobs of ``-m`` have one if they had ``chosen``.
    """
    if any("sweep" in record for record in results.records):
        folds = results.folds[results.folds["pipeline"].isin(results.sweep["pipeline"])]
    else:
        folds = pd.DataFrame(_chosen_among_jobs(results)).assign(pipeline="")
        folds = folds[:0] if folds["accuracy"].isna().any() else folds
    tasks = folds.groupby(UNIT, sort=False)["accuracy"].mean().reset_index()
    return _over_subjects(tasks, ["pipeline"])


def summary_table(results: Results, most: int) -> pd.DataFrame:
    """The ``most`` best points and the chosen rows. The first column names a row."""
    points, chosen = point_scores(results), chosen_scores(results)
    rows = points[:most].astype(object).assign(row=["best", *[""] * (len(points[:most]) - 1)])
    table = pd.concat([chosen.astype(object).assign(row="chosen"), rows])[["row", *points]]
    settings = dict.fromkeys(["pipeline", *swept_keys(points.drop(columns="subjects"))], "")
    return table.fillna(settings).astype({"accuracy": float, "subjects": int}).set_index("row")


def summary_notes(results: Results, most: int) -> list[str]:
    """What a reader of `summary_table` must know."""
    count = len(point_scores(results))
    shown = [f"Shown: the best {most} of {count:,} points. sweep.csv has all."] * (count > most)
    return [*shown, OPTIMISTIC, CHOSEN if len(chosen_scores(results)) else HOW_TO_CHOOSE]
