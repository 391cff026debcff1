"""braindecode's data sets: continuous recordings, and windows that were cut from them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchbci.data.events import code_text
from torchbci.data.readers.cut import cut_trials
from torchbci.data.readers.from_mne import bad_channels, channel_kinds, from_raw
from torchbci.data.readers.options import ReadOptions
from torchbci.data.recording import Recording, noted
from torchbci.errors import InputError

_GROUPS = ("subject", "session", "run")


def _groups(part: Any) -> tuple[tuple[str, str], ...]:
    known = {} if part.description is None else part.description
    return tuple((name, code_text(known[name])) for name in _GROUPS if name in known)


def _windowing(part: Any) -> dict[str, Any]:
    """The arguments with which braindecode cut the windows."""
    steps = getattr(part, "window_kwargs", None) or ()
    return {key: value for _, arguments in steps for key, value in arguments.items()}


def _labels(part: Any, options: ReadOptions) -> list[str]:
    """A target's name in the windows' mapping, or its number if ``events`` asks by number."""
    if part.targets_from != "metadata" or any(np.ndim(target) for target in part.y):
        raise InputError("Each window needs one class as its target.")
    mapping = _windowing(part).get("mapping") or {}
    names = defaultdict(list)
    for name, number in mapping.items():
        names[number].append(str(name))
    numbers = [code_text(target) for target in part.y]
    labels = ["+".join(names[target]) or code_text(target) for target in part.y]
    wanted = options.event_map
    return numbers if wanted is not None and not any(map(wanted.name, labels)) else labels


def _from_windows(parts: Sequence[Any], options: ReadOptions) -> list[Recording]:
    """The windows of one run. Its parts are taken to follow each other."""
    info = (parts[0].windows if hasattr(parts[0], "windows") else parts[0].raw).info
    windows, labels, starts, passed = [], [], [], 0
    for part in parts:
        if not len(part):
            continue
        within, first, last = np.asarray(part.crop_inds).T
        if within.any():
            raise InputError(
                "These windows are several crops of each trial, and a fold could be tested on a "
                "trial that it was trained on. Cut one window for each trial, or read the "
                "continuous data set with events=."
            )
        windows += [np.asarray(part[index][0]) for index in range(len(part))]
        labels += _labels(part, options)
        starts += (first + passed).tolist()
        passed += int(last.max())
    if len({window.shape for window in windows}) > 1 or len(windows[0]) != len(info["ch_names"]):
        raise InputError("The windows must be of one length, and keep their recording's channels.")
    offset = _windowing(parts[0]).get("trial_start_offset_samples") or 0
    is_plain = options.tmin is None and isinstance(offset, int | np.integer)
    notices: list[str] = []
    trials = cut_trials(
        np.stack(windows),
        labels,
        info["sfreq"],
        offset / info["sfreq"] if is_plain else options.tmin or 0.0,
        info["ch_names"],
        channel_kinds(info, {}, notices),
        "V",
        options,
        np.array(starts),
        bad_channels(info),
    )
    return [noted(trial, *notices) for trial in trials]


def from_braindecode(source: Any, options: ReadOptions) -> list[Recording]:
    """Recordings with the subject, session and run of each part's ``description``."""
    runs = defaultdict(list)
    for part in getattr(source, "datasets", [source]):
        runs[_groups(part)].append(part)
    recordings = []
    for groups, parts in runs.items():
        if all(hasattr(part, "crop_inds") for part in parts):
            found = _from_windows(parts, options) if any(map(len, parts)) else []
        else:
            found = [replace(from_raw(p.raw, options), run=str(n)) for n, p in enumerate(parts, 1)]
        names: dict[str, Any] = dict(groups)
        recordings += [replace(recording, **names) for recording in found]
    return recordings
