"""The checks of what a step gives, learns and keeps."""

import warnings
from copy import deepcopy
from dataclasses import replace

import torch
from torch import Tensor

from torchbci.contract.probe import Broken, Probe, distance, require
from torchbci.core.signals import info_of, with_info
from torchbci.core.step import Step
from torchbci.core.values import Kind
from torchbci.functional.moments import Moments, as_moments, holds_covariances

_READABLE = ("sfreq", "tmin", "channels", "eog")


def gives_its_kind(probe: Probe) -> None:
    """The output has the axes of the declared kind."""
    kind, out = probe.step.gives, probe.out
    assert kind is not None
    fault = f"it declares {kind}, but gives the shape {tuple(out.shape)}"
    require(out.ndim == kind.rank, f"{fault} for {tuple(probe.x.shape)}")
    if kind is Kind.COVARIANCES:
        require(holds_covariances(out), f"{fault}, or matrices that are not symmetric")
    if kind in (Kind.SCORES, Kind.SAMPLE_SCORES) and probe.step.supervised:
        classes = int(probe.y.max()) + 1
        require(out.shape[-1] == classes, f"{fault} for {classes} classes")


def settings_rebuild_it(probe: Probe) -> None:
    """Searches and saved decoders make a step anew from its settings."""
    step = probe.step
    unknown = [n for n in step.reads if n not in _READABLE or n not in step.argument_names()]
    require(not unknown, f"reads names {unknown}, but takes only arguments among {_READABLE}")
    step.with_settings({})


def its_state_holds_the_fit(probe: Probe) -> None:
    """A new step with the same settings gives the same output, once it has loaded the state."""
    state = probe.fitted.state_dict()
    if probe.step.learns and not any(getattr(part, "fitted", ()) for part in probe.step.modules()):
        warnings.warn(
            f"{type(probe.step).__name__} learns but names no tensor in `fitted`, so a saved "
            "decoder will not hold its fit.",
            UnsavedFit,
            stacklevel=2,
        )
        return
    fault = "a step made from its settings and its state_dict"
    advice = "name all that it learns in `fitted`, and keep each argument as it was given"
    try:
        loaded = probe.step.__sklearn_clone__().to(probe.x).eval()
        loaded.load_state_dict(state)
        out = probe.apply(loaded, probe.x)
    except (AttributeError, RuntimeError, TypeError, ValueError) as error:
        raise Broken(f"{fault} fails; {advice} ({error})") from error
    probe.same(out, probe.out, f"{fault} gives another output; {advice}")


class UnsavedFit(UserWarning):
    """A step keeps what it learns outside its state."""


def _same_fit(probe: Probe, other: Step) -> bool:
    first, second = probe.fitted.state_dict(), other.state_dict()
    same_state = first.keys() == second.keys() and all(first[n].equal(second[n]) for n in first)
    return same_state and distance(probe.apply(other, probe.x), probe.out) == 0


def labels_matter(probe: Probe) -> None:
    """Other labels give another fit."""
    labellings = probe.other_y, probe.wrong_y, probe.y.sort().values
    changes = (not _same_fit(probe, probe.fit(probe.x, y)) for y in labellings)
    require(any(changes), "no labels change its fit")


def with_labels(step: Step) -> Step:
    """A copy whose ``_fit`` is given the labels."""
    step = deepcopy(step)
    step.supervised = True
    return step


def labels_do_not_matter(probe: Probe) -> None:
    """A step that is not `supervised` gets zeros for labels, and so must not read them."""
    out = probe.apply(probe.fit(probe.x, probe.y, step=with_labels(probe.step)), probe.x)
    is_same = distance(out, probe.out) <= probe.rounding or not probe.repeats
    require(is_same, "it reads the labels, which it gets only with supervised = True")


def training_starts_from_the_fit(probe: Probe) -> None:
    """`unfreeze` changes no output, and gives parameters that a gradient reaches."""
    step = deepcopy(probe.fitted).unfreeze()
    parameters = [p for name, p in step.named_parameters() if name in step.trainable]
    require(parameters, f"it holds none of the tensors {step.trainable}")
    with torch.enable_grad():
        out = step(probe.x.clone())
    require(out.requires_grad, f"no gradient reaches {step.trainable}")
    require(distance(out.detach(), probe.out) <= max(probe.tolerance, 1e-6), "unfreeze changes it")


def moments_suffice(probe: Probe) -> None:
    """Means and covariances in place of the signals give the same result."""
    moments = as_moments(probe.x)
    moments = moments if probe.step.needs_signals else replace(moments, signals=None)
    moments = with_info(moments, info_of(probe.x))
    try:
        out = probe.apply(probe.fit(moments, probe.y), moments)
    except (AttributeError, RuntimeError, TypeError, ValueError) as error:
        raise Broken(f"it fails on Moments in place of signals: {error}") from error
    expected = probe.out
    if isinstance(out, Moments):
        out, expected = out.matrices(), as_moments(expected).matrices()
    probe.same(out, expected, "Moments give another output than the signals")


def only_drops_values(probe: Probe) -> None:
    """The output holds only values of the input, and NaN among the others does no harm."""
    require(torch.isin(probe.out, probe.x).all(), "it gives values that its input does not hold")
    broken = probe.x.where(torch.isin(probe.x, probe.out), torch.nan)
    fault = "NaN among the dropped values changes the output"
    probe.same(probe.apply(probe.fitted, broken), probe.out, fault, exactly=True)


def removes_the_eog(probe: Probe) -> None:
    """No EOG channel is left among the output's."""
    is_signal = isinstance(probe.out, Tensor) and probe.out.shape[1:] == probe.x.shape[1:]
    require(not (is_signal and info_of(probe.x).eog), "its output still has the EOG channels")
