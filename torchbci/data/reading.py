"""One way in for files, MNE objects and arrays."""

import re
import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from torchbci.data.events import (
    EventMap,
    Events,
    code_counts,
    code_key,
    codes_found,
    list_codes,
    shortened,
)
from torchbci.data.formats import (
    FOLDER_FORMATS,
    FORMATS,
    asked_events_file,
    bids_entities,
    header_of,
    listing,
    stem_of,
    usual_events_file,
)
from torchbci.data.formats import format_of as format_of
from torchbci.data.readers.arrays import TRIAL_AXES, from_arrays
from torchbci.data.readers.cut import as_trials
from torchbci.data.readers.event_lists import (
    EventList,
    asked_key,
    load_event_list,
    with_event_list,
)
from torchbci.data.readers.options import ReadOptions
from torchbci.data.readers.variables import flattened
from torchbci.data.recording import Recording, noted
from torchbci.errors import InputError, call_checked, nearest
from torchbci.text import printable

_LONGEST_CAUSE = 300
_LONGEST_TRIAL = 30


def existing(path: str | Path) -> Path:
    """Check that a path is there, and else name those that resemble it."""
    path = Path(path).expanduser()
    if path.is_symlink() and not path.exists():
        raise InputError(
            f"{path} is a link to a file that is not there. In a DataLad or git-annex copy, fetch "
            "it with datalad get."
        )
    if not path.exists():
        siblings = [file.name for file in path.parent.iterdir()] if path.parent.is_dir() else []
        raise InputError(f"{path} does not exist.{nearest(path.name, siblings)}")
    return path


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Put the file's name on whatever goes wrong. Parsers fail on damage in any number of ways."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except Exception as error:
        cause = f"it has no entry {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(
            f"{path} is damaged or not in the expected format: "
            f"{cause[:_LONGEST_CAUSE] or repr(error)}"
        ) from error


def _second_file(
    path: Path, options: ReadOptions, siblings: Mapping[str, Path] | None, notices: list[str]
) -> EventList | None:
    """The events in the file that was asked for, or in the usual one if that can be read."""
    if options.events_file is not None:
        with blaming(file := existing(asked_events_file(path, options.events_file))):
            return load_event_list(file, options)
    usual = usual_events_file(path, listing(path.parent) if siblings is None else siblings)
    if usual is not None:
        try:
            with blaming(Path(usual.name)):
                return load_event_list(usual, options)
        except InputError as error:
            notices.append(f"No events could be read from {error}")
    return None


def _with_second_file(
    read_own: Any, second: EventList | None, options: ReadOptions
) -> list[Recording]:
    """``label_column`` may be the second file's, which is then the one to use."""
    if second is None:
        return read_own(options)
    is_asked = asked_key(second, options) is not None
    recordings = read_own(replace(options, label_column=None) if is_asked else options)
    return with_event_list(recordings, second, options, is_asked or bool(options.events_file))


def read_file(
    path: str | Path, options: ReadOptions, siblings: Mapping[str, Path] | None = None
) -> list[Recording]:
    """A file's recordings, labelled with its own event codes and named after it.

    Args:
        siblings: the `listing` of its folder, if that is at hand
    """
    path = header_of(existing(path))
    if (suffix := format_of(path)) is None or not (path.is_file() or suffix in FOLDER_FORMATS):
        raise InputError(
            f"{path} is not a file that torchbci reads, or its header file is missing. "
            f"The formats are {', '.join(FORMATS)}."
        )
    own, notices = FORMATS[suffix], list[str]()
    reader = getattr(import_module(f"torchbci.data.readers.{own.module}"), own.function)
    if bids_entities(path):
        reader, siblings = import_module("torchbci.data.readers.bids").read_bids, {}
    second = _second_file(path, options, siblings, notices)
    with blaming(path):
        if own.module == "arrays":
            recordings = reader(path, options, second)
        else:
            recordings = _with_second_file(lambda chosen: reader(path, chosen), second, options)
    return [
        replace(
            noted(recording, *notices),
            run=printable(stem_of(path)),
            layout=f"{recording.layout} ({own.name})" if recording.layout else own.name,
        )
        for recording in recordings
    ]


def class_in_name(name: str, wanted: EventMap) -> str | None:
    """The one class code among the words of a file's name. A number must follow class or label."""
    parts = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    codes = [
        mark.join(parts[start : start + count])
        for start in range(len(parts))
        for count in (1, 2, 3)
        for mark in ("", "_", "-")
        if not parts[start].isdigit() or parts[start - 1].lower() in ("class", "label")
    ]
    # No alias counts here: S1 is a subject, and not BrainVision's way to write the code 1.
    keys = {code_key(code) for own in wanted.codes.values() for code in own}
    found = {wanted.name(code): code for code in codes if code_key(code) in keys}
    return found.popitem()[1] if len(found) == 1 else None


def _first_time(recording: Recording) -> float:
    """Where a file of one trial has a time column that starts before zero, zero is the cue."""
    first = 0.0 if recording.stamps is None else float(recording.stamps[0])
    is_before_cue = -recording.signal.shape[1] / recording.sfreq < first < 0
    return round(first * recording.sfreq) / recording.sfreq if is_before_cue else 0.0


def _labelled_by_name(
    recordings: Sequence[Recording], wanted: EventMap, tmin: float | None
) -> list[Recording]:
    """Where no file has an event of a class, each whose name has a class is of that class."""
    codes = {run: class_in_name(run, wanted) for run in {r.run for r in recordings}}
    if any(map(wanted.name, code_counts(recordings))) or not any(codes.values()):
        return list(recordings)
    notices = ["The classes are taken from the names of the files."]
    if unnamed := [run for run, code in codes.items() if code is None]:
        notices.append(
            f"Skipped {len(unnamed)} file(s) with no class in their name: {min(unnamed)}."
        )
    named = [
        replace(r, onsets=(0.0,), labels=(code,)) for r in recordings if (code := codes[r.run])
    ]
    if all(recording.extent for recording in named):
        named = [replace(r, onsets=(-r.extent[0],)) for r in named if r.extent]
    else:
        named = as_trials(named, [_first_time(r) for r in named] if tmin is None else tmin)
        if max(r.signal.shape[1] / r.sfreq for r in named) > _LONGEST_TRIAL:
            notices.append(
                "Each file is one trial, however long. List more cues in an events file."
            )
    return [noted(named[0], *notices), *named[1:]]


def _unused_notices(recordings: Sequence[Recording], wanted: EventMap) -> list[str]:
    counts = code_counts(recordings)
    unused = Counter({c: n for c, n in counts.items() if not wanted.name(c) and c != "0"})
    slips = [
        f"The event {shortened(code)!r} ({count} x) is no class, but nearly matches {name}. "
        "If it is meant, add it to data.events."
        for code, count in unused.items()
        if (name := wanted.resembled(code))
    ]
    return [f"Events that are no class: {list_codes(unused)}."] * bool(unused) + slips[:10]


def with_classes(
    recordings: Sequence[Recording], options: ReadOptions, every_class: bool
) -> list[Recording]:
    """Replace event codes by class names. Trials stored already cut may keep their own labels."""
    if (wanted := options.event_map) is not None:
        tmin = 0.0 if options.older_time_zero and options.tmin is None else options.tmin
        recordings = _labelled_by_name(recordings, wanted, tmin)
        wanted, rivals = wanted.for_one_kind(recordings)
        wanted.check_present(recordings, every_class)
        named, notices = wanted.apply(recordings), _unused_notices(recordings, wanted)
        if rivals:
            notices.append(
                f"Not taken for cues, as markers of another kind have these codes too: "
                f"{', '.join(rivals)}. To use them, name them in full in data.events."
            )
        return [*named[:-1], noted(named[-1], *notices)]
    if all(recording.extent for recording in recordings):
        return list(recordings)
    raise InputError(
        "Say which event codes are the classes, as in data.events={left:769,right:770}. "
        + codes_found(recordings)
    )


def _from_mne(source: Any, options: ReadOptions) -> list[Recording]:
    from torchbci.data.readers.from_mne import from_epochs, from_raw

    is_cut = hasattr(source, "event_id")
    return from_epochs(source, options) if is_cut else [from_raw(source, options)]


def read(
    source: Any, events: Events | None = None, *, labels: Any = None, **options: Any
) -> list[Recording]:
    """Read a file, an MNE ``Raw`` or ``Epochs``, a data set of braindecode, or an array.

    Args:
        source: the file's path, the MNE object, braindecode's recordings or windows, or an array
            of (trials, channels, times) or of a continuous signal
        events: the code of each class, as in ``{"left": 769, "right": 770}``
        labels: of an array's trials, or a continuous array's marker for each sample
        **options: the other keys of ``data=files``, such as ``sfreq``, ``unit``, ``tmin`` and
            ``events_file``

    Example:
        >>> x = 10 * torch.randn(4, 3, 500)
        >>> recordings = tb.data.read(x, labels=["left", "right"] * 2, sfreq=125)
        >>> tb.data.make_trials(recordings, (0.5, 3.5)).epochs().shape
        torch.Size([4, 3, 376])
    """
    settings = call_checked(ReadOptions, {"events": events, **options})
    if isinstance(source, str | Path):
        return with_classes(read_file(source, settings), settings, every_class=False)
    second = _second_file(Path(), settings, {}, []) if settings.events_file else None
    if any(kind.__module__.startswith("braindecode.") for kind in type(source).__mro__):
        from torchbci.data.readers.from_braindecode import from_braindecode

        recordings = from_braindecode(source, settings)
    elif hasattr(source, "info"):
        recordings = _with_second_file(lambda chosen: _from_mne(source, chosen), second, settings)
    else:
        arrays = flattened(
            {"signal": source} | ({} if labels is None else {"labels": list(labels)})
        )
        if "signal" not in arrays:
            raise InputError(
                f"Cannot read a {type(source).__name__} of this form. Give a path, an MNE object "
                "or numbers; in a list, trials may differ in length but not in their channels."
            )
        axes = settings.axes or (TRIAL_AXES if arrays["signal"].ndim == 3 else None)
        recordings = from_arrays(EventList(arrays, ""), replace(settings, axes=axes), second)
    return with_classes(recordings, settings, every_class=False)
