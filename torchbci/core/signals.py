"""Reading and attaching the description of a value."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchbci.core.described import ATTRIBUTE, describe_in_place
from torchbci.core.info import UNKNOWN, SignalInfo, row_names, without_origin
from torchbci.core.runs import Runs
from torchbci.errors import InputError
from torchbci.functional.moments import Moments

Described = TypeVar("Described", bound=Tensor | Moments | Runs)


def info_of(x: Any) -> SignalInfo:
    """What signals know about themselves: rate, time origin, channel names and unit.

    Args:
        x: ``trials.signals()``, MNE Epochs, or a step's output. Other tensors know nothing.

    Example:
        >>> tb.info_of(torch.randn(40, 8, 200)).sfreq is None
        True
    """
    if isinstance(x, Runs):
        info = x.info._replace(sfreq=x.sfreq)
        fits = len(row_names(info) or ()) == x.segments[0].shape[-2]
        return info if fits else info._replace(channels=None, eog=None)
    if isinstance(x, Tensor | Moments):
        return SignalInfo(*getattr(x, ATTRIBUTE, ()))
    return info_of(from_epochs(x)) if is_epochs(x) else UNKNOWN


def with_info(x: Described, info: SignalInfo) -> Described:
    """The same numbers under another description. ``x`` keeps its own."""
    if not isinstance(x, Tensor | Moments | Runs) or info == info_of(x):
        return x
    if isinstance(x, Runs):
        return replace(x, info=info)
    if isinstance(x, Moments):
        moments = replace(x)
        vars(moments)[ATTRIBUTE] = tuple(info)
        return moments
    view = x.view_as(x)
    return view if info == UNKNOWN else describe_in_place(view, tuple(info))  # type: ignore[return-value]


def borne_out(info: SignalInfo, before: SignalInfo, x: Any, out: Any) -> SignalInfo:
    """Drop the fields that the output's shape contradicts, if a module changed an axis."""
    if info == UNKNOWN or not isinstance(out, Tensor | Runs) or not isinstance(x, Tensor | Runs):
        return info
    if len(out.shape) < 2 or len(out.shape) < len(x.shape) - 1:
        return UNKNOWN
    if info.channels is not None and len(row_names(info) or ()) != out.shape[-2]:
        info = info._replace(channels=None, eog=None)
    if out.shape[-1] != x.shape[-1] and info[:3] == before[:3]:
        info = without_origin(info)._replace(sfreq=None)
    return info


def is_epochs(x: Any) -> bool:
    """Whether this is MNE Epochs, or the list of single epochs that scikit-learn makes of them."""
    return hasattr(x[0] if isinstance(x, list | tuple) and x else x, "get_data")


def from_epochs(epochs: Any, with_eog: bool = False) -> Tensor:
    """The good EEG channels of MNE Epochs in microvolts, with their description."""
    if isinstance(epochs, list | tuple):
        parts = [from_epochs(part, with_eog) for part in epochs]
        if len(set(map(info_of, parts))) > 1:
            raise InputError("These Epochs differ in their channels, rate or times.")
        return with_info(torch.cat(parts), info_of(parts[0]))
    if not hasattr(epochs, "event_id"):
        raise InputError(
            f"Steps take trials, but got a {type(epochs).__name__}. Cut it into mne.Epochs, or "
            "read it with tb.data.read and tb.data.make_trials."
        )
    kinds = dict(zip(epochs.ch_names, epochs.get_channel_types(), strict=True))
    good = [name for name in epochs.ch_names if name not in epochs.info["bads"]]
    eeg = tuple(name for name in good if kinds[name] == "eeg")
    eog = tuple(name for name in good if kinds[name] == "eog" and with_eog)
    if not eeg:
        found = ", ".join(sorted(set(kinds.values())))
        raise InputError(f"These Epochs have no good channel of type eeg; their types: {found}.")
    rows = [epochs.ch_names.index(name) for name in (*eeg, *eog)]
    x = torch.from_numpy(np.ascontiguousarray(epochs.get_data(rows, verbose="error") * 1e6))
    sfreq, tmin = float(epochs.info["sfreq"]), float(epochs.tmin)
    return with_info(x, SignalInfo(sfreq, tmin, tmin + x.shape[-1] / sfreq, eeg, eog, "uV"))
