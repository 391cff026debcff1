"""The course of training by gradient."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from torchbci.report.canvas import COLORS, NothingToDrawError, first_of, panels, title, with_numbers
from torchbci.results.merged import Results

_CURVES = {
    ("training", "train_loss"): ("training trials", COLORS[0]),
    ("validation", "train_loss"): ("first run: training trials", COLORS[5]),
    ("validation", "validation_loss"): ("first run: validation trials", COLORS[1]),
    ("calibration", "train_loss"): ("calibration trials", COLORS[2]),
}


def training_curves(results: Results) -> Figure:
    """The loss after each epoch: a panel for each pipeline and subject, a line for each fold.

    Args:
        results: of a study with a step that is trained by gradient
    """
    found: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for record in results.records:
        for fold in record["folds"]:
            for run in fold.get("training", ()):
                found.setdefault((fold["pipeline"], record["subject"]), []).append(run)
    if not found:
        raise NothingToDrawError("No step was trained by gradient.")
    shown, note = first_of(found)
    figure, axes = panels(len(shown), 4, 2.4, panel_width=2.4 if len(shown) > 1 else 4)
    legend, rows = {}, []
    for ax, ((pipeline, subject), runs) in zip(axes, shown.items(), strict=True):
        for fit, run in enumerate(runs):
            for (stage, key), (label, color) in _CURVES.items():
                if run["stage"] == stage:
                    ax.plot(np.array(run[key], float), color=color, linewidth=1, alpha=0.8)
                    legend[label] = Line2D([], [], color=color)
                    rows += [(pipeline, subject, fit, label, *at) for at in enumerate(run[key])]
        ax.set_title(title(pipeline, f"subject {subject}"), fontsize=9)
        ax.set(xlabel="epoch", ylabel="cross-entropy", ylim=(0, None))
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=2, frameon=False)
    figure.set_label(note)
    numbers = pd.DataFrame(rows, columns=["pipeline", "subject", "fit", "curve", "epoch", "loss"])
    return with_numbers(figure, "training_curves", numbers)
