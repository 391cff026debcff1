"""A file's time stamps: the rate that they imply, and where samples are missing.

Wireless amplifiers stamp samples late and in bursts, and then catch up. So a long step alone is
no gap; it is one if the clock stays ahead of the count of samples afterwards.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import grey_opening, minimum_filter1d, uniform_filter1d

from torchbci.data.readers.options import ReadOptions
from torchbci.errors import InputError

EEG_RATES = (20, 50_000)
UNITS = (1.0, 1e-3, 1e-6, 1e-9)
# A jump of this many seconds is a gap on any clock that does not catch up.
PAUSE = 0.25

_USUAL_RATES = np.array([
    100, 125, 128, 160, 200, 220, 250, 256, 300, 400, 500, 512, 600, 800, 1000, 1024, 1200, 1600,
    2000, 2048, 2400, 2500, 4000, 4096, 4800, 5000, 8000, 8192, 10_000, 16_000, 16_384,
])  # fmt: skip
CATCH_UP_SECONDS = 2.0
# Relative differences: between equal rates, on a cheap clock, and with many samples lost.
_EXACT, _NEAR, _PLAUSIBLE = 0.002, 0.02, 0.12
_TIME_OF_DAY = r"(?i)(?:(\d\d?):)?(\d\d?):(\d\d(?:[.,]\d+)?)(?: ?([ap])m)?"


class Clock(NamedTuple):
    """Time stamps in seconds, the rows after which they break, and the rate in between.

    ``missing`` is the share of samples that were lost a few at a time.
    """

    times: np.ndarray
    breaks: np.ndarray
    rate: float
    missing: float
    is_even: bool


def _differs(rate: float, other: float, tolerance: float) -> bool:
    return abs(rate / other - 1) > tolerance


def usual_rate(rate: float, tolerance: float) -> float | None:
    """The rate of some amplifier that this one is near to, if there is one."""
    nearest = float(_USUAL_RATES[np.abs(np.log(_USUAL_RATES / rate)).argmin()])
    return None if _differs(rate, nearest, tolerance) else nearest


def seconds_in(texts: pd.Series) -> np.ndarray:
    """Dates with times as Unix seconds; any other text by the time of day in it, else NaN."""
    if texts.dropna().head(20).astype(str).str.match(r"\d{4}-\d\d-\d\d[ T]\d").all():
        moments = pd.to_datetime(texts, errors="coerce", format="ISO8601", utc=True)
        return (moments - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy(float)
    parts = texts.astype(str).str.extract(_TIME_OF_DAY)
    hours, minutes = (parts[k].astype(float).to_numpy() for k in (0, 1))
    hours = np.where(parts[3].isna(), hours, hours % 12 + 12 * parts[3].isin(["p", "P"]))
    seconds = parts[2].astype(str).str.replace(",", ".").astype(float).to_numpy()
    times = 3600 * np.nan_to_num(hours) + 60 * minutes + seconds
    known = np.isfinite(times)
    times[known] = np.unwrap(times[known], period=86_400 if np.isfinite(hours).any() else 3600)
    return times


def _period(steps: np.ndarray, expected: float | None) -> float:
    """A first estimate. Long steps are pauses, unless whole chunks are stamped at once."""
    steps = steps[steps > -PAUSE]
    long = steps > PAUSE
    between = float(steps[~long].mean()) if (~long).any() else 0.0
    if long.sum() < 3:
        return between
    chunked = float(steps[steps < 1.5 * np.median(steps[long])].mean())
    if between <= 0:
        return chunked
    if expected:
        return min(between, chunked, key=lambda period: abs(np.log(abs(period) * expected)))
    return chunked if between < 1 / 2500 and chunked > 5 * between else between


def _steady_beat(times: np.ndarray, period: float) -> tuple[float, float] | None:
    """The rate and the interval of regular samples or bursts, where nearly all are regular."""
    firsts = np.flatnonzero(np.diff(times) > period / 4) + 1
    if len(firsts) < 10:
        return None
    intervals, rows = np.diff(times[firsts]), np.diff(firsts)
    paces = intervals / rows
    regular = np.abs(paces - np.median(paces)) < 0.5 * np.median(paces)
    if regular.mean() < 0.8:
        return None
    return rows[regular].sum() / intervals[regular].sum(), float(np.median(intervals[regular]))


def _breaks(times: np.ndarray, period: float, beat: float | None) -> np.ndarray:
    """The rows after which the clock steps back, or jumps ahead for good."""
    excess = np.diff(times) - period
    back = excess < -PAUSE - period
    lead = np.r_[0, np.where(back, 0, excess).cumsum()]
    span = int(np.clip(CATCH_UP_SECONDS / period, 2, max(len(times) // 4, 2)))
    jitter = np.median(np.ptp(lead[: len(lead) // span * span].reshape(-1, span), axis=1))
    least = min(1.5 * (beat or max(period, jitter)), max(PAUSE, 1.5 * period))
    afterwards = minimum_filter1d(lead, span, mode="nearest", origin=-(span // 2))
    found, start = [], 0
    for row in np.flatnonzero(excess > least + (beat or period) - period).tolist():
        shift = afterwards[row + 1] - lead[max(start, row + 1 - span) : row + 1].min()
        # At either end the clock has no time to catch up.
        doubt = 0 if beat or span <= row < len(lead) - span else jitter
        if shift > least + doubt:
            found.append(row)
            start = row + 1
    return np.union1d(found, np.flatnonzero(back)).astype(int)


def _fitted_period(times: np.ndarray, breaks: np.ndarray) -> float:
    """The slope of one line for each stretch between breaks, all equally steep."""
    stretch = np.searchsorted(breaks, np.arange(len(times)))
    rows, own = (
        values - (np.bincount(stretch, values) / np.bincount(stretch))[stretch]
        for values in (np.arange(len(times), dtype=float), times - times[0])
    )
    return float(rows @ own / (rows @ rows or np.inf))


def _fit(times: np.ndarray, expected: float | None) -> Clock | None:
    if not 0 < (period := _period(np.diff(times), expected)) < np.inf:
        return None
    beat = _steady_beat(times, period)
    # A regular beat at a usual rate, on a clock that is slower on the whole, shows lost packets.
    is_lossy = beat and beat[0] * period > 1.005 and usual_rate(beat[0], _EXACT / 2)
    if beat and is_lossy and not (expected and _differs(beat[0], expected, _EXACT)):
        breaks = _breaks(times, 1 / beat[0], beat[1])
        missing = 1 - 1 / beat[0] / (_fitted_period(times, breaks) or np.inf)
        return Clock(times, breaks, beat[0], missing, False)
    # The first estimate leaves out the latest bursts, and too short a period passes for a pause.
    breaks = _breaks(times, max(period, 1 / beat[0]) if beat else period, None)
    if not 0 < (period := _fitted_period(times, breaks)) < np.inf:
        return None
    is_even = bool((np.abs(np.delete(np.diff(times), breaks) - period) < period / 2).all())
    return Clock(times, breaks, 1 / period, 0.0, is_even)


def fit_clock(
    values: np.ndarray, units: tuple[float, ...] = (1.0,), expected: float | None = None
) -> Clock | None:
    """Fit stamps in the first unit that gives an EEG rate; a single unit is taken as it is."""
    if len(values) < 3 or (known := np.isfinite(values)).mean() < 0.9:
        return None
    rows = np.arange(len(values))
    values = np.interp(rows, rows[known], values[known])
    if len(units) == 1:
        return _fit(values * units[0], expected)
    # In too large a unit, the steps within bursts would pass for the rate and the rest for pauses.
    elapsed, lag = np.maximum(np.diff(values), 0).cumsum(), max(min(len(values) // 4, 1000), 1)
    pace = np.median(elapsed[lag:] - elapsed[:-lag]) / lag
    clocks = (_fit(values * unit, expected) for unit in units if pace * unit < 4 / EEG_RATES[0])
    return next((c for c in clocks if c and EEG_RATES[0] <= c.rate <= EEG_RATES[1]), None)


def _rate_of(clock: Clock, nominal: float | None, notices: list[str]) -> float:
    """The device's usual rate if the clock agrees; else the clock's, rounded to a usual one."""
    if clock.rate < EEG_RATES[0]:
        raise InputError(
            f"Its rows are {1 / clock.rate:.3g} s apart, which is too slow for EEG. Record every "
            "sample; if the time column is wrong, set data.sfreq."
        )
    if nominal and _differs(clock.rate, nominal, _PLAUSIBLE):
        nominal = None
    exact = usual_rate(clock.rate, _EXACT)
    whole = round(clock.rate, 2 * _differs(clock.rate, round(clock.rate), _EXACT))
    rate = (exact if clock.is_even else None) or nominal or usual_rate(clock.rate, _NEAR) or whole
    is_off = _differs(clock.rate, rate, _EXACT / 4)
    if is_off or not clock.is_even:
        runs = f"runs at {clock.rate:.4g} Hz" if is_off else "is uneven"
        notices.append(
            f"The file states no rate, and its clock {runs}: read as {rate:g} Hz. "
            "data.sfreq overrides."
        )
    return rate


def choose_rate(
    clock: Clock | None,
    stated: float | None,
    nominal: float | None,
    options: ReadOptions,
    notices: list[str],
) -> float:
    """The user's rate, else the one that the file states, else the clock's, else the device's."""
    nominal = options.usual_sfreq or nominal
    if not (rate := options.sfreq or stated):
        if clock is None and nominal and not options.usual_sfreq:
            notices.append(f"Read at this device's usual {nominal:g} Hz. data.sfreq overrides.")
        rate = _rate_of(clock, nominal, notices) if clock else options.rate(nominal, notices)
    elif stated and _differs(stated, rate, _NEAR):
        notices.append(f"data.sfreq={rate:g} is used, although the file says {stated:g} Hz.")
    elif clock and _differs(clock.rate, rate, _NEAR):
        if not options.sfreq and _differs(clock.rate, rate, 2 * _PLAUSIBLE):
            raise InputError(
                f"Its header says {rate:g} Hz and the time column {clock.rate:.4g} Hz. "
                "Set data.sfreq."
            )
        source = f"data.sfreq={rate:g}" if options.sfreq else f"The stated rate of {rate:g} Hz"
        notices.append(f"{source} is used, although the time column says {clock.rate:.4g} Hz.")
    if clock and 0.005 < clock.missing < 1:
        notices.append(
            f"About {clock.missing:.0%} of the samples were lost, a packet at a time. "
            "Such short losses are not treated as gaps."
        )
    return float(rate)


def pause_notice(count: int) -> str:
    """What the user hears of places where time is missing."""
    return f"Marked {count} pause(s) or jump(s) in the recording as gaps."


def mark_breaks(signal: np.ndarray, breaks: np.ndarray, notices: list[str]) -> None:
    """Make a gap of the last sample before each break."""
    if len(breaks):
        signal[:, breaks] = np.nan
        notices.append(pause_notice(len(breaks)))


def steady_stamps(clock: Clock, are_late: bool = False) -> np.ndarray:
    """The stamps without their jitter, for placing events that were timed by the same clock.

    Args:
        are_late: they may follow their samples but never precede them, so the earliest are right
    """
    span, parts = max(round(clock.rate * CATCH_UP_SECONDS), 1), []
    for times in np.split(clock.times, clock.breaks + 1):
        line = times[0] + np.arange(len(times)) / clock.rate
        # An opening follows the floor, also where lost packets make that rise.
        lead = grey_opening(times - line, 2 * span, mode="nearest") if are_late else times - line
        lead = uniform_filter1d(lead, min(span, len(times)))
        parts.append(np.maximum.accumulate(line + lead))
    return np.concatenate(parts)


def samples_at(stamps: np.ndarray, moments: np.ndarray, sfreq: float) -> np.ndarray:
    """The sample nearest to each moment; NaN for a moment in a pause or outside the recording."""
    order = np.argsort(stamps, kind="stable")
    after = np.searchsorted(stamps[order], moments)
    neighbours = order[np.clip([after - 1, after], 0, len(stamps) - 1)]
    distances = np.abs(stamps[neighbours] - moments)
    nearest = np.where(distances[0] <= distances[1], *neighbours)
    return np.where(distances.min(0) <= max(2 / sfreq, 0.03), nearest, np.nan)
