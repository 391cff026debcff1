"""A study: which pipelines are compared, on which data, under which protocol."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, fields, replace
from itertools import combinations
from numbers import Real
from pathlib import Path
from typing import Any, Self

from torchbci.core.fingerprint import fingerprint
from torchbci.core.pipeline import Pipeline
from torchbci.core.values import Kind
from torchbci.data.dataset import Dataset
from torchbci.data.trials import Trials
from torchbci.decoding.adaptation import adapting
from torchbci.decoding.decoder import load
from torchbci.decoding.updating import learns_without_labels
from torchbci.engine.axes import Axis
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
from torchbci.evaluation.variants import (
    code_in,
    has_random_part,
    parse_sweep,
    reseed,
    swept_axes,
    value_names,
    with_eog,
)
from torchbci.modules.primed import name_classes
from torchbci.specs.recipes import build_models, pipeline_spec
from torchbci.training.options import TrainerOptions

_SHARED_BY_A_BATCH = ("data", "protocol", "epoch", "tasks", "seed", "shuffle_labels", "device")
_EPOCH = {"tmin": None, "tmax": None, "span": "imagery"}


def _check_combination(config: Mapping[str, Any]) -> None:
    if config["drop_rejected"] and config["permutations"]:
        raise InputError("A permutation test scores all test trials. Leave out drop_rejected.")
    refitting = ("permutations", "learning_curve", "channel_curve", "drop_rejected")
    if config["sweep"] and (keys := [key for key in refitting if config[key]]):
        raise InputError(
            f"{keys[0]} does not go with sweep=. Write the grid as the pipeline's search, which "
            "chooses anew in every fit, or sweep with -m."
        )


def _check_protocol(protocol: Protocol, config: Mapping[str, Any]) -> None:
    check_choice("protocol.adapt", protocol.adapt, [True, False])
    check_count("protocol.update", protocol.update or 0, least=0)
    # These would score one fit to a fold's labelled training trials, and so another model.
    refitting = ["permutations", "learning_curve", "channel_curve", "sweep"]
    for is_set, setting, key in (
        (protocol.update, "protocol.update", "online"),
        (not protocol._gives_labels(), "protocol.labels=false", "chosen"),
    ):
        if is_set and (asked := [own for own in [*refitting, key] if config[own]]):
            raise InputError(
                f"{asked[0]}= does not go with {setting}: it would score another model than the "
                "results do. shuffle_labels=true checks for a leak, and -m compares settings."
            )


def _checked(settings: Mapping[str, Any]) -> dict[str, Any]:
    config = plain(settings)
    for key in ("epoch", "trainer"):
        if not isinstance(config[key], Mapping | None):
            raise InputError(f"{key} must map its keys to values, got {settings[key]!r}.")
    config |= {"epoch": _EPOCH | (config["epoch"] or {}), "trainer": config["trainer"] or {}}
    for key in config["epoch"]:
        check_choice("key of epoch", key, _EPOCH)
    for key in config["trainer"]:
        check_choice("key of trainer", key, [option.name for option in fields(TrainerOptions)])
    for edge in ("tmin", "tmax"):
        if not isinstance(value := config["epoch"][edge], Real | None):
            raise InputError(f"epoch.{edge} must be a number of seconds, got {value!r}.")
    for key in ("drop_rejected", "shuffle_labels", "save_models", "report", "chosen"):
        check_choice(key, config[key], [True, False])
    _check_combination(config)
    if config["seeds"] is not None:
        check_count("seeds", config["seeds"])
        config["seeds"] = config["seeds"] if config["seeds"] > 1 else None
    check_choice("tasks", config["tasks"], ["all_classes", "pairs"])
    check_count("seed", config["seed"], least=0)
    choose_device(config["device"])
    return config


def _context(config: Mapping[str, Any], trainer: Mapping[str, Any]) -> dict[str, Any]:
    """What steps may take from the configuration, beside what they take from the data."""
    trainer = dict(trainer)
    if trainer.get("logger") and config["out"] is not None:
        trainer["log_dir"] = str(Path(config["out"], "logs"))
    return {"seed": config["seed"], "trainer": trainer, "load_decoder": load}


@dataclass(frozen=True, eq=False)
class Study:
    """Checked arguments of `evaluate`.

    Attributes:
        config: all of them as plain data, with the keys of ``conf/config.yaml``
        pipelines: by name, each a spec or the caller's own pipeline, which is never changed
        trainer: the options of training by gradient, as they were given
        grid: the axes of ``sweep``, by key
    """

    config: Mapping[str, Any]
    dataset: Dataset
    pipelines: dict[str, dict[str, Any] | Pipeline]
    protocol: Protocol
    trainer: Mapping[str, Any]
    grid: Mapping[str, Axis]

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
        grid = parse_sweep(settings["sweep"], _context(config, settings["trainer"] or {}))
        config["sweep"] = {key: value_names(axis) for key, axis in grid.items()} or None
        dataset, config["data"] = as_dataset(data)
        protocol = make_protocol(protocol)
        _check_protocol(protocol, config)
        return cls(
            config=config | {"pipelines": recipes, "protocol": protocol_entry(protocol)},
            dataset=dataset,
            pipelines={
                name: entry if isinstance(entry, Pipeline) else pipeline_spec(entry)
                for name, entry in given.items()
            },
            protocol=protocol,
            trainer=settings["trainer"] or {},
            grid=grid,
        )

    @property
    def seed(self) -> int:
        return self.config["seed"]

    @property
    def seeds(self) -> range:
        """The seeds of the pipelines that have a random part."""
        return range(self.seed, self.seed + (self.config["seeds"] or 1))

    @property
    def batch(self) -> str:
        """Equal for studies that read and split the same trials, and so can share their work."""
        return repr([self.config[key] for key in _SHARED_BY_A_BATCH])

    def asking(self, questions: Mapping[str, Any]) -> Self:
        """The same study with these keys of the questions."""
        _check_combination(config := {**self.config, **questions})
        _check_protocol(self.protocol, config)
        return replace(self, config=config)

    def models(self, trials: Trials, seed: int | None = None) -> dict[str, Pipeline]:
        """The pipelines for these trials, unfitted; for a later seed, those with a random part."""
        seed = self.seed if seed is None else seed
        own = {
            name: with_eog(deepcopy(entry), trials.info)
            for name, entry in self.pipelines.items()
            if isinstance(entry, Pipeline)
        }
        specs = {
            name: spec for name, spec in self.pipelines.items() if not isinstance(spec, Pipeline)
        }
        context = _context(self.config, self.trainer) | {"weights_seed": seed}
        models = build_models(specs, trials, context) | own
        if seed != self.seed:
            models = {
                name: reseed(model, seed - self.seed)
                for name, model in models.items()
                if has_random_part([model, *(axis.values for axis in self.axes(model).values())])
            }
        for name, model in models.items():
            # What a plain torch module gives shows only when it runs.
            unknown = name in own and model.gives is None
            if model.gives not in (Kind.SCORES, Kind.SAMPLE_SCORES) and not unknown:
                raise InputError(f"The pipeline {name} must end in a classifier, such as LDA.")
            if not (self.protocol._gives_labels() or learns_without_labels(model)):
                raise InputError(
                    f"The pipeline {name} needs labels, but protocol.labels=false gives none. "
                    "pipeline=primed tells the left hand from the right without them."
                )
            name_classes(model, trials.classes)
        return {n: adapting(m) for n, m in models.items()} if self.protocol.adapt else models

    def axes(self, model: Pipeline, seed: int | None = None) -> dict[str, Axis]:
        """Those axes of the sweep that reach a step of this model, by key."""
        axes, offset = swept_axes(self.grid, model), 0 if seed is None else seed - self.seed
        if not offset:
            return axes
        return {k: replace(a, values=reseed(deepcopy(a.values), offset)) for k, a in axes.items()}

    def fingerprints(self, models: Mapping[str, Pipeline]) -> dict[str, str]:
        """Of the `models` and of swept code: what may change without the configuration."""
        return {"pipelines": fingerprint(sorted(models.items())), **code_in(self.grid)}

    def tasks(self, trials: Trials) -> dict[str, tuple[str, ...]]:
        """The sets of classes to tell apart, by name."""
        size = 2 if self.config["tasks"] == "pairs" else len(trials.classes)
        return {"_".join(classes): classes for classes in combinations(trials.classes, size)}
