"""Events that are listed apart from the signal: in other variables, or in a second file."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchbci.data.events import code_counts, list_codes
from torchbci.data.readers.array_labels import as_vector, codes_of, trial_labels, with_class_names
from torchbci.data.readers.clock import UNITS, seconds_in
from torchbci.data.readers.delimited import parse_list, read_text
from torchbci.data.readers.markers import (
    BY_NAME,
    BY_SHAPE,
    Source,
    changes_rarely,
    choose,
    marker_cues,
    onsets_at,
)
from torchbci.data.readers.options import ReadOptions
from torchbci.data.readers.roles import MARKER_NAME, STATE_NAME
from torchbci.data.readers.table_markers import numbers_of
from torchbci.data.readers.triggers import PORT_NAME
from torchbci.data.readers.variables import Arrays, last_name, load_variables, shapes
from torchbci.data.recording import Recording, cues_of, noted, with_cues
from torchbci.data.suggestions import likely_classes
from torchbci.errors import InputError, unknown

_IN_SAMPLES = re.compile(r"^pos$|^trig$|^trials?$|sample|frame|index|idx|^row")
_IN_SECONDS = re.compile(r"\(s\)|\[s\]|sec|[_ ]s$")
_IN_MILLISECONDS = re.compile(r"(?<![a-z])ms|milli")
_WHEN = re.compile(r"onset|latenc|time|start|begin|date|^t$|^pos|^ts$")
_HOW_LONG = re.compile(r"dur|length|(^|[^a-z])(end|stop|rt)|offset|react|response|rate|freq|^chn$")
_WHAT = re.compile(r"typ|^y$|code|value|identifier|descr|name|" + MARKER_NAME.pattern)
_MATRIX = re.compile(r".*(events?|stims?|stimulations?|markers?|mrk|triggers?|labels|cues)")
_CUES_OF_GRAZ = ("769", "770", "771", "772", "783")


class EventList(NamedTuple):
    """Variables or columns, where they are from, and the number of the first sample there."""

    arrays: Arrays
    title: str
    first_sample: int = 0


def _unnamed_columns(columns: list[np.ndarray]) -> Arrays:
    """A time and a code, or a code alone. MNE's three columns are a sample, a zero and a code."""
    if len(columns) == 1:
        return {"labels": columns[0]}
    is_time = [c.dtype.kind in "iuf" or ":" in "".join(c[:1].astype(str)) for c in columns]
    if len(columns) == 2 and not is_time[0]:
        columns = columns[::-1]
    is_mne = len(columns) == 3 and columns[1].dtype.kind in "iuf" and not columns[1].any()
    is_mne = is_mne and columns[0].dtype.kind == "i"
    codes = {f"code{k}": column for k, column in enumerate(columns[1:], 2)}
    return {"sample" if is_mne else "onset": columns[0], **codes}


def load_event_list(path: Path, options: ReadOptions) -> EventList:
    """A second file: a table, or variables."""
    suffix = path.suffix.lower()
    if suffix in (".mat", ".npz", ".npy", ".h5", ".hdf5"):
        return EventList(load_variables(path, "labels"), path.name, int(suffix == ".mat"))
    if suffix in (".xlsx", ".xls", ".ods"):
        from torchbci.data.readers.workbooks import sheet_text

        text = sheet_text(path)[0]
    else:
        text = read_text(path, options)
    table = parse_list(text, options.decimal)
    columns = {
        str(name).replace(".", "_"): column.to_numpy()
        if column.dtype.kind in "iuf"
        else column.fillna("").to_numpy(object).astype("U100")
        for name, column in table.frame.items()
    }
    return EventList(
        columns if table.has_header else _unnamed_columns([*columns.values()]), path.name
    )


def _vectors(arrays: Arrays) -> Arrays:
    """The vectors, with one-hot labels as numbers and lists of events parted into columns."""
    vectors = {}
    for key, array in arrays.items():
        array = as_vector("", array)
        if array.ndim == 1 and array.size:
            vectors[key] = array
        elif array.ndim == 2 and {2, 3} & {*array.shape} and _MATRIX.fullmatch(last_name(key)):
            columns = list(array.T if array.shape[1] in (2, 3) else array)
            vectors |= {f"{key}.{name}": own for name, own in _unnamed_columns(columns).items()}
    return vectors


def _is_position(key: str) -> bool:
    name = last_name(key)
    patterns = (_IN_SAMPLES, _IN_SECONDS, _IN_MILLISECONDS, _WHEN)
    return any(pattern.search(name) for pattern in patterns) and not _HOW_LONG.search(name)


def _readings(
    key: str, values: np.ndarray, recording: Recording, first_sample: int
) -> Iterator[tuple[str, np.ndarray]]:
    """The ways to read positions as seconds from the first sample, the likeliest first."""
    name, rate = last_name(key), recording.sfreq
    is_text = False
    if values.dtype.kind in "SU":
        texts = pd.Series(values.astype(str)).str.normalize("NFKC")
        is_text = bool(texts.str.contains(":").mean() > 0.5)
        values = seconds_in(texts) if is_text else numbers_of(texts.str.replace(",", "."))
    values = values.astype(float)
    in_samples = ("in samples", (values - first_sample) / rate)
    if _IN_SAMPLES.search(name) and not (is_text or "time" in name):
        # A column that only counts the events would put them one sample apart.
        if len(values) < 2 or np.nanmedian(np.diff(np.unique(values))) > 1:
            yield in_samples
        return
    in_ms, in_seconds = _IN_MILLISECONDS.search(name), is_text or _IN_SECONDS.search(name)
    if recording.stamps is not None:
        # On a clock that starts at zero, numbers of samples would also fit as milliseconds.
        is_seconds = in_seconds or abs(recording.stamps[0]) < 1
        for unit in (1e-3,) if in_ms else (1.0,) if is_seconds else UNITS:
            onsets = onsets_at(recording.stamps, values * unit, rate)
            inside = onsets[(onsets >= 0) & (onsets * rate < len(recording.stamps))]
            if len(values) < 2 or np.abs(np.diff(inside)).max(initial=0) > 0.1:
                yield "on the recording's clock", onsets
                break
    if not is_text:
        yield ("in milliseconds", values / 1000) if in_ms else ("in seconds", values)
    if not (in_ms or in_seconds):
        for how, onsets in (in_samples, ("in milliseconds", values / 1000)):
            if np.nanmax(onsets) - np.nanmin(onsets) > 0.2 * recording.signal.shape[1] / rate:
                yield how, onsets


def _rising(vectors: Arrays) -> list[str]:
    """Positions under a name that does not tell, such as "cues"."""
    numbers = {k: v.astype(float) for k, v in vectors.items() if v.dtype.kind in "iuf"}
    steps = {key: np.diff(values) for key, values in numbers.items() if len(values) > 3}
    return [key for key, own in steps.items() if (own > 0).all() and (own != 1).any()]


def _placed(
    vectors: Arrays, recording: Recording, first_sample: int
) -> tuple[str, str, np.ndarray] | None:
    """The first variable and reading that put about as many events into the recording as any."""
    seconds = recording.signal.shape[1] / recording.sfreq
    readings = [
        (key, how, onsets)
        for key in list(filter(_is_position, vectors)) or _rising(vectors)
        for how, onsets in _readings(key, vectors[key], recording, first_sample)
    ]
    inside = [((onsets >= 0) & (onsets < seconds)).mean() for _, _, onsets in readings]
    fitting = (r for r, share in zip(readings, inside, strict=True) if share >= 0.8 * max(inside))
    return next(fitting, None)


def _sources(
    listed: EventList, recording: Recording, options: ReadOptions
) -> Iterator[tuple[Source, str]]:
    """Each marker vector, and each vector of codes that has positions beside it."""
    vectors, groups = _vectors(listed.arrays), dict[tuple[str, int], Arrays]()
    for key, values in vectors.items():
        if len(values) != recording.signal.shape[1]:
            groups.setdefault((key.rpartition(".")[0], len(values)), {})[key] = values
        elif changes_rarely(values) and not STATE_NAME.search(last_name(key)):
            is_port = bool(PORT_NAME.search(last_name(key)))
            cues = marker_cues(values, options, recording.sfreq, is_port)
            yield Source(key, cues, BY_NAME if _WHAT.search(last_name(key)) else BY_SHAPE), ""
    for group in groups.values():
        if (placed := _placed(group, recording, listed.first_sample)) is None:
            continue
        position, how, onsets = placed
        for key, values in group.items():
            name = last_name(key)
            if not (
                key == position
                or _is_position(key)
                or _HOW_LONG.search(name)
                or STATE_NAME.search(name)
            ):
                codes = with_class_names(codes_of(values), listed.arrays, options)
                cues = [(at, code) for at, code in zip(onsets, codes, strict=True) if code]
                standing = BY_NAME if _WHAT.search(name) else BY_SHAPE
                yield Source(key, cues, standing), f", timed by {position} {how}"


def asked_key(listed: EventList, options: ReadOptions) -> str | None:
    """The variable or column of this list that ``label_key`` or ``label_column`` names."""
    asked = {name.lower() for name in [*options.label_columns, str(options.label_key or "")]}
    return next((k for k in _vectors(listed.arrays) if {k.lower(), last_name(k)} & asked), None)


def _relabelled(recording: Recording, listed: EventList, options: ReadOptions) -> Recording | None:
    """A list of labels alone gives the classes of the Graz cues, in their order."""
    cues = cues_of(recording)
    rows = [k for k, (_, code) in enumerate(cues) if code in _CUES_OF_GRAZ]
    if not rows or (labels := trial_labels(listed.arrays, [len(rows)], "", options, [])) is None:
        return None
    if len(labels) != len(rows):
        raise InputError(f"It has {len(rows)} cues, but {listed.title} has {len(labels)} labels.")
    # The label files count the classes from 1, where the recordings have 769 and up.
    as_codes = set(labels) <= {*"1234"} and not any(map(options.is_class, labels))
    for row, label in zip(rows, labels, strict=True):
        cues[row] = cues[row][0], str(768 + int(label)) if label and as_codes else label or "783"
    return noted(with_cues(recording, cues), f"The cues' classes are read from {listed.title}.")


def _with_listed_cues(
    recording: Recording, listed: EventList, options: ReadOptions
) -> Recording | None:
    """The recording with the listed events in place of its own; None if none are listed."""
    found, notices = (
        {s.name: (s, how) for s, how in _sources(listed, recording, options)},
        list[str](),
    )
    if (key := asked_key(listed, options)) in found:
        chosen: Source | None = found[key][0]
    elif options.label_key is not None and found:
        raise unknown("data.label_key", options.label_key, found)
    else:
        chosen = choose([source for source, _ in found.values()], options, notices)
    if chosen is None:
        return _relabelled(recording, listed, options)
    where = " in ".join(filter(None, (chosen.name[:60], listed.title)))
    others = [notice for notice in notices if ", not from" in notice]
    kept = [notice for notice in recording.notices if not notice.startswith("Events are read from")]
    notices = [*kept, f"The events are {where}{found[chosen.name][1]}.", *others]
    return with_cues(replace(recording, notices=tuple(notices)), chosen.cues)


def _classes_in(recordings: list[Recording], options: ReadOptions) -> int:
    """How many of the classes asked for have events; else how many codes could be classes."""
    if (wanted := options.event_map) is not None:
        return len(set(map(wanted.name, code_counts(recordings))) - {None})
    if recordings and recordings[0].extent:
        return len(code_counts(recordings))
    return len(likely_classes(cue for recording in recordings for cue in cues_of(recording)))


def _with_listed_labels(
    trials: list[Recording], listed: EventList, options: ReadOptions
) -> list[Recording]:
    notices = [f"The labels are read from {listed.title}."]
    chosen = replace(options, label_key=asked_key(listed, options))
    if (labels := trial_labels(listed.arrays, [len(trials)], "", chosen, notices)) is None:
        return []
    if len(labels) != len(trials):
        raise InputError(
            f"It has {len(trials)} trials, but {listed.title} has {len(labels)} labels."
        )
    pairs = zip(trials, labels, strict=True)
    return [noted(replace(trial, labels=(label,)), *notices) for trial, label in pairs]


def with_event_list(
    recordings: list[Recording], listed: EventList, options: ReadOptions, required: bool
) -> list[Recording]:
    """Events or labels from a list. One that is not ``required`` must have more of the classes
    than the recording itself, or as many if it is a variable of the same file."""
    own = _classes_in(recordings, options)
    if listed.title and not required and own >= (len(options.events) if options.events else 2):
        return recordings
    if recordings[0].extent:
        found = _with_listed_labels(recordings, listed, options)
    else:
        alone = _with_listed_cues(recordings[0], listed, options) if len(recordings) == 1 else None
        found = [alone] if alone else []
    if required and not found:
        raise InputError(
            f"{listed.title} holds no events for it, only {shapes(listed.arrays)}. Expected "
            "columns such as onset and label."
        )
    is_better = _classes_in(found, options) >= own + bool(listed.title)
    if found and (required or is_better or not code_counts(recordings)):
        return found
    if found and listed.title:
        notice = f"Not used: the events in {listed.title}, {list_codes(code_counts(found))}."
        return [noted(recording, notice) for recording in recordings]
    return recordings
