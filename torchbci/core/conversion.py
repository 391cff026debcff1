"""Bringing later input to the channels, time span and unit that a model was fitted to."""

import warnings
from dataclasses import replace
from math import log10

import torch
from torch import Tensor

from torchbci.channels import find_channels
from torchbci.core.info import SignalInfo, row_names, same_names, same_time
from torchbci.core.runs import Runs
from torchbci.core.signals import info_of, with_info
from torchbci.functional.backend import can_peek, is_concrete, peek
from torchbci.functional.moments import holds_covariances

_TRIALS_SAMPLED = 8
_TIMES_SAMPLED = 256
# People and amplifiers differ by up to this many powers of ten; units differ by three or six.
_USUAL_SPREAD = 0.75


def with_channels(x: Tensor | Runs, fitted: SignalInfo, model: str) -> Tensor | Runs:
    """Pick and order the channels by name."""
    info, wanted = info_of(x), row_names(fitted)
    if wanted is None or (given := row_names(info)) is None or same_names(wanted, given):
        return x
    rows = find_channels(wanted, given, f"{model} was fitted to other channels: the input")
    if isinstance(x, Runs):
        x = x.map(lambda segment: segment[..., rows, :])
    else:
        x = x[..., rows, :][..., rows] if holds_covariances(x) else x[..., rows, :]
    return with_info(x, info._replace(channels=fitted.channels, eog=fitted.eog))


def starts_elsewhere(info: SignalInfo, fitted: SignalInfo) -> bool:
    """Whether both time origins are known, and differ."""
    if info.tmin is None or fitted.tmin is None:
        return False
    return not same_time(info.tmin, fitted.tmin, info.sfreq)


def cut_to_span(x: Tensor | Runs, fitted: SignalInfo) -> Tensor | Runs | None:
    """The part of the trials that the training trials spanned; None if they do not cover it."""
    info = info_of(x)
    if info.sfreq is None or info.tmin is None or fitted.tmin is None or fitted.tmax is None:
        return None
    origin = round(info.tmin * info.sfreq)
    first, last = (round(time * info.sfreq) - origin for time in (fitted.tmin, fitted.tmax))
    if first < 0 or last > x.shape[-1]:
        return None
    if isinstance(x, Runs):
        starts = tuple((segment, start + first) for segment, start in x.starts)
        x = replace(x, starts=starts, length=last - first)
    else:
        x = x[..., first:last]
    return with_info(x, info._replace(tmin=fitted.tmin, tmax=fitted.tmax))


def level_of(x: Tensor | Runs, weight: Tensor | None = None) -> float | None:
    """The signals' size: log10 of the median step between samples, which ignores any offset."""
    if not can_peek(x.segments[0] if isinstance(x, Runs) else x):
        return None
    if weight is not None and not is_concrete(weight):
        return None
    if len(x.shape) < 3 or not x.shape.numel() or x.shape[-1] < 2:
        return None
    axis = x.trial_axis if isinstance(x, Runs) else -3
    trials = list(range(x.shape[axis]))
    if weight is not None and weight.shape[-1:] == (len(trials),):
        trials = (weight.reshape(-1, len(trials)) > 0).any(0).nonzero().flatten().tolist()
    trials = trials[:: -(-len(trials) // _TRIALS_SAMPLED) or 1]
    if isinstance(x, Runs):
        starts = tuple(x.starts[trial] for trial in trials)
        sample = replace(x, starts=starts, length=min(x.length, _TIMES_SAMPLED)).epochs()
    elif holds_covariances(x):
        return None
    else:
        first = x.detach()[(0,) * (x.ndim - 3)][..., :_TIMES_SAMPLED]
        sample = first.index_select(0, torch.tensor(trials, dtype=torch.long, device=x.device))
    steps = peek(sample.detach().diff().abs_().mean(-1))
    usual = float(steps.masked_fill(steps == 0, torch.nan).nanmedian())
    return round(log10(usual), 1) if 0 < usual < torch.inf else None


def in_fitted_unit(x: Tensor, fitted: SignalInfo, level: float, model: str) -> Tensor:
    """Rescale signals whose size is that of the training signals in another unit.

    This needs the training trials or the input to state a unit. Plain tensors are never rescaled.
    """
    info = info_of(x)
    if not (fitted.unit or info.unit) or (own := level_of(x)) is None:
        return x
    decades = 3 * round((own - level) / 3)
    # Where both say microvolts, a factor of 1000 is more likely an artifact than a unit.
    possible = (6,) if fitted.unit and info.unit else (3, 6)
    if abs(decades) not in possible or abs(own - level - decades) > _USUAL_SPREAD:
        return x
    warnings.warn(
        f"This input is about 1e{decades} times the size of what {model} was fitted to. It was "
        f"taken to be in another unit, and multiplied by 1e{-decades}.",
        stacklevel=2,
    )
    return with_info(x * 10.0**-decades, info)
