"""Among a file's variables: the signal, its rate, and the time of each trial's first sample."""

import re

import numpy as np

from torchbci.data.readers.roles import MARKER_NAME
from torchbci.data.readers.variables import Arrays, last_name, named, shapes
from torchbci.errors import InputError, unknown

# A time axis that starts later than this counts from the start of the run, and not from the cue.
LATEST_START = 10.0

_RATE_KEY = re.compile(r"sfreq|fs|srate|samp(le|ling)?_?(rate|freq(uency)?)|fsample")
_TIME_KEY = re.compile(r"t|times?(_?(s|ms|sec|axis|vec(tor)?|points))?|t_?(axis|vec)")
_PICTURE_KEY = re.compile(
    r"image(?!ry)|img|pic(ture)?s?($|[_\d])|photo|icon|logo|cdata|texture|rgb"
)
_FEWEST_CONTINUOUS_SAMPLES = 64


def _is_picture(key: str, array: np.ndarray) -> bool:
    if array.dtype == np.uint8 or _PICTURE_KEY.search(last_name(key)):
        return True
    if array.ndim != 3 or array.shape[2] not in (3, 4) or not array.size or array.min() < 0:
        return False
    return bool(array.max() <= 1 or (array.max() <= 255 and not (array % 1).any()))


def signal_key(arrays: Arrays, key: str | None) -> str:
    """The array of trials, or else the continuous one, unless another is about as large."""
    signals = {k: a for k, a in arrays.items() if a.ndim in (2, 3) and a.dtype.kind in "iuf"}
    if key is not None:
        if key not in signals:
            raise unknown("data.signal_key", key, signals)
        return key
    long = [
        k for k, a in signals.items() if a.ndim == 3 or max(a.shape) >= _FEWEST_CONTINUOUS_SAMPLES
    ]
    # A name such as "y" is that of one-hot labels, unless there is nothing else.
    long = [k for k in long if signals[k].ndim == 3 or not MARKER_NAME.search(last_name(k))] or long
    if len(long) > 1:
        times = named(arrays, _TIME_KEY)
        long = [k for k in long if k not in times and not _is_picture(k, signals[k])] or long
    sizes = {k: signals[k].size for k in long}
    large = [k for k, size in sizes.items() if 10 * size >= max(sizes.values())]
    has_trials = any(signals[k].ndim == 3 for k in large)
    keys = [k for k in sizes if signals[k].ndim == 3] if has_trials else large
    if len(keys) != 1:
        mend = (
            "Choose one with data.signal_key"
            if keys
            else "Save trials x channels x times, or name the data set, as in data=bci4_2a"
        )
        raise InputError(f"Expected one array with the signal, found {shapes(arrays)}. {mend}.")
    return keys[0]


def stated_rate(arrays: Arrays) -> float | None:
    """The rate, if the variables that are named like one agree."""
    numbers = [arrays[key] for key in named(arrays, _RATE_KEY) if arrays[key].dtype.kind in "iuf"]
    rates = {float(rate) for array in numbers for rate in np.unique(array)[:2]}
    return rates.pop() if len(rates) == 1 else None


def _axis_starts(axis: np.ndarray, trials: int, times: int, sfreq: float) -> np.ndarray | None:
    """The first of a vector of times, or of each trial's, if it runs in seconds or milliseconds."""
    axis = axis.T if axis.shape == (times, trials) and times != trials else axis
    if axis.shape not in ((times,), (trials, times)) or times < 2:
        return None
    axis = np.atleast_2d(axis).astype(float)
    step = np.nanmean(np.diff(axis[0])) * sfreq
    if not (units := [unit for unit in (1.0, 1e-3) if abs(step * unit - 1) < 0.01]):
        return None
    starts = axis[:, 0] * units[0]
    # MATLAB users count from the first sample as (1:n) / fs, and others count through the run.
    is_from_cue = starts.max() < 0 or (np.ptp(starts) < 1 / sfreq and 1.5 / sfreq < starts[0])
    return starts if is_from_cue and starts.max() <= LATEST_START else None


def stated_starts(
    arrays: Arrays, trials: int, times: int, sfreq: float, notices: list[str]
) -> np.ndarray:
    """The time from the cue of each trial's first sample, by ``tmin`` or the file's time axis."""
    for key in named(arrays, f"tmin|xmin|{_TIME_KEY.pattern}"):
        if (array := arrays[key]).dtype.kind not in "iuf":
            continue
        if array.ndim == 0 and last_name(key) in ("tmin", "xmin"):
            return np.full(trials, float(array))
        if (starts := _axis_starts(array, trials, times, sfreq)) is not None:
            notices.append(
                f"By {key}, the trials start at {starts.max():g} s from the cue. "
                "data.tmin overrides."
            )
            return np.broadcast_to(starts, trials)
    return np.zeros(trials)


def older_start(arrays: Arrays, times: int, sfreq: float) -> float:
    """Time zero as torchbci 0.2 set it: by ``tmin``, or one vector of seconds from below zero."""
    for key in named(arrays, "tmin|times?"):
        if (array := arrays[key]).dtype.kind not in "if":
            continue
        if array.ndim == 0 and last_name(key) == "tmin":
            return float(array)
        is_axis = array.shape == (times,) and times > 1 and array[0] < 0
        if is_axis and np.isclose(np.diff(array).mean() * sfreq, 1, 0.01):
            return float(array[0])
    return 0.0
