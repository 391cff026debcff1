"""The finished parts of a subject's work, kept on disk until the subject is done."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchbci.storage import writing


class Journal:
    """Parts by key, a line each. A line that a crash cut short counts as not done."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._parts: dict[str, Any] = {}
        for line in file.read_bytes().splitlines() if file.exists() else ():
            with suppress(ValueError, TypeError):
                key, part = json.loads(line)
                self._parts[key] = part

    def __contains__(self, key: tuple[Any, ...]) -> bool:
        return json.dumps(key) in self._parts

    def __getitem__(self, key: tuple[Any, ...]) -> Any:
        return self._parts[json.dumps(key)]

    def __setitem__(self, key: tuple[Any, ...], part: Any) -> None:
        line = json.dumps([json.dumps(key), part])
        with writing(self._file):
            self._file.parent.mkdir(parents=True, exist_ok=True)
            with self._file.open("a", encoding="ascii") as file:
                file.write(f"\n{line}")
        # Keep the part as read back from JSON, so that a resumed run gives the same result.
        self._parts[json.dumps(key)] = json.loads(line)[1]
