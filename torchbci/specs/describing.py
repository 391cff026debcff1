"""Steps as JSON-like data: ``{"type": "CSP", "n_filters": 6}``. `build` is the inverse."""

import inspect
import json
from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor, nn

import torchbci
from torchbci.core.named import qualified_name
from torchbci.core.step import Step
from torchbci.core.trust import NOTHING
from torchbci.errors import InputError
from torchbci.search.splitting import is_splitter
from torchbci.search.windows import OpenWindows
from torchbci.specs.foreign import constructor_arguments, public_name
from torchbci.training.base import Trained
from torchbci.training.options import WATCHING
from torchbci.training.parts import PART_KEYS, parts_of

# The attribute in which a module that was built from a spec keeps that spec.
ORIGIN = "_torchbci_spec"


def is_public_step(step_type: type) -> bool:
    """Whether ``torchbci.NAME`` is this very class."""
    name = step_type.__name__
    return name in dir(torchbci) and getattr(torchbci, name) is step_type


def type_name(step_type: type) -> str:
    """The name under which a step is stored."""
    return step_type.__name__ if is_public_step(step_type) else qualified_name(step_type)


def _module(module: nn.Module) -> dict[str, Any]:
    name = public_name(module)
    if ORIGIN in vars(module):
        return vars(module)[ORIGIN]
    if type(module) is nn.Sequential:
        return {"type": name, "layers": describe(dict(module._modules))}
    if (arguments := constructor_arguments(module)) is not None:
        return {"type": name, **describe(arguments)}
    return {"type": "instance", "name": name, "text": repr(module)}


def _splitter(splitter: Any) -> dict[str, Any]:
    arguments = constructor_arguments(splitter)
    if arguments is None or not isinstance(arguments.get("random_state"), int | None):
        raise InputError(
            f"{type(splitter).__name__} cannot be stored. Give its folds as cv=, or a number as "
            "its random_state."
        )
    return {"type": public_name(splitter), **describe(arguments)}


def describe(value: Any) -> Any:
    """Turn a step, or one of its settings, into plain data."""
    if isinstance(value, Step):
        settings = value.settings()
        own = {"trainer": settings.pop("trainer")} if _has_trainer(value, settings) else {}
        return {"type": type_name(type(value)), **describe(settings), **own}
    if isinstance(value, nn.Module):
        return _module(value)
    if isinstance(value, partial):
        bound = {"_args_": describe(value.args), **describe(value.keywords)}
        return describe(value.func) | bound
    if inspect.isclass(value) or inspect.isroutine(value):
        return {"type": public_name(value), "_partial_": True}
    if isinstance(value, OpenWindows):
        return {"type": "window_grid", **asdict(value)}
    if is_splitter(value):
        return _splitter(value)
    if isinstance(value, Tensor | np.ndarray):
        return {"type": "tensor", "values": value.tolist()}
    if isinstance(value, Mapping):
        return {key: describe(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return list(map(describe, value))
    return value.item() if isinstance(value, np.generic) else value


def _has_trainer(step: Step, settings: Mapping[str, Any]) -> bool:
    return isinstance(step, Trained) and "trainer" in settings


def _needs_no_trust(key: str, value: Any) -> bool:
    try:
        json.dumps(value)
        parts_of(key, value if key in PART_KEYS else None, NOTHING)
    except (TypeError, InputError):
        return False
    return True


def for_storage(spec: Any) -> Any:
    """A spec without the trainer settings that only watched the fit, or that name foreign code.

    Neither changes a prediction, and so should not need trust.
    """
    if isinstance(spec, list):
        return list(map(for_storage, spec))
    if not isinstance(spec, Mapping):
        return spec
    stored = {key: for_storage(inner) for key, inner in spec.items()}
    if (
        "type" in spec
        and isinstance(trainer := spec.get("trainer"), Mapping)
        and "type" not in trainer
    ):
        kept = {key: value for key, value in trainer.items() if key not in WATCHING}
        stored["trainer"] = {k: v for k, v in kept.items() if _needs_no_trust(k, v)}
    return stored
