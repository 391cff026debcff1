"""A user's own files."""

import hashlib
import os
import re
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from torchbci.data.dataset import Dataset, Subjects, natural_order, required_root
from torchbci.data.readers.options import ReadOptions
from torchbci.data.reading import format_of, read_file, with_classes
from torchbci.data.recording import Recording
from torchbci.errors import InputError, call_checked

_SIDECAR = re.compile(
    r"(?i)(.*[_-](events|channels|electrodes|scans)|participants|readme|license)\..*"
)


def _is_run(file: Path, siblings: list[Path]) -> bool:
    if file.name.startswith((".", "~$")) or not format_of(file) or _SIDECAR.fullmatch(file.name):
        return False
    if (first_part := re.sub(r"-\d+\.fif$", ".fif", file.name)) != file.name:
        return not file.with_name(first_part).exists()
    if format_of(file) == ".txt":
        # Beside recordings of another kind, a text file is somebody's notes.
        return (
            all(format_of(other) in (".txt", None) for other in siblings) or "OpenBCI" in file.name
        )
    return True


def _runs_below(root: Path) -> Iterator[Path]:
    for folder, folders, names in os.walk(root, followlinks=True):
        is_output = {"config.yaml", "results.csv"} <= set(names) or names == ["predictions.csv"]
        too_deep = len(Path(folder).relative_to(root).parts) > 3
        folders[:] = [] if is_output or too_deep else [n for n in folders if not n.startswith(".")]
        files = [] if is_output else [Path(folder, name) for name in names]
        yield from (file for file in files if _is_run(file, files))


class Files(Dataset):
    """A file, a folder of runs, ``<subject>/<run>`` or ``<subject>/<session>/<run>``.

    Args:
        options: the keys of ``data=files``, above all ``events``
    """

    name = "files"

    def __init__(
        self,
        root: str | Path | None = None,
        subjects: Subjects = None,
        trial_seconds: float = 4.0,
        **options: Any,
    ) -> None:
        super().__init__(subjects)
        self.root, self.trial_seconds = required_root(root, folder=False), float(trial_seconds)
        self.options = call_checked(ReadOptions, options)
        if (events := self.options.event_map) is not None:
            self.classes = tuple(events.codes)

    @cached_property
    def _layout(self) -> dict[str, list[tuple[str, Path]]]:
        """Each subject's sessions and files."""
        if self.root.is_file():
            return {self.root.name.split(".")[0] or self.root.name: [("1", self.root)]}
        files = sorted(_runs_below(self.root), key=lambda file: [*map(natural_order, file.parts)])
        places = [file.relative_to(self.root).parts[:-1] for file in files]
        if not files:
            raise InputError(f"{self.root} holds no recording in a format that torchbci reads.")
        layout: dict[str, list[tuple[str, Path]]] = {}
        for file, place in zip(files, places, strict=True):
            if len(place) > 2 or (not place and any(places)):
                raise InputError(
                    f"{file} does not fit the layout of {self.root}. Expected runs directly in it, "
                    "or <subject>/<run>, or <subject>/<session>/<run>."
                )
            subject = place[0] if place else self.root.resolve().name
            layout.setdefault(subject, []).append((place[1] if len(place) > 1 else "1", file))
        return layout

    def available(self) -> list[str]:
        return list(self._layout)

    def reading(self, subject: str) -> dict[str, Any]:
        told = {k: v for k, v in asdict(self.options).items() if v is not None}
        return told | {"format": format_of(self._layout[subject][0][1])}

    def recordings(self, subject: str) -> list[Recording]:
        recordings, seen = [], dict[object, Path]()
        for session, file in self._layout[subject]:
            own = read_file(file, self.options)
            # A run that is there twice would be on both sides of a split.
            digest = hashlib.sha256(b"".join(part.signal.tobytes() for part in own)).digest()
            for mark in (digest, (session, own[0].run)):
                if (twin := seen.setdefault(mark, file)) != file:
                    raise InputError(f"{file} and {twin} are the same run. Keep one of them.")
            recordings += [replace(part, session=session) for part in own]
        return with_classes(recordings, self.options, self.needs_every_class)
