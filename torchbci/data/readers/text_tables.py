"""Recordings with a row for each sample: CSV, TSV and OpenBCI text exports."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from torchbci.channels import channel_key, find_channels
from torchbci.data.events import changes, code_text
from torchbci.data.limits import MOST_TEXT_BYTES
from torchbci.data.readers.delimited import Table, parse_table
from torchbci.data.readers.options import ReadOptions
from torchbci.data.readers.quality import (
    MARKER_NAME,
    TIME_NAME,
    cleaned,
    is_bookkeeping,
    kind_by_name,
)
from torchbci.data.recording import ChannelKind, Recording
from torchbci.errors import InputError
from torchbci.text import decode

_STATED_RATE = re.compile(
    r"(?i)(?:sampl\w* ?(?:rate|freq\w*)|sfreq|\bfs)"
    r"\W{0,3}?(?:\(hz\))?[ =:,;\t]+(\d+(?:[.,]\d+)?)( ?khz)?"
)
_EEG_RATES = (20, 50_000)
# Wireless amplifiers stamp their samples in bursts, so only a longer jump is a gap.
_SHORTEST_JUMP = 0.25
_MOST_MARKER_VALUES = 1000


def _name_openbci_columns(table: Table) -> None:
    """Old OpenBCI exports have no header: a counter, the EEG, then other sensors."""
    stated = re.search(r"Number of channels = (\d+)", table.preamble)
    count = int(stated[1]) if stated else 8
    table.frame.columns = [
        f"EXG Channel {k - 1}" if 1 <= k <= count else f"Other {k}" if k else "Sample Index"
        for k in range(table.frame.shape[1])
    ]


def _numbers(column: pd.Series) -> np.ndarray:
    return pd.to_numeric(column, errors="coerce").to_numpy(np.float64, na_value=np.nan)


def _marker_column(frame: pd.DataFrame, options: ReadOptions) -> str | None:
    """The column that holds most of the wanted codes; one that is named as a marker goes first."""
    names = list(frame.columns)
    if options.label_column is not None:
        return names[find_channels([str(options.label_column)], names, "The table")[0]]
    merits = {}
    for name in names:
        column, is_named = frame[name], bool(MARKER_NAME.search(channel_key(name)))
        is_text = not pd.api.types.is_numeric_dtype(column)
        if not (is_named or is_text or is_bookkeeping(_numbers(column))):
            continue
        if len(values := column.dropna().unique()) <= _MOST_MARKER_VALUES:
            wanted = options.event_map
            classes = {wanted.name(code_text(v)) for v in values} - {None} if wanted else set()
            rare = (column != column.shift()).where(column.notna(), False).mean() < 0.5
            if is_named or (rare and (classes or (wanted is None and len(values) > 1))):
                merits[name] = (bool(classes), is_named, len(classes))
    best = [name for name, merit in merits.items() if merit == max(merits.values())]
    if (
        len(best) > 1
        and merits[best[0]][0]
        and not all(frame[n].equals(frame[best[0]]) for n in best)
    ):
        raise InputError(f"Any of {', '.join(best)} could hold the events. Set data.label_column.")
    return best[0] if best else None


def _check_numeric(table: Table, name: str) -> None:
    """A channel with some text in it is an error; a column of text alone is no channel."""
    cells = table.frame[name].dropna().astype(str)
    if (
        cells.str.match(r"\W*\d").mean() < 0.5
        or cells.str.contains(r"\d:\d\d|\d[-/]\d+[-/]\d").all()
    ):
        return
    forms = [
        pd.to_numeric(text, errors="coerce").isna() for text in (cells, cells.str.replace(",", "."))
    ]
    wrong = min(forms, key=lambda form: form.sum())
    row = (wrong if wrong.any() else max(forms, key=lambda form: form.sum())).idxmax()
    raise InputError(
        f"Line {table.line_numbers[row]} has {cells[row]!r} in the column {name}, which is not a "
        "number like the others. Save plain numbers, with one kind of decimal mark."
    )


def _clock(frame: pd.DataFrame) -> np.ndarray | None:
    """Each row's time in seconds, from a column in seconds or milliseconds."""
    for name in filter(lambda name: TIME_NAME.search(name.casefold()), frame.columns):
        times = _numbers(frame[name])
        if len(times) < 3 or (known := np.isfinite(times)).mean() < 0.9:
            continue
        rows = np.arange(len(times))
        times = np.interp(rows, rows[known], times[known])
        steps = np.diff(times)
        if (steps < 0).mean() > 0.25:
            raise InputError(f"The rows are not in the order of the column {name}.")
        stride = min(len(steps), 25)
        usual = np.median(times[stride:] - times[:-stride]) / stride
        # Steps of one are samples as likely as milliseconds, unless the name tells.
        says_ms = re.search(r"(?<![a-z])ms|milli", name.casefold())
        for unit in (1e-3,) if says_ms else () if usual == 1 else (1.0, 1e-3):
            if usual > 0 and _EEG_RATES[0] <= 1 / (usual * unit) <= _EEG_RATES[1]:
                return times * unit
    return None


def _rate_and_jumps(
    table: Table, options: ReadOptions, notices: list[str]
) -> tuple[float, np.ndarray]:
    stated = None
    if match := _STATED_RATE.search(table.preamble):
        stated = float(match[1].replace(",", ".")) * (1000 if match[2] else 1)
    if (clock := _clock(table.frame)) is None:
        return options.rate(stated, notices), np.zeros(0, int)
    steps = np.diff(clock)
    jumps = np.abs(steps) > _SHORTEST_JUMP
    if (~jumps).any() and steps[~jumps].mean() > 0:
        measured = 1 / steps[~jumps].mean()
        measured = round(measured) if abs(measured / round(measured) - 1) < 2e-3 else measured
        if (given := stated or options.sfreq) is None:
            stated = measured
        elif abs(measured / given - 1) > 0.02:
            notices.append(f"The time column suggests {measured:.4g} Hz, but {given:g} Hz is used.")
    return options.rate(stated, notices), np.flatnonzero(jumps)


def read_table(path: Path, options: ReadOptions) -> list[Recording]:
    """A trial starts where the marker or label column changes to one of the codes."""
    if (size := path.stat().st_size) > MOST_TEXT_BYTES:
        raise InputError(f"It has {size:,} bytes; the limit for text is {MOST_TEXT_BYTES:,}.")
    text = decode(
        path.read_bytes(), options.encoding, "Name its encoding, as in data.encoding=cp1252."
    )
    table = parse_table(text, options.decimal)
    if "OpenBCI" in table.preamble and not table.has_header:
        _name_openbci_columns(table)
    frame, notices = table.frame, list[str]()
    marker = _marker_column(frame, options)
    kinds: list[ChannelKind] = []
    for name in frame.columns:
        is_numeric = frame[name].dtype.kind in "iuf"
        if not is_numeric and name != marker and kind_by_name(name) != "other":
            _check_numeric(table, name)
        kinds.append("eeg" if is_numeric and name != marker else "other")

    sfreq, jumps = _rate_and_jumps(table, options, notices)
    signal = np.stack([_numbers(frame[name]) for name in frame.columns])
    signal[:, jumps] = np.nan
    events = [] if marker is None else changes(frame[marker].astype(object).fillna("").to_numpy())
    recording = Recording(
        signal=signal,
        sfreq=sfreq,
        channels=tuple(frame.columns),
        kinds=tuple(kinds),
        onsets=tuple(sample / sfreq for sample, _ in events),
        labels=tuple(code for _, code in events),
        notices=tuple(notices),
    )
    return [cleaned(recording, "uV", options)]
