"""A study: which pipelines are compared, on which data, under which protocol."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Self

import torch

from torchbci.data.dataset import Dataset
from torchbci.data.registry import open_dataset
from torchbci.data.trials import Trials
from torchbci.decoding.recipes import pipeline_spec
from torchbci.errors import InputError, check_choice, check_count
from torchbci.evaluation.comparison import variant_recipes
from torchbci.evaluation.protocols import Protocol, make_protocol
from torchbci.training.devices import choose_device


@dataclass(frozen=True)
class Study:
    """A checked configuration. `conf/config.yaml` explains the keys."""

    config: Mapping[str, Any]
    dataset: Dataset
    specs: dict[str, dict[str, Any]]
    protocol: Protocol
    device: torch.device

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        check_choice("tasks", config["tasks"], ["all_classes", "pairs"])
        check_count("seed", config["seed"], least=0)
        for edge in ("tmin", "tmax"):
            if not isinstance(value := config["epoch"][edge], int | float | None):
                raise InputError(f"epoch.{edge} must be a number of seconds, got {value!r}.")
        recipes = {name: recipe for name, recipe in config["pipelines"].items() if recipe}
        if comparison := config.get("comparison"):
            recipes |= variant_recipes(comparison)
        if recipe := config.get("pipeline"):
            recipes[recipe.get("name", "pipeline")] = recipe
        if not recipes:
            raise InputError("There is nothing to evaluate: set pipeline= or experiment=.")
        return cls(
            config=config,
            dataset=open_dataset(config["data"]),
            specs={str(name): pipeline_spec(recipe) for name, recipe in recipes.items()},
            protocol=make_protocol(config["protocol"]),
            device=choose_device(str(config["device"])),
        )

    @property
    def seed(self) -> int:
        return self.config["seed"]

    @property
    def context(self) -> dict[str, Any]:
        """What steps may take from the configuration, beside what they take from the data."""
        return {"seed": self.seed}

    def tasks(self, trials: Trials) -> dict[str, tuple[str, ...]]:
        """The sets of classes to tell apart, by name."""
        size = 2 if self.config["tasks"] == "pairs" else len(trials.classes)
        return {"_".join(classes): classes for classes in combinations(trials.classes, size)}
