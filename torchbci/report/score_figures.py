"""Figures of held-out scores."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchbci.errors import check_choice
from torchbci.report.canvas import (
    COLORS,
    MARKERS,
    MOST_PANELS,
    NothingToDrawError,
    left_out,
    panels,
    text,
    title,
    with_numbers,
)
from torchbci.results.merged import Results
from torchbci.results.statistics import mean_interval

MOST_PAIRS = 28
_ROWS_PER_COLUMN = 40


def ranked_pipelines(results: Results) -> list[str]:
    """The pipelines' names, most accurate first."""
    return list(results.by_subject().mean().sort_values(ascending=False, kind="stable").index)


def row_names(table: pd.DataFrame) -> pd.Series:
    varying = [
        c for c in ("dataset", "subject", "task") if c == "subject" or table[c].nunique() > 1
    ]
    return table[varying].agg(" ".join, axis=1)


def _rows(ax: Axes, names: Sequence[str], slots: int) -> None:
    ax.set_yticks(range(len(names)), list(map(text, names)))
    ax.set_ylim(slots - 0.5, -0.5)
    ax.grid(axis="x", color="0.9")
    ax.set_axisbelow(True)
    for row in range(0, len(names), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.965", zorder=0, linewidth=0)


def split_rows(
    names: Sequence[str], most_columns: int, row_height: float
) -> tuple[Figure, list[tuple[Axes, Sequence[str]]]]:
    """Spread many rows over columns, so that the figure stays about a screen tall."""
    columns = min(math.ceil(len(names) / _ROWS_PER_COLUMN), most_columns)
    slots = math.ceil(len(names) / columns)
    figure, axes = panels(columns, columns, slots * row_height + 0.7)
    parts = [(ax, names[k * slots : (k + 1) * slots]) for k, ax in enumerate(axes)]
    for ax, own in parts:
        _rows(ax, own, slots)
    return figure, parts


def mark_guessing(ax: Axes, results: Results) -> None:
    """A dotted line at one over the number of classes."""
    for count in {len(names) for record in results.records for names in record["tasks"].values()}:
        ax.axhline(1 / count, color="0.3", linestyle=":", linewidth=1)


def subject_scores(
    results: Results, metric: str = "accuracy", pipelines: Sequence[str] | None = None
) -> Figure:
    """Each subject's accuracy or kappa with its 95% interval, and the chance threshold.

    Args:
        results: the study
        metric: "accuracy" or "kappa"
        pipelines: the names of those to draw; by default the six most accurate
    """
    check_choice("metric", metric, ["accuracy", "kappa"])
    shown = list(pipelines or ranked_pipelines(results)[: len(COLORS)])
    for name in shown:
        check_choice("pipeline", name, results.subjects["pipeline"].unique())
    table = results.subjects.assign(row=row_names(results.subjects))
    table = table[table["pipeline"].isin(shown)]
    figure, parts = split_rows(table["row"].unique().tolist(), 3, 0.14 + 0.07 * len(shown))
    if not pipelines:
        figure.set_label(left_out(results.folds["pipeline"].nunique(), len(COLORS), "best"))
    lowest = min(table[f"{metric}_low"].min(), table[f"{metric}_chance"].min())
    for ax, names in parts:
        own = table[table["row"].isin(names)]
        row = own["row"].map({name: index for index, name in enumerate(names)})
        for k, pipeline in enumerate(shown):
            chosen = own["pipeline"] == pipeline
            at, points = row[chosen] + 0.8 * ((k + 0.5) / len(shown) - 0.5), own[chosen]
            color, marker = COLORS[k % len(COLORS)], MARKERS[k % len(MARKERS)]
            ax.hlines(at, points[f"{metric}_low"], points[f"{metric}_high"], color, linewidth=1)
            ax.plot(points[metric], at, marker, color=color, markersize=4.5, label=text(pipeline))
        ax.vlines(
            own[f"{metric}_chance"],
            row - 0.5,
            row + 0.5,
            "0.1",
            linewidth=1.2,
            label="chance threshold",
        )
        ax.set(xlabel=metric, xlim=(np.nan_to_num(lowest) - 0.03, 1.02))
    handles = parts[0][0].get_legend_handles_labels()
    columns = max(1, min(4, 110 // (max(map(len, handles[1])) + 6)))
    figure.set_figheight(figure.get_figheight() + 0.22 * math.ceil(len(handles[1]) / columns))
    figure.legend(*handles, loc="outside upper center", ncols=columns, frameon=False, fontsize=9)
    numbers = [metric, *(f"{metric}_{part}" for part in ("low", "high", "chance"))]
    keys = ["dataset", "subject", "task", "pipeline", "trials"]
    return with_numbers(figure, f"subject_{metric}", table[[*keys, *numbers]])


def pipeline_ranking(results: Results) -> Figure:
    """Each pipeline's mean accuracy with its 95% interval over subjects, and the subjects.

    Args:
        results: the study
    """
    scores = results.by_subject()
    means = mean_interval(scores)
    reach = pd.concat([scores, means[["low", "high"]].T])
    figure, parts = split_rows(ranked_pipelines(results), 2, 0.2)
    for ax, names in parts:
        own, row = means.loc[list(names)], np.arange(len(names))
        ax.scatter(
            scores[list(names)].T,
            np.repeat(row, len(scores)),
            s=70,
            c="0.45",
            marker="|",
            linewidths=0.8,
        )
        ax.hlines(row, own["low"], own["high"], COLORS[0], linewidth=1.5)
        ax.plot(own["mean"], row, "o", color=COLORS[0], markersize=5)
        ax.set(
            xlabel="accuracy",
            xlim=(max(reach.min(axis=None), 0) - 0.02, min(reach.max(axis=None), 1) + 0.02),
        )
    each = scores.T.set_axis([" ".join(key) for key in scores.index], axis=1)
    numbers = means[["mean", "low", "high"]].join(each).rename_axis("pipeline")
    return with_numbers(figure, "pipeline_ranking", numbers.reset_index())


def paired_differences(results: Results) -> Figure:
    """Differences in accuracy with 95% intervals, from the best pipeline down; at most 28 pairs.

    Args:
        results: a study in which two or more pipelines share two or more subjects
    """
    all_tests = results.paired_tests()
    tests = all_tests.head(MOST_PAIRS)
    if tests.empty:
        raise NothingToDrawError("A paired comparison needs two pipelines that share two subjects.")
    figure, (ax,) = panels(1, 1, 0.24 * len(tests) + 0.6)
    figure.set_label(left_out(len(all_tests), MOST_PAIRS, "first"))
    row = np.arange(len(tests))
    _rows(ax, [""] * len(tests), len(tests))
    ax.set_yticks(
        row,
        [
            f"{text(a, 34)}  −  {text(b, 34)}"
            for a, b in zip(tests["better"], tests["worse"], strict=True)
        ],
    )
    colors = np.where(tests["p_holm"] < 0.05, COLORS[1], COLORS[0]).tolist()
    ax.hlines(row, tests["low"], tests["high"], colors)
    ax.scatter(tests["difference"], row, 22, colors, zorder=3)
    ax.axvline(0, color="0.1", linewidth=1)
    ax.set_xlabel("difference in accuracy")
    right = ax.secondary_yaxis("right")
    right.set_yticks(
        row, [f"p = {p:.3f}" if p >= 0.001 else "p < 0.001" for p in tests["p_holm"]], fontsize=9
    )
    right.tick_params(length=0)
    return with_numbers(figure, "paired_differences", tests)


def confusion_matrices(results: Results) -> Figure:
    """Tested trials of all subjects by true and predicted class, for the twelve best entries.

    Args:
        results: the study
    """
    classes = {task: names for r in results.records for task, names in r["tasks"].items()}
    groups = dict(iter(results.predictions.groupby(["pipeline", "task"], sort=False)))
    rank = {name: index for index, name in enumerate(ranked_pipelines(results))}
    shown = sorted(groups, key=lambda key: rank[key[0]])[:MOST_PANELS]
    figure, axes = panels(len(shown), 4, 2.5, 2.3)
    figure.set_label(left_out(len(groups), MOST_PANELS, "best"))
    cells = []
    for ax, (pipeline, task) in zip(axes, shown, strict=True):
        own, names = groups[pipeline, task], classes[task]
        counts = (
            pd.crosstab(own["label"], own["predicted"])
            .reindex(index=names, columns=names, fill_value=0)
            .to_numpy()
        )
        cells += [(pipeline, task, names[i], names[j], n) for (i, j), n in np.ndenumerate(counts)]
        share = counts / counts.sum(1, keepdims=True).clip(1)
        ax.imshow(share, cmap="Blues", vmin=0, vmax=1)
        for (i, j), count in np.ndenumerate(counts if len(names) <= 8 else counts[:0]):
            ax.text(
                j,
                i,
                str(count),
                ha="center",
                va="center",
                fontsize=9,
                color="white" if share[i, j] > 0.6 else "black",
            )
        labels = [text(name, 12) for name in names]
        ax.set_xticks(range(len(names)), labels, rotation=45 if len(names) > 2 else 0)
        ax.set_yticks(range(len(names)), labels)
        ax.set_title(title(pipeline, width=24), fontsize=9)
        ax.set_xlabel("predicted", fontsize=9)
        ax.set_ylabel("true", fontsize=9)
    numbers = pd.DataFrame(cells, columns=["pipeline", "task", "label", "predicted", "trials"])
    return with_numbers(figure, "confusion_matrices", numbers)


def accuracy_over_time(results: Results) -> Figure:
    """The accuracy of sample-wise pipelines at each moment of the trial, over all tested trials.

    Args:
        results: a study with a pipeline that scores every sample, such as "asf_lda"
    """
    curves: dict[str, list[np.ndarray]] = {}
    grid = np.linspace(
        min(r["window"][0] for r in results.records),
        max(r["window"][1] for r in results.records),
        200,
        endpoint=False,
    )
    for record in results.records:
        for fold in record["folds"]:
            if (curve := fold["accuracy_over_time"]) is not None:
                start, end = record["window"]
                times = np.linspace(start, end, len(curve), endpoint=False)
                curves.setdefault(fold["pipeline"], []).append(np.interp(grid, times, curve))
    if not curves:
        raise NothingToDrawError("These results hold no sample-wise pipeline.")
    figure, (ax,) = panels(1, 1, 3.2)
    shown = [name for name in ranked_pipelines(results) if name in curves][: len(COLORS)]
    means = pd.DataFrame({name: np.mean(curves[name], 0) for name in shown}, grid)
    for name, color in zip(shown, COLORS, strict=False):
        ax.plot(means[name], color=color, label=text(name))
    mark_guessing(ax, results)
    ax.set(xlabel="seconds from the cue", ylabel="accuracy")
    figure.legend(loc="outside right upper", frameon=False, fontsize=9)
    numbers = means.rename_axis(index="time", columns="pipeline").unstack().rename("accuracy")
    return with_numbers(figure, "accuracy_over_time", numbers.reset_index())
