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

_RATE_LINE = re.compile(r"(?i)sampl\w* ?_?(rate|freq)|sfreq|\bfs\b")
_QUANTITY = re.compile(r"(?i)(?<![\w.])(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)( ?khz)?")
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
        if np.isnan(times).all():
            moments = pd.to_datetime(frame[name], errors="coerce", format="ISO8601", utc=True)
            times = (moments - moments.min()).dt.total_seconds().to_numpy()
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


def _commented_rate(preamble: str) -> float | None:
    """The rate in the lines above the data, if they name one plausible rate and no other."""
    lines = filter(_RATE_LINE.search, preamble.split("\n"))
    found = [quantity for line in lines for quantity in _QUANTITY.findall(line)]
    rates = {float(number.replace(",", ".")) * (1000 if kilo else 1) for number, kilo in found}
    return rates.pop() if len(rates) == 1 and _EEG_RATES[0] <= min(rates) <= _EEG_RATES[1] else None


def _jumps(clock: np.ndarray) -> np.ndarray:
    """Whether samples are missing after each row. An even clock shows shorter gaps."""
    steps = np.diff(clock)
    usual = np.median(steps)
    is_even = usual > 0 and (np.abs(steps - usual) < usual / 2).mean() > 0.95
    return np.abs(steps) > (2.5 * usual if is_even else _SHORTEST_JUMP)


def _rate(
    table: Table, clock: np.ndarray | None, options: ReadOptions, notices: list[str]
) -> float:
    """The user's rate, else that of the comments and the clock, which must agree."""
    rates = {"a comment": _commented_rate(table.preamble)}
    if clock is not None and (steps := np.diff(clock)[~_jumps(clock)]).sum() > 0:
        measured = 1 / steps.mean()
        rates["the time column"] = (
            round(measured) if abs(measured - round(measured)) < 2e-3 * measured else measured
        )
    stated = {source: rate for source, rate in rates.items() if rate}
    sfreq = options.sfreq or options.rate(next(iter(stated.values()), None), notices)
    for source, rate in stated.items():
        if abs(rate / sfreq - 1) > 0.02:
            if options.sfreq is None:
                raise InputError(
                    f"A comment says {sfreq:g} Hz and {source} {rate:.4g} Hz. Set data.sfreq."
                )
            notices.append(f"data.sfreq={sfreq:g} is used, although {source} says {rate:.4g} Hz.")
    return float(sfreq)


def _cues(labels: np.ndarray, clock: np.ndarray | None) -> list[tuple[int, str]]:
    """Where the label changes; in a table of epochs, whose clock starts anew, at each time zero."""
    if clock is not None:
        starts = np.r_[0, np.flatnonzero(np.diff(clock) < -_SHORTEST_JUMP) + 1]
        changed = {sample for sample, _ in changes(labels)}
        if (
            len(starts) > 2
            and clock[0] <= 0
            and np.allclose(clock[starts], clock[0])
            and changed <= {*starts}
        ):
            zero = np.abs(clock[: starts[1]]).argmin()
            return [(int(start + zero), code_text(labels[start])) for start in starts]
    return changes(labels)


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

    clock = _clock(frame)
    sfreq, signal = (
        _rate(table, clock, options, notices),
        np.stack([_numbers(frame[name]) for name in frame.columns]),
    )
    if clock is not None:
        signal[:, :-1][:, _jumps(clock)] = np.nan
    events = (
        [] if marker is None else _cues(frame[marker].astype(object).fillna("").to_numpy(), clock)
    )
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
