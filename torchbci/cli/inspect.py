"""``torchbci inspect``."""

import re
import textwrap
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchbci.cli.hydra_values import value_of
from torchbci.errors import InputError, call_checked, check_choice
from torchbci.shell import command_text
from torchbci.text import printable

if TYPE_CHECKING:
    from torchbci.data.folders import FileTree
    from torchbci.data.recording import Recording

# These keys do not change how a file is read.
_CHOICES = ("subjects", "sessions", "resample", "trial_seconds", "task")
_BIDS_KEYS = (*_CHOICES, "events", "channels", "unit", "label_column")
_PHYSIONET = re.compile(r"S\d{3}R\d\d")
_IMAGERY = re.compile(r"(?i:imag|^mi)|MI")
# What the default pipeline and protocol need.
_FOLDS, _LOWEST_RATE = 5, 64
_MOST_SUBJECTS_TRIED = 10


def usage() -> str:
    return """usage: torchbci inspect FILE_OR_DIR [data.KEY=VALUE ...] [plot=PAGE.html]

Show a recording's layout, channels, rate, length, unit and events, and a train command to start
from. It reads EDF, BDF, GDF, FIF, BrainVision, EEGLAB, XDF, BCI2000 and the other EEG formats of
MNE; CSV and other text; workbooks; MAT, NPZ, NPY and HDF5.

  data.KEY=VALUE   the keys of data=files, such as data.sfreq=250
  plot=PAGE.html   also draw a stretch of signal, the spectra and the events (or .png, .pdf)"""


def _show(heading: str, text: str) -> None:
    indents: dict[str, Any] = {"initial_indent": f"{heading:<10}", "subsequent_indent": " " * 10}
    print(textwrap.fill(printable(text) or "none", 100, break_on_hyphens=False, **indents))


def _settings(arguments: list[str]) -> dict[str, Any]:
    """The values as ``train`` would read them."""
    settings = {}
    for argument in arguments:
        key, equals, text = argument.lstrip("+").removeprefix("data.").partition("=")
        if not equals:
            raise InputError(
                "torchbci inspect takes one FILE, then settings such as data.sfreq=250."
            )
        settings[key] = text if key == "plot" else value_of(f"data.{key}", text)
    return settings


def _describe(recordings: list["Recording"]) -> None:
    import numpy as np

    from torchbci.data.epoching import summed_notices
    from torchbci.data.events import code_counts, list_codes
    from torchbci.data.readers.quality import suspect_channels

    first = recordings[0]
    alike = [recording.signal for recording in recordings if recording.channels == first.channels]
    signal = np.concatenate(alike, -1) if len(alike) > 1 else alike[0]
    eeg = signal[[kind == "eeg" for kind in first.kinds]]
    usable = np.isfinite(eeg).all(0)

    _show("layout", ", ".join(dict.fromkeys(str(recording.layout) for recording in recordings)))
    _show("rate", ", ".join(f"{rate:g} Hz" for rate in sorted({r.sfreq for r in recordings})))
    length = f"{first.signal.shape[1] / first.sfreq:g} s, {first.signal.shape[1]} samples"
    several = f"{len(recordings)} runs, the first of " * (len(recordings) > 1)
    _show("length", f"{len(recordings)} trials of {length}" if first.extent else several + length)
    starts = np.flatnonzero(~usable & np.r_[True, usable[:-1]])
    places = ", ".join(f"{start / first.sfreq:g}" for start in starts[:8]) + ", ..." * (
        len(starts) > 8
    )
    _show("gaps", f"{(~usable).sum()} samples, from {places} s" if len(starts) else "")
    if eeg[:, usable].size:
        spread = np.median(eeg[:, usable].std(1, dtype=float))
        _show("unit", f"read into µV; the median channel's SD is {spread:.3g} µV")
    for heading, names in (
        ("EEG", first.names("eeg")),
        ("EOG", first.names("eog")),
        ("other", first.names("other")),
    ):
        _show(heading, f"{len(names)}: {', '.join(names)}" if names else "")
    _show(
        "suspect", ", ".join(f"{n} ({why})" for n, why in suspect_channels(first, signal).items())
    )
    _show("events", list_codes(code_counts(recordings)))
    for notice in summed_notices(recordings):
        if not notice.startswith("Not taken for EEG"):
            _show("note", notice)


def _likely_events(tree: "FileTree", recordings: list["Recording"]) -> dict[str, Any] | None:
    """The classes among the events, else among the words in the files' names."""
    from torchbci.data.events import code_counts
    from torchbci.data.recording import cues_of
    from torchbci.data.suggestions import likely_classes, named_classes, words

    counts = code_counts(recordings)
    if all(recording.extent for recording in recordings) and counts:
        return None
    cues, start = [], 0.0
    for recording in recordings:
        cues += [(start + onset, code) for onset, code in cues_of(recording)]
        start += recording.signal.shape[1] / recording.sfreq
    paths = (run.file.relative_to(tree.root) for runs in tree.runs.values() for run in runs)
    classes = likely_classes(cues) or named_classes(w for path in paths for w in words(str(path)))
    if not classes:
        raise InputError(
            "no two of its events look like the cues of classes. Name them with data.events."
            if counts
            else "it has no events. Name their column with data.label_column, or their file with "
            "data.events_file."
        )
    return {name: codes if len(codes) > 1 else codes[0] for name, codes in classes.items()}


def _tried(config: Mapping[str, Any]) -> dict[str, Any]:
    """Load the trials as ``train`` will, and give the settings that short or few trials need."""
    import numpy as np

    from torchbci.data.registry import open_dataset

    dataset, epoch, folds = open_dataset(config), dict[str, float](), _FOLDS
    subjects = dataset.subjects()[:_MOST_SUBJECTS_TRIED]
    runs = [run for run in dataset.recordings(subjects[0]) if not run.extent]
    spacing = [step for run in runs for step in np.diff(sorted(run.onsets))]
    if spacing and (room := int(10 * np.median(spacing) + 0.01) / 10) < dataset.imagery[1]:
        epoch = {"tmin": dataset.imagery[0] if room >= 1.5 else 0.0, "tmax": room}
    for subject in subjects:
        trials = dataset.trials(subject, epoch.get("tmin"), epoch.get("tmax"))
        counts = trials.table["label"].value_counts()
        if (folds := min(folds, counts.min())) < 2:
            raise InputError(f"subject {subject} has only one usable trial of {counts.idxmin()}.")
        if trials.sfreq <= _LOWEST_RATE:
            raise InputError(f"{trials.sfreq:g} Hz is too slow for the rhythms of motor imagery.")
    extra: dict[str, Any] = {f"epoch.{edge}": seconds for edge, seconds in epoch.items()}
    return extra | ({"protocol.folds": int(folds)} if folds < _FOLDS else {})


def _by_task(recordings: list["Recording"]) -> dict[str, list["Recording"]]:
    """The runs of each task of a BIDS tree, with those that sound like imagery first."""
    tasks: dict[str, list[Recording]] = {}
    for recording in recordings:
        if task := re.search(r"_task-([^_]+)", recording.run):
            tasks.setdefault(task[1], []).append(recording)
    return {name: tasks[name] for name in sorted(tasks, key=lambda name: not _IMAGERY.search(name))}


def _for_bids(
    settings: dict[str, Any], tree: "FileTree", recordings: list["Recording"]
) -> dict[str, Any]:
    """The settings with one task, where there are several: the first that has classes."""
    tasks = _by_task(recordings)
    if (asked := settings.get("task")) is not None:
        check_choice("data.task", str(asked), tasks)
    elif len(tasks) < 2:
        return settings
    for name in tasks if asked is None else [str(asked)]:
        with suppress(InputError):
            events = settings.get("events") or _likely_events(tree, tasks[name])
            if any(tree.options.is_class(c) for r in tasks[name] for c in r.labels) or (
                tree.options.events is None
            ):
                return settings | {"task": name, "events": events}
    return settings


def _command(
    file: str, settings: dict[str, Any], tree: "FileTree", recordings: list["Recording"]
) -> str:
    from torchbci.data.formats import bids_files

    is_bids = {*bids_files(tree.root)} == {run.file for runs in tree.runs.values() for run in runs}
    name = "bids" if is_bids and settings.keys() <= {*_BIDS_KEYS} else "files"
    if name == "bids":
        settings = _for_bids(settings, tree, recordings)
    if settings.get("events") is None and (events := _likely_events(tree, recordings)):
        settings = settings | {"events": events}
    extra = _tried({"name": name, "root": file, **settings})
    given = {f"data.{key}": value for key, value in settings.items()}
    return command_text("train", {"data": name, "data.root": file} | given | extra)


def run(arguments: list[str]) -> None:
    # The words of a train command will do, in any order.
    arguments = [word for word in arguments if word not in ("data=files", "data=bids")]
    arguments.sort(key=lambda word: not word.startswith("data.root="))
    if not arguments:
        raise InputError("Name a file: torchbci inspect FILE")
    from torchbci.data.folders import FileTree
    from torchbci.data.naming import named_or_numbered
    from torchbci.data.readers.options import ReadOptions
    from torchbci.data.reading import existing

    file, settings = arguments[0].removeprefix("data.root="), _settings(arguments[1:])
    plot = settings.pop("plot", None)
    reading = {key: value for key, value in settings.items() if key not in _CHOICES}
    tree = FileTree(existing(file), call_checked(ReadOptions, reading))
    names, asked = list(tree.runs), settings.get("subjects") or None
    asked = asked[0] if isinstance(asked, list) else asked
    asked = f"sub-{asked}" if f"sub-{asked}" in names else asked
    subject = names[0] if asked is None else named_or_numbered("subject", asked, names)
    if len(names) > 1:
        _show("subjects", f"{len(names)}: {', '.join(names[:30])}. Shown here: {subject}")
    _describe(recordings := tree.recordings(subject))
    if len(tasks := _by_task(recordings)) > 1:
        _show("tasks", ", ".join(tasks))
    if len(recordings) > 1 and all(_PHYSIONET.fullmatch(own.run) for own in recordings):
        _show("note", "T1 and T2 mean other things in each PhysioNet task. Use data=eegmmi.")
    if plot is not None:
        from torchbci.cli.inspect_page import write_recording_page

        write_recording_page(recordings, Path(file).name, Path(str(plot)).expanduser())
        _show("plot", str(plot))
    try:
        command = _command(file, settings, tree, recordings)
    except InputError as error:
        print(f"\nNot ready for training: {printable(str(error))}")
    else:
        print(f"\nCheck the classes, then start with:\n{command}")
