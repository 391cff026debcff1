"""Studies that cross factors, such as band and feature, in tables.

Each level of a factor contributes some steps, and a variant is one level of every factor in turn.
A table crosses two factors and leaves the others at their first level. ``by_subject`` names two
factors whose cells are listed for each subject, and ``scatter`` one whose features are drawn.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import pandas as pd

from torchbci.errors import InputError, check_choice

Comparison = Mapping[str, Any]


def _cells(comparison: Comparison, table: Sequence[str]) -> Iterator[dict[str, str]]:
    """The level of each factor, for each cell of a table. A level set to null is left out."""
    levels = {
        factor: [level for level, steps in options.items() if steps is not None]
        for factor, options in comparison["factors"].items()
    }
    if not all(levels.values()):
        raise InputError("Each factor of a comparison needs a level.")
    for factor in table:
        check_choice("factor", factor, levels)
    for crossed in product(*(levels[factor] for factor in table)):
        yield {factor: names[0] for factor, names in levels.items()} | dict(
            zip(table, crossed, strict=True)
        )


def _name(cell: dict[str, str]) -> str:
    return "_".join(map(str, cell.values()))


def scattered(comparison: Comparison | None) -> dict[str, str]:
    """The variants whose features are drawn, each with its level of the ``scatter`` factor."""
    if not (comparison and (factor := comparison.get("scatter"))):
        return {}
    return {_name(cell): str(cell[factor]) for cell in _cells(comparison, [factor])}


def variant_recipes(comparison: Comparison) -> dict[str, dict[str, Any]]:
    """A pipeline recipe for each variant that some table shows."""
    if not comparison.get("factors") or comparison.get("tables") is None:
        raise InputError("A comparison needs factors, and tables that cross them.")
    recipes = {}
    pairs = [*comparison["tables"], *filter(None, [comparison.get("by_subject")])]
    if any(len(pair) != 2 for pair in pairs):
        raise InputError("Each table of a comparison crosses two factors.")
    for table in [*pairs, *([factor] for factor in [comparison.get("scatter")] if factor)]:
        for cell in _cells(comparison, table):
            parts = (comparison["factors"][factor][level] for factor, level in cell.items())
            recipes[_name(cell)] = {"steps": {k: v for part in parts for k, v in part.items()}}
    return recipes


def _cell_text(accuracy: pd.Series) -> str:
    if len(accuracy) == 1:
        return f"{accuracy.iloc[0]:.1f}"
    return f"{accuracy.mean():.1f}\xa0±\xa0{accuracy.std():.1f} ({accuracy.max():.0f})"


def _title(crossed: str, cell: dict[str, str], varied: Sequence[str]) -> str:
    fixed = [f"{factor}: {level}" for factor, level in cell.items() if factor not in varied]
    return crossed + (f" ({', '.join(fixed)})" if fixed else "")


def _with_mean(accuracy: pd.DataFrame) -> pd.DataFrame:
    """Subjects as columns behind their mean, as text."""
    table = pd.concat([accuracy.mean(axis=1).rename("mean"), accuracy], axis=1)
    return table.map(lambda value: "" if pd.isna(value) else f"{value:.1f}")


def _by_subject(folds: pd.DataFrame) -> pd.DataFrame:
    return 100 * folds.pivot_table("accuracy", "pipeline", "subject", sort=False)


def comparison_tables(folds: pd.DataFrame, comparison: Comparison) -> dict[str, pd.DataFrame]:
    """Each table by its title, with the mean, SD and maximum over subjects as text."""
    accuracy, tables = _by_subject(folds), {}
    for rows, columns in comparison["tables"]:
        text: dict[str, dict[str, str]] = {}
        for cell in _cells(comparison, [rows, columns]):
            own = accuracy.loc[_name(cell)].dropna()
            text.setdefault(str(cell[rows]), {})[str(cell[columns])] = _cell_text(own)
        title = _title(f"{rows} x {columns}", cell, [rows, columns])
        tables[title] = pd.DataFrame.from_dict(text, orient="index").rename_axis(rows)
    if factors := comparison.get("by_subject"):
        cells = list(_cells(comparison, factors))
        table = _with_mean(accuracy.loc[list(map(_name, cells))])
        names = [" ".join(str(cell[factor]) for factor in factors) for cell in cells]
        table.index = pd.Index(names, name=", ".join(factors))
        tables[_title(f"{' x '.join(factors)} by subject", cells[0], factors)] = table
    return tables


def subject_means(folds: pd.DataFrame) -> pd.DataFrame:
    """Accuracy in % as text, with a row for each pipeline and a column for each subject."""
    return _with_mean(_by_subject(folds)).rename_axis("pipeline")


def task_means(folds: pd.DataFrame) -> pd.DataFrame:
    """Accuracy and kappa over subjects for each task and pipeline; no rows for a single task."""
    keys = ["task", "pipeline"]
    subjects = folds.groupby([*keys, "dataset", "subject"], sort=False)[
        ["accuracy", "kappa"]
    ].mean()
    means = subjects.groupby(keys, sort=False).mean()
    return means if folds["task"].nunique() > 1 else means[:0]


def fold_spread(folds: pd.DataFrame) -> pd.DataFrame:
    """Quartiles, mean and SD of each pipeline's accuracy, over all folds of all subjects."""
    own = folds.groupby("pipeline", sort=False)["accuracy"]
    parts = {"Q1": own.quantile(0.25), "mean": own.mean(), "Q3": own.quantile(0.75)}
    return pd.DataFrame(parts | {"SD": own.std()})
