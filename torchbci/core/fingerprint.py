"""A model's identity: its settings, its weights, and the code of a user's classes and functions.

Sharing a step, resuming a folder and resuming from a checkpoint all rest on it. It is the same in
the next process, and it ignores comments and where in its file the code stands.
"""

import dis
import inspect
import pickle
import re
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import cache, partial, reduce
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchbci.core.settings import Configurable
from torchbci.storage import digest_of

_CONSTANTS = (bool, int, float, complex, str, bytes, tuple, frozenset, PurePath, type(None))
_MUTATORS = {"append", "add", "extend", "update", "setdefault", "pop", "clear"}
_OF_ANY_MODULE = frozenset(vars(nn.Module()))
_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})


def fingerprint(value: Any) -> str:
    """A short text that differs if the model, step or setting would compute something else."""
    return digest_of(*_Reader().facts(value))


def weights_digest(module: nn.Module) -> str:
    """The part of the fingerprint that config.yaml notes for a plain torch module."""
    tensors = [t for t in module.state_dict().values() if isinstance(t, Tensor)]
    return digest_of(*(t.cpu().double().numpy() for t in tensors if not nn.parameter.is_lazy(t)))


def stable_repr(value: Any) -> str:
    """A repr that is the same in the next process."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


@cache
def _is_library(module_name: str) -> bool:
    """A library's code changes only with its version, which the result folder notes."""
    package = module_name.partition(".")[0]
    if package == "torchbci" or package in sys.stdlib_module_names:
        return True
    file = getattr(sys.modules.get(module_name), "__file__", None) or ""
    is_installed = file.startswith(_INSTALLED) or "site-packages" in PurePath(file).parts
    return is_installed and package != "__main__"


@cache
def _defaults(kind: type) -> dict[str, Any]:
    return {name: p.default for name, p in inspect.signature(kind).parameters.items()}


def _is_default(kind: type, name: str, value: Any) -> bool:
    """Left out, so that an argument which a later release adds changes no fingerprint."""
    default = _defaults(kind).get(name, inspect.Parameter.empty)
    return type(value) is type(default) and isinstance(value, _CONSTANTS) and value == default


def _deciding(settings: Mapping[Any, Any]) -> Iterator[tuple[Any, Any]]:
    """A folder may be moved, and its logs with it."""
    return (item for item in settings.items() if item[0] != "log_dir")


def _imported(name: str) -> Any:
    """What a dotted name in a setting stands for, if its module has been imported."""
    first, *rest = name.split(".")
    found = reduce(
        lambda at, key: getattr(at, "__dict__", {}).get(key), rest, sys.modules.get(first)
    )
    return found if rest and callable(found) else None


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _changed_by(functions: Iterable[Any], *stores: str) -> set[str]:
    """The names that these functions assign to with these instructions, or change in place.

    A counter or a log that the code itself keeps is not part of what it computes.
    """
    found: set[str] = set()
    for function in functions:
        for code in _codes(function.__code__) if isinstance(function, FunctionType) else ():
            # By where in the source an expression starts, the names that it has loaded so far.
            loaded: dict[Any, set[str]] = {}
            for step in dis.get_instructions(code):
                start = step.positions and (step.positions.lineno, step.positions.col_offset)
                is_local = step.opname == "STORE_DEREF" and step.argval not in code.co_freevars
                if step.opname in stores and not is_local:
                    found.add(step.argval)
                elif step.opname == "STORE_SUBSCR" or str(step.argval) in _MUTATORS:
                    found |= loaded.get(start, set())
                elif step.opname in ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR"):
                    loaded.setdefault(start, set()).add(step.argval)
    return found


def _is_data(value: Any) -> bool:
    """Whether a library's object is all in its pickled state, as an array or a table is."""
    return type(value).__module__.partition(".")[0] in ("numpy", "pandas", "scipy")


class _Reader:
    """Lists the facts of a value. It reads an object once, however often that is met."""

    def __init__(self) -> None:
        self.open: list[int] = []
        # Each object is kept, or a later one could get its id.
        self.digests: dict[int, tuple[str, Any]] = {}

    def facts(self, value: Any) -> Iterator[Any]:
        if isinstance(value, str):
            yield value
            if "." in value and (named := _imported(value)) is not None:
                yield from self.facts(named)
        elif isinstance(value, bool | int | float | None):
            yield value
        elif isinstance(value, Tensor):
            yield from self._tensor(value)
        elif isinstance(value, np.ndarray):
            yield from (value.shape, value.tolist() if value.dtype == object else value)
        elif isinstance(value, tuple):
            yield from self._all(value)
        elif isinstance(value, set | frozenset):
            yield sorted(map(stable_repr, value))
        elif id(value) in self.open:
            yield "again", self.open.index(id(value))
        else:
            if id(value) not in self.digests:
                self.open.append(id(value))
                self.digests[id(value)] = digest_of(*self._contents(value)), value
                self.open.pop()
            yield self.digests[id(value)][0]

    def _all(self, values: Iterable[Any]) -> Iterator[Any]:
        yield "("
        for value in values:
            yield from self.facts(value)
        yield ")"

    def _tensor(self, tensor: Tensor) -> Iterator[Any]:
        if not (nn.parameter.is_lazy(tensor) or tensor.is_meta):
            yield tuple(tensor.shape), str(tensor.dtype), tensor.requires_grad
            yield tensor.detach().cpu().to_dense().contiguous().view(-1).view(torch.uint8).numpy()

    def _contents(self, value: Any) -> Iterator[Any]:
        if isinstance(value, list | Mapping):
            return self._all(_deciding(value) if isinstance(value, Mapping) else value)
        if isinstance(value, nn.Module):
            return self._module(value)
        if isinstance(value, partial):
            return self._all((value.func, value.args, value.keywords))
        if isinstance(value, MethodType):
            return self._all((value.__func__, value.__self__))
        if isinstance(value, staticmethod | classmethod | property):
            return self.facts(value.fget if isinstance(value, property) else value.__func__)
        if isinstance(value, type):
            return self._class(value)
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, ModuleType):
            return iter([value.__name__])
        return self._object(value)

    def _module(self, module: nn.Module) -> Iterator[Any]:
        kind, own = type(module), self._attributes(module)
        if isinstance(module, Configurable):
            given = module.settings().items()
            settings = {k: v for k, v in given if not _is_default(kind, k, v)}
            own = settings if _is_library(kind.__module__) else own | settings
        hooks = [*module._forward_pre_hooks.values(), *module._forward_hooks.values()]
        tensors = [*module.named_parameters(recurse=False), *module.named_buffers(recurse=False)]
        return self._all((kind, own, hooks, tensors, list(module.named_children())))

    def _attributes(self, value: Any) -> dict[str, Any]:
        """All of a user's object; of a library's the settings, but not its caches."""
        found = {k: v for k, v in getattr(value, "__dict__", {}).items() if k not in _OF_ANY_MODULE}
        if not _is_library(type(value).__module__):
            slots = (
                name for kind in type(value).__mro__ for name in getattr(kind, "__slots__", ())
            )
            found |= {name: getattr(value, name, None) for name in slots}
            return {k: v for k, v in found.items() if k not in ("_trainer", "__weakref__")}
        kinds = (*_CONSTANTS, list, dict, set, Tensor, Enum)
        return {
            name: own
            for name, own in found.items()
            if not name.startswith("_")
            and (isinstance(own, kinds) or callable(own) or _is_data(own))
        }

    def _object(self, value: Any) -> Iterator[Any]:
        if _is_data(value) and not isinstance(value, np.generic | np.dtype):
            with suppress(TypeError, pickle.PicklingError):
                return iter([np.frombuffer(pickle.dumps(value), np.uint8)])
        attributes = {} if isinstance(value, Enum) else self._attributes(value)
        return self._all((type(value), stable_repr(value), attributes))

    def _class(self, kind: type) -> Iterator[Any]:
        yield kind.__qualname__
        if _is_library(kind.__module__):
            yield kind.__module__.partition(".")[0]
            return
        changed = _changed_by(vars(kind).values(), "STORE_ATTR")
        members = {
            name: value
            for name, value in vars(kind).items()
            if inspect.isroutine(value)
            or isinstance(value, property)
            or (not name.startswith(("__", "_abc_")) and name not in changed)
        }
        yield from self._all((kind.__bases__, members))

    def _function(self, function: FunctionType) -> Iterator[Any]:
        yield function.__qualname__
        code, cells = function.__code__, function.__closure__ or ()
        used = {}
        for name, cell in zip(code.co_freevars, cells, strict=True):
            # A cell is empty until its variable is assigned.
            with suppress(ValueError):
                used[name] = cell.cell_contents
        if _is_library(function.__globals__.get("__name__", "")):
            # A library's decorator holds the user's function in its closure.
            yield from self._all(value for value in used.values() if inspect.isroutine(value))
            return
        names = sorted({name for part in _codes(code) for name in part.co_names})
        used |= {name: function.__globals__[name] for name in names if name in function.__globals__}
        for module in [value for value in used.values() if isinstance(value, ModuleType)]:
            if not _is_library(module.__name__):
                reached = {name: vars(module)[name] for name in names if name in vars(module)}
                used |= {f"{module.__name__}.{name}": value for name, value in reached.items()}
        changed = _changed_by([function], "STORE_GLOBAL", "STORE_DEREF")
        for part in _codes(code):
            constants = [c for c in part.co_consts if not isinstance(c, CodeType)]
            yield from self._all((part.co_code.hex(), part.co_names, constants))
        # Code that appends to a list in a class still uses that class.
        read = {name: v for name, v in used.items() if name not in changed or callable(v)}
        yield from self._all((function.__defaults__, function.__kwdefaults__, read))
