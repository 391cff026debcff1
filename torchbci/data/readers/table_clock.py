"""What a table says of time: its stated rate, the column that is its clock, and lost rows."""

import re

import numpy as np
import pandas as pd

from torchbci.channels import channel_key
from torchbci.data.events import shortened
from torchbci.data.readers.clock import EEG_RATES, UNITS, Clock, fit_clock, seconds_in
from torchbci.data.readers.delimited import Table
from torchbci.data.readers.layouts import Layout, is_unix_time, matches
from torchbci.data.readers.roles import COUNTER_NAME, TIME_NAME
from torchbci.data.readers.table_markers import numbers_of
from torchbci.errors import InputError

_RATE_WORDS = r"(?:sampl\w* ?_?(?:rate|freq\w*)|sfreq|srate|\bfs\b)"
_QUANTITY = r"(?<![\w.])(\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)( ?khz)?"
_NO_CLOCK = re.compile(r"delta|reaction|response|duration|interval|diff")
_SHORTEST_COUNTED_LOSS = 10
_STEPS_OF_A_CLOCK = 50


def stated_rate(table: Table, layout: Layout) -> float | None:
    """The rate in the lines above the data or in a column of its own, if only one is named."""
    text = "\n".join([table.preamble, *table.frame.columns])
    if layout.rate and (stated := re.search(layout.rate, text, re.IGNORECASE)):
        return float(stated[1]) or None
    found = []
    for line in table.preamble.split("\n"):
        if re.search(_RATE_WORDS, line, re.IGNORECASE):
            key = _RATE_WORDS + r"[^:=,;]{0,9}[:=] ?" if len(re.findall("[:=]", line)) > 1 else ""
            found += re.findall(key + _QUANTITY, line, re.IGNORECASE)
    rates = {float(number.replace(",", ".")) * (1000 if kilo else 1) for number, kilo in found}
    for name in table.frame.columns:
        if re.fullmatch(_RATE_WORDS + r"( ?\(hz\))?", name, re.IGNORECASE):
            rates |= set(pd.unique(table.frame[name].pipe(numbers_of))[:3].tolist())
    rates = {rate for rate in rates if not np.isnan(rate)}
    return rates.pop() if len(rates) == 1 and EEG_RATES[0] <= min(rates) <= EEG_RATES[1] else None


def _is_time_text(column: pd.Series) -> bool:
    cells = column.dropna().head(20).astype(str)
    return len(cells) > 0 and bool(cells.str.contains(r"\d:\d\d").all())


def _clock_units(name: str, values: np.ndarray, expected: float | None) -> tuple[float, ...]:
    if re.search(r"(?<![a-z])ms|milli", name.casefold()):
        return (1e-3,)
    if is_unix_time(values):
        return UNITS[round(np.log10(np.nanmedian(values[:1000]) / 2e9) / 3) :]
    if len(values) > 1 and np.nanmedian(np.diff(values)) == 1:
        # These are samples as likely as milliseconds, and so tell no rate.
        return (1 / expected,) if expected else ()
    return UNITS


def _is_disordered(times: np.ndarray) -> bool:
    """Jitter and new epochs make some steps negative, but not both short and long ones."""
    lags = (1, max(min(len(times) // 4, 50), 1))
    return len(times) > 2 and all((times[lag:] < times[:-lag]).mean() > 0.25 for lag in lags)


def table_clock(frame: pd.DataFrame, layout: Layout, expected: float | None) -> Clock | None:
    """The first column that is named like a clock, or else holds dates, and runs like one."""
    names = [name for name in frame.columns if matches(layout.clock, name)]
    named = [name for name in names if TIME_NAME.search(name.casefold())]
    disordered = []
    for name in [*named, *(name for name in names if name not in named)]:
        if _NO_CLOCK.search(name.casefold()) or matches(layout.dates, name):
            continue
        units: tuple[float, ...]
        if frame[name].dtype.kind not in "iuf" and _is_time_text(frame[name]):
            values, units = seconds_in(frame[name]), UNITS[:1]
        elif name in named or is_unix_time(numbers_of(frame[name].head(1000))):
            units = _clock_units(name, values := numbers_of(frame[name]), expected)
        else:
            continue
        if _is_disordered(values):
            disordered += [name] * (name in named)
        elif clock := fit_clock(values, units, expected):
            return clock
    if disordered:
        raise InputError(f"The rows are not in the order of the column {shortened(disordered[0])}.")
    return None


def _unnamed_breaks(frame: pd.DataFrame) -> np.ndarray:
    """The rows after which a column jumps that runs like a clock, but is not named as one.

    Its unit is unknown, so it gives no rate.
    """
    for name in frame.columns[[0, -1]]:
        if frame[name].dtype.kind not in "iuf" or len(frame) <= _STEPS_OF_A_CLOCK:
            continue
        steps = np.diff(frame[name].to_numpy(float))
        blocks = steps[: len(steps) // _STEPS_OF_A_CLOCK * _STEPS_OF_A_CLOCK]
        blocks = blocks.reshape(-1, _STEPS_OF_A_CLOCK)
        is_steady = (blocks > 0).all(1) & (blocks.max(1) <= 2 * blocks.min(1))
        if is_steady.sum() >= max(len(blocks) / 20, 2) and np.ptp(blocks[is_steady]) <= 2 * (
            step := np.median(blocks[is_steady])
        ):
            jumps = np.abs(steps) > _STEPS_OF_A_CLOCK * step
            # A counter starts anew at the same value each time, and that is no jump.
            restarts = frame[name].to_numpy(float)[1:] <= frame[name].min() + step
            return np.flatnonzero(jumps & ~restarts)
    return np.zeros(0, int)


def counted_losses(frame: pd.DataFrame) -> np.ndarray:
    """Without a clock, the rows after which a sample counter skips ahead."""
    for name in frame.columns:
        if COUNTER_NAME.search(channel_key(name)):
            steps = np.diff(numbers_of(frame[name]))
            if len(steps) and (steps == 1).mean() > 0.95:
                return np.flatnonzero(steps > _SHORTEST_COUNTED_LOSS)
    return _unnamed_breaks(frame)
