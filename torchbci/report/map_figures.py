"""Maps over time and frequency: of accuracy, and of ERD and ERS."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchbci.report.canvas import first_of, left_out, panels, title, with_numbers
from torchbci.report.question_figures import asked
from torchbci.report.score_figures import row_names
from torchbci.results.merged import Results

_MOST_ERD_PANELS = 36
_MOST_ERD_COLUMNS = 6
_LARGEST_CHANGE = 80


def _draw_map(ax: Axes, cells: pd.DataFrame, value: str, colors: str) -> QuadMesh:
    grid = cells.pivot_table(value, "frequency", "time")
    mesh = ax.pcolormesh(grid.columns, grid.index, grid, shading="nearest", cmap=colors)
    if grid.columns[0] < 0:
        ax.axvline(0, color="0.1", linewidth=1)
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    ax.set_yticks([tick for tick in (10, 20, 30) if tick <= grid.index[-1]])
    return mesh


def _finish(figure: Figure, meshes: list[QuadMesh], reach: float, label: str) -> None:
    for mesh in meshes:
        mesh.set_clim(-reach, reach)
    axes, shrink = list(figure.axes), min(1, 3.5 / figure.get_figheight())
    figure.colorbar(meshes[0], ax=axes, label=label, shrink=shrink, aspect=25, pad=0.015)
    figure.supxlabel("seconds from the cue", fontsize=10)
    figure.supylabel("frequency (Hz)", fontsize=10)


def _with_their_mean(table: pd.DataFrame, units: pd.Series, key: str) -> dict[str, pd.DataFrame]:
    """Each panel's cells by title: first all subjects for each ``key``, then each subject."""
    found = {f"subject {name}": own for name, own in table.groupby(units, sort=False)}
    if table["subject"].nunique() == 1:
        return found
    several = table[key].nunique() > 1
    means = table.groupby(key, sort=False)
    return {"mean of all subjects" + f", {name}" * several: own for name, own in means} | found


def time_frequency_maps(results: Results) -> Figure:
    """Held-out accuracy in each band and second, less that of guessing.

    Args:
        results: a study with ``time_frequency``; the mean and the first subjects are drawn
    """
    table = asked("time_frequency", results)
    classes = {task: len(names) for r in results.records for task, names in r["tasks"].items()}
    table["gain"] = table["accuracy"] - 1 / table["task"].map(classes)
    shown, note = first_of(_with_their_mean(table, row_names(table), "task"))
    columns = 2 if len(shown) == 4 else 3
    figure, axes = panels(len(shown), columns, *((3.4, 5.0) if len(shown) == 1 else (2.5, 3.0)))
    figure.set_label(note)
    meshes = []
    for ax, (name, cells) in zip(axes, shown.items(), strict=True):
        meshes.append(_draw_map(ax, cells, "gain", "RdBu_r"))
        ax.set_title(title(name), fontsize=9)
    _finish(figure, meshes, max(table["gain"].abs().max(), 0.3), "accuracy above guessing")
    return with_numbers(figure, "time_frequency_maps", table)


def erd_maps(results: Results) -> Figure:
    """Each class's band power at C3, Cz and C4, in % above that before the cue.

    Args:
        results: a study with ``erd``; the mean and the first subjects are drawn
    """
    table = asked("erd", results)
    found = _with_their_mean(table, row_names(table.assign(task="")), "dataset")
    each = max(own.groupby(["class", "channel"]).ngroups for own in found.values())
    room = max(_MOST_ERD_PANELS // each, 1)
    columns = min(each, _MOST_ERD_COLUMNS)
    slots = math.ceil(each / columns) * columns
    shown = list(found.items())[:room]
    figure, axes = panels(slots * len(shown), columns, 1.65, None if columns > 3 else 2.4)
    figure.set_label(left_out(len(found), room, "first"))
    meshes = []
    for first, (name, own) in zip(range(0, len(axes), slots), shown, strict=True):
        groups = list(own.groupby(["class", "channel"], sort=False))
        for ax, (key, cells) in zip(axes[first:], groups, strict=False):
            meshes.append(_draw_map(ax, cells, "change", "RdBu"))
            ax.set_title(title(*key, width=18), fontsize=9)
        axes[first].set_ylabel(title(name, width=16), fontsize=9, fontweight="bold")
        for ax in axes[first + len(groups) : first + slots]:
            ax.axis("off")
    reach = np.clip(table["change"].abs().quantile(0.99), 30, _LARGEST_CHANGE)
    _finish(figure, meshes, reach, "change of power (%)")
    return with_numbers(figure, "erd_maps", table)
