"""The report's figures and tables of decoders that were run as they would run live."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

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
from torchbci.report.score_figures import mark_guessing
from torchbci.results.merged import Results
from torchbci.results.online import (
    BEARABLE,
    online_curves,
    online_table,
    online_trade,
    recommendations,
)
from torchbci.shell import command_text

_HEADINGS = {
    "offline_accuracy": "offline accuracy",
    "accuracy": "sliding accuracy",
    "detected": "trials detected",
    "delay": "delay (s)",
    "false_per_minute": "false commands a minute",
}
_TRADE = ["detected", "false_per_minute", "delay"]


def sliding_table(results: Results) -> pd.DataFrame:
    """Means over tasks and then over subjects; the most accurate pipeline comes first."""
    if (table := online_table(results.records)).empty:
        raise NothingToDrawError("These results were made without online=.")
    subjects = table.groupby(["pipeline", "dataset", "subject"])[[*_HEADINGS]].mean()
    means = subjects.groupby("pipeline").mean().sort_values("accuracy", ascending=False)
    return means.rename(columns=_HEADINGS)


def sliding_accuracy(results: Results) -> Figure:
    """The accuracy of a sliding window against the time since the cue, and the offline score."""
    curves, means = online_curves(results.records), sliding_table(results)
    grid = np.unique(curves["time"])
    figure, (ax,) = panels(1, 1, 3.2)
    for name, color in zip(means.index, COLORS, strict=False):
        parts = curves[curves["pipeline"] == name].groupby(["dataset", "subject", "task"])
        on_grid = [np.interp(grid, p["time"], p["accuracy"], np.nan, np.nan) for _, p in parts]
        mean = pd.DataFrame(on_grid, columns=grid).mean()
        ax.plot(grid, mean, color=color, marker=".", label=text(name))
        ax.axhline(means.at[name, "offline accuracy"], color=color, linestyle="--", linewidth=1)
    mark_guessing(ax, results)
    ax.set(xlabel="end of the window, in seconds from the cue", ylabel="accuracy")
    figure.legend(loc="outside right upper", frameon=False, fontsize=9)
    figure.set_label(left_out(len(means), len(COLORS), "best"))
    return with_numbers(figure, "sliding_accuracy", curves)


def _trades(results: Results) -> dict[str, pd.DataFrame]:
    """For each pipeline, means over tasks and then over subjects, by smoothing and threshold."""
    if (table := online_trade(results.records)).empty:
        raise NothingToDrawError("These results were made without online=.")
    setting = ["pipeline", "smooth", "threshold"]
    subjects = table.groupby([*setting, "dataset", "subject"])[_TRADE].mean()
    means = subjects.groupby(setting).mean()
    return {name: means.loc[name] for name in sliding_table(results).index if name in means.index}


def trade_figure(results: Results) -> Figure:
    """Detections against false commands as the threshold rises, a line for each smoothing."""
    trades = {n: own for n, own in _trades(results).items() if own["false_per_minute"].count()}
    if not trades:
        raise NothingToDrawError("These results hold no time at rest.")
    shown, note = first_of(trades, "best")
    figure, axes = panels(len(shown), 2, 3.4, 4.5)
    for ax, (name, trade) in zip(axes, shown.items(), strict=True):
        for (smooth, own), color, marker in zip(
            trade.groupby("smooth"), COLORS, MARKERS, strict=False
        ):
            x, y = own["false_per_minute"], own["detected"]
            ax.plot(x, y, color=color, marker=marker, markersize=4, label=f"smooth={smooth:g}")
        for threshold, row in trade.loc[0.0].iloc[::2].iterrows():
            place = row["false_per_minute"], row["detected"]
            ax.annotate(f"{threshold:g}", place, (-18, 5), textcoords="offset points", fontsize=8)
        ax.axvline(BEARABLE, color="0.3", linestyle=":", linewidth=1)
        ax.set(
            xlabel=_HEADINGS["false_per_minute"], ylabel=_HEADINGS["detected"], ylim=(-0.06, 1.03)
        )
        ax.set_title(title(name), fontsize=10)
        ax.legend(frameon=False, fontsize=9, loc="lower right")
    figure.set_label(f"The numbers are thresholds. {note}".strip())
    return with_numbers(figure, "command_trade", pd.concat(shown, names=["pipeline"]).reset_index())


def trade_tables(results: Results) -> dict[str, pd.DataFrame]:
    """The same as tables, with the delays."""
    tables = {}
    for name, trade in first_of(_trades(results))[0].items():
        settings = [
            f"threshold={threshold:g} smooth={smooth:g}" for smooth, threshold in trade.index
        ]
        table = trade.set_axis(pd.Index(settings, name="setting")).rename(columns=_HEADINGS)
        tables[f"{name}: each setting on the test trials"] = table
    return tables


def recommended_settings(results: Results) -> pd.DataFrame:
    """For each saved decoder, the ``live`` command, and how choosing so did on the test trials."""
    rows = []
    for record in results.records:
        # Merging copies a record, but not its list of models.
        run = next(
            r for r in results.runs if any(o["models"] is record["models"] for o in r.records)
        )
        for (_, pipeline, subject, task), settings, held_out, model in recommendations(record):
            folder = run.path / "models" / (model or "")
            place = {"model": folder if model and folder.exists() else "DECODER", "stream": "EEG"}
            row = {"pipeline": pipeline, "subject": subject, "task": task} | held_out._asdict()
            rows.append(row | {"command": command_text("live", place | settings)})
    if not rows:
        raise NothingToDrawError("No setting can be recommended.")
    return pd.DataFrame(rows).set_index("pipeline").rename(columns=_HEADINGS)


def recommendation_table(results: Results) -> dict[str, pd.DataFrame]:
    """The recommended settings under their title."""
    heading = "Recommended: chosen within each fold's training trials, scored on its test trials"
    return {heading: recommended_settings(results)}
