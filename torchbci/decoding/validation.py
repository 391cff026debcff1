"""Checks of a stored decoder, so that a damaged or edited one is refused when it is loaded."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np
import torch

from torchbci.channels import present
from torchbci.core.info import SignalInfo, row_names, same_rate, same_time, shown
from torchbci.core.step import Step
from torchbci.data.epoching import make_trials
from torchbci.data.limits import MOST_CHANNELS
from torchbci.data.readers.options import ReadOptions
from torchbci.data.recording import Recording, all_eeg
from torchbci.errors import DivergenceError, InputError, check_choice
from torchbci.functional import tensor_path
from torchbci.modules.recentring import Drift

_RATES = (1.0, 100_000.0)
_LONGEST_SECONDS = 3600
_MOST_TRIAL_VALUES = 20_000_000
_MOST_CLASSES = 1000
_LARGEST_SIZE = 100_000
_STEEPEST_BUTTERWORTH = 100
# Nothing is allocated by these settings' values, so they may be as large as they like.
_NO_SIZES = (
    "seed", "random_state", "C", "max_iter", "memory", "trainer", "values", "threshold",
    "amplitude", "grid", "cv",
)  # fmt: skip
# Samples around the test trial. A long FIR filter needs them.
_MARGIN = 2048


def _wrong(entry: str, value: Any, expected: str) -> InputError:
    return InputError(f"its entry {entry} must be {expected}, but is {ascii(value)[:80]}.")


def _is_number(value: Any) -> bool:
    return type(value) is int or (type(value) is float and math.isfinite(value))


def _check_names(entry: str, names: Any, least: int, most: int) -> None:
    is_list = isinstance(names, list) and all(isinstance(name, str | int | float) for name in names)
    if not (is_list and least <= len(set(names)) == len(names) <= most):
        raise _wrong(entry, names, f"a list of {least} to {most} different names")


def _check_settings(spec: Any, entry: str) -> None:
    """Building a step allocates by its sizes, so those of our own steps are checked first."""
    if isinstance(spec, list):
        for inner in spec:
            _check_settings(inner, entry)
    elif isinstance(spec, Mapping) and "." not in str(spec.get("type")):
        is_iir = spec.get("type") == "BandPass" or spec.get("design") == "butterworth"
        if is_iir and _is_number(order := spec.get("order", 0)) and order > _STEEPEST_BUTTERWORTH:
            raise _wrong(f"{entry}.order", order, f"at most {_STEEPEST_BUTTERWORTH}")
        for key, inner in spec.items():
            if key not in _NO_SIZES:
                _check_settings(inner, f"{entry}.{key}")
    elif type(spec) is float and math.isnan(spec):
        raise _wrong(entry, spec, "a number")
    elif type(spec) in (int, float) and abs(spec) > _LARGEST_SIZE:
        is_size = type(spec) is int or entry.endswith(("sfreq", "seconds", "window", "tmin"))
        if is_size:
            raise _wrong(entry, spec, f"at most {_LARGEST_SIZE:,}")


def _check_reading(reading: Any) -> None:
    if not isinstance(reading, dict):
        raise _wrong("reading", reading, "a mapping")
    options = {key: value for key, value in reading.items() if key != "format"}
    try:
        for key in options:
            check_choice("key", key, [own.name for own in fields(ReadOptions)])
        _ = ReadOptions(**options).event_map
    except (InputError, TypeError) as error:
        raise InputError(f"its entry reading cannot be used: {error}") from error


def check_description(description: Mapping[str, Any]) -> None:
    """Raise, naming the entry, for an absurd value in decoder.json. Nothing is built yet."""
    sfreq, window = description["sfreq"], description["window"]
    if not (_is_number(sfreq) and _RATES[0] <= sfreq <= _RATES[1]):
        raise _wrong("sfreq", sfreq, f"a rate of {_RATES[0]:g} to {_RATES[1]:,.0f} Hz")
    _check_names("channels", description["channels"], 1, MOST_CHANNELS)
    _check_names("eog", description["eog"], 0, MOST_CHANNELS)
    _check_names("classes", description["classes"], 1, _MOST_CLASSES)
    if both := set(description["eog"]) & set(description["channels"]):
        raise _wrong("eog", sorted(map(str, both)), "other names than those in channels")
    is_pair = isinstance(window, list) and len(window) == 2 and all(map(_is_number, window))
    if not (is_pair and max(map(abs, window)) <= _LONGEST_SECONDS):
        raise _wrong("window", window, "a start and an end within an hour of the cue")
    most = _MOST_TRIAL_VALUES // len(description["channels"])
    if not 2 <= (window[1] - window[0]) * sfreq <= most:
        raise _wrong("window", window, f"2 to {most:,} samples long at sfreq={sfreq:g}")
    if description["align"] not in (True, False):
        raise _wrong("align", description["align"], "true or false")
    _check_reading(description["reading"])
    _check_settings(description["model"], "model")


def _check_memory(model: Step, info: SignalInfo) -> None:
    """Compare with what the model noted of its training trials. Format 1 has only the rate."""
    assert info.sfreq and info.tmin is not None and info.tmax is not None
    fitted = model._memory() or SignalInfo()
    first = next(step for step in model.modules() if not any(step.children()))
    is_told = "sfreq" in getattr(first, "reads", ())
    rate = fitted.sfreq or (getattr(first, "sfreq", None) if is_told else None)
    if rate and not same_rate(rate, info.sfreq):
        raise _wrong("sfreq", info.sfreq, f"the {rate:g} Hz that the model was fitted to")
    if fitted.tmin is not None and fitted.tmax is not None:
        edges = ((fitted.tmin, info.tmin), (fitted.tmax, info.tmax))
        if not all(same_time(own, stated, info.sfreq / 2) for own, stated in edges):
            span = f"the model's {fitted.tmin:g} to {fitted.tmax:g} s"
            raise _wrong("window", [info.tmin, info.tmax], span)
    own, stated = row_names(fitted), row_names(info) or ()
    if own and len(present(own, stated)) < len(own):
        raise _wrong("channels", list(stated), f"the model's {shown(own)}")


def _check_tensors(model: Step) -> None:
    """Only for a model that gave NaN: a sound one may keep NaN among a search's scores."""
    for name, tensor in model.state_dict().items():
        if not tensor.isfinite().all():
            raise InputError(f"its tensor {name} holds values that are no numbers.")


def check_model(model: Step, info: SignalInfo, classes: tuple[str, ...]) -> None:
    """Raise unless the model takes trials of this description, and scores these classes."""
    assert info.sfreq and info.tmin is not None and info.tmax is not None and info.channels
    _check_memory(model, info)
    names, margin = row_names(info) or (), _MARGIN / info.sfreq
    samples = round((info.tmax - info.tmin) * info.sfreq) + 2 * _MARGIN
    noise = np.random.default_rng(0).normal(0, 10, (len(names), samples))
    run = Recording(noise, info.sfreq, names, all_eeg(len(names)), (margin - info.tmin,), (None,))
    trial = make_trials([run], (info.tmin, info.tmax), channels=info.channels, eog=info.eog or ())
    # The tensor path needs no compilation.
    with (
        torch.no_grad(),
        tensor_path(),
        Drift().following(),
        warnings.catch_warnings(action="ignore"),
    ):
        try:
            scores = model(trial.signals(with_eog=True))
        except DivergenceError:
            return
        except (InputError, RuntimeError) as error:
            if "NaN" in str(error):
                _check_tensors(model)
            raise InputError(
                f"its model does not fit its entries channels, sfreq and window: {error}"
            ) from error
    if scores.isnan().any():
        _check_tensors(model)
    if (count := scores.shape[-1]) != len(classes):
        raise _wrong("classes", list(classes), f"the {count} that the model scores")
