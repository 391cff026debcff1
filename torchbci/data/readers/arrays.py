"""Signals in arrays, continuous or cut into trials: in memory, or in MAT, NPZ, NPY and HDF5."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd

from torchbci.data.limits import MOST_CHANNELS, check_size
from torchbci.data.readers.array_labels import channel_names, trial_labels
from torchbci.data.readers.array_layouts import recognise_arrays
from torchbci.data.readers.array_signals import older_start, signal_key, stated_rate, stated_starts
from torchbci.data.readers.cut import cut_trials, with_subjects
from torchbci.data.readers.delimited import Table
from torchbci.data.readers.event_lists import EventList, asked_key, with_event_list
from torchbci.data.readers.options import ReadOptions
from torchbci.data.readers.roles import SUBJECT_NAME, TIME_NAME
from torchbci.data.readers.text_tables import from_table
from torchbci.data.readers.variables import Arrays, last_name, load_variables, named
from torchbci.data.recording import Recording
from torchbci.errors import InputError

TRIAL_AXES = ("trials", "channels", "times")

_MOST_USUAL_CHANNELS = 256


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


def _from_trials(
    arrays: Arrays, key: str, lists: Sequence[EventList], options: ReadOptions
) -> list[Recording]:
    x, notices, labels = arrays[key], list[str](), None
    for listed in lists:
        if labels is None and (
            options.label_key is None or asked_key(listed, options) or listed is lists[-1]
        ):
            labels = trial_labels(listed.arrays, x.shape, key, options, notices)
            if labels is not None and listed.title:
                notices.append(f"The labels are read from {listed.title}.")
    sfreq, names = options.rate(stated_rate(arrays), notices), channel_names(arrays, options)
    if options.axes is None:
        known = names or options.channel_names
        width = len(known) if known else options.usual_channels
        order = _axis_order(x.shape, None if labels is None else len(labels), width, sfreq)
    else:
        order = tuple(map(list(options.axes).index, TRIAL_AXES))
    x = x.transpose(order)
    if labels is not None and len(labels) != len(x):
        raise InputError(f"It has {len(x)} trials but {len(labels)} labels.")
    names = names or [f"ch{number + 1}" for number in range(x.shape[1])]
    tmin: float | np.ndarray
    if options.tmin is not None:
        tmin = options.tmin
    elif options.older_time_zero:
        tmin = older_start(arrays, x.shape[2], sfreq)
    else:
        tmin = stated_starts(arrays, len(x), x.shape[2], sfreq, notices)
    places = np.arange(len(x)) * x.shape[2] + arrays.get("first_sample", 0)
    trials = cut_trials(
        x, labels or [None] * len(x), sfreq, tmin, names, None, "uV", options, places
    )
    trials = [replace(trial, notices=(*notices, *trial.notices)) for trial in trials]
    subjects = [arrays[k] for k in named(arrays, SUBJECT_NAME) if arrays[k].shape == (len(x),)]
    return with_subjects(trials, subjects[0]) if subjects else trials


def _from_continuous(
    arrays: Arrays, key: str, lists: Sequence[EventList], options: ReadOptions
) -> list[Recording]:
    """The array is read as a table, with any vector of times as a further column."""
    x, notices, names = arrays[key], list[str](), channel_names(arrays, options)
    if options.axes is not None:
        x = x.T if list(options.axes).index("channels") < list(options.axes).index("times") else x
    elif x.shape[0] < x.shape[1]:
        x = x.T
    if x.shape[1] > MOST_CHANNELS:
        raise InputError(f"Neither axis of {key} {x.shape} is short enough to be the channels.")
    check_size(*x.shape[::-1])
    if names and len(set(names)) != x.shape[1]:
        notices.append(f"Its {len(names)} channel names do not fit its {x.shape[1]} channels.")
        names = None
    frame = pd.DataFrame(x, columns=names or [f"ch{k + 1}" for k in range(x.shape[1])], copy=False)
    for own, array in arrays.items():
        if (
            array.shape == (len(x),)
            and array.dtype.kind in "iuf"
            and TIME_NAME.search(last_name(own))
        ):
            frame[last_name(own)] = array
    if (stated := stated_rate(arrays)) is not None:
        options = replace(options, sfreq=options.rate(stated, notices))
    is_listed = any(asked_key(listed, options) for listed in lists)
    table = Table(frame, has_header=names is not None, notices=tuple(notices))
    recordings = from_table(table, replace(options, label_column=None) if is_listed else options)
    for listed in lists:
        is_asked = asked_key(listed, options) is not None
        required = is_asked if is_listed else bool(listed.title and options.events_file)
        if required or not (is_listed or options.label_columns):
            recordings = with_event_list(recordings, listed, options, required)
        if required:
            break
    return recordings


def from_arrays(
    own: EventList, options: ReadOptions, second: EventList | None = None
) -> list[Recording]:
    """Find the signal, its events or labels, the rate, the channel names and the axes' order."""
    arrays, notices = {**(second.arrays if second else {}), **own.arrays}, list[str]()
    layout, plain = recognise_arrays(arrays, options, notices)
    if plain is not None:
        arrays, own = plain, own._replace(arrays=plain)
        if "signal" in plain:
            options = replace(options, signal_key="signal", axes=TRIAL_AXES)
    lists = [own] if second is None else [second, own] if options.events_file else [own, second]
    key = signal_key(own.arrays, options.signal_key)
    if arrays[key].ndim == 3 and len(options.axes or TRIAL_AXES) != 3:
        raise InputError(f"data.axes must name the three axes of {key} {arrays[key].shape}.")
    read = _from_trials if arrays[key].ndim == 3 else _from_continuous
    return [
        replace(r, layout=layout or r.layout, notices=(*notices, *r.notices))
        for r in read(arrays, key, lists, options)
    ]


def read_arrays(path: Path, options: ReadOptions, second: EventList | None) -> list[Recording]:
    """A second file may hold the rate and the channel names too, as BioSig's does."""
    own = EventList(load_variables(path), "", int(path.suffix.lower() == ".mat"))
    return from_arrays(own, options, second)
