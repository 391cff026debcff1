"""The forms of a pipeline that a study needs: for its trials, its seeds and its sweep."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from torchbci.core.fingerprint import fingerprint
from torchbci.core.info import SignalInfo
from torchbci.core.pipeline import Pipeline, info_behind
from torchbci.core.step import Step
from torchbci.core.trust import ANYTHING
from torchbci.core.walk import all_parts, walk
from torchbci.engine.axes import Axis, axes_of
from torchbci.errors import InputError, unknown
from torchbci.evaluation.arguments import plain
from torchbci.specs.building import build
from torchbci.specs.describing import is_public_step
from torchbci.specs.recipes import dotted


def _leaves_eog_open(part: Any) -> bool:
    reads_it = isinstance(part, Step) and "eog" in part.reads
    return reads_it and part._given("eog") is None and not part._was_fitted()


def with_eog(model: Pipeline, info: SignalInfo) -> Pipeline:
    """Give a step that leaves ``eog`` open the trials' EOG channels, as a recipe does."""
    for name, step in model.settings().items():
        for path, part in walk(step, path=name) if info.eog else ():
            if _leaves_eog_open(part):
                # Inside a plain torch module no setting can be changed.
                with suppress(InputError):
                    return model.with_settings({f"{path}.eog": list(info.eog or ())})
        info = info_behind(step, info)
    return model


def _has_seed(part: Any) -> bool:
    return isinstance(part, Step) and "seed" in part.argument_names()


def has_random_part(model: Any) -> bool:
    """Whether a seed may change the scores. A user's module may draw from torch's generator."""
    return any(_has_seed(part) or not is_public_step(type(part)) for part in all_parts(model))


def reseed(model: Any, offset: int) -> Any:
    """Add to the seed of every step that has one, in place."""
    for part in dict.fromkeys(filter(_has_seed, all_parts(model))):
        if isinstance(part.seed, int):
            part.seed += offset  # type: ignore[assignment]
    return model


def parse_sweep(sweep: Any, context: Mapping[str, Any]) -> dict[str, Axis]:
    """The axes of ``sweep=`` by key. `swept_axes` finds their places in a pipeline."""
    if not isinstance(sweep, Mapping | None):
        raise InputError(
            f"sweep must map settings to lists, as in {{csp.n_filters:[2,4]}}; got {sweep!r}."
        )
    grid = {
        key.removeprefix("pipeline.steps."): build(values, context)
        for key, values in dotted(sweep or {}).items()
    }
    return dict(zip(grid, axes_of(grid), strict=True))


def value_names(axis: Axis) -> list[Any]:
    """The values as plain data. Those that look alike but differ, as lambdas do, are numbered."""
    names, seen = [], dict[str, list[str]]()
    for value, name in zip(axis.values, plain(axis.values), strict=True):
        if callable(value):
            alike = seen.setdefault(str(name), [])
            alike.append(fingerprint(value))
            name = name if alike[0] == alike[-1] else f"{name} ({len(alike)})"
        names.append(name)
    return names


def code_in(grid: Mapping[str, Axis]) -> dict[str, str]:
    """The fingerprint of each value that is a step, a class or a function, or names one."""
    found = {}
    for key, axis in grid.items():
        for value, name in zip(axis.values, value_names(axis), strict=True):
            if isinstance(value, str) and "." in value:
                with suppress(InputError):
                    value = ANYTHING.resolve(value, key)
            if callable(value):
                found[f"{key}={name}"] = fingerprint(value)
    return found


def _settings(model: Pipeline) -> dict[str, Any]:
    """Every setting of every step, by path."""
    steps = ((path, part) for path, part in walk(model) if isinstance(part, Step))
    return {
        f"{path}.{k}".lstrip("."): v for path, step in steps for k, v in step.settings().items()
    }


def _path_of(key: str, settings: Mapping[str, Any]) -> str | None:
    """A key may leave out the containers around its step, such as a search."""
    # A setting that is a mapping, such as a trainer, takes keys that it does not hold yet.
    parent, _, last = key.rpartition(".")
    paths = [
        *settings,
        *(f"{p}.{last}" for p, v in settings.items() if parent and isinstance(v, dict)),
    ]
    found = [path for path in dict.fromkeys(paths) if f".{path}".endswith(f".{key}")]
    if len(found) > 1 and key not in found:
        raise InputError(
            f"The sweep's key {key} may mean {' or '.join(found)}. Write one of those."
        )
    return key if key in found else next(iter(found), None)


def swept_axes(grid: Mapping[str, Axis], model: Pipeline) -> dict[str, Axis]:
    """Those axes that reach a step of the model, each with its path there."""
    settings, axes = _settings(model) if grid else {}, {}
    for key, axis in grid.items():
        if (path := _path_of(key, settings)) is not None:
            step, _, setting = path.partition(".")
            axes[key] = replace(axis, step=step, setting=setting)
    return axes


def check_keys(grid: Mapping[str, Axis], models: Iterable[Pipeline]) -> None:
    """Raise for a key of the sweep that reaches none of the models."""
    settings = [_settings(model) for model in models] if grid else []
    for key in grid:
        if not any(_path_of(key, own) for own in settings):
            raise unknown("key of sweep", key, dict.fromkeys(p for own in settings for p in own))
