"""Classes and functions by name, and the arguments that they take."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any


def qualified_name(thing: Any) -> str:
    """The dotted name of a class or function, or of an instance's class."""
    owner = thing if hasattr(thing, "__qualname__") else type(thing)
    return f"{owner.__module__}.{owner.__qualname__}"


def spec_name(spec: Any) -> str | None:
    """What a mapping names under ``_target_``, as Hydra spells it, or under ``type``."""
    name = spec.get("_target_") or spec.get("type") if isinstance(spec, Mapping) else None
    return None if name is None else str(name)


def spec_settings(spec: Mapping[str, Any]) -> dict[str, Any]:
    """The keyword arguments in a mapping that names a class."""
    special = ("type", "_target_", "_partial_", "_args_", "_convert_", "_recursive_")
    return {key: value for key, value in spec.items() if key not in special}


def open_arguments(factory: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The arguments that a class or function names, without those that a partial has fixed."""
    fixed = factory.keywords if isinstance(factory, partial) else {}
    return {
        name: p
        for name, p in inspect.signature(factory).parameters.items()
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD) and name not in fixed
    }


def takes_any_keyword(factory: Callable[..., Any]) -> bool:
    """Whether a class or function has ``**kwargs``."""
    return any(p.kind is p.VAR_KEYWORD for p in inspect.signature(factory).parameters.values())


def member_of(library: Any, name: str, base: type) -> type | None:
    """A class that a library offers, by a dotted name in that library. Nothing is imported."""
    short = name.rpartition(".")[2]
    found = vars(library).get(short)
    if not (isinstance(found, type) and issubclass(found, base)):
        return None
    return found if name in (f"{library.__name__}.{short}", qualified_name(found)) else None
