"""The figure of the bands and places that carry the decisions of ``pipeline=auto``."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from torchbci.report.canvas import COLORS, NothingToDrawError, first_of, panels, title, with_numbers
from torchbci.report.scalp import draw_dots
from torchbci.results.merged import Results
from torchbci.results.sources import FAST, SLOW, Sources

_NAMED = 3


def _warning(sources: Sources) -> str:
    return f"may be {' and '.join(sources.suspects())}" if sources.suspects() else ""


def _sources_in(results: Results) -> dict[tuple[str, str, str], Sources]:
    """By subject, task and pipeline, averaged over the folds. The suspect ones come first."""
    folds: dict[tuple[str, str, str], list[dict]] = {}
    for record in results.records:
        for fold in record["folds"]:
            folds.setdefault((record["subject"], fold["task"], fold["pipeline"]), []).append(fold)
    found = {key: sources for key, own in folds.items() if (sources := Sources.of(own))}
    if not found:
        raise NothingToDrawError("These results hold no pipeline with a MotorEnsemble.")
    return dict(sorted(found.items(), key=lambda item: not item[1].suspects()))


def artifact_warnings(results: Results) -> pd.DataFrame:
    """A row for each decoder that draws much of its decision from the eyes or from muscles."""
    rows = {
        ", ".join(key): {
            **{f"share like {kind}": share for kind, share in sources.artifacts().items()},
            "warning": f"The decision {_warning(sources)}, not motor imagery.",
        }
        for key, sources in _sources_in(results).items()
        if _warning(sources)
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("subject, task, pipeline")


def bands_and_places(results: Results) -> Figure:
    """Each band's and each channel's share in the decisions of ``auto``, averaged over folds.

    Args:
        results: of which twelve decoders are drawn, first those that suggest eyes or muscles
    """
    shown, note = first_of(_sources_in(results))
    figure, axes = panels(2 * len(shown), 4, 2.4, 2.25)
    for (key, sources), bars, head in zip(shown.items(), axes[::2], axes[1::2], strict=True):
        order = sorted(range(len(sources.bands)), key=lambda band: sum(sources.bands[band]))
        edges = [sources.bands[band] for band in order]
        bars.barh(
            range(len(order)),
            sources.importance.sum(1)[order],
            tick_label=[f"{low:g}-{high:g} Hz" for low, high in edges],
            color=[COLORS[high <= SLOW or low >= FAST] for low, high in edges],
        )
        bars.set(xlim=(0, 1), xlabel="share")
        bars.set_title(title(f"subject {key[0]}", *key[1:], width=26), fontsize=9)
        places = sources.importance.sum(0)
        size, largest = 160 if len(places) <= 22 else 45, places.argsort()[::-1][:_NAMED]
        named = range(len(places)) if len(places) <= 22 else ()
        draw_dots(head, sources.channels, places, "Blues", (0, places.max()), named, size)
        most = title(*(f"{sources.channels[k]} {places[k]:.0%}" for k in largest))
        warning = _warning(sources)
        head.set_title(
            f"{warning}\n{most}".strip(), fontsize=9, color=COLORS[1] if warning else "black"
        )
    figure.set_label(note)
    rows = [
        (*key, *sources.bands[band], sources.channels[channel], share)
        for key, sources in shown.items()
        for (band, channel), share in np.ndenumerate(sources.importance)
    ]
    columns = ["subject", "task", "pipeline", "low", "high", "channel", "share"]
    return with_numbers(figure, "bands_and_places", pd.DataFrame(rows, columns=columns))
