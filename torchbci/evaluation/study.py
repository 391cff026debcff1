"""A study: which pipelines are compared, on which data, under which protocol."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any, Self

import torch

from torchbci.data.dataset import Dataset
from torchbci.data.registry import open_dataset
from torchbci.data.trials import Trials
from torchbci.decoding.recipes import pipeline_spec
from torchbci.errors import InputError, call_checked, check_choice, check_count
from torchbci.evaluation.across_subjects import LeaveOneSubjectOut
from torchbci.evaluation.comparison import variant_recipes
from torchbci.evaluation.protocols import (
    CircularBlock,
    HoldoutSession,
    KFold,
    LeaveOneRunOut,
    Protocol,
)
from torchbci.training.devices import choose_device

_KEYS = (
    "data", "pipeline", "pipelines", "comparison", "protocol", "epoch", "tasks", "out", "device",
    "seed", "shuffle_labels", "save_models", "trainer", "report",
)  # fmt: skip


_PROTOCOLS: dict[str, type[Protocol]] = {
    "kfold": KFold,
    "leave_one_run_out": LeaveOneRunOut,
    "holdout_session": HoldoutSession,
    "circular_block": CircularBlock,
    "leave_one_subject_out": LeaveOneSubjectOut,
}


def make_protocol(config: Mapping[str, Any]) -> Protocol:
    """Build the protocol that ``config["name"]`` names; the other keys are its arguments."""
    settings = dict(config)
    name = settings.pop("name", None)
    check_choice("protocol", name, _PROTOCOLS)
    return call_checked(_PROTOCOLS[name], settings)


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
        for key in config:
            check_choice("key", key, _KEYS)
        if missing := [key for key in _KEYS if key not in config and key != "pipeline"]:
            raise InputError(
                f"The configuration lacks {', '.join(missing)}. Start your own file with "
                "defaults: [config, _self_]"
            )
        for key in config["epoch"]:
            check_choice("key of epoch", key, ["tmin", "tmax", "span"])
        for key in ("shuffle_labels", "save_models", "report"):
            check_choice(key, config[key], [True, False])
        check_choice("tasks", config["tasks"], ["all_classes", "pairs"])
        check_count("seed", config["seed"], least=0)
        for edge in ("tmin", "tmax"):
            if not isinstance(value := config["epoch"][edge], int | float | None):
                raise InputError(f"epoch.{edge} must be a number of seconds, got {value!r}.")
        recipes = {name: recipe for name, recipe in config["pipelines"].items() if recipe}
        if comparison := config.get("comparison"):
            recipes |= variant_recipes(comparison)
        if recipe := config.get("pipeline"):
            recipes[recipe.get("name") or "pipeline"] = recipe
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
        trainer = dict(self.config["trainer"])
        if trainer.get("logger"):
            trainer["log_dir"] = str(Path(self.config["out"], "logs"))
        return {"seed": self.seed, "trainer": trainer}

    def tasks(self, trials: Trials) -> dict[str, tuple[str, ...]]:
        """The sets of classes to tell apart, by name."""
        size = 2 if self.config["tasks"] == "pairs" else len(trials.classes)
        return {"_".join(classes): classes for classes in combinations(trials.classes, size)}
