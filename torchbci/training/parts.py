"""What trainer settings name: loss, optimiser, schedule, callbacks, loggers, augmentations."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, NamedTuple

from torchbci.core.named import (
    member_of,
    open_arguments,
    spec_name,
    spec_settings,
    takes_any_keyword,
)
from torchbci.core.trust import Trust
from torchbci.errors import InputError, check_choice, unknown


class _Library(NamedTuple):
    module: str
    base: str
    aliases: Mapping[str, str] = {}
    # Parts that write files or reach the network are not for a stranger's file to choose.
    is_harmless: bool = True


_LIBRARIES = {
    "loss": _Library("torch.nn", "Module"),
    "optimizer": _Library("torch.optim", "Optimizer"),
    "scheduler": _Library(
        "torch.optim.lr_scheduler",
        "LRScheduler",
        {"cosine": "CosineAnnealingLR", "one_cycle": "OneCycleLR", "plateau": "ReduceLROnPlateau"},
    ),
    "callbacks": _Library("lightning.pytorch.callbacks", "Callback", is_harmless=False),
    "logger": _Library(
        "lightning.pytorch.loggers",
        "Logger",
        {"csv": "CSVLogger", "tensorboard": "TensorBoardLogger"},
        is_harmless=False,
    ),
    "augmentations": _Library("braindecode.augmentation", "Transform"),
}
PART_KEYS = tuple(_LIBRARIES)
_SINGLE = ("loss", "optimizer", "scheduler")


@dataclass(frozen=True)
class Part:
    """A class or function with some of its arguments, or an object that is ready."""

    source: Any
    settings: dict[str, Any] = field(default_factory=dict)
    is_ready: bool = False

    def make(self, *first: Any, **offered: Any) -> Any:
        """Call it with its settings, and with those ``offered`` arguments that it names."""
        if self.is_ready:
            return self.source
        named = open_arguments(self.source)
        arguments = {key: value for key, value in offered.items() if key in named} | self.settings
        try:
            return self.source(*first, **arguments)
        except (TypeError, ValueError, ImportError) as error:
            name = getattr(self.source, "__name__", self.source)
            raise InputError(f"Cannot make {name}: {error}") from error

    @property
    def is_lightnings(self) -> bool:
        return self.source.__module__.startswith("lightning.")

    def get(self, setting: str) -> Any:
        """One of its settings; None if that was not given."""
        return self.settings.get(setting, getattr(self.source, setting, None))


def _library_class(key: str, name: str, trust: Trust) -> type | None:
    library = _LIBRARIES[key]
    if trust.is_limited and not (library.is_harmless or name in library.aliases):
        return None
    module = import_module(library.module)
    base = getattr(module, library.base)
    if "." in name:
        return member_of(module, name, base)
    found = {own: member_of(module, f"{library.module}.{own}", base) for own in vars(module)}
    classes = {own: kind for own, kind in found.items() if kind not in (None, base)}
    classes = {own: kind for own, kind in classes.items() if key != "loss" or own.endswith("Loss")}
    for own, kind in classes.items():
        if library.aliases.get(name, name).lower() == own.lower():
            return kind
    raise unknown(f"trainer.{key}", name, [*library.aliases, *classes])


def _is_factory(given: Any) -> bool:
    return isinstance(given, type) or hasattr(given, "__qualname__") or hasattr(given, "func")


def _part(key: str, given: Any, trust: Trust) -> Part:
    name = given if isinstance(given, str) else spec_name(given)
    if name is not None:
        source: Any = _library_class(key, name, trust) or trust.resolve(name, f"trainer.{key}")
        settings = {} if isinstance(given, str) else spec_settings(given)
        known = [*open_arguments(source), *["interval"] * (key == "scheduler")]
        for setting in () if takes_any_keyword(source) else settings:
            check_choice(f"setting of {name}", setting, known)
        return Part(source, settings)
    # An augmentation may be a function of the batch, so only a class is made first.
    if _is_factory(given) and (key != "augmentations" or isinstance(given, type)):
        return Part(given)
    if key == "loss" and callable(given):
        return Part(given)
    if key in _SINGLE or isinstance(given, Mapping | list | tuple | int | float):
        raise InputError(
            f"trainer.{key} takes a name, a class, or a mapping such as {{type: NAME, ...}}; "
            f"got {given!r}."
        )
    return Part(given, is_ready=True)


def parts_of(key: str, given: Any, trust: Trust) -> list[Part]:
    """The parts under a key of the trainer settings: none, one, a list, or a mapping by name."""
    if given is None or given is False:
        return []
    if key not in _SINGLE and isinstance(given, Mapping) and spec_name(given) is None:
        given = [entry for entry in given.values() if entry is not None]
    is_many = key not in _SINGLE and isinstance(given, list | tuple)
    return [_part(key, entry, trust) for entry in (given if is_many else [given])]
