"""From the ``pipeline`` entries of a configuration to models for one subject."""

from collections.abc import Mapping, Sequence
from importlib.resources import files
from typing import Any

import torch
import yaml

from torchbci.core.generators import seeded
from torchbci.core.named import spec_name
from torchbci.core.pipeline import Pipeline
from torchbci.data.trials import Trials
from torchbci.errors import InputError, check_choice
from torchbci.modules.primed import name_classes
from torchbci.specs.building import TRAINER_DEFAULTS, build, check_names


def dotted(grid: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten ``{svm: {sigma: [...]}}``, which Hydra can override, to ``{"svm.sigma": [...]}``."""
    flat = {}
    for key, value in grid.items():
        if isinstance(value, Mapping) and spec_name(value) is None:
            flat.update(dotted(value, f"{prefix}{key}."))
        elif value is not None:
            flat[prefix + key] = value
    return flat


def pipeline_spec(recipe: Mapping[str, Any]) -> dict[str, Any]:
    """The spec of a recipe: its ``steps``, inside a GridSearch if it has a ``search``."""
    for key in recipe:
        check_choice("key of a pipeline", key, ["name", "steps", "search", "trainer"])
    if not isinstance(recipe.get("steps"), Mapping):
        raise InputError("A pipeline needs steps, as in steps: {csp: {type: CSP}, ...}.")
    spec = {"type": "Pipeline", **recipe["steps"]}
    if search := recipe.get("search"):
        grid = dotted(search.get("grid") or {})
        inner = {
            "type": spec_name(search) or "GridSearch",
            **search,
            "pipeline": spec,
            "grid": grid,
        }
        spec = {"type": "Pipeline", "search": inner}
    if trainer := recipe.get("trainer"):
        spec[TRAINER_DEFAULTS] = trainer
    check_names(spec)
    return spec


def _built(spec: Mapping[str, Any], context: Mapping[str, Any]) -> Pipeline:
    """Plain torch modules draw their weights when they are made."""
    with seeded(context.get("weights_seed", context.get("seed")) or 0, torch.device("cpu")):
        return build(spec, context)


def build_models(
    specs: Mapping[str, Mapping[str, Any]], trials: Trials, extra: Mapping[str, Any]
) -> dict[str, Pipeline]:
    """Unfitted pipelines for these trials."""
    names = {"channels": list(trials.channels), "eog": list(trials.eog)}
    context = {**trials.info._asdict(), **names, "described": True, **extra}
    return {name: _built(spec, context) for name, spec in specs.items()}


def shipped_recipe(name: str) -> dict[str, Any]:
    """The content of ``conf/pipeline/NAME.yaml``."""
    folder = files("torchbci.conf") / "pipeline"
    check_choice("pipeline", name, sorted(f.name.removesuffix(".yaml") for f in folder.iterdir()))
    return yaml.safe_load((folder / f"{name}.yaml").read_text(encoding="utf-8"))


def make_pipeline(
    name: str,
    sfreq: float | None = None,
    tmin: float | None = None,
    tmax: float | None = None,
    seed: int = 0,
    classes: Sequence[str] | None = None,
) -> Pipeline:
    """One of the command line's pipelines, unfitted.

    ``trials.signals()`` and MNE Epochs know their rate and span. Give those only for plain tensors.

    Args:
        name: such as "csp_lda"; ``torchbci train --help`` lists them
        sfreq: the sampling rate in hertz
        tmin: the time of each trial's first sample, in seconds from the cue; for plain tensors 0
        tmax: the trials' end in seconds, which a search over windows needs
        seed: for the steps that draw random numbers
        classes: the names of the labels 0, 1, ..., among which "primed" finds the hands

    Example:
        >>> trials = tb.data.Simulated(runs=1, sessions=1).trials(1)
        >>> model = tb.make_pipeline("csp_lda").fit(trials.signals(), trials.y)
        >>> model.bandpass.sfreq
        128.0
    """
    spec = pipeline_spec(shipped_recipe(name))
    model = _built(spec, {"sfreq": sfreq, "tmin": tmin, "tmax": tmax, "seed": seed})
    if classes is not None:
        name_classes(model, classes)
    return model
