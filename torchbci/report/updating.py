"""The report's figure of decoders that kept learning while they were tested."""

import pandas as pd
from matplotlib.figure import Figure

from torchbci.report.canvas import COLORS, NothingToDrawError, left_out, panels, text, with_numbers
from torchbci.report.score_figures import mark_guessing, ranked_pipelines
from torchbci.results.merged import Results

# Each point averages this many test trials of each subject.
_SPAN = 20


def _hits(results: Results) -> pd.DataFrame:
    """A row for each answer, with its place among its fold's test trials, from 1."""
    table = results.predictions
    keys = ["dataset", "subject", "task", "pipeline", "fold"]
    place = table.groupby([*keys, *table.columns.intersection(["seed"])], dropna=False).cumcount()
    return table.assign(test_trial=place + 1, accuracy=table["label"] == table["predicted"])


def accuracy_over_the_day(results: Results) -> Figure:
    """Accuracy along the test trials, in the order in which they were answered.

    Args:
        results: with a study under ``protocol.update``. Others are drawn beside it.
    """
    if not any(run.config["protocol"].get("update") for run in results.runs):
        raise NothingToDrawError("These results were made without protocol.update.")
    by_subject = _hits(results).groupby(["pipeline", "test_trial", "dataset", "subject"])
    means = by_subject["accuracy"].mean().groupby(["test_trial", "pipeline"]).mean().unstack()
    span = max(min(_SPAN, len(means) // 3), 1)
    names = ranked_pipelines(results)
    curves = means[names[: len(COLORS)]].rolling(span).mean().dropna(how="all")
    figure, (ax,) = panels(1, 1, 3.2)
    for name, color in zip(curves, COLORS, strict=False):
        ax.plot(curves[name], color=color, label=text(name))
    mark_guessing(ax, results)
    ax.set(xlabel="test trials answered", ylabel=f"accuracy of the last {span}", xlim=(0, None))
    figure.legend(loc="outside right upper", frameon=False, fontsize=9)
    figure.set_label(left_out(len(names), len(COLORS), "best"))
    numbers = curves.unstack().dropna().rename("accuracy").reset_index()
    return with_numbers(figure, "accuracy_over_the_day", numbers)
