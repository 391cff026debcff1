"""Figures of what was fitted: the windows of a search, features, and patterns on the scalp."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchbci.core.info import UNKNOWN
from torchbci.core.step import Step
from torchbci.evaluation.details import spatial_patterns, window_scores
from torchbci.report.canvas import (
    COLORS,
    MARKERS,
    NothingToDrawError,
    first_of,
    left_out,
    panels,
    text,
    title,
    with_numbers,
)
from torchbci.report.scalp import draw_pattern
from torchbci.results.merged import Results
from torchbci.search.grid_search import GridSearch

_MOST_SCATTERED = 3
_SCORE_NAMES = {"roc_auc": "ROC AUC", "log_loss": "neg_log_loss"}


def searches_in(results: Results) -> dict[str, list[Mapping[str, Any]]]:
    """The window searches of each subject's outer folds, by a title."""
    several = {key for key in ("pipeline", "task") if results.folds[key].nunique() > 1}
    found: dict[str, list[Mapping[str, Any]]] = {}
    for record in results.records:
        for fold in record["folds"]:
            if fold["window_search"] is not None:
                parts = [fold[key] for key in ("pipeline", "task") if key in several]
                found.setdefault(", ".join([f"subject {record['subject']}", *parts]), []).append(
                    fold["window_search"]
                )
    return found


def window_heat_map(source: Results | GridSearch) -> Figure:
    """The inner score by a window's start and end, with the chosen windows marked.

    A window is shown at its best other settings, with its folds combined as the search did.

    Args:
        source: a fitted search, or results. For those there is a panel for each of the first
            twelve searches, averaged over the outer folds.
    """
    if isinstance(source, GridSearch):
        found = {"": [own]} if (own := window_scores(source)) else {}
    else:
        found = searches_in(source)  # type: ignore[assignment]
    if not found:
        raise NothingToDrawError("There is no search over windows to draw.")
    shown, note = first_of(found)
    means = [np.mean([search["accuracy"] for search in folds], 0) for folds in shown.values()]
    columns = 2 if len(shown) == 4 else 3
    figure, axes = panels(len(shown), columns, *((4.0, 4.6) if len(shown) == 1 else (3.0, 3.1)))
    figure.set_label(note)
    cells = []
    for ax, (name, folds), mean in zip(axes, shown.items(), means, strict=True):
        windows = np.array(folds[0]["windows"])
        (starts, column), (ends, row) = (np.unique(edge, return_inverse=True) for edge in windows.T)
        grid = np.full((len(ends), len(starts)), np.nan)
        grid[row, column] = mean
        mesh = ax.pcolormesh(
            starts,
            ends,
            grid,
            shading="nearest",
            vmin=min(map(min, means)),
            vmax=max(map(max, means)),
        )
        chosen = np.array([search["chosen"] for search in folds])
        picks = np.isclose(windows[:, None], chosen).all(-1).sum(-1)
        cells += [(name, *row) for row in zip(*windows.T, mean, picks, strict=True)]
        ax.scatter(
            chosen[:, 0],
            chosen[:, 1],
            s=110,
            c="#FF3B30",
            marker="*",
            edgecolors="white",
            linewidths=0.8,
            clip_on=False,
            label="chosen",
        )
        ax.set(xlabel="start (s)", ylabel="end (s)")
        ax.set_title(title(name, width=36), fontsize=9)
    axes[0].legend(loc="lower right", frameon=False, fontsize=9, handletextpad=0)
    scorings = dict.fromkeys(folds[0].get("scoring", "accuracy") for folds in shown.values())
    score = " or ".join(_SCORE_NAMES.get(name, name).replace("_", " ") for name in scorings)
    figure.colorbar(
        mesh, ax=axes, label=f"inner {score}", shrink=min(1, 4 / figure.get_figheight())
    )
    numbers = pd.DataFrame(cells, columns=["search", "start", "end", "score", "times_chosen"])
    return with_numbers(figure, "window_heat_map", numbers)


def _features_in(results: Results) -> dict[str, dict[str, dict[str, list[Any]]]]:
    """Held-out features by subject, level and class."""
    found: dict[str, dict[str, dict[str, list[Any]]]] = {}
    for record in results.records:
        labels = {trial["trial"]: trial["label"] for trial in record["trials"]}
        for fold in record["folds"]:
            if features := fold.get("features"):
                task = f", {fold['task']}" * (len(record["tasks"]) > 1)
                levels = found.setdefault(f"subject {record['subject']}{task}", {})
                empty: dict[str, list[Any]] = {name: [] for name in record["tasks"][fold["task"]]}
                classes = levels.setdefault(features["level"], empty)
                for trial, values in zip(fold["trials"], features["values"], strict=True):
                    classes[labels[trial]].append(values)
    return found


def feature_scatter(results: Results) -> Figure:
    """The first two features of each test trial, from the fold that did not train on it.

    Args:
        results: a study whose comparison has a ``scatter``, such as ``experiment=csp_features``;
            its first three subjects are drawn
    """
    if not (found := _features_in(results)):
        raise NothingToDrawError("These results hold no features; set comparison.scatter.")
    shown = list(found.items())[:_MOST_SCATTERED]
    cells = [(name, *level) for name, levels in shown for level in levels.items()]
    figure, axes = panels(len(cells), min(len(shown[0][1]), 5), 2.4)
    figure.set_label(left_out(len(found), _MOST_SCATTERED, "first"))
    names = list(dict.fromkeys(label for *_, classes in cells for label in classes))
    marks = {}
    for ax, (name, level, classes) in zip(axes, cells, strict=True):
        for label, points in classes.items():
            k = names.index(label) % len(COLORS)
            x, y = np.reshape(points, (-1, 2)).T
            (marks[text(label)],) = ax.plot(
                x, y, MARKERS[k], color=COLORS[k], markersize=3.5, alpha=0.75, markeredgewidth=0
            )
        ax.set_title(title(name, level), fontsize=9)
        ax.locator_params(nbins=4)
    figure.supxlabel("first feature", fontsize=10)
    figure.supylabel("second feature", fontsize=10)
    figure.legend(
        marks.values(), marks, loc="outside upper center", ncols=6, frameon=False, markerscale=2
    )
    rows = [
        (name, level, label, *point)
        for name, level, classes in cells
        for label, points in classes.items()
        for point in points
    ]
    numbers = pd.DataFrame(rows, columns=["subject", "level", "label", "first", "second"])
    return with_numbers(figure, "feature_scatter", numbers)


def _patterns_in(results: Results) -> dict[str, Mapping[str, Any]]:
    return {
        f"subject {record['subject']}, {entry['task']}\n{entry['pipeline']}: {entry['step']}": entry
        for record in results.records
        for entry in record["patterns"]
    }


def scalp_maps(source: Results | Step, channels: Sequence[str] = ()) -> Figure:
    """CSP and ICA patterns, nose up, each on its own scale. A pattern's sign is arbitrary.

    Channels that are too few for a map, or lie in a line, are drawn as dots. So are those without
    a 10-05 name, in rows below the head.

    Args:
        source: results, of which the first twelve steps are drawn, or a fitted step or pipeline
        channels: the names of that step's input channels; by default those that it was fitted to
    """
    if isinstance(source, Results):
        found = _patterns_in(source)
    else:
        names = channels if len(channels) else (source.fitted_to or UNKNOWN).channels or ()
        found = {entry["step"]: entry for entry in spatial_patterns(source, names)}
    if not found:
        raise NothingToDrawError("There are no spatial patterns over named channels.")
    shown, note = first_of(found)
    # A step takes two columns for its name and one for each map. Steps with few maps share a row.
    width = 2 + max(len(entry["patterns"]) for entry in shown.values())
    abreast = min(8 // width, len(shown))
    rows, columns = -(-len(shown) // abreast), width * abreast
    figure = Figure((1.25 * columns, 1.35 * rows))
    figure.set_label(note)
    grid = figure.add_gridspec(
        rows,
        columns,
        left=0,
        right=1,
        bottom=0.02 / rows,
        top=1 - 0.18 / rows,
        wspace=0.08,
        hspace=0.25,
    )
    for index, (name, entry) in enumerate(shown.items()):
        row, first = index // abreast, index % abreast * width
        label = figure.add_subplot(grid[row, first : first + 2])
        label.axis("off")
        label.text(
            0.1, 0.5, "\n".join(title(line) for line in name.split("\n")), va="center", fontsize=9
        )
        for column, (heading, pattern) in enumerate(entry["patterns"].items(), first + 2):
            ax = figure.add_subplot(grid[row, column])
            draw_pattern(ax, entry["channels"], np.array(pattern, float))
            ax.set_title(text(heading), fontsize=8, pad=1)
    values = [
        (name.replace("\n", ", "), heading, channel, value)
        for name, entry in shown.items()
        for heading, pattern in entry["patterns"].items()
        for channel, value in zip(entry["channels"], pattern, strict=True)
    ]
    numbers = pd.DataFrame(values, columns=["step", "pattern", "channel", "value"])
    return with_numbers(figure, "scalp_maps", numbers)
