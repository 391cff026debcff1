"""The one walk through a tree of steps."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch import nn

from torchbci.core.settings import Configurable

Branches = Callable[[Any], Mapping[Any, Any]]


def configured(value: Any) -> Mapping[Any, Any]:
    """What an unfitted model is made of: a step's settings, a grid's values, a module's layers."""
    if isinstance(value, Configurable):
        return value.settings()
    if isinstance(value, nn.Module):
        return dict(value.named_children())
    if isinstance(value, list):
        return dict(enumerate(value))
    return value if isinstance(value, dict) else {}


def applied(value: Any) -> Mapping[Any, Any]:
    """The steps that a fitted step only passes its input through, in order."""
    return value._applied() if isinstance(value, Configurable) else {}


def walk(
    value: Any, branches: Branches = configured, path: str = ""
) -> Iterator[tuple[str, nn.Module]]:
    """Each module with its dotted path, a container before its contents."""
    if isinstance(value, nn.Module):
        yield path, value
    for name, inner in branches(value).items():
        yield from walk(inner, branches, f"{path}.{name}".strip("."))


def all_parts(model: Any) -> Iterator[nn.Module]:
    """All modules of an unfitted model, also those that are only settings, or values in a grid."""
    return (part for _, part in walk(model))


def leaves(model: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    """The named steps that a fitted model applies, inside pipelines and searches."""
    for path, step in walk(model, applied):
        if not applied(step):
            yield path.rpartition(".")[2] or "model", step


def is_batchable(model: nn.Module) -> bool:
    """Whether a model and every module in it declare the trait `batchable` of `Step`."""
    return all(getattr(part, "batchable", False) is True for part in all_parts(model))


def is_sequential(model: nn.Module) -> bool:
    """Whether a trial's output depends on the trials before it."""
    return any(getattr(part, "sequential", False) is True for part in all_parts(model))
