"""Events from a marker channel, and the choice of one among several places that hold events."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchbci.channels import find_channels
from torchbci.data.events import SAME_MOMENT, code_key, code_text, shortened
from torchbci.data.readers.clock import samples_at
from torchbci.data.readers.options import ReadOptions
from torchbci.data.readers.triggers import false_starts
from torchbci.data.recording import Cue
from torchbci.data.suggestions import likely_classes
from torchbci.errors import InputError

BY_SHAPE, BY_NAME, BY_LAYOUT = range(3)
# What ``label_column`` calls the annotations of a file that MNE reads.
NOTES = "annotations"

_MOST_CHANGES = 0.3
_MOST_SOURCES_SHOWN = 6


class Source(NamedTuple):
    """A channel, column, stream or variable, its events, and why it is taken to hold events."""

    name: str
    cues: list[Cue]
    standing: int = BY_NAME


def changes_rarely(values: np.ndarray) -> bool:
    """Whether values stand still most of the time, as markers do and voltages do not."""
    differs = values[1:] != values[:-1]
    if values.dtype.kind == "f":
        differs &= ~np.isnan(values[1:])
    return bool(differs.sum() <= max(_MOST_CHANGES * len(values), 3))


def changes(values: np.ndarray) -> list[tuple[int, str]]:
    """The samples at which a marker or label column takes a new value, and those values."""
    differs = values[1:] != values[:-1]
    if values.dtype.kind == "f":
        differs &= ~(np.isnan(values[1:]) & np.isnan(values[:-1]))
    found, previous = [], None
    for start, stop in pairwise([0, *np.flatnonzero(differs) + 1, len(values)]):
        code = code_text(values[start])
        code = "" if code.casefold() == "nan" else code
        if not code and stop - start == 1:
            # One empty cell does not end a label that stands on every sample.
            continue
        if (key := code_key(code)) != previous and code:
            found.append((int(start), code))
        previous = key
    return found


def marker_cues(
    values: np.ndarray,
    options: ReadOptions,
    sfreq: float = 1.0,
    is_port: bool = False,
    notices: list[str] | None = None,
    keep_zero: bool = False,
) -> list[Cue]:
    """The events of a marker channel. A return to zero is one only if zero is a class."""
    false = false_starts(values, sfreq, is_port, options, [] if notices is None else notices)
    keep_zero = keep_zero or options.is_class("0")
    found = ((at, code) for at, code in changes(values) if at not in false)
    return [(at / sfreq, code) for at, code in found if keep_zero or code != "0"]


def onsets_at(stamps: np.ndarray, moments: np.ndarray, sfreq: float) -> np.ndarray:
    """Moments of the recording's clock in seconds from its first sample; infinite in a pause."""
    first, last = stamps.min(), stamps.max()
    after = np.where(moments > last, moments - last + len(stamps) / sfreq, np.inf)
    beyond = np.where(moments < first, moments - first, np.where(np.isnan(moments), np.nan, after))
    onsets = samples_at(stamps, moments, sfreq) / sfreq
    return np.where(np.isnan(onsets), beyond, onsets)


def _is_numbering(cues: list[Cue]) -> bool:
    codes = [code for _, code in cues if code != "0"]
    if len(codes) < 4 or not all(code.isdecimal() and len(code) < 20 for code in codes):
        return False
    return all(int(a) < int(b) for a, b in pairwise(codes))


def _classes(source: Source, options: ReadOptions) -> list[Cue]:
    if (wanted := options.event_map) is None:
        return []
    names = {code: wanted.name(code) for code in {code for _, code in source.cues}}
    return [(onset, name) for onset, code in source.cues if (name := names[code])]


def _agree(first: list[Cue], second: list[Cue]) -> bool:
    return len(first) == len(second) and all(
        a[1] == b[1] and not abs(a[0] - b[0]) > SAME_MOMENT
        for a, b in zip(first, second, strict=True)
    )


def _names(sources: Sequence[Source]) -> str:
    return ", ".join(shortened(source.name) for source in sources[:_MOST_SOURCES_SHOWN])


def choose(sources: Sequence[Source], options: ReadOptions, notices: list[str]) -> Source | None:
    """The one source with the classes asked for, else the likeliest. Sources are never merged."""
    sources = [source for source in sources if source.cues]
    sources = [source for source in sources if not _is_numbering(source.cues)] or sources
    classes = {source.name: _classes(source, options) for source in sources}
    if holders := [source for source in sources if classes[source.name]]:
        merits = [(s.standing, len({name for _, name in classes[s.name]})) for s in holders]
        best = [s for s, merit in zip(holders, merits, strict=True) if merit == max(merits)]
        if not all(_agree(classes[best[0].name], classes[source.name]) for source in best):
            raise InputError(f"Any of {_names(best)} could hold the events. Set data.label_column.")
        chosen = best[0]
    else:
        plausible = {source.name for source in sources if likely_classes(source.cues)}
        sources = [s for s in sources if s.standing > BY_SHAPE or s.name in plausible]
        if not sources:
            return None
        chosen = max(sources, key=lambda source: (source.standing, source.name in plausible))
    others = [s for s in sources if s is not chosen and s.standing > BY_SHAPE]
    if others or chosen.standing == BY_SHAPE:
        instead = f", not from {_names(others)}" if others else ""
        notices.append(
            f"Events are read from {_names([chosen])}{instead}. data.label_column overrides."
        )
    return chosen


def joined_with_notes(notes: list[Cue], channel: list[Cue], options: ReadOptions) -> list[Cue]:
    """A file's annotations and its marker channel's events, unless they disagree on a class."""
    sides = [_classes(Source("", cues), options) for cues in (notes, channel)]
    shared = {name for _, name in sides[0]} & {name for _, name in sides[1]}

    def is_within(some: list[Cue], others: list[Cue]) -> bool:
        times = {name: np.array([at for at, own in others if own == name]) for name in shared}
        return all(abs(times[own] - at).min() <= SAME_MOMENT for at, own in some if own in shared)

    if is_within(*sides) or is_within(*sides[::-1]):
        return notes + channel
    if options.label_columns:
        return channel
    raise InputError(
        "Its annotations and its marker channel both hold the classes' codes, at different times. "
        f"Set data.label_column to the channel's name, or to {NOTES}."
    )


def chosen_cues(sources: Sequence[Source], options: ReadOptions, notices: list[str]) -> list[Cue]:
    """The events of the sources that the user named, or of the one that `choose` picks."""
    if options.label_columns:
        asked = find_channels(options.label_columns, [s.name for s in sources], "The recording")
        return sorted(cue for index in asked for cue in sources[index].cues)
    return chosen.cues if (chosen := choose(sources, options, notices)) else []
