"""MNE's objects, and the formats that MNE reads."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import mne
import numpy as np

from torchbci.channels import channel_key, find_channels
from torchbci.data.events import EventMap, changes
from torchbci.data.limits import check_size
from torchbci.data.readers.arrays import cut_trials
from torchbci.data.readers.headers import check_header
from torchbci.data.readers.matlab import check_mat
from torchbci.data.readers.options import ReadOptions
from torchbci.data.readers.quality import MARKER_NAME, cleaned
from torchbci.data.recording import ChannelKind, Recording
from torchbci.errors import InputError

_KINDS: dict[str, ChannelKind] = {"eeg": "eeg", "csd": "eeg", "eog": "eog"}
_BIOSEMI_TRIGGER_BITS = 0xFFFF


def _kinds(info: Any) -> tuple[ChannelKind, ...]:
    types = zip(info["ch_names"], info.get_channel_types(), strict=True)
    return tuple("other" if n in info["bads"] else _KINDS.get(kind, "other") for n, kind in types)


def _marker_events(raw: Any, data: np.ndarray, options: ReadOptions) -> list[tuple[float, str]]:
    if options.label_column is not None:
        rows = find_channels([str(options.label_column)], raw.ch_names, "The recording")
    else:
        types = enumerate(zip(raw.ch_names, raw.get_channel_types(), strict=True))
        rows = [i for i, (n, kind) in types if kind == "stim" or MARKER_NAME.search(channel_key(n))]
        # These systems also store each trigger line as a channel of zeros and fives.
        rows = [row for row in rows if raw.ch_names[row] in ("STI 014", "STI101")] or rows
    zero_counts = options.event_map is not None and options.event_map.name("0") is not None
    events = []
    for row in rows:
        # A marker channel that was stored as EEG has been scaled from microvolts to volts.
        values = np.nan_to_num(data[row] * (1e6 if np.abs(data[row]).max() < 0.1 else 1))
        if np.abs(values - values.round()).max() < 0.2:
            codes = values.round().astype(np.int64)
            codes = codes & _BIOSEMI_TRIGGER_BITS if raw.ch_names[row] == "Status" else codes
            events += [
                (at / raw.info["sfreq"], c) for at, c in changes(codes) if c != "0" or zero_counts
            ]
    return events


def _stored_scale(raw: Any) -> Any:
    """What MNE multiplied a file's numbers by, so that ``data.unit`` can name their unit."""
    if isinstance(extras := raw._raw_extras[0], dict) and len(extras.get("units", ())) == len(
        raw.ch_names
    ):
        return np.asarray(extras["units"])[:, None]
    return 1e-6 if type(raw).__name__ in ("RawBrainVision", "RawEEGLAB") else 1.0


def from_raw(raw: Any, options: ReadOptions, markers: bool = True) -> Recording:
    """Events come from annotations and marker channels; "BAD" spans and boundaries become gaps."""
    check_size(len(raw.ch_names), raw.n_times)
    notices: list[str] = []
    sfreq, data = options.rate(raw.info["sfreq"], notices), raw.get_data()
    events = _marker_events(raw, data, options) if markers else []
    if options.unit is not None:
        data = data / _stored_scale(raw)
    notes = raw.annotations
    for onset, duration, text in zip(
        notes.onset - raw.first_time, notes.duration, notes.description, strict=True
    ):
        events.append((float(onset), str(text)))
        # EEGLAB's boundary lasts as long as what was cut out, which is no longer there.
        if (is_cut := text.lower().endswith("boundary")) or text.lower().startswith("bad"):
            start = max(round(onset * sfreq), 0)
            if start or not is_cut:
                data[:, start : start + (1 if is_cut else max(round(duration * sfreq), 1))] = np.nan
    onsets, codes = zip(*sorted(events), strict=True) if events else ((), ())
    recording = Recording(data, sfreq, tuple(raw.ch_names), _kinds(raw.info), onsets, codes)
    return cleaned(replace(recording, notices=tuple(notices)), "V", options)


def _wanted_tag(name: str, wanted: EventMap) -> str:
    """MNE joins an epoch's tags, and the events that EEGLAB found in it, with slashes."""
    tags = {wanted.name(tag): tag for tag in name.split("/") if wanted.name(tag)}
    if len(tags) > 1:
        raise InputError(f"The epoch {name!r} holds events of several classes.")
    return name if wanted.name(name) or not tags else tags.popitem()[1]


def _starts(epochs: Any, data: np.ndarray) -> np.ndarray | None:
    """The epochs' places in their run. Made-up events are told by an overlap that is not there."""
    ratio = epochs.info["sfreq"] / getattr(epochs, "_raw_sfreq", epochs.info["sfreq"])
    starts = ((epochs.events[:, 0] - epochs.events[:, 0].min()) * ratio).round().astype(int)
    order, times = np.argsort(starts), data.shape[-1]
    for first, second in pairwise(order):
        if (shift := starts[second] - starts[first]) < times - 10:
            a, b = np.diff(data[first, :, shift:]), np.diff(data[second, :, : times - shift])
            return starts if np.corrcoef(a.ravel(), b.ravel())[0, 1] > 0.7 else None
    return starts


def from_epochs(epochs: Any, options: ReadOptions) -> list[Recording]:
    """A trial's code is its name in ``event_id``, or its number if ``events`` asks by number."""
    data = epochs.get_data(verbose="error")
    names = {number: name for name, number in epochs.event_id.items()}
    numbers = epochs.events[:, 2].tolist()
    labels = [names.get(number, str(number)) for number in numbers]
    if (wanted := options.event_map) is not None:
        labels = [_wanted_tag(label, wanted) for label in labels]
        by_number = not any(map(wanted.name, labels)) and any(wanted.name(str(n)) for n in names)
        labels = list(map(str, numbers)) if by_number else labels
    info = epochs.info
    return cut_trials(
        data,
        labels,
        info["sfreq"],
        epochs.tmin,
        info["ch_names"],
        _kinds(info),
        "V",
        options,
        _starts(epochs, data),
    )


@contextmanager
def watching_mne() -> Iterator[None]:
    """Silence MNE, but stop where it only warns that part of a file is missing."""
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always")
        yield
    for text in (str(warning.message) for warning in caught):
        if text.startswith(("Omitted", "Invalid tag")):
            raise InputError(f"It seems truncated, as MNE reports: {text}")


def _open(path: Path) -> Any:
    name = path.name.lower()
    if name.endswith(".set"):
        check_mat(path)
        try:
            return mne.io.read_raw_eeglab(path)
        except TypeError:
            return mne.read_epochs_eeglab(path)
    if name.endswith((".fif", ".fif.gz")):
        return mne.read_epochs(path) if mne.what(path) == "epochs" else mne.io.read_raw_fif(path)
    try:
        return mne.io.read_raw(path)
    except Exception as error:
        if not isinstance(error.__cause__, UnicodeDecodeError):
            raise
        return mne.io.read_raw(path, encoding="latin1")


def read_with_mne(path: Path, options: ReadOptions) -> list[Recording]:
    """EDF, BDF, GDF, FIF, BrainVision or EEGLAB."""
    check_header(path)
    with watching_mne():
        content = _open(path)
        if isinstance(content, mne.BaseEpochs):
            return from_epochs(content, options)
        return [from_raw(content, options)]
