"""A pipeline's recipe in words, with every setting that it ran with."""

import inspect
from collections.abc import Mapping
from typing import Any

import torchbci
from torchbci.core.named import spec_name, spec_settings
from torchbci.report.references import WORKS
from torchbci.specs.designed_inputs import as_designed

Spec = Mapping[str, Any]

# A step that is not listed goes by its class's name.
_NOUNS = {
    "AdaptiveSpatialFilter": "an adaptive NLMS spatial filter",
    "Alignment": "alignment of the covariances",
    "AverageReference": "the common average reference",
    "BandCovariances": "covariance matrices in bands",
    "BandEnsemble": "a ridge regression on each band's tangent space, with a CSP vote of each",
    "BayesianMLP": "a small network with Bayesian regularisation",
    "CSP": "common spatial patterns",
    "Covariance": "covariance matrices",
    "Crop": "a time window",
    "DropChannels": "removal of channels",
    "FBCSP": "common spatial patterns in each band",
    "FgMDM": "minimum distance to mean after geodesic filtering",
    "FilterBank": "a filter bank",
    "FineTune": "a closed-form fit and then end-to-end training",
    "ICA": "independent component analysis",
    "KNN": "nearest neighbours",
    "KaiserBandPass": "a FIR band-pass with a Kaiser window",
    "LDA": "linear discriminant analysis",
    "LogBandPower": "log band power",
    "LogVariance": "log variance",
    "LogisticRegression": "logistic regression",
    "MDM": "minimum distance to the Riemannian mean",
    "MIBIF": "feature selection by mutual information",
    "MotorEnsemble": "a ridge regression on the bands' tangent spaces, with a motor-cortex prior",
    "Network": "a neural network",
    "Notch": "a notch filter",
    "PickChannels": "a choice of channels",
    "PrimedEnsemble": "a ridge regression on the bands' tangent spaces, with priors for the motor "
    "cortex and for each hand's effect on the opposite hemisphere",
    "QDA": "quadratic discriminant analysis",
    "RejectArtifacts": "rejection of training trials with artifacts",
    "RemoveOcular": "removal of ocular independent components",
    "Ridge": "ridge regression",
    "SVM": "a support vector machine",
    "SampleWise": "a decision at every sample",
    "SlidingLogPower": "sliding log power",
    "Stack": "a stack that is weighted by out-of-fold scores",
    "Standardize": "standardisation",
    "SurfaceLaplacian": "a spherical-spline surface Laplacian",
    "TangentSpace": "projection to the tangent space at the Riemannian mean",
    "TrainFrontEnd": "training of the filters through the closed-form steps",
    "Variance": "variance",
}
# The works behind a step's type, or behind the value of one of its settings.
_SOURCES = {
    "Alignment": "he2020",
    "BandEnsemble": "barachant2012",
    "CSP": "blankertz2008",
    "EEGNet": "lawhern2018",
    "FBCSP": "ang2008",
    "FgMDM": "barachant2010",
    "MDM": "barachant2012",
    "MIBIF": "ang2008",
    "MotorEnsemble": "barachant2012",
    "PrimedEnsemble": "barachant2012",
    "RejectArtifacts": "barachant2013",
    "ShallowFBCSPNet": "schirrmeister2017",
    "TangentSpace": "barachant2012",
    "ledoit_wolf": "ledoit2004",
    "oas": "chen2010",
    "window_grid": "aydemir2016",
}
# These say how a fit was run or watched, or what the data told the step.
_SILENT = {
    "sfreq", "tmin", "channels", "eog", "seed", "trainer", "memory", "progress", "tol", "max_iter",
    "logger", "log_dir", "checkpoint_every", "checkpoint_dir", "fingerprint", "state", "repr",
    "_partial_",
}  # fmt: skip
_MOST_LISTED = 10


def _step_type(name: str) -> type | None:
    found = getattr(torchbci, name) if name in dir(torchbci) else None
    return found if isinstance(found, type) else None


def _usual_settings(name: str) -> dict[str, Any]:
    kind = _step_type(name)
    parameters = inspect.signature(kind).parameters.values() if kind else ()
    return {p.name: p.default for p in parameters if p.default is not p.empty}


def _value(value: Any, trainer: Spec) -> str:
    if isinstance(value, Mapping):
        if spec_name(value) == "tensor":
            return _value(value["values"], trainer)
        if spec_name(value) is not None:
            return _step(value, trainer)
        return "{" + settings_text(value, trainer) + "}"
    if isinstance(value, list | tuple):
        if len(value) > _MOST_LISTED and all(isinstance(v, int | float) for v in value):
            return f"{len(value)} values from {min(value):g} to {max(value):g}"
        return "[" + ", ".join(_value(inner, trainer) for inner in value) + "]"
    return f"{value:g}" if isinstance(value, float) else str(value)


def settings_text(settings: Spec, trainer: Spec | None = None) -> str:
    """Settings as "n_filters = 6, order = distance". Those that are unset are left out."""
    shown = {k: v for k, v in settings.items() if k not in _SILENT and v not in (None, [], (), {})}
    return ", ".join(f"{key} = {_value(value, trainer or {})}" for key, value in shown.items())


def _training(name: str, own: Spec | None, trainer: Spec) -> str:
    if not isinstance(usual := getattr(_step_type(name), "defaults", None), Mapping):
        return ""
    given = {key: value for key, value in (own or trainer).items() if value is not None}
    options = {"optimizer": "AdamW", **usual, **given}
    # Either of these sets the length of the training, and max_epochs wins if it is given.
    unused = "max_epochs" if options.get("steps") and "max_epochs" not in given else "steps"
    return f", trained by gradient with {settings_text(options | {unused: None})}"


def _step(spec: Spec, trainer: Spec) -> str:
    name = str(spec_name(spec)).removeprefix("torchbci.")
    if name == "Pipeline":
        return "[" + _steps(spec_settings(spec), trainer) + "]"
    settings = _usual_settings(name) | spec_settings(spec)
    if name == "BandPass":
        low, high, order = (_value(settings[key], trainer) for key in ("low", "high", "order"))
        phase = "causal" if settings["causal"] else "zero-phase"
        return f"a {phase} Butterworth band-pass of order {order} from {low} to {high} Hz"
    if name == "Resample":
        return f"resampling to {_value(settings['target'], trainer)} Hz"
    if settings.pop("allow_fewer", False):
        settings["n_filters"] = f"at most {settings['n_filters']}"
    words = [name, *(value for value in settings.values() if isinstance(value, str))]
    works = dict.fromkeys(WORKS[_SOURCES[word]].citation() for word in words if word in _SOURCES)
    inside = "; ".join(filter(None, [settings_text(settings, trainer), *works]))
    noun = _NOUNS.get(name, name) + f" ({inside})" * bool(inside)
    return noun + _training(name, settings.get("trainer"), trainer)


def _steps(steps: Spec, trainer: Spec) -> str:
    specs = (spec for spec in as_designed(steps).values() if isinstance(spec, Mapping))
    return ", then ".join(_step(spec, trainer) for spec in specs)


def _search(search: Spec) -> str:
    kind = spec_name(search) or "GridSearch"
    settings = _usual_settings(kind) | spec_settings(search)
    grid = settings_text(settings.pop("grid", None) or {})
    return (
        f" Within each fold's training trials, cross-validation ({settings_text(settings)}) "
        f"{'averaged the best of' if kind == 'AveragedSearch' else 'chose among'}: {grid}."
    )


def recipe_text(recipe: Spec, trainer: Spec | None) -> str:
    """The steps in order, and any search. ``trainer`` holds the study's own trainer settings."""
    given = {key: value for key, value in (trainer or {}).items() if value is not None}
    text = _steps(recipe["steps"], (recipe.get("trainer") or {}) | given) + "."
    return text + (_search(recipe["search"]) if recipe.get("search") else "")
