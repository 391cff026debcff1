"""What `evaluate` takes as pipelines, data and protocol, and how its folder notes each."""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import numpy as np
from torch import Tensor, nn

from torchbci.channels import find_channels
from torchbci.core.fingerprint import stable_repr, weights_digest
from torchbci.core.pipeline import Pipeline
from torchbci.core.step import Step
from torchbci.data.dataset import Dataset
from torchbci.data.recording import Recording
from torchbci.data.registry import open_dataset
from torchbci.data.trials import Trials
from torchbci.errors import InputError, call_checked, check_choice
from torchbci.evaluation.across_subjects import CrossDataset, LeaveOneSubjectOut
from torchbci.evaluation.protocols import (
    CircularBlock,
    FirstTrials,
    HoldoutSession,
    KFold,
    LeaveOneRunOut,
    LeaveOneSessionOut,
    Protocol,
)
from torchbci.modules.temporal import Resample
from torchbci.specs.building import describe, type_name
from torchbci.specs.recipes import shipped_recipe

Recipe = dict[str, Any]

_PROTOCOLS = {
    kind.name: kind
    for kind in (
        KFold, LeaveOneRunOut, LeaveOneSessionOut, HoldoutSession, FirstTrials, CircularBlock,
        LeaveOneSubjectOut, CrossDataset,
    )
}  # fmt: skip


def plain(value: Any) -> Any:
    """Anything as data that YAML and JSON can hold: enough to recognise it, if not to build it."""
    if isinstance(value, Step):
        return {"type": type_name(type(value)), **plain(value.settings())}
    if isinstance(value, nn.Module):
        return {
            "type": type_name(type(value)),
            "repr": stable_repr(value),
            "state": weights_digest(value),
        }
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return describe(value)
    if isinstance(value, Mapping):
        return {plain(key): plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple | range):
        return list(map(plain, value))
    if value is None or type(value) in (bool, int, float, str):
        return value
    if inspect.isclass(value) or inspect.isfunction(value):
        return f"{value.__module__}.{value.__qualname__}"
    return str(value) if isinstance(value, PurePath) else stable_repr(value)


def _public(thing: object) -> dict[str, Any]:
    """An object's simple public attributes, which are its settings as a rule."""
    simple = bool | int | float | str | PurePath | tuple | None
    found = vars(thing).items()
    return plain({k: v for k, v in found if not k.startswith("_") and isinstance(v, simple)})


def _one_pipeline(given: Any) -> tuple[str, Recipe | Pipeline]:
    if isinstance(given, str):
        return given, shipped_recipe(given)
    if isinstance(given, Mapping):
        return str(given.get("name") or "pipeline"), dict(given)
    if not isinstance(given, Step):
        raise InputError(
            "A pipeline is a name, a recipe with steps, or a torchbci step such as a Pipeline; "
            f"got {type(given).__name__}."
            + " To train a torch module, give it to torchbci.Network."
            * isinstance(given, nn.Module)
        )
    model = given if isinstance(given, Pipeline) else Pipeline(given)
    return "_".join(model.settings()), model


def _entries(given: Any) -> Iterator[tuple[str, Recipe | Pipeline]]:
    if isinstance(given, Mapping) and "steps" not in given:
        yield from ((str(name), _one_pipeline(entry)[1]) for name, entry in given.items())
    elif isinstance(given, list | tuple):
        for entry in given:
            yield from _entries(entry)
    elif given is not None:
        yield _one_pipeline(given)


def named_pipelines(given: Any) -> dict[str, Recipe | Pipeline]:
    """Recipes and pipelines by name. One without a name is called after its steps."""
    found: dict[str, Recipe | Pipeline] = {}
    for name, entry in _entries(given):
        if name in found:
            raise InputError(f"Two pipelines are called {name}. Give a dict with a name for each.")
        found[name] = entry
    return found


def _laid_out(trials: Trials, channels: list[str], eog: list[str], sfreq: float) -> Trials:
    """The trials with the channels and rate that a pool of subjects shares."""
    rows = find_channels([*channels, *eog], [*trials.channels, *trials.eog], "The trials")
    runs = trials.runs.map(lambda segment: segment[..., rows, :])
    trials = replace(trials, runs=runs, channels=tuple(channels), eog=tuple(eog))
    if sfreq == trials.sfreq:
        return trials
    notice = f"The trials were resampled from {trials.sfreq:g} to {sfreq:g} Hz."
    runs = Resample(sfreq)(trials.signals(with_eog=True))
    return replace(trials, runs=runs, notices=(*trials.notices, notice))


class _GivenTrials(Dataset):
    """Trials that the caller has cut already."""

    name = "trials"

    def __init__(self, given: Mapping[Any, Trials] | Sequence[Trials]) -> None:
        super().__init__()
        parts = list(given.values() if isinstance(given, Mapping) else given)
        if isinstance(given, Mapping):
            names = list(map(str, given))
        else:
            parts = [
                trials.select((trials.table["subject"] == subject).to_numpy())
                for trials in parts
                for subject in trials.table["subject"].unique()
            ]
            names = [str(trials.table["subject"].iloc[0]) for trials in parts]
        if len({*names}) < len(names) or not names:
            raise InputError(
                f"Each subject needs one Trials, got those of {names}. Name them in a dict."
            )
        self._trials = dict(zip(names, parts, strict=True))

    def available(self) -> list[str]:
        return list(self._trials)

    def recordings(self, subject: str) -> list[Recording]:
        raise InputError("This needs whole recordings: give a data set, not Trials.")

    def trials(
        self, subject: Any, tmin: Any = None, tmax: Any = None, span: Any = "imagery", **layout: Any
    ) -> Trials:
        trials = self._trials[subject]
        edges = zip((tmin, tmax), trials.window, strict=True)
        if span != "imagery" or any(edge not in (None, own) for edge, own in edges):
            raise InputError(
                f"The trials are cut already, to {trials.window} s. Leave out epoch=, or give a "
                "data set."
            )
        trials = _laid_out(trials, **layout) if layout else trials
        table = trials.table.assign(subject=subject)
        table = table if table.index.is_unique else table.reset_index(drop=True)
        return replace(trials, table=table).of_classes(trials.classes)


def as_dataset(given: Any) -> tuple[Dataset, dict[str, Any]]:
    """The data set, and its ``data`` entry in config.yaml."""
    given = {"name": given} if isinstance(given, str) else given
    given = [given] if isinstance(given, Trials) else given
    if isinstance(given, Mapping | list | tuple):
        parts = given.values() if isinstance(given, Mapping) else given
        if all(isinstance(part, Trials) for part in parts):
            given = _GivenTrials(given)
    if isinstance(given, Mapping):
        return open_dataset(given), plain(given)
    if not isinstance(given, Dataset):
        raise InputError(
            "data must be a data set such as torchbci.data.Files(...), or Trials; got "
            f"{type(given).__name__}. torchbci.data.read and make_trials turn files, arrays and "
            "MNE objects into Trials."
        )
    settings = _public(getattr(given, "source", given)) | _public(given)
    return given, settings | {"name": given.name, "subjects": given.subjects()}


def make_protocol(given: Any) -> Protocol:
    """A protocol from its name, or from a mapping of ``name`` and its arguments."""
    if isinstance(given, Protocol):
        return given
    if inspect.isclass(given) and issubclass(given, Protocol):
        return given()
    settings = dict(given) if isinstance(given, Mapping) else {"name": given}
    name = settings.pop("name", None)
    check_choice("protocol", name, _PROTOCOLS)
    return call_checked(_PROTOCOLS[name], settings)


def _names_a_dataset(given: Any) -> bool:
    return isinstance(given, Mapping) and isinstance(given.get("name"), str)


def protocol_entry(protocol: Protocol) -> dict[str, Any]:
    """The ``protocol`` entry in config.yaml."""
    kind = type(protocol)
    settings = {key: value for key, value in vars(protocol).items() if not key.startswith("_")}
    if isinstance(protocol, CrossDataset) and not _names_a_dataset(protocol.train):
        settings["train"] = as_dataset(protocol.train)[1]
    return {"name": vars(kind).get("name", kind.__name__), **plain(settings)}
