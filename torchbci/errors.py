"""The errors and warnings that torchbci addresses to its user."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from difflib import get_close_matches
from typing import Any, TypeVar

Result = TypeVar("Result")

_MOST_CHOICES_SHOWN = 24


class InputError(ValueError):
    """Data or settings that cannot be used. The message names the cause."""


class DivergenceError(InputError):
    """A step's output grew without bound. In a search, that grid point loses."""


class ContractError(InputError, AssertionError):
    """`check_step` found that a step is not what it declares."""


class ConvergenceWarning(UserWarning):
    """An iterative method stopped at its limit, or diverged."""


def nearest(value: object, choices: Iterable[object]) -> str:
    """A sentence that names the choices most like the value, or nothing if none is."""
    by_lowercase = {str(choice).lower(): str(choice) for choice in choices}
    near = [by_lowercase[name] for name in get_close_matches(str(value).lower(), by_lowercase)]
    return f" Did you mean {' or '.join(near)}?" if near else ""


def unknown(what: str, value: object, choices: Iterable[object]) -> InputError:
    """Build the error for a name that is not among the choices, with the nearest ones."""
    names = [str(choice) for choice in choices]
    hint = nearest(value, names)
    shown = ", ".join(names[:_MOST_CHOICES_SHOWN]) or "none"
    more = f", ... ({len(names)} in all)" if len(names) > _MOST_CHOICES_SHOWN else ""
    return InputError(f"Unknown {what} {value!r}.{hint} Choices: {shown}{more}.")


def check_choice(what: str, value: object, choices: Iterable[object]) -> None:
    """Raise `unknown` unless the value is one of the choices."""
    choices = list(choices)
    if value not in choices:
        raise unknown(what, value, choices)


def check_count(what: str, value: object, least: int = 1) -> None:
    """Raise unless the value is a whole number of at least ``least``."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise InputError(f"{what} must be a whole number of at least {least}, got {value!r}.")


def call_checked(function: Callable[..., Result], settings: Mapping[str, Any]) -> Result:
    """Call a function with settings from a user's file, naming any that is unknown or missing."""
    parameters = inspect.signature(function).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        for name in settings:
            check_choice(f"setting of {function.__name__}", name, parameters)
    try:
        return function(**settings)
    except TypeError as error:
        raise InputError(f"Wrong settings for {function.__name__}: {error}") from error
