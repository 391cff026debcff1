"""A study: which pipelines are compared, on which data, under which protocol."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from itertools import combinations
from numbers import Real
from pathlib import Path
from typing import Any, Self

from torchbci.core.pipeline import Pipeline
from torchbci.core.values import Kind
from torchbci.data.dataset import Dataset
from torchbci.data.trials import Trials
from torchbci.decoding.adaptation import adapting
from torchbci.decoding.decoder import load
from torchbci.engine.devices import choose_device
from torchbci.errors import InputError, check_choice, check_count
from torchbci.evaluation.arguments import (
    as_dataset,
    make_protocol,
    named_pipelines,
    plain,
    protocol_entry,
)
from torchbci.evaluation.comparison import variant_recipes
from torchbci.evaluation.protocols import Protocol
from torchbci.specs.recipes import build_models, pipeline_spec

_EPOCH = {"tmin": None, "tmax": None, "span": "imagery"}


def _checked(settings: Mapping[str, Any]) -> dict[str, Any]:
    config = plain(settings)
    for key in ("epoch", "trainer"):
        if not isinstance(config[key], Mapping | None):
            raise InputError(f"{key} must map its keys to values, got {settings[key]!r}.")
    config |= {"epoch": _EPOCH | (config["epoch"] or {}), "trainer": config["trainer"] or {}}
    for key in config["epoch"]:
        check_choice("key of epoch", key, _EPOCH)
    for edge in ("tmin", "tmax"):
        if not isinstance(value := config["epoch"][edge], Real | None):
            raise InputError(f"epoch.{edge} must be a number of seconds, got {value!r}.")
    for key in ("drop_rejected", "shuffle_labels", "save_models", "report"):
        check_choice(key, config[key], [True, False])
    if config["drop_rejected"] and config["permutations"]:
        raise InputError("A permutation test scores all test trials. Leave out drop_rejected.")
    check_choice("tasks", config["tasks"], ["all_classes", "pairs"])
    check_count("seed", config["seed"], least=0)
    choose_device(config["device"])
    return config


@dataclass(frozen=True)
class Study:
    """Checked arguments of `evaluate`.

    Attributes:
        config: all of them as plain data, with the keys of ``conf/config.yaml``
        pipelines: by name, each a spec or the caller's own pipeline, which is never changed
        trainer: the options of training by gradient, as they were given
    """

    config: Mapping[str, Any]
    dataset: Dataset
    pipelines: dict[str, dict[str, Any] | Pipeline]
    protocol: Protocol
    trainer: Mapping[str, Any]

    @classmethod
    def of(cls, pipelines: Any, data: Any, protocol: Any, settings: Mapping[str, Any]) -> Self:
        config, given = _checked(settings), named_pipelines(pipelines)
        recipes = {
            name: plain({"steps": entry.settings()} if isinstance(entry, Pipeline) else entry)
            for name, entry in given.items()
        }
        if len(recipes) == 1 and not config["comparison"]:
            name, recipe = recipes.popitem()
            config["pipeline"] = {"name": name} | recipe | {"name": name}
        if comparison := config["comparison"]:
            given = named_pipelines([variant_recipes(comparison), given])
        if not given:
            raise InputError("There is nothing to evaluate: set pipeline= or experiment=.")
        dataset, config["data"] = as_dataset(data)
        protocol = make_protocol(protocol)
        check_choice("protocol.adapt", protocol.adapt, [True, False])
        return cls(
            config=config | {"pipelines": recipes, "protocol": protocol_entry(protocol)},
            dataset=dataset,
            pipelines={
                name: entry if isinstance(entry, Pipeline) else pipeline_spec(entry)
                for name, entry in given.items()
            },
            protocol=protocol,
            trainer=settings["trainer"] or {},
        )

    @property
    def seed(self) -> int:
        return self.config["seed"]

    @property
    def context(self) -> dict[str, Any]:
        """What steps may take from the configuration, beside what they take from the data."""
        trainer = dict(self.trainer)
        if trainer.get("logger") and self.config["out"] is not None:
            trainer["log_dir"] = str(Path(self.config["out"], "logs"))
        return {"seed": self.seed, "trainer": trainer, "load_decoder": load}

    def models(self, trials: Trials) -> dict[str, Pipeline]:
        """The pipelines for these trials, unfitted, with those that start alike side by side."""
        own = {n: deepcopy(p) for n, p in self.pipelines.items() if isinstance(p, Pipeline)}
        specs = {n: spec for n, spec in self.pipelines.items() if not isinstance(spec, Pipeline)}
        models = build_models(specs, trials, self.context) | own
        for name, model in models.items():
            # What a plain torch module gives shows only when it runs.
            unknown = name in own and model.gives is None
            if model.gives not in (Kind.SCORES, Kind.SAMPLE_SCORES) and not unknown:
                raise InputError(f"The pipeline {name} must end in a classifier, such as LDA.")
        return {n: adapting(m) for n, m in models.items()} if self.protocol.adapt else models

    def tasks(self, trials: Trials) -> dict[str, tuple[str, ...]]:
        """The sets of classes to tell apart, by name."""
        size = 2 if self.config["tasks"] == "pairs" else len(trials.classes)
        return {"_".join(classes): classes for classes in combinations(trials.classes, size)}
