"""Recordings with a row for each sample: text exports, workbooks and continuous arrays."""

from dataclasses import replace
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pandas as pd

from torchbci.channels import channel_key
from torchbci.data.events import code_text, shortened
from torchbci.data.limits import check_size
from torchbci.data.readers.clock import (
    Clock,
    choose_rate,
    mark_breaks,
    steady_stamps,
)
from torchbci.data.readers.cut import parted
from torchbci.data.readers.delimited import Table, parse_table, read_text
from torchbci.data.readers.layouts import Layout, aliases, matches, recognise
from torchbci.data.readers.markers import onsets_at
from torchbci.data.readers.options import MICROVOLTS, ReadOptions
from torchbci.data.readers.quality import cleaned
from torchbci.data.readers.roles import (
    SUBJECT_NAME,
    is_bookkeeping,
    kind_by_name,
)
from torchbci.data.readers.table_clock import counted_losses, stated_rate, table_clock
from torchbci.data.readers.table_markers import cells_of, numbers_of, table_cues
from torchbci.data.readers.trial_tables import find_epochs, from_trial_rows
from torchbci.data.readers.units import is_other_quantity, microvolts_in, unit_in_name
from torchbci.data.recording import ChannelKind, Cue, Recording, all_eeg, with_cues
from torchbci.errors import InputError

_MOST_SUBJECTS = 2000


def _check_numeric(table: Table, name: str) -> None:
    """A channel with some text in it is an error; a column of text alone is no channel."""
    cells = table.frame[name].dropna().astype(str)
    if (
        not cells.str.match(r"\W*\d").mean() >= 0.5
        or cells.str.contains(r"\d:\d\d|\d[-/]\d+[-/]\d").all()
    ):
        return
    forms = [
        pd.to_numeric(text, errors="coerce").isna() for text in (cells, cells.str.replace(",", "."))
    ]
    wrong = min(forms, key=lambda form: form.sum())
    row = (wrong if wrong.any() else max(forms, key=lambda form: form.sum())).idxmax()
    raise InputError(
        f"Line {table.line_numbers[row]} has {shortened(cells[row])!r} in the column "
        f"{shortened(name)}, which is not a number like the others. Save plain numbers, with one "
        "kind of decimal mark."
    )


def _kinds(table: Table, layout: Layout, markers: list[str]) -> list[ChannelKind]:
    kinds: list[ChannelKind] = []
    for (name, column), unit in zip(table.frame.items(), _stated_units(table), strict=True):
        is_channel = name not in markers and layout.is_channel(name) and not is_other_quantity(unit)
        is_numeric = column.dtype.kind in "iuf"
        if is_channel and not is_numeric and kind_by_name(name) != "other":
            _check_numeric(table, name)
        # A delimiter at the end of each line makes an empty column.
        is_numeric = is_numeric and column.notna().any()
        kinds.append("eeg" if is_channel and is_numeric else "other")
    return kinds


def _stated_units(table: Table) -> list[str]:
    """Each column's unit, from a row of units or from its name."""
    rows = zip_longest(table.frame.columns, table.units, fillvalue="")
    return [unit.strip() or unit_in_name(name) for name, unit in rows]


def _in_one_unit(
    signal: np.ndarray, table: Table, kinds: list[ChannelKind], unit: str, options: ReadOptions
) -> np.ndarray:
    """Convert the channels that state a unit. ``data.unit`` is for all, whatever they state."""
    stated = zip(_stated_units(table), kinds, strict=True)
    scales = microvolts_in([own * (kind == "eeg") for own, kind in stated], unit) / MICROVOLTS[unit]
    return signal if options.unit or (scales == 1).all() else signal * scales[:, None]


def _samples(
    frame: pd.DataFrame, eeg: list[str], markers: list[str], clock: Clock | None
) -> np.ndarray:
    """Which rows are samples. A row with no EEG is a lost one, unless it is there for an event or
    another sensor: then it takes no time."""
    empty = frame[eeg].isna().all(axis=1).to_numpy() if eeg else np.zeros(len(frame), bool)
    if not empty.any() or empty.all():
        return np.ones(len(frame), bool)
    is_event = np.zeros(len(frame), bool)
    for name in markers:
        if (filled := cells_of(frame[name]) != "")[~empty].mean() < 0.5:
            is_event |= filled
    if clock is not None and (whole := ~empty[1:] & ~empty[:-1]).any():
        steps = np.delete(np.diff(clock.times), clock.breaks)
        is_whole = np.delete(whole, clock.breaks)
        if steps[~is_whole].mean() < 0.75 * steps[is_whole].mean():
            return ~empty
    return ~(empty & is_event)


def _dated(frame: pd.DataFrame, layout: Layout, cues: list[Cue], stamps: np.ndarray) -> np.ndarray:
    """The events' own times, where a column gives them; else those of their rows."""
    cells = cells_of(frame[next(name for name in frame.columns if matches(layout.dates, name))])
    rows = [int(row) for row, _ in cues]
    dates = [date for row in dict.fromkeys(rows) for date in str(cells[row]).split(layout.joined)]
    times = numbers_of(pd.Series([date.replace(",", ".") for date in dates], dtype=object))
    return times if len(times) == len(cues) and np.isfinite(times).all() else stamps[rows]


def _recordings(
    table: Table, layout: Layout, draft: Recording, options: ReadOptions
) -> list[Recording]:
    frame, notices = table.frame, list(table.notices)
    stated = stated_rate(table, layout)
    expected = options.sfreq or stated or options.usual_sfreq or layout.nominal
    markers, cues = table_cues(frame, layout, draft, options, notices)
    kinds = _kinds(table, layout, markers)
    clock = table_clock(frame, layout, expected)

    eeg = [
        name
        for name, kind in zip(frame.columns, kinds, strict=True)
        if kind == kind_by_name(name) == "eeg"
        and not (frame[name].notna().all() and is_bookkeeping(numbers_of(frame[name].head(5000))))
    ]
    if not (is_sample := _samples(frame, eeg, markers, clock)).all():
        notices.append(f"Found {(~is_sample).sum()} row(s) without EEG, which are no samples.")
        before = np.cumsum(is_sample) - is_sample
        frame, cues = frame[is_sample], [(before[int(row)], code) for row, code in cues]
        clock = table_clock(frame, layout, expected)
    sfreq = choose_rate(clock, stated, layout.nominal, options, notices)

    signal = np.full(frame.shape[::-1], np.nan)
    for row, (_, column) in zip(signal, frame.items(), strict=True):
        if column.dtype.kind in "biuf":
            row[:] = column.to_numpy(float, na_value=np.nan)
    epochs = find_epochs(clock, frame[markers[0]] if markers else None, notices)
    breaks = counted_losses(frame) if clock is None else clock.breaks
    mark_breaks(
        signal, breaks if epochs is None else np.setdiff1d(breaks, epochs.starts - 1), notices
    )
    signal = _in_one_unit(signal, table, kinds, layout.unit, options)
    whole = replace(draft, signal=signal, sfreq=sfreq, kinds=tuple(kinds), notices=tuple(notices))
    whole = cleaned(whole, layout.unit, options, vouched=layout.eeg is not None)
    if epochs is not None:
        tmin = round(epochs.first_time * sfreq) / sfreq
        return parted(
            whole, epochs.starts, epochs.labels, tmin if options.tmin is None else options.tmin
        )

    rows = np.array([row for row, _ in cues], float)
    if clock is not None:
        whole = replace(whole, stamps=(stamps := steady_stamps(clock)))
        is_dated = any(matches(layout.dates, name) for name in frame.columns)
        if cues and is_dated and matches(layout.markers, markers[0]):
            rows = onsets_at(stamps, _dated(frame, layout, cues, stamps), sfreq) * sfreq
    return [with_cues(whole, zip(rows / sfreq, (code for _, code in cues), strict=True))]


def from_table(table: Table, options: ReadOptions) -> list[Recording]:
    """A trial starts where the marker or label column changes to one of the codes."""
    if (trials := from_trial_rows(table, options)) is not None:
        return trials
    check_size(*table.frame.shape[::-1])
    layout, names = recognise(table)
    draft = Recording(
        np.empty((len(names), 0)),
        1.0,
        tuple(names),
        all_eeg(len(names)),
        layout=layout.name,
        aliases=aliases(list(table.frame.columns), names),
    )
    table = table._replace(frame=table.frame.set_axis(names, axis=1))
    column = next((name for name in names if SUBJECT_NAME.search(channel_key(name))), None)
    if column is None or not 0 < table.frame[column].nunique() <= min(
        len(table.frame) / 20, _MOST_SUBJECTS
    ):
        return _recordings(table, layout, draft, options)
    return [
        recording
        for subject, frame in table.frame.groupby(table.frame[column].ffill().bfill(), sort=False)
        for recording in _recordings(
            table._replace(frame=frame), layout, replace(draft, subject=code_text(subject)), options
        )
    ]


def read_table(path: Path, options: ReadOptions) -> list[Recording]:
    """CSV, TSV and other text."""
    table = parse_table(read_text(path, options), options.decimal)
    return from_table(table._replace(path=path), options)
