"""Classes, functions and plain torch modules in a spec, which torchbci did not write."""

import inspect
from collections.abc import Callable
from copy import deepcopy
from functools import wraps
from typing import Any

import torch
from torch import nn

from torchbci.core.named import member_of, open_arguments, qualified_name
from torchbci.core.trust import Trust
from torchbci.errors import InputError
from torchbci.training.architectures import braindecode_type


def splitter_type(name: str) -> type | None:
    """One of scikit-learn's splitters, by its dotted name."""
    if not name.startswith("sklearn.") or not name.endswith(("Fold", "Split", "Out")):
        return None
    from sklearn import model_selection

    return member_of(model_selection, name, object)


def foreign_type(name: str, what: str, trust: Trust) -> Any:
    """What a dotted name stands for. Layers, splitters and braindecode's models need no trust."""
    harmless = member_of(nn, name, nn.Module) or splitter_type(name) or braindecode_type(name)
    return harmless or trust.resolve(name, what)


def public_name(thing: Any) -> str:
    """A dotted name that does not depend on where a library keeps the class."""
    name = qualified_name(thing)
    short = name.rpartition(".")[2]
    if member_of(nn, name, nn.Module):
        return f"torch.nn.{short}"
    return f"sklearn.model_selection.{short}" if splitter_type(name) else name


def constructor_arguments(thing: Any) -> dict[str, Any] | None:
    """The attributes from which the class makes an object that prints alike, if there are such."""
    known = getattr(thing, "cvargs", {})
    arguments = {}
    for name in open_arguments(type(thing)):
        if name == "bias":
            arguments[name] = getattr(thing, name, None) is not None
        elif name in known or name in vars(thing):
            arguments[name] = known[name] if name in known else getattr(thing, name)
    try:
        with torch.random.fork_rng([]):
            return arguments if repr(type(thing)(**arguments)) == repr(thing) else None
    except (TypeError, ValueError):
        return None


def like_instance(name: str, text: str, trust: Trust) -> nn.Module | Callable[..., nn.Module]:
    """A module that prints as ``text``, or a function that makes one from its shapes."""
    found = foreign_type(name, "module", trust)

    def checked(module: nn.Module) -> nn.Module:
        if repr(module) != text:
            raise InputError(
                f"The stored {name} was built with other arguments. Put an instance like it in "
                f"trust=. It was:\n{text}"
            )
        return module

    if isinstance(found, nn.Module):
        return checked(deepcopy(found))
    if not open_arguments(found):
        return checked(found())

    @wraps(found, updated=())
    def from_shapes(**shapes: Any) -> nn.Module:
        return checked(found(**shapes))

    from_shapes.__signature__ = inspect.signature(found)  # type: ignore[attr-defined]
    return from_shapes
