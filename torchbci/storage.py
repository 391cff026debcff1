"""Writing files so that a crash leaves no half of one, and a user's names do no harm."""

import hashlib
import json
import os
import re
import secrets
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchbci.errors import InputError
from torchbci.stopping import DiskFullError, HeldFileError, StorageError, is_disk_full

_PLAIN_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")
_WINDOWS_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)", re.IGNORECASE)
_LONGEST_NAME = 100
_DRAFT = ".partial"
# In seconds. A virus scanner or a sync client holds a new file for a moment.
_WAITS_FOR_LOCK = (0.05, 0.1, 0.2, 0.4, 0.8)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Say which file failed and why, where the system gives only a number and a phrase."""
    try:
        yield
    except StorageError:
        raise
    except OSError as error:
        if is_disk_full(error):
            raise DiskFullError(f"Cannot write {path}: the disk or your quota is full.") from error
        raise StorageError(f"Cannot write {path}: {error.strerror or error}.") from error


def _replace(draft: Path, path: Path) -> None:
    """Windows cannot replace a file that another program, such as Excel, holds open."""
    for wait in _WAITS_FOR_LOCK:
        with suppress(PermissionError):
            draft.replace(path)
            return
        time.sleep(wait)
    try:
        draft.replace(path)
    except PermissionError as error:
        raise HeldFileError(
            f"Cannot replace {path}: it is open in another program such as Excel, or read-only. "
            "Close it."
        ) from error


def write_atomically(path: Path, content: str | bytes) -> None:
    """Replace a file in one step."""
    write_together({path: content})


def write_together(files: Mapping[Path, str | bytes]) -> None:
    """Replace files, in this order, once all are written. So a full disk leaves the old ones."""
    drafts = {p: p.with_name(f".{p.name}.{secrets.token_hex(4)}{_DRAFT}") for p in files}
    try:
        for path, content in files.items():
            data = (
                content.encode(errors="backslashreplace") if isinstance(content, str) else content
            )
            with writing(path):
                path.parent.mkdir(parents=True, exist_ok=True)
                with drafts[path].open("wb") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
        for path, draft in drafts.items():
            with writing(path):
                _replace(draft, path)
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()


def remove_drafts(folder: Path) -> None:
    """Delete what killed processes were writing in and below a folder."""
    for draft in folder.glob(f"**/.*{_DRAFT}"):
        draft.unlink(missing_ok=True)


def read_json(path: Path) -> dict[str, Any]:
    """Read one of torchbci's own JSON files."""
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"Cannot read {path}: {error}") from error
    if not isinstance(content, dict):
        raise InputError(f"Cannot read {path}: it does not hold a JSON object.")
    return content


def check_format(content: Any, newest: int, path: Path) -> None:
    """Refuse a file that torchbci did not write, or that a later release did."""
    found = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{path} was not written by torchbci: it has no format_version.")
    if found > newest:
        raise InputError(
            f"{path} has format version {found}, but this torchbci reads up to version {newest}. "
            "Upgrade torchbci."
        )


def digest_of(*parts: Any) -> str:
    """A short text that differs if any of these arrays or plain values does."""
    digest = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        digest.update(np.ascontiguousarray(part).data if is_array else ascii(part).encode())
    return digest.hexdigest()[:32]


def safe_name(name: str) -> str:
    """A file name without separators or dots. A digest keeps altered names distinct."""
    plain = re.sub(r"[^A-Za-z0-9_-]+", "-", name).strip("-")[:_LONGEST_NAME]
    if plain == name and name and not _WINDOWS_DEVICES.fullmatch(name):
        return name
    return f"{plain or 'x'}-{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:8]}"


def _as_text(cell: Any) -> Any:
    formula = isinstance(cell, str) and (
        cell.lstrip().startswith(("=", "+", "-", "@")) or cell.startswith(("\t", "\r"))
    )
    return f"'{cell}" if formula and not _PLAIN_NUMBER.fullmatch(cell) else cell


def csv_text(table: pd.DataFrame) -> str:
    """A table as CSV. An apostrophe keeps a spreadsheet from running a name as a formula."""
    texts = table.select_dtypes(exclude=["number", "bool"])
    is_safe = all(
        _as_text(cell) is cell for cell in {c for c in texts.to_numpy().flat if isinstance(c, str)}
    )
    table = (table if is_safe else table.map(_as_text)).rename(columns=_as_text)
    # With CRLF line ends, the csv module quotes cells that hold either character.
    return table.to_csv(index=False, lineterminator="\r\n")
