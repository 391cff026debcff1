"""What all figures share."""

import math
import textwrap
from collections.abc import Mapping
from typing import TypeVar

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchbci.errors import InputError

Key = TypeVar("Key")
Entry = TypeVar("Entry")

WIDTH = 10.0
MOST_PANELS = 12
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = "osD^vP"


class NothingToDrawError(InputError):
    """The results hold nothing for a figure. The report then leaves that figure out."""


def with_numbers(figure: Figure, name: str, numbers: pd.DataFrame) -> Figure:
    """Attach the table that a figure shows. The report saves both, as NAME.svg and NAME.csv."""
    vars(figure).update(file_name=name, numbers=numbers)
    return figure


def text(name: object, longest: int = 44) -> str:
    """A user's name as a label: shortened in the middle, and never read as a formula."""
    name = str(name)
    name = name if len(name) <= longest else f"{name[: longest // 2 - 1]}…{name[-(longest // 2) :]}"
    # A leading underscore would hide a legend entry.
    return name.replace("$", r"\$").replace("_", " _", name.startswith("_"))


def title(*parts: object, width: int = 30) -> str:
    """Names on as many lines as a small panel needs."""
    return "\n".join(
        textwrap.wrap(", ".join(text(part, 2 * width) for part in parts if part), width)
    )


def panels(
    count: int, columns: int, height: float, panel_width: float | None = None
) -> tuple[Figure, list[Axes]]:
    """A figure with ``count`` panels in rows, each ``height`` inches tall."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    width = WIDTH if panel_width is None else columns * panel_width + 1
    figure = Figure((width, rows * height + 0.3), layout="constrained")
    axes = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=9)
    return figure, axes


def first_of(found: Mapping[Key, Entry], which: str = "first") -> tuple[dict[Key, Entry], str]:
    """As many entries as a figure has room for, and a sentence if that leaves some out."""
    shown = dict(list(found.items())[:MOST_PANELS])
    return shown, left_out(len(found), MOST_PANELS, which)


def left_out(count: int, limit: int, which: str) -> str:
    """A sentence for `Figure.set_label`, which the page prints above the figure."""
    return f"Shown: the {which} {limit} of {count}." if count > limit else ""
