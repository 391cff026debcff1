"""The recordings below a folder: which files are runs, and whose they are."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchbci.channels import is_electrode
from torchbci.data.duplicates import is_same, opening
from torchbci.data.formats import (
    FOLDER_FORMATS,
    FORMATS,
    asked_events_file,
    bids_entities,
    bids_files,
    bids_runs,
    format_of,
    stem_of,
    usual_events_file,
)
from torchbci.data.naming import natural_order
from torchbci.data.readers.options import ReadOptions
from torchbci.data.reading import blaming, read_file
from torchbci.data.recording import Recording, noted
from torchbci.errors import InputError
from torchbci.text import printable

_SIDECAR = re.compile(
    r"(?i)(.*[_-](events|channels|electrodes|scans|sessions|intervalMarker)|participants|readme|license"
    r"|notes?|results|predictions|permutations|moabb)\.(csv|tsv|txt|xlsx)"
)
# Programs export their other sensors under such names, as EmotivPRO does with NAME.md.edf.
_COMPANION = re.compile(
    r"(?i)(?<![a-z])(md|pm|bp|mc|fe|acc(el(erometer)?)?|gyro(scope)?|imu|mems|motion|ppg|aux"
    r"|impedances?|battery|quality|telemetry)(?![a-z])"
)
_UNREAD = (".dat", ".eeg", ".nwb", ".ov")
_RANKS = {suffix: rank for rank, suffix in enumerate(FORMATS)}
_WITH_SUBJECTS = ("text_tables", "workbooks", "arrays")


class Run(NamedTuple):
    """A file, its session, and the folder above it if that is named as a class."""

    file: Path
    session: str = "1"
    class_folder: str = ""


def _continues(part: Path) -> bool:
    """MNE splits a large FIF file into name.fif, name-1.fif and so on."""
    first = part.with_name(re.sub(r"-\d+\.fif$", ".fif", part.name))
    if first == part or not first.exists():
        return False
    import mne

    with blaming(first):
        is_raw = mne.what(first) == "raw"
        return not is_raw or part.name in {
            Path(f).name for f in mne.io.read_raw_fif(first, verbose="error").filenames
        }


def _folders(root: Path) -> Iterator[dict[str, Path]]:
    """Each folder's listing. Result folders, and those that are recordings, are not entered."""
    for folder, inner, names in os.walk(root, followlinks=True):
        is_output = "config.yaml" in names
        if not (is_output and "plan.json" in names and Path(folder) != root):
            whole = [name for name in inner if name.lower().endswith(FOLDER_FORMATS)]
            yield {name.lower(): Path(folder, name) for name in sorted(names + whole)}
        else:
            whole = list(inner)
        too_deep = len(Path(folder).relative_to(root).parts) > 3
        inner[:] = [
            n
            for n in inner
            if not (too_deep or n in whole or n[0] == "." or (is_output and n == "logs"))
        ]


def _one_format_each(suffixes: dict[Path, str]) -> list[Path]:
    """Programs such as NIC write each recording in several formats. Among those that users
    convert to, a second file of one name is left in, to be refused as the same run."""
    best: dict[str, int] = {}
    for file, suffix in suffixes.items():
        best[stem_of(file)] = min(best.get(stem_of(file), len(_RANKS)), _RANKS[suffix])
    return [f for f, s in suffixes.items() if _RANKS[s] <= max(best[stem_of(f)], _RANKS[".txt"])]


def _is_companion(file: Path, files: list[Path]) -> bool:
    """Whether a file is named as another one is, but for a word for some other sensor."""

    def bare(path: Path) -> str:
        return re.sub(r"(?i)eeg|[\W_]", "", _COMPANION.sub("", stem_of(path)))

    runs = (other for other in files if not _COMPANION.search(other.name))
    return bool(_COMPANION.search(file.name)) and any(bare(run) == bare(file) for run in runs)


def _may_be_run(recording: Recording) -> bool:
    """A run whose electrodes all failed is still a run, and its trials are counted as lost."""
    return "eeg" in recording.kinds or any(map(is_electrode, recording.channels))


def _fit_usual_layouts(files: list[Path], root: Path) -> bool:
    """BIDS files do, unless they have session folders or a folder holds several subjects."""
    subjects = {file: own["sub"] for file in files if (own := bids_entities(file))}
    has_sessions = any(file.relative_to(root).match("ses-*/eeg/*") for file in subjects)
    return not has_sessions and len({*subjects.values()}) <= len({f.parent for f in subjects})


def _by_bids_folders(files: list[Path]) -> dict[str, list[Run]]:
    layout: dict[str, list[Run]] = {}
    for file in files:
        above = file.absolute().parts[-4:-2]
        named = dict(part.partition("-")[::2] for part in above) | (bids_entities(file) or {})
        layout.setdefault(f"sub-{named.get('sub')}", []).append(Run(file, named.get("ses", "1")))
    return layout


def pooled_tasks(files: list[Path], runs: list[Recording], options: ReadOptions) -> list[str]:
    """A notice if runs of several tasks have the classes. ``files`` has the file of each run."""
    tasks = {
        entities["task"]
        for file, run in zip(files, runs, strict=True)
        if "task" in (entities := bids_entities(file) or {})
        and any(map(options.is_class, run.labels))
    }
    notice = (
        f"The trials of the tasks {' and '.join(sorted(tasks))} are pooled. "
        "data=bids data.task=NAME keeps one."
    )
    return [notice] * (len(tasks) > 1)


class FileTree:
    """A file, a folder of runs, ``<subject>/<run>`` or ``<subject>/<session>/<run>``."""

    def __init__(self, root: Path, options: ReadOptions) -> None:
        self.root, self.options = root, options
        self._listings: dict[Path, dict[str, Path]] = {}
        self._passed_over: list[Path] = []
        self._ahead: dict[Path, list[Recording]] = {}

    def _events_file(self, file: Path, siblings: dict[str, Path]) -> Path | None:
        if self.options.events_file is None:
            return usual_events_file(file, siblings)
        return asked_events_file(file, self.options.events_file)

    def _runs_in(self, siblings: dict[str, Path]) -> dict[Path, str]:
        """A folder's recordings with their formats, without the files of their events."""
        suffixes = {
            file: suffix
            for file in siblings.values()
            if not (file.name.startswith((".", "~$")) or _SIDECAR.fullmatch(file.name))
            and (suffix := format_of(file))
            and not _continues(file)
        }
        events = {own.resolve() for f in suffixes if (own := self._events_file(f, siblings))}
        return {f: suffixes[f] for f in _one_format_each(suffixes) if f.resolve() not in events}

    def _files(self) -> list[Path]:
        """Beside recordings of a clear format, text files, workbooks and the like are notes."""
        found, unread = dict[Path, str](), set[Path]()
        for siblings in filter(None, _folders(self.root)):
            self._listings[next(iter(siblings.values())).parent] = siblings
            found |= (own := self._runs_in(siblings))
            # Where they are all there is, these are named as unreadable and not passed over.
            unread |= {f for f in siblings.values() if not own and f.suffix.lower() in _UNREAD}
        clear = {f for f, s in found.items() if not FORMATS[s].is_vague or "OpenBCI" in f.name}
        sizes: Counter[str] = Counter()
        for file, suffix in found.items():
            sizes[suffix] += file.stat().st_size
        main = None if clear else max(sizes, key=sizes.__getitem__, default=None)
        taken = {file.parent for file in clear}
        runs = unread | {
            file
            for file, suffix in found.items()
            if file in clear
            or suffix == main
            or (suffix == ".txt" and clear and file.parent not in taken)
        }
        self._passed_over = sorted(set(found) - runs)
        return list(runs)

    def _placed(self) -> dict[str, list[Run]]:
        """The runs by the subject that their folder names."""
        if self.root.is_file() or self.root.name.lower().endswith(FOLDER_FORMATS):
            return {self.root.name.split(".")[0] or self.root.name: [Run(self.root)]}
        files = bids_runs(self.root) if bids_files(self.root) else self._files()
        if not _fit_usual_layouts(files, self.root):
            return _by_bids_folders(files)
        places = {}
        for file in files:
            *above, last = ("", *file.relative_to(self.root).parts[:-1])
            is_class = self.options.is_class(last) and not last.isdigit()
            places[file] = (above[1:], last) if is_class else ([*above, last][1:], "")
        if not places:
            raise InputError(f"{self.root} holds no recording in a format that torchbci reads.")
        is_nested = any(place for place, _ in places.values())
        layout: dict[str, list[Run]] = {}
        for file in sorted(
            places, key=lambda f: [*map(natural_order, (*places[f][0], f.name, str(f)))]
        ):
            place, class_folder = places[file]
            if len(place) > 2 or (is_nested and not place):
                raise InputError(
                    f"{file} does not fit the layout of {self.root}. Expected runs directly in it, "
                    "or <subject>/<run>, or <subject>/<session>/<run>."
                )
            subject = place[0] if place else self.root.resolve().name
            session = place[1] if len(place) > 1 else "1"
            layout.setdefault(subject, []).append(Run(file, session, class_folder))
        return layout

    def _read(self, file: Path) -> list[Recording]:
        return read_file(file, self.options, self._listings.get(file.parent))

    def _named_inside(self, runs: list[Run]) -> dict[str, list[Run]]:
        """The runs by the subjects that the files themselves name; nothing unless all do."""
        layout: dict[str, list[Run]] = {}
        for run in runs:
            if FORMATS[format_of(run.file) or ".edf"].module not in _WITH_SUBJECTS:
                return {}
            try:
                self._ahead[run.file] = self._read(run.file)
            except InputError:
                # The error comes again when the subject is read, and is then that subject's.
                return {}
            for subject in dict.fromkeys(r.subject for r in self._ahead[run.file]):
                if subject is None:
                    return {}
                layout.setdefault(subject, []).append(run)
        return layout

    @cached_property
    def _subjects(self) -> tuple[dict[str, list[Run]], bool]:
        placed = {printable(subject): runs for subject, runs in self._placed().items()}
        inside = self._named_inside(*placed.values()) if len(placed) == 1 else {}
        return (inside, True) if len(inside) > 1 else (placed, False)

    @property
    def runs(self) -> dict[str, list[Run]]:
        """Each subject's runs in their natural order."""
        return self._subjects[0]

    def _notices(self, runs: list[Run]) -> list[str]:
        notices, folders = [], {run.file.parent for run in runs}
        if others := [file.name for file in self._passed_over if file.parent in folders]:
            notices.append(f"Not taken for recordings: {', '.join(others[:10])}.")
        asked = self.options.events_file
        if asked and len({asked_events_file(run.file, asked) for run in runs}) < len(runs):
            notices.append(
                f"{asked} gives the same events to several runs. A * in data.events_file stands "
                "for each run's name."
            )
        return notices

    def _parts(self, file: Path, subject: str) -> list[Recording]:
        """What a file holds of a subject; nothing if it is a companion with other sensors."""
        if self._subjects[1]:
            return [part for part in self._ahead[file] if part.subject == subject]
        try:
            return self._ahead.pop(file, []) or self._read(file)
        except InputError:
            if _is_companion(file, [run.file for run in self.runs[subject]]):
                return []
            raise

    def recordings(self, subject: str) -> list[Recording]:
        """A subject's runs with their own event codes."""
        recordings, seen = [], dict[Path, tuple[tuple[str, str], np.ndarray]]()
        parts = {run: self._parts(run.file, subject) for run in self.runs[subject]}
        runs = {run: own for run, own in parts.items() if own and _may_be_run(own[0])}
        runs = runs or {run: own for run, own in parts.items() if own}
        files = []
        for (file, session, class_folder), own in runs.items():
            files += [file] * len(own)
            session = printable(session)
            name = session, "/".join(filter(None, (class_folder, own[0].run)))
            start = opening(own)
            # A run that is there twice would be on both sides of a split.
            for twin, (twin_name, other) in seen.items():
                if name == twin_name or is_same(start, other):
                    raise InputError(f"{file} and {twin} are the same run. Keep one of them.")
            seen[file] = name, start
            recordings += [replace(part, session=session, run=name[1]) for part in own]
        notices = self._notices([*runs]) + pooled_tasks(files, recordings, self.options)
        if others := [run.file.name for run in parts if run not in runs]:
            notices.append(f"Not taken for runs, as they hold no EEG: {', '.join(others[:10])}.")
        return [noted(recording, *notices) for recording in recordings]
