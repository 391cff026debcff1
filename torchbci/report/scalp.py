"""Values of channels on a head, seen from above with the nose up."""

import math
import warnings
from collections.abc import Sequence
from functools import cache

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.patches import Circle

from torchbci.channels import channel_key, site_keys
from torchbci.report.canvas import text

_FEWEST_FOR_A_MAP = 6
_ROOM_FOR_A_NAME = 120
# Electrodes that spread less than this (in head radii) lie nearly in a line, and allow no map.
_LEAST_BREADTH = 0.1


@cache
def _positions() -> dict[str, np.ndarray]:
    """The 10-05 electrodes seen from above, with the line from ear to ear to nose at radius one."""
    import mne

    layout = mne.channels.make_standard_montage("spherical_1005").get_positions()["ch_pos"]
    flat = {}
    for name, (x, y, z) in layout.items():
        angle, radius = np.arctan2(y, x), np.arctan2(np.hypot(x, y), z) / (np.pi / 2)
        flat[channel_key(name)] = radius * np.array([np.cos(angle), np.sin(angle)])
    return flat


def _located(channels: Sequence[str]) -> dict[int, np.ndarray]:
    """The position of each known electrode, by index. One that is listed twice is placed once."""
    keys = [key or "" for key in site_keys(channels)]
    return {keys.index(key): _positions()[key] for key in keys if key in _positions()}


def draw_dots(
    ax: Axes,
    channels: Sequence[str],
    values: np.ndarray,
    colors: str,
    limits: tuple[float, float],
    named: Sequence[int] = (),
    size: float = 60,
) -> PathCollection:
    """A dot for each channel, with a name for the ``named``. Unknown ones lie below the head."""
    located = _located(channels)
    others = [k for k in range(len(channels)) if k not in located]
    abreast = min(len(others), max(4, math.ceil(math.sqrt(len(others)))))
    pitch = min(0.55, 2.2 / max(abreast, 1))
    for count, k in enumerate(others):
        row, column = divmod(count, abreast)
        located[k] = np.array([pitch * (column - (abreast - 1) / 2), -1.35 - pitch * row])
    places = np.array([located[k] for k in range(len(channels))])
    top, bottom = 1.2, min(places[:, 1].min() - 0.5 * bool(others), -1.2)
    if len(others) < len(channels):
        ax.add_patch(Circle((0, 0), 1, fill=False, color="0.3", linewidth=0.8))
        ax.plot([-0.15, 0, 0.15], [0.99, 1.15, 0.99], color="0.3", linewidth=0.8)
    else:
        margin = (2.5 - np.ptp(places[:, 1])) / 2
        top, bottom = places[:, 1].max() + margin, places[:, 1].min() - margin
    x, y = places.T
    dots = ax.scatter(x, y, size, values, cmap=colors, edgecolors="0.4", linewidths=0.5, zorder=3)
    dots.set_clim(*limits)
    # A large dot has room for its name; a small one has it below.
    inside = size >= _ROOM_FOR_A_NAME
    for k in named:
        is_dark = inside and np.mean(dots.to_rgba(values[k])[:3]) < 0.42
        ax.annotate(
            text(channels[k], 8),
            places[k],
            (0, 0 if inside else -math.sqrt(size) / 2 - 5),
            textcoords="offset points",
            ha="center",
            va="center",
            fontsize=6 if inside else 7,
            color="white" if is_dark else "black",
            zorder=4,
        )
    ax.set(xlim=(-1.25, 1.25), ylim=(bottom, top), aspect="equal")
    ax.axis("off")
    return dots


def draw_pattern(ax: Axes, channels: Sequence[str], pattern: np.ndarray) -> None:
    """Values from -1 to 1 as a smooth map, or as dots where the montage allows no map."""
    from mne.viz import plot_topomap

    located = _located(channels)
    places = np.array(list(located.values()))
    if (
        len(located) < max(_FEWEST_FOR_A_MAP, len(channels) / 2)
        or np.linalg.eigvalsh(np.cov(places.T))[0] < _LEAST_BREADTH**2
    ):
        few = len(channels) <= 8
        named = range(len(channels) * few)
        draw_dots(ax, channels, pattern, "RdBu_r", (-1, 1), named, 70 if few else 25)
        return
    with warnings.catch_warnings(action="ignore"):
        plot_topomap(
            pattern[list(located)],
            places / 10,
            axes=ax,
            sphere=0.1,
            vlim=(-1, 1),
            cmap="RdBu_r",
            contours=0,
            res=32,
            extrapolate="local",
            show=False,
        )
