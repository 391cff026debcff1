"""A sweep's table, and its score against each setting."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchbci.report.canvas import (
    COLORS,
    MOST_PANELS,
    NothingToDrawError,
    left_out,
    panels,
    text,
    with_numbers,
)
from torchbci.results.merged import Results
from torchbci.results.sweep_summary import (
    chosen_scores,
    point_scores,
    summary_notes,
    summary_table,
    swept_keys,
)

_MOST_ROWS = 24
_MOST_TICKS = 12


def _keys(results: Results) -> list[str]:
    if not (keys := swept_keys(results.sweep)):
        raise NothingToDrawError("These results hold no sweep; set sweep=, or use -m.")
    return keys


def sweep_scores(results: Results) -> Figure:
    """The held-out accuracy against each swept setting.

    Args:
        results: a study with ``sweep``, or the jobs of ``torchbci train -m``
    """
    keys, points, chosen = _keys(results), point_scores(results), chosen_scores(results)
    figure, axes = panels(min(len(keys), MOST_PANELS), 3, 2.8, 3.2)
    figure.set_label(left_out(len(keys), MOST_PANELS, "first"))
    for ax, key in zip(axes, keys, strict=False):
        own = points.dropna(subset=[key, "accuracy"])
        values = list(results.sweep[key].dropna().unique())
        are_numbers = not any(isinstance(value, str) for value in values)
        values = sorted(values) if are_numbers else values
        at = own[key].map({value: position for position, value in enumerate(values)})
        ax.scatter(at, own["accuracy"], 10, "0.7")
        ax.plot(own["accuracy"].groupby(at).mean(), "o-" if are_numbers else "o", color=COLORS[0])
        for accuracy in chosen["accuracy"]:
            ax.axhline(accuracy, color=COLORS[1], linestyle="--")
        ticks = np.arange(len(values))[:: -(-len(values) // _MOST_TICKS) or 1]
        labels = [text(f"{values[k]:g}" if are_numbers else values[k], 16) for k in ticks]
        is_crowded = sum(map(len, labels)) > 24
        ax.set_xticks(
            ticks, labels, rotation=45 * is_crowded, ha="right" if is_crowded else "center"
        )
        ax.set(xlabel=text(key), ylabel="accuracy")
    return with_numbers(figure, "sweep", points)


def sweep_table(results: Results) -> dict[str, pd.DataFrame]:
    """The best points, beside the score of choosing one in each fold."""
    _keys(results)
    return {" ".join(summary_notes(results, _MOST_ROWS)): summary_table(results, _MOST_ROWS)}
