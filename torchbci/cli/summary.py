"""What a run prints: a line for each subject, and tables at the end."""

import logging
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from rich import box
from rich.console import Console
from rich.table import Table

from torchbci.evaluation.comparison import (
    comparison_tables,
    fold_spread,
    task_means,
    variant_recipes,
)
from torchbci.evaluation.job import Outcome
from torchbci.evaluation.separation import separation_table
from torchbci.report.verdict import Verdict, verdict
from torchbci.results.merged import Results
from torchbci.results.questions import answers
from torchbci.results.seeds import seed_table
from torchbci.results.sweep_summary import summary_notes, summary_table
from torchbci.results.tables import chosen_text
from torchbci.text import printable

_METRICS = {"accuracy": "accuracy", "kappa": "kappa", "roc_auc": "ROC AUC"}
_MOST_SUBJECT_ROWS = 60
_MOST_POINTS = 24
_WIDTH_OF_A_LOG = 200


def _number(value: float) -> str:
    return "" if pd.isna(value) else f"{value:.3f}"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Print rows of text; columns that are empty throughout are left out."""
    rows = list(rows)
    shown = [index for index in range(len(header)) if any(row[index] for row in rows)]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for index in shown:
        table.add_column(header[index], overflow="fold")
    for row in rows:
        table.add_row(*(row[index] for index in shown))
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = _WIDTH_OF_A_LOG
    console.print(f"\n{title}", style="bold")
    console.print(table)


class _Printer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), flush=True)


@contextmanager
def printing_news() -> Iterator[None]:
    """Print what the library logs for its user, such as the choice of a device."""
    logger, printer = logging.getLogger("torchbci"), _Printer()
    level, propagate = logger.level, logger.propagate
    logger.propagate = False
    logger.addHandler(printer)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(printer)
        logger.setLevel(level)
        logger.propagate = propagate


def print_outcome(outcome: Outcome) -> None:
    """Say that a subject is done."""
    if outcome.error is not None:
        print(f"Subject {outcome.subject}: failed", file=sys.stderr)
        return
    record = outcome.record
    state = "kept from an earlier run" if outcome.resumed else "done"
    sizes = f"{len(record['trials'])} trials, {len(record['channels'])} channels"
    print(f"Subject {outcome.subject}: {sizes}, {record['sfreq']:g} Hz, {state}", flush=True)


def print_summary(results: Results, config: Mapping[str, Any]) -> None:
    """Print held-out scores by subject, and their means over subjects."""
    folds, dataset = results.folds, results.records[0]["dataset"]
    source = "SIMULATED data" if dataset == "simulated" else dataset
    setting = f"{source}, {config['protocol']['name']}"
    setting += ", SHUFFLED labels" * config["shuffle_labels"]
    setting += ", adapted" * config["protocol"].get("adapt", False)
    setting += ", UPDATED" * bool(config["protocol"].get("update"))
    setting += ", without labels" * (config["protocol"].get("labels") is False)
    setting += ", without rejected trials" * config.get("drop_rejected", False)
    setting += ", INCOMPLETE" * (not results.complete)

    if comparison := config.get("comparison"):
        _print_comparison(folds, comparison, setting)
        folds = folds[~folds["pipeline"].isin(variant_recipes(comparison))]
    tests = answers("permutations", results.records).set_index(["subject", "task", "pipeline"])
    if len(folds):
        _print_scores(folds, tests["p_value"].dropna().to_dict(), setting)
    if len(tests):
        print("p: of the permutation test; permutations.csv has all.")
    _print_seeds(results)
    if any("sweep" in record for record in results.records):
        _print_sweep(results)
    for gap in results.gaps:
        print(gap)


def _print_sweep(results: Results) -> None:
    table = summary_table(results, _MOST_POINTS)
    rows = table.assign(accuracy=table["accuracy"].map(_number).replace("", "failed")).astype(str)
    print_table("The sweep: held-out accuracy, mean over subjects", ["", *rows], rows.itertuples())
    print(*summary_notes(results, _MOST_POINTS), sep="\n")


def print_jobs(results: Results) -> None:
    """Print the merged scores of the jobs of ``-m``."""
    if len(results.sweep) and not any("sweep" in record for record in results.records):
        _print_sweep(results)
        _print_seeds(results)
        print(*results.gaps, sep="\n", end="\n" * bool(results.gaps))
    else:
        print_summary(results, results.runs[0].config)


def _print_seeds(results: Results) -> None:
    if "seed" in results.folds:
        table = seed_table(results)
        rows = ([name, str(count), *map(_number, row)] for name, count, *row in table.itertuples())
        print_table("Accuracy over seeds, each a mean over subjects", ["pipeline", *table], rows)


def print_ending(results: Results, out: Path, has_report: bool) -> None:
    """Print where the results are, and their verdict."""
    print(f"Results: {out}")
    if has_report:
        print(f"Report: {out / 'report.html'}")
    print_verdict(verdict(results))


def print_verdict(verdict: Verdict) -> None:
    """Print each line whole, so that its paths and commands can be copied."""
    headline, *lines = map(printable, verdict.lines)
    Console(markup=False, emoji=False, highlight=False, soft_wrap=True).print(
        f"\n{headline}", style="bold"
    )
    print(*(f"  {line}" for line in lines), sep="\n")


def _print_comparison(folds: pd.DataFrame, comparison: Mapping[str, Any], setting: str) -> None:
    if methods := comparison.get("separation"):
        print_table(
            "ICA on a known, simulated mixture (0 is perfect separation)",
            ["method", "separation index", "seconds"],
            ([name, *map(_number, row)] for name, *row in separation_table(methods)),
        )
    for title, table in comparison_tables(folds, comparison).items():
        print_table(
            f"{title}: accuracy in %; over subjects, mean ± SD (maximum) ({setting})",
            [str(table.index.name), *table.columns],
            table.itertuples(),
        )


def _print_scores(folds: pd.DataFrame, p_values: Mapping[Any, float], setting: str) -> None:
    groups = folds.groupby(["subject", "task", "pipeline"], sort=False)
    subjects = groups[[*_METRICS, "inner_accuracy"]].mean()
    if len(subjects) <= _MOST_SUBJECT_ROWS or folds["pipeline"].nunique() <= 2:
        chosen = groups["params"].agg(chosen_text)
        p = {key: f"{value:.4f}" for key, value in p_values.items()}
        print_table(
            f"Held-out scores by subject ({setting})",
            [
                "subject",
                "task",
                "pipeline",
                *_METRICS.values(),
                "inner",
                "p",
                "chosen in each fold",
            ],
            (
                [*key, *map(_number, row), p.get(key, ""), chosen[key]]
                for key, row in subjects.iterrows()
            ),
        )
        if subjects["inner_accuracy"].notna().any():
            print("inner: the winner's accuracy within the search, which is optimistic.")

    by_subject = subjects.groupby(["pipeline", "subject"], sort=False).mean()
    means = by_subject.groupby("pipeline", sort=False)[list(_METRICS)].mean()
    spread = fold_spread(folds)[["Q1", "Q3", "SD"]]
    print_table(
        f"Mean over subjects, and the spread of accuracy over all folds ({setting})",
        ["pipeline", *_METRICS.values(), "Q1", "Q3", "SD"],
        ([name, *map(_number, (*row, *spread.loc[name]))] for name, row in means.iterrows()),
    )
    if len(by_task := task_means(folds)):
        print_table(
            f"Mean over subjects for each task ({setting})",
            ["task", "pipeline", "accuracy", "kappa"],
            ([*key, *map(_number, row)] for key, row in by_task.iterrows()),
        )
