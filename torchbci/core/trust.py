"""Which dotted names may be imported. A stranger's file may name only what the user trusts."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import reduce
from importlib import import_module, invalidate_caches
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any

from torchbci.core.named import qualified_name
from torchbci.errors import InputError


def _look_in_current_folder(package: str) -> None:
    """An installed command, unlike ``python``, does not search the folder that it starts in."""
    folder = str(Path.cwd())
    invalidate_caches()
    if folder not in sys.path and PathFinder.find_spec(package, [folder]):
        sys.path.append(folder)


def _imported(name: str) -> Any:
    parts = name.split(".")
    if len(parts) < 2 or not all(part.isidentifier() for part in parts):
        raise InputError(f"Cannot import {name!r}: name a class as module.Class.")
    _look_in_current_folder(parts[0])
    try:
        found = import_module(parts[0])
        for depth, part in enumerate(parts[1:], 2):
            is_module = hasattr(found, "__path__") and not hasattr(found, part)
            found = import_module(".".join(parts[:depth])) if is_module else getattr(found, part)
    except (ImportError, AttributeError, SyntaxError) as error:
        raise InputError(
            f"Cannot import {name}: {error}. Its module must be installed, on PYTHONPATH, or in "
            "the current folder."
        ) from error
    if not callable(found):
        raise InputError(f"{name} is not a class or a function.")
    return found


def _goes_by(thing: Any, name: str) -> bool:
    """A class keeps its name when it leaves a script for a module, or a package re-exports it."""
    own = thing if hasattr(thing, "__qualname__") else type(thing)
    if name in (qualified_name(own), f"__main__.{own.__qualname__}"):
        return True
    first, *rest = name.split(".")
    reached = reduce(
        lambda at, key: getattr(at, "__dict__", {}).get(key), rest, sys.modules.get(first)
    )
    return reached is own


@dataclass(frozen=True)
class Trust:
    """The classes, functions, instances and names that may be used; None for all."""

    entries: tuple[Any, ...] | None

    @classmethod
    def of(cls, given: Any) -> "Trust":
        """From the argument ``trust``: one entry, or several."""
        entries = tuple(given) if isinstance(given, list | tuple | set) else (given,)
        entries = tuple(entry for entry in entries if entry is not None)
        if odd := [entry for entry in entries if not (isinstance(entry, str) or callable(entry))]:
            raise InputError(f"trust= lists classes, functions or dotted names, got {odd[0]!r}.")
        return cls(entries)

    @property
    def is_limited(self) -> bool:
        return self.entries is not None

    def _called(self, name: str) -> Iterator[Any]:
        entries = self.entries or ()
        given = [entry for entry in entries if not isinstance(entry, str) and _goes_by(entry, name)]
        if len({*map(id, given)}) > 1:
            raise InputError(f"Several entries of trust= are called {name}. Give only one.")
        yield from given
        for entry in entries:
            if isinstance(entry, str) and entry.rpartition(".")[2] == name.rpartition(".")[2]:
                found = _imported(entry)
                yield from [found] * (entry == name or _goes_by(found, name))

    def resolve(self, name: str, what: str) -> Any:
        """What a dotted name stands for. ``what`` says, for a message, where it was found."""
        if not self.is_limited:
            return _imported(name)
        for found in self._called(name):
            return found
        raise InputError(
            f"Unknown {what} {name!r}: it is not part of torchbci, and importing it would run its "
            f"code. If you trust it, add it to trust=[{name}] (in Python, the class or its name in "
            "quotes)."
        )

    @contextmanager
    def over_constructors(self) -> Iterator["Trust"]:
        """Within this block, steps that are given a dotted name are held to this trust.

        No argument can reach them: a user's subclass calls its parent's constructor itself, and a
        search makes new steps from its grid while its state is loaded.
        """
        token = _OF_CONSTRUCTORS.set(self)
        try:
            yield self
        finally:
            _OF_CONSTRUCTORS.reset(token)


# A user's own program or configuration may name anything.
ANYTHING, NOTHING = Trust(None), Trust(())
_OF_CONSTRUCTORS = ContextVar("trust", default=ANYTHING)


def constructors_trust() -> Trust:
    """What holds for a step's own settings: `ANYTHING`, unless a file is being loaded."""
    return _OF_CONSTRUCTORS.get()
