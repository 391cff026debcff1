"""Trials that are already cut: arrays in memory, in MAT files and in NPZ files."""

import math
import re
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from torchbci.data.events import code_text
from torchbci.data.limits import MOST_VALUES, check_size
from torchbci.data.readers.matlab import load_mat
from torchbci.data.readers.options import ReadOptions
from torchbci.data.readers.quality import cleaned
from torchbci.data.recording import ChannelKind, Recording
from torchbci.errors import InputError, check_choice, unknown

Arrays = dict[str, np.ndarray]

_RATE_KEY = re.compile(r"sfreq|fs|srate|sampl(e|ing)_?(rate|freq(uency)?)|fsample")
_LABEL_KEY = re.compile(r"y|.*labels?|class(es)?|targets?")
_BOOKKEEPING_KEY = re.compile(r"(subj|run|sess|block|day|fold|artifact|trial_?(id|num)).*|trials?")
_NAMES_KEY = re.compile(r"ch(an(nel)?)?s?_?(names?|labels?)?|clab|electrodes?")
_MOST_USUAL_CHANNELS = 256


def cut_trials(
    x: np.ndarray,
    labels: Sequence[str | None],
    sfreq: float,
    tmin: float,
    channels: Sequence[str],
    kinds: Sequence[ChannelKind],
    unit: str,
    options: ReadOptions,
    starts: np.ndarray | None = None,
) -> list[Recording]:
    """A recording for each trial of ``x (trials, channels, times)``, so no filter joins two.

    ``starts`` places the trials in their run, in samples; by default they follow one another.
    """
    if not x.size:
        raise InputError(f"It holds no samples: the signal's shape is {x.shape}.")
    check_size(x.shape[1], len(x) * x.shape[2])
    whole = Recording(np.concatenate(x, -1, dtype=np.float64), sfreq, tuple(channels), tuple(kinds))
    whole = replace(cleaned(whole, unit, options), onsets=(-tmin,), labels=(None,))
    extent = (tmin, tmin + x.shape[2] / sfreq)
    starts = np.arange(len(x)) * x.shape[2] if starts is None else starts
    return [
        replace(whole, signal=signal, labels=(label,), extent=extent, origin=start / sfreq)
        for signal, label, start in zip(
            np.split(whole.signal, len(x), -1), labels, starts, strict=True
        )
    ]


def _flattened(content: Mapping[str, Any], prefix: str = "") -> Arrays:
    arrays: Arrays = {}
    for key, value in content.items():
        if isinstance(value, Mapping):
            arrays |= _flattened(value, f"{prefix}{key}.")
            continue
        try:
            array = np.asarray(value)
        except ValueError:
            continue
        if array.dtype.kind in "biufSU":
            arrays[prefix + key] = array if array.ndim == 3 else array.squeeze()
    return arrays


def _named(arrays: Arrays, pattern: re.Pattern[str]) -> list[str]:
    return [key for key in arrays if pattern.fullmatch(key.rpartition(".")[2].lower())]


def _shapes(arrays: Arrays) -> str:
    return (
        ", ".join(f"{key} {array.shape}" for key, array in list(arrays.items())[:20]) or "nothing"
    )


def _signal_key(arrays: Arrays, key: str | None) -> str:
    signals = {
        k: array for k, array in arrays.items() if array.ndim == 3 and array.dtype.kind in "iuf"
    }
    if key is not None and key not in signals:
        raise unknown("data.signal_key", key, signals)
    if key is None and len(signals) != 1:
        mend = (
            "Choose one with data.signal_key"
            if signals
            else "Save trials x channels x times, or name the data set, as in data=bci4_2a"
        )
        raise InputError(f"Expected one array with three axes, found {_shapes(arrays)}. {mend}.")
    return key or next(iter(signals))


def _as_vector(key: str, array: np.ndarray) -> np.ndarray:
    """One-hot rows as class numbers, and MNE's events as their codes."""
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        return array
    if np.isin(array, (0, 1)).all() and (array.sum(1) == 1).all():
        return array.argmax(1)
    return array[:, 2] if key.endswith("events") and array.shape[1] == 3 else array


def _name_keys(arrays: Arrays) -> list[str]:
    """Arrays of channel names. FieldTrip calls them "label"."""
    texts = {k: array for k, array in arrays.items() if array.dtype.kind in "SU"}
    distinct = {k: array for k, array in texts.items() if len(np.unique(array)) == array.size > 2}
    return _named(texts, _NAMES_KEY) or _named(distinct, re.compile("labels?"))


def _labels(
    arrays: Arrays, signal_key: str, key: str | None, notices: list[str]
) -> np.ndarray | None:
    vectors = {
        k: vector for k, array in arrays.items() if (vector := _as_vector(k, array)).ndim == 1
    }
    if key is not None:
        check_choice("data.label_key", key, vectors)
        return vectors[key]
    unrelated = {
        *_name_keys(vectors),
        *_named(vectors, _NAMES_KEY),
        *_named(vectors, _BOOKKEEPING_KEY),
    }
    other_part = "train" if "test" in signal_key.lower() else "test"
    vectors = {
        k: v for k, v in vectors.items() if k not in unrelated and other_part not in k.lower()
    }
    shape = arrays[signal_key].shape
    repeating = [
        k for k, v in vectors.items() if len(v) in shape and 2 * len(np.unique(v)) <= len(v)
    ]
    if len(keys := _named(vectors, _LABEL_KEY) or repeating) > 1:
        raise InputError(f"Any of {', '.join(keys)} could hold the labels. Set data.label_key.")
    if keys and not _named(vectors, _LABEL_KEY):
        notices.append(f"The labels are taken from {keys[0]}. data.label_key overrides.")
    return vectors[keys[0]] if keys else None


def _stated_start(arrays: Arrays, times: int, sfreq: float) -> float:
    """The time of the first sample, from ``tmin`` or from a vector of times in seconds."""
    for key in _named(arrays, re.compile("tmin|times?")):
        if (array := arrays[key]).dtype.kind in "if" and array.shape in ((), (times,)):
            is_tmin = array.ndim == 0 and key.lower().endswith("tmin")
            if is_tmin or (
                array.size > 1
                and np.isclose(np.diff(array).mean() * sfreq, 1, 0.01)
                and array[0] < 0
            ):
                return float(array.flat[0])
    return 0.0


def _axis_order(
    shape: tuple[int, ...], trials: int | None, channels: int | None, sfreq: float
) -> tuple[int, ...]:
    """The positions of trials, channels and times, where only one reading is plausible."""
    if trials is not None and trials not in shape:
        raise InputError(f"It has {trials} labels, but no axis of the signal {shape} is that long.")
    readings = []
    for order in permutations(range(3)):
        count, width, length = (shape[axis] for axis in order)
        usual = width <= length or (width <= _MOST_USUAL_CHANNELS and length >= sfreq)
        if trials in (None, count) and (width == channels if channels else usual):
            readings.append((length >= sfreq / 4, order))
    likely = [order for long_enough, order in readings if long_enough] or [o for _, o in readings]
    if len(likely) != 1:
        raise InputError(
            f"The order of the axes of the signal {shape} is not clear. Set it, as in "
            "data.axes=[trials,channels,times]."
        )
    return likely[0]


def from_named_arrays(content: Mapping[str, Any], options: ReadOptions) -> list[Recording]:
    """Find the signal, the labels, the rate, the channel names and the order of the axes."""
    arrays, notices = _flattened(content), list[str]()
    signal_key = _signal_key(arrays, options.signal_key)
    x, labels = arrays[signal_key], _labels(arrays, signal_key, options.label_key, notices)
    rates = {float(arrays[key]) for key in _named(arrays, _RATE_KEY) if arrays[key].ndim == 0}
    sfreq = options.rate(rates.pop() if len(rates) == 1 else None, notices)
    texts = [arrays[key] for key in _name_keys(arrays) if key != options.label_key]
    names = list(map(code_text, texts[0].ravel())) if texts else None

    if options.axes is None:
        known = names or options.channel_names
        order = _axis_order(
            x.shape,
            None if labels is None else len(labels),
            len(known) if known else options.usual_channels,
            sfreq,
        )
    else:
        order = tuple(map(list(options.axes).index, ("trials", "channels", "times")))
    x = x.transpose(order)
    if labels is not None and len(labels) != len(x):
        raise InputError(f"It has {len(x)} trials but {len(labels)} labels.")
    codes = (
        [None] * len(x) if labels is None else [None if c != c else code_text(c) for c in labels]
    )
    names = names or [f"ch{number + 1}" for number in range(x.shape[1])]
    tmin = _stated_start(arrays, x.shape[2], sfreq) if options.tmin is None else options.tmin
    trials = cut_trials(x, codes, sfreq, tmin, names, ["eeg"] * len(names), "uV", options)
    return [replace(trial, notices=(*notices, *trial.notices)) for trial in trials]


def read_mat(path: Path, options: ReadOptions) -> list[Recording]:
    """A MAT file, version 7.3 included."""
    return from_named_arrays(load_mat(path), options)


def _check_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> None:
    with archive.open(member) as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(file)
    if dtype.hasobject:
        raise InputError(
            f"{member.filename} holds Python objects, and loading those could run code. Save it "
            "as a plain array, as with numpy.array(names, dtype=str)."
        )
    if math.prod(shape) * dtype.itemsize > member.file_size:
        raise InputError(f"It is truncated: {member.filename} claims the shape {shape}.")
    if math.prod(shape) > MOST_VALUES:
        raise InputError(
            f"{member.filename} has the shape {shape}; the limit is {MOST_VALUES:,} values."
        )


def read_npz(path: Path, options: ReadOptions) -> list[Recording]:
    """A NumPy archive."""
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            _check_member(archive, member)
    with np.load(path, allow_pickle=False) as content:
        return from_named_arrays(dict(content), options)
