"""A step's settings: reading them, and making a copy with some of them changed."""

import inspect
from copy import deepcopy
from functools import cache
from typing import Any, ClassVar, Self

from torch import nn

from torchbci.core.informed import Informed
from torchbci.errors import InputError, unknown


class Configurable(Informed):
    """The part of `Step` that keeps each constructor argument in an attribute of its name."""

    batched: ClassVar[tuple[str, ...]] = ()

    @classmethod
    @cache
    def argument_names(cls) -> tuple[str, ...]:
        """The named arguments of the constructor."""
        parameters = inspect.signature(cls).parameters.values()
        return tuple(p.name for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD))

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments, as they were given."""
        names = self.argument_names()
        return {name: None if name in self._supplied else getattr(self, name) for name in names}

    def with_settings(self, changes: dict[str, Any]) -> Self:
        """An unfitted step with some arguments changed.

        Args:
            changes: new values by argument; ``a.b`` reaches into an argument that is a step
        """
        settings, groups = self.settings(), group_paths(changes)
        for name in groups:
            if name not in settings:
                raise unknown(f"setting of {type(self).__name__}", name, settings)
        settings = {name: changed(value, groups.get(name, {})) for name, value in settings.items()}
        # Copy the inner steps, so that the new step shares none. Changed ones are copies already.
        shared = {
            name: value
            for name, value in settings.items()
            if isinstance(value, nn.Module) and not any(groups.get(name, {}))
        }
        return type(self)(**settings | deepcopy(shared))

    def batches(self, setting: str) -> bool:
        """Whether a search may pass many values of this setting as one tensor.

        Args:
            setting: an argument's name, or a dotted path
        """
        name, _, inner = setting.partition(".")
        if not inner:
            return name in self.batched
        child = getattr(self, name, None)
        return isinstance(child, Configurable) and child.batches(inner)

    def extra_repr(self) -> str:
        plain = {k: v for k, v in self.settings().items() if not isinstance(v, nn.Module)}
        return ", ".join(f"{name}={value!r}" for name, value in plain.items())

    def _applied(self) -> dict[str, nn.Module]:
        """The inner steps that do all of this step's work. The key "" keeps this step's name."""
        return {}

    def _keep_template(self, name: str, step: nn.Module) -> None:
        """Keep a step as a setting only. As a submodule it would be saved and unfrozen too."""
        self.__dict__[name] = step


def group_paths(changes: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Group dotted paths by their first name; the path "" stands for the named thing itself."""
    groups: dict[str, dict[str, Any]] = {}
    for path, value in changes.items():
        name, _, inner = path.partition(".")
        groups.setdefault(name, {})[inner] = value
    return groups


def changed(current: Any, changes: dict[str, Any]) -> Any:
    """Replace a setting or a step (path ""), then change settings inside it."""
    current = changes.get("", current)
    inner = {path: value for path, value in changes.items() if path}
    if not inner:
        return current
    if not isinstance(current, Configurable):
        raise InputError(
            f"Cannot set {', '.join(inner)} of {current!r}: it is not a torchbci step."
        )
    return current.with_settings(inner)
