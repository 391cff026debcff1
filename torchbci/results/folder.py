"""The output folder of a run.

Each subject's results are one file, ``subjects/SUBJECT.json``, and the CSV tables are made from
those. Every file is written atomically, so a killed run can resume.
"""

import json
import shutil
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import yaml

import torchbci
from torchbci.errors import InputError
from torchbci.results.settings import QUESTIONS, asked_in, unanswered
from torchbci.results.tables import TABLES, marked
from torchbci.storage import (
    check_format,
    csv_text,
    read_json,
    remove_drafts,
    safe_name,
    write_atomically,
    writing,
)

FORMAT_VERSION = 1
UNCHANGED = "Nothing was changed; choose another folder with out=."

# The compiled ones are ten times faster, which counts in a sweep of many folders.
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_DUMPER = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
_PACKAGES = ("torch", "numpy", "scipy", "numba", "mne", "lightning", "braindecode")
_PLAN, _MARKER = "plan.json", "INCOMPLETE"
SUMMARIES = ("report.html", "moabb.csv", "verdict.json", "methods.txt", "methods.bib")
_MARKER_TEXT = (
    "Some subjects of plan.json have no results yet: the study is running, was stopped, or they\n"
    "failed (see train.log). Repeat the command with this folder as out= to finish it.\n"
)


@cache
def _versions() -> dict[str, str]:
    found = {"torchbci": torchbci.__version__}
    for package in _PACKAGES:
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            found[package] = "not installed"
    return found


def _csv(name: str, records: list[dict[str, Any]], complete: bool) -> str:
    table = TABLES[name](records)
    return csv_text(marked(table, complete)) if len(table) else ""


def is_result_folder(path: Path) -> bool:
    """Whether a study was started here."""
    return any((path / name).exists() for name in ("subjects", "failures.json", _PLAN))


class ResultFolder:
    """Reads and writes one run's files. Writing needs `locked`, and starts with `begin`."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser()
        self._order: list[str] = []
        self._csv: dict[str, dict[str, str]] = {}
        self._unwritten: list[dict[str, Any]] | None = None
        self._tables: list[str] = []
        self._reopened: set[str] = set()

    def config(self) -> dict[str, Any]:
        """The resolved configuration, with ``versions`` and ``format_version``."""
        file = self.path / "config.yaml"
        try:
            config = yaml.load(file.read_text(encoding="utf-8"), _LOADER)
        except (OSError, ValueError, yaml.YAMLError) as error:
            raise InputError(f"{self.path} is not a torchbci result folder: {error}") from error
        check_format(config, FORMAT_VERSION, file)
        return config

    def _plan(self) -> list[str]:
        return read_json(self.path / _PLAN)["subjects"] if (self.path / _PLAN).exists() else []

    def records(self) -> list[dict[str, Any]]:
        """The finished subjects, in the order of the run."""
        rank = {subject: position for position, subject in enumerate(self._plan())}
        records = map(read_json, self.path.glob("subjects/*.json"))
        return sorted(records, key=lambda record: rank.get(record["subject"], record["position"]))

    def failures(self) -> dict[str, str]:
        """The message of each subject that failed."""
        file = self.path / "failures.json"
        return read_json(file) if file.exists() else {}

    def unfinished(self) -> list[str]:
        """The subjects that the study should have and has not, the failed ones included."""
        wanted = dict.fromkeys([*self._plan(), *self.failures()])
        return [s for s in wanted if s in self._reopened or not self._record_path(s).exists()]

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Be the only run in this folder. The lock ends with the process, however that ends."""
        from filelock import FileLock, Timeout

        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"out={self.path} is a file. Name a folder.")
        # Look for results before config.yaml. A run that starts just now writes them in the other
        # order, so its results are never mistaken for someone else's files.
        taken = [name for name in (*TABLES, "models", "subjects") if (self.path / name).exists()]
        if (self.path / "config.yaml").exists():
            self.config()
        elif taken:
            raise InputError(f"{self.path} already holds {taken[0]} from elsewhere. {UNCHANGED}")
        with ExitStack() as held:
            with writing(self.path):
                self.path.mkdir(parents=True, exist_ok=True)
                try:
                    held.enter_context(FileLock(self.path / ".lock", timeout=0))
                except Timeout:
                    raise InputError(
                        f"Another run is using {self.path}. Wait for it to end, or choose "
                        "another folder with out=."
                    ) from None
                except NotImplementedError:
                    warnings.warn(
                        f"The file system of {self.path} has no locks. Start no second run on it.",
                        stacklevel=2,
                    )
            yield

    def begin(
        self, config: Mapping[str, Any], subjects: Sequence[str], outdated: Sequence[str] = ()
    ) -> None:
        """Start or resume the study of these subjects. The ``outdated`` records are set aside."""
        remove_drafts(self.path)
        stored = {**config, "versions": _versions(), "format_version": FORMAT_VERSION}
        records = self.records()
        kept = [record for record in records if record["subject"] not in outdated]
        others = [record["subject"] for record in kept if record["subject"] not in subjects]
        self._order = [*others, *subjects]
        for subject in outdated:
            self._set_aside(subject)
        if kept:
            data = {**config["data"], **({"subjects": self._order} if others else {})}
            now, before = stored["versions"], self.config()
            stored = before | {"data": data} | asked_in(config)
            self._reopen(kept, before, stored)
            if now != stored["versions"] and len(kept) < len(self._order):
                stored["resumed_with"] = now
        write_atomically(
            self.path / "config.yaml", yaml.dump(stored, Dumper=_DUMPER, sort_keys=False)
        )
        write_atomically(self.path / _PLAN, json.dumps({"subjects": self._order}))
        (self.path / "failures.json").unlink(missing_ok=True)
        if self.unfinished():
            write_atomically(self.path / _MARKER, _MARKER_TEXT)
            # Remove what was made from fewer or older subjects: it would pass for the whole study.
            if records:
                self._remove([*SUMMARIES, *(() if kept else TABLES)])
        unasked = tuple(key for key in QUESTIONS if key not in asked_in(stored))
        self._tables = [name for name in TABLES if not name.startswith(unasked)]
        self._unwritten = kept
        if kept:
            self.write_tables()

    def _remove(self, names: Sequence[str]) -> None:
        """Delete these files, and the report's figures with their numbers."""
        numbers = [file.with_suffix(".csv") for file in self.path.glob("figures/*.svg")]
        figures = [own for f in numbers if f.exists() for own in (f, f.with_suffix(".svg"))]
        for file in (*(self.path / name for name in names), *figures):
            file.unlink(missing_ok=True)

    def _reopen(
        self, records: list[dict[str, Any]], before: Mapping[str, Any], now: Mapping[str, Any]
    ) -> None:
        """Mark the records that lack an answer to the questions that the folder is asked now."""
        for record in records:
            # A record of an earlier release does not say what it answers, and config.yaml did.
            if "asked" not in record and asked_in(before) != asked_in(now):
                record["asked"] = asked_in(before)
                write_atomically(self._record_path(record["subject"]), json.dumps(record))
        self._reopened = {record["subject"] for record in records if unanswered(record, now)}

    def _set_aside(self, subject: str) -> None:
        file = self._record_path(subject)
        written = datetime.fromtimestamp(file.stat().st_mtime)
        place = self.path / "outdated" / f"{file.stem}_{written:%Y-%m-%d_%H-%M-%S}.json"
        with writing(place):
            place.parent.mkdir(exist_ok=True)
            file.replace(place)

    def _record_path(self, subject: str) -> Path:
        return self.path / "subjects" / f"{safe_name(subject)}.json"

    def model_path(self, pipeline: str, subject: str, task: str | None) -> Path:
        """Where a subject's decoder goes."""
        parts = (pipeline, subject) if task is None else (pipeline, subject, task)
        return self.path / "models" / safe_name("_".join(parts))

    def scratch(self, subject: str) -> Path:
        """A folder for the finished parts of a subject's work, which goes when all is done."""
        return self.path / "unfinished" / safe_name(subject)

    def add(self, record: dict[str, Any]) -> None:
        """Store a finished subject. `write_tables` adds it to the CSV files."""
        record["position"] = self._order.index(record["subject"])
        write_atomically(self._record_path(record["subject"]), json.dumps(record))
        shutil.rmtree(self.scratch(record["subject"]), ignore_errors=True)
        self._reopened.discard(record["subject"])
        self._unwritten = [*(self._unwritten or ()), record]

    def note_failure(self, subject: str, error: Exception) -> None:
        """Remember why a subject has no results. The next run tries it again."""
        failures = self.failures() | {subject: str(error) or type(error).__name__}
        write_atomically(self.path / "failures.json", json.dumps(failures, indent=1))

    def log(self, text: str) -> None:
        """Add a line to train.log. If that fails, the run goes on without it."""
        file = self.path / "train.log"
        with suppress(OSError), file.open("a", encoding="utf-8", errors="backslashreplace") as log:
            print(f"{datetime.now():%Y-%m-%d %H:%M:%S} {text}", file=log)

    def write_tables(self) -> None:
        """Bring the CSV files up to date."""
        if self._unwritten is None:
            return
        complete = not self.unfinished()
        new_records, self._unwritten = self._unwritten, None
        records = self.records() if complete else []
        for name in self._tables:
            text = _csv(name, records, True) if complete else self._grown(name, new_records)
            if text:
                write_atomically(self.path / name, text)
        if complete:
            shutil.rmtree(self.path / "unfinished", ignore_errors=True)
            (self.path / _MARKER).unlink(missing_ok=True)

    def _grown(self, name: str, new_records: list[dict[str, Any]]) -> str:
        """An incomplete table. Each subject's rows are made once, however many follow."""
        texts = self._csv.setdefault(name, {})
        texts |= {record["subject"]: _csv(name, [record], False) for record in new_records}
        first, *others = [text for subject in self._order if (text := texts.get(subject))] or [""]
        return first + "".join(text.partition("\n")[2] for text in others)
