"""Studies that cross factors, such as band and feature, in tables.

Each level of a factor contributes some steps, and a variant is one level of every factor in turn.
A table crosses two factors and leaves the others at their first level.
"""

from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any

import pandas as pd

from torchbci.errors import InputError, check_choice

Comparison = Mapping[str, Any]


def _cells(comparison: Comparison, table: list[str]) -> Iterator[dict[str, str]]:
    """The level of each factor, for each cell of a table. A level set to null is left out."""
    levels = {
        factor: [level for level, steps in options.items() if steps is not None]
        for factor, options in comparison["factors"].items()
    }
    if len(table) != 2 or not all(levels.values()):
        raise InputError("Each table crosses two factors, and each factor needs a level.")
    for factor in table:
        check_choice("factor", factor, levels)
    for crossed in product(*(levels[factor] for factor in table)):
        yield {factor: names[0] for factor, names in levels.items()} | dict(
            zip(table, crossed, strict=True)
        )


def _name(cell: dict[str, str]) -> str:
    return "_".join(map(str, cell.values()))


def variant_recipes(comparison: Comparison) -> dict[str, dict[str, Any]]:
    """A pipeline recipe for each variant that some table shows."""
    recipes = {}
    for table in comparison["tables"]:
        for cell in _cells(comparison, table):
            parts = (comparison["factors"][factor][level] for factor, level in cell.items())
            recipes[_name(cell)] = {"steps": {k: v for part in parts for k, v in part.items()}}
    return recipes


def _cell_text(accuracy: pd.Series) -> str:
    if len(accuracy) == 1:
        return f"{accuracy.iloc[0]:.1f}"
    return f"{accuracy.mean():.1f}\xa0±\xa0{accuracy.std():.1f} ({accuracy.max():.0f})"


def comparison_tables(folds: pd.DataFrame, comparison: Comparison) -> dict[str, pd.DataFrame]:
    """Each table by its title, with the mean, SD and maximum over subjects as text."""
    by_subject = 100 * folds.groupby(["pipeline", "subject"])["accuracy"].mean()
    tables = {}
    for rows, columns in comparison["tables"]:
        text: dict[str, dict[str, str]] = {}
        for cell in _cells(comparison, [rows, columns]):
            text.setdefault(str(cell[rows]), {})[str(cell[columns])] = _cell_text(
                by_subject[_name(cell)]
            )
        fixed = [
            f"{factor}: {level}" for factor, level in cell.items() if factor not in (rows, columns)
        ]
        title = f"{rows} x {columns}" + (f" ({', '.join(fixed)})" if fixed else "")
        tables[title] = pd.DataFrame.from_dict(text, orient="index").rename_axis(rows)
    return tables
