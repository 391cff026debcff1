"""Figures of the permutation test, and of the curves over trials and channels."""

from collections import Counter

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from torchbci.report.canvas import (
    COLORS,
    MARKERS,
    NothingToDrawError,
    left_out,
    panels,
    text,
    with_numbers,
)
from torchbci.report.scalp import draw_dots
from torchbci.report.score_figures import mark_guessing, ranked_pipelines, row_names, split_rows
from torchbci.results.merged import Results
from torchbci.results.questions import answers

_CURVES = {"trials": "learning_curve", "channels": "channel_curve"}
_MOST_TESTS = 240
_MOST_THIN_LINES = 24
_MOST_TICKS = 14
_MOST_HEADS = 3
_MOST_NAMED = 8


def asked(question: str, results: Results) -> pd.DataFrame:
    """The answers to a question. Raises `NothingToDrawError` if it was not asked."""
    if (table := answers(question, results.records)).empty:
        raise NothingToDrawError(f"These results hold no answer to {question}=; set that key.")
    return table


def _of_the_best(table: pd.DataFrame, results: Results, most: int) -> tuple[list[str], str]:
    names = [name for name in ranked_pipelines(results) if name in set(table["pipeline"])]
    return names[:most], left_out(len(names), most, "best")


def _p_text(p: float) -> str:
    return f"{p:.4f}" if p >= 0.0001 else f"{p:.5f}"


def permutation_tests(results: Results) -> Figure:
    """Each subject's accuracy and p-value beside its scores with permuted labels.

    Args:
        results: a study with ``permutations``; its six best pipelines at most are drawn
    """
    table = asked("permutations", results)
    table["row"] = row_names(table)
    room = max(min(len(COLORS), _MOST_TESTS // table["row"].nunique()), 1)
    shown, note = _of_the_best(table, results, room)
    table = table[table["pipeline"].isin(shown)]
    if results.folds["pipeline"].nunique() > 1:
        table = table.assign(row=table["row"] + "  " + table["pipeline"])
    table = table.drop_duplicates("row").set_index("row")
    figure, parts = split_rows(table.index.tolist(), 2, 0.22)
    figure.set_label(note)
    for ax, names in parts:
        own, row = table.loc[list(names)], np.arange(len(names))
        ax.hlines(row, own["null_low"], own["null_high"], "0.7", linewidth=6)
        colors = np.where(own["p_value"] < 0.05, COLORS[1], COLORS[0]).tolist()
        ax.scatter(own["accuracy"], row, 30, colors, zorder=3)
        lowest = table[["null_low", "accuracy"]].min(axis=None)
        ax.set(xlabel="accuracy", xlim=(lowest - 0.03, 1.02))
        right = ax.secondary_yaxis("right")
        right.set_yticks(row, [f"p = {_p_text(p)}" for p in own["p_value"]], fontsize=9)
        right.tick_params(length=0)
    return with_numbers(figure, "permutation_tests", table.reset_index(drop=True))


def p_value_table(results: Results) -> dict[str, pd.DataFrame]:
    """For each pipeline, in how many subjects and tasks it passes the test."""
    table = asked("permutations", results)
    own = table.groupby("pipeline", sort=False)
    columns = {
        "accuracy": own["accuracy"].mean(),
        "with permuted labels": own["null_mean"].mean(),
        "p < 0.05": own["p_value"].agg(lambda p: f"{(p < 0.05).sum()}\xa0of\xa0{len(p)}"),
        "median p": own["p_value"].median().map(_p_text),
    }
    return {"": pd.DataFrame(columns)}


def _by_subject(table: pd.DataFrame, size: str) -> pd.DataFrame:
    """One pipeline's curves, a column for each subject. Sizes that one skips are interpolated."""
    curves = table.pivot_table("accuracy", size, ["dataset", "subject"])
    return curves.interpolate("index", limit_area="inside")


def _mean_curve(curves: pd.DataFrame) -> pd.Series:
    """The mean at the sizes that all subjects have. Including the others would make it jump."""
    whole = curves.dropna()
    return (whole if len(whole) else curves).mean(axis=1)


def _curves(results: Results, size: str, label: str) -> Figure:
    table = asked(_CURVES[size], results)
    shown, note = _of_the_best(table, results, len(COLORS))
    figure, (ax,) = panels(1, 1, 3.6)
    figure.set_label(note)
    for k, name in enumerate(shown):
        curves = _by_subject(table[table["pipeline"] == name], size)
        if 1 < curves.shape[1] <= _MOST_THIN_LINES // len(shown):
            ax.plot(curves, color=COLORS[k], linewidth=0.7, alpha=0.35)
        style = {"color": COLORS[k], "marker": MARKERS[k], "linewidth": 2.2, "markersize": 5}
        ax.plot(_mean_curve(curves), label=text(name), **style)  # type: ignore[arg-type]
    mark_guessing(ax, results)
    ticks: list[int] = []
    sizes = np.unique(table[size])
    least_ratio = (sizes[-1] / sizes[0]) ** (0.5 / _MOST_TICKS)
    for value in sizes:
        ticks += [value] * bool(not ticks or value >= least_ratio * ticks[-1])
    ax.set(xscale="log", xlabel=label, ylabel="accuracy")
    ax.set_xticks(ticks, list(map(str, ticks)))
    ax.xaxis.set_minor_locator(NullLocator())
    ax.grid(axis="y", color="0.92")
    figure.legend(loc="outside right upper", frameon=False, fontsize=9)
    numbers = table[table["pipeline"].isin(shown)].drop(columns="chosen", errors="ignore")
    return with_numbers(figure, f"{_CURVES[size]}s", numbers)


def learning_curves(results: Results) -> Figure:
    """Held-out accuracy against the number of training trials.

    Args:
        results: a study with ``learning_curve``; its six best pipelines at most are drawn
    """
    return _curves(results, "trials", "training trials")


def channel_curves(results: Results) -> Figure:
    """Held-out accuracy against the number of channels.

    Args:
        results: a study with ``channel_curve``; its six best pipelines at most are drawn
    """
    return _curves(results, "channels", "channels")


def curve_table(results: Results, size: str) -> dict[str, pd.DataFrame]:
    """The mean curves: a row for each pipeline, and a column for each size."""
    pipelines = asked(_CURVES[size], results).groupby("pipeline", sort=False)
    means = {name: _mean_curve(_by_subject(own, size)) for name, own in pipelines}
    table = pd.DataFrame(means).sort_index().T.rename_axis("pipeline")
    return {f"Mean accuracy by the number of {size}": table}


def chosen_channels(results: Results) -> Figure:
    """How often each channel was among the best few, over all folds and subjects, nose up.

    Args:
        results: a study with ``channel_curve``
    """
    table = asked("channel_curve", results).drop_duplicates(
        ["dataset", "subject", "task", "channels"]
    )
    channels = list(dict.fromkeys(name for r in results.records for name in r["channels"]))
    sizes = sorted(set(table["channels"]))
    sizes = [size for size in sizes if size in (4, 8, 16) and size < sizes[-1]] or sizes[
        :_MOST_HEADS
    ]
    figure, axes = panels(len(sizes), _MOST_HEADS, 3.3, 3.0)
    rows = []
    for ax, size in zip(axes, sizes, strict=True):
        choices = [own for folds in table["chosen"][table["channels"] == size] for own in folds]
        counts = Counter(name for own in choices for name in own)
        share = np.array([100 * counts[name] / len(choices) for name in channels])
        named = [channels.index(name) for name, _ in counts.most_common(min(size, _MOST_NAMED))]
        rows += [(size, *cell) for cell in zip(channels, share, strict=True)]
        dots = draw_dots(ax, channels, share, "Oranges", (0, 100), named, 175)
        ax.set_title(f"the best {size}", fontsize=10)
    figure.colorbar(dots, ax=axes, label="chosen in % of folds", shrink=0.8)
    numbers = pd.DataFrame(rows, columns=["channels", "channel", "percent_of_folds"])
    return with_numbers(figure, "chosen_channels", numbers)
