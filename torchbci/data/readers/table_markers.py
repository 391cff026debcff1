"""The column of a table that holds the events."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from torchbci.channels import channel_key
from torchbci.data.events import code_text
from torchbci.data.readers.layouts import Layout, matches
from torchbci.data.readers.markers import (
    BY_LAYOUT,
    BY_NAME,
    BY_SHAPE,
    Source,
    changes,
    changes_rarely,
    choose,
    marker_cues,
)
from torchbci.data.readers.options import ReadOptions
from torchbci.data.readers.roles import COUNTER_NAME, MARKER_NAME, STATE_NAME, TIME_NAME
from torchbci.data.readers.triggers import PORT_NAME
from torchbci.data.recording import Cue, Recording, channel_rows

_TRIAL_NAME = re.compile(r"(trial|epoch)s?[ _]?(id|no|nr|num(ber)?|index|idx)?")
_MOST_UNNAMED_CODES = 1000
_SHORTEST_TRIAL = 50


def numbers_of(column: pd.Series) -> np.ndarray:
    """A column as floats, with NaN for text."""
    return pd.to_numeric(column, errors="coerce").to_numpy(np.float64, na_value=np.nan)


def cells_of(column: pd.Series) -> np.ndarray:
    """A column with "" for its empty cells."""
    return column.to_numpy(object, na_value="") if column.hasnans else column.to_numpy()


def _column_cues(
    column: pd.Series, layout: Layout, options: ReadOptions, notices: list[str]
) -> list[Cue]:
    cells = cells_of(column)
    if layout.joined and matches(layout.markers, str(column.name)):
        rows = np.flatnonzero(column.notna()).tolist()
        return [(row, code_text(c)) for row in rows for c in str(cells[row]).split(layout.joined)]
    # Zero is a label where labels stand on every sample, and no event between short pulses.
    keep_zero = bool(0 < (cells == 0).mean() < 0.9)
    is_port = bool(PORT_NAME.search(channel_key(str(column.name))))
    return marker_cues(cells, options, 1.0, is_port, notices, keep_zero)


def _sources(
    frame: pd.DataFrame, layout: Layout, options: ReadOptions, notices: list[str]
) -> Iterator[Source]:
    for name, column in frame.items():
        key = channel_key(name)
        standing = BY_NAME if MARKER_NAME.search(key) else BY_SHAPE
        if matches(layout.markers, name):
            standing = BY_LAYOUT
        elif (
            any(other.search(key) for other in (STATE_NAME, COUNTER_NAME, TIME_NAME))
            or matches(layout.about_markers, name)
            or (standing == BY_SHAPE and layout.eeg is not None and layout.is_channel(name))
            or not changes_rarely(cells_of(column))
        ):
            continue
        if standing == BY_SHAPE:
            values = column.dropna().unique()
            is_measured = column.dtype.kind == "f" and (values % 1).any()
            if len(values) > _MOST_UNNAMED_CODES or (is_measured and options.events is None):
                continue
        yield Source(name, _column_cues(column, layout, options, notices), standing)


def _with_numbered_trials(frame: pd.DataFrame, marker: str, cues: list[Cue]) -> list[Cue]:
    """Where a label stands on every sample, a trial's number parts two trials of one class."""
    for name in filter(lambda name: _TRIAL_NAME.fullmatch(name.casefold()), frame.columns):
        starts = [row for row, _ in changes(cells_of(frame[name]))]
        labels = cells_of(frame[marker])
        changed = {row for row, _ in changes(labels)}
        if changed < {*starts} and len(frame) >= _SHORTEST_TRIAL * len(starts):
            codes = {code for _, code in cues}
            return [(row, code) for row in starts if (code := code_text(labels[row])) in codes]
    return cues


def table_cues(
    frame: pd.DataFrame, layout: Layout, draft: Recording, options: ReadOptions, notices: list[str]
) -> tuple[list[str], list[Cue]]:
    """The columns that the events are read from, and the events by their row."""
    if options.label_columns:
        rows = channel_rows(draft, options.label_columns, "The table")
        names = [draft.channels[row] for row in rows]
        cues = [
            cue for name in names for cue in _column_cues(frame[name], layout, options, notices)
        ]
        cues.sort(key=lambda cue: cue[0])
    elif chosen := choose(list(_sources(frame, layout, options, notices)), options, notices):
        names, cues = [chosen.name], chosen.cues
    else:
        return [], []
    return names, _with_numbered_trials(frame, names[0], cues)
