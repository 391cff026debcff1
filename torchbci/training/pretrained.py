"""Weights that were learned elsewhere: telling them, and checking what they were learned from."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from torchbci.core.generators import seeded
from torchbci.core.info import SignalInfo, row_names, same_names, same_rate, shown
from torchbci.core.step import Step
from torchbci.core.values import Kind
from torchbci.errors import InputError


def _running_means(module: nn.Module) -> list[Any]:
    norms: list[Any] = [m for m in module.modules() if getattr(m, "track_running_stats", False)]
    return [norm.running_mean for norm in norms if not nn.parameter.is_lazy(norm.running_mean)]


def _has_met_data(module: nn.Module) -> bool:
    return any(mean.any() for mean in _running_means(module))


def is_untrained(module: nn.Module) -> bool:
    """Whether a built module shows that it never met data. Without such a sign it may have."""
    is_lazy = any(map(nn.parameter.is_lazy, module.parameters()))
    return (is_lazy or bool(_running_means(module))) and not _has_met_data(module)


def _is_varied(weights: Tensor) -> bool:
    return len(weights.unique()) > weights.numel() / 2 > 1


def loads_weights(build: Callable[[], nn.Module]) -> bool:
    """Whether most weights of what a constructor builds are the same when it builds again."""
    with seeded(1, torch.device("cpu")):
        first = build()
        # A constructor that sets the seed gives the same weights without loading any.
        if torch.initial_seed() != 1:
            return _has_met_data(first)
        pairs = [*zip(first.parameters(), build().parameters(), strict=False)]
    pairs = [(a, b) for a, b in pairs if not nn.parameter.is_lazy(a)]
    same = [a.numel() for a, b in pairs if a.equal(b) and _is_varied(a)]
    # One fixed table among random layers, such as a positional encoding, was not learned.
    if len(same) == 1 < sum(_is_varied(a) for a, _ in pairs):
        return False
    return 2 * sum(same) > sum(a.numel() for a, _ in pairs)


def check_stated_input(network: nn.Module, info: SignalInfo) -> None:
    """braindecode's models state the rate and channels that they were built for."""
    rate = names = None
    # These properties raise where the model was not told.
    with suppress(AttributeError, ValueError):
        rate = float(network.sfreq)  # type: ignore[arg-type]
    with suppress(AttributeError, ValueError, TypeError, KeyError):
        names = [channel["ch_name"] for channel in network.chs_info]  # type: ignore[union-attr]
    if rate and info.sfreq and not same_rate(rate, info.sfreq):
        raise InputError(
            f"The module was built for {rate:g} Hz, but its input has {info.sfreq:g} Hz. Put "
            f"Resample({rate:g}) before it."
        )
    if names and (given := row_names(info)) and not same_names(names, given):
        raise InputError(
            f"The module was built for the channels {shown(names)}, but its input has "
            f"{shown(given)}. Put PickChannels with its names before it."
        )


def check_alignment(was_aligned: bool, is_aligned: bool) -> None:
    """Sessions that were whitened are in another space than those that were not."""
    if was_aligned and not is_aligned:
        raise InputError(
            "The decoder was fitted to aligned sessions, but these trials are not aligned. Use "
            "protocol=leave_one_subject_out with protocol.align=true. If you have aligned them "
            "yourself, pass aligned=False."
        )
    if is_aligned and not was_aligned:
        raise InputError(
            "These trials are aligned (protocol.align), but the decoder was fitted to trials that "
            "were not. Leave out protocol.align, or pretrain with it."
        )


def class_columns(known: Sequence[str], wanted: Sequence[str]) -> list[int] | None:
    """Where a pretrained model's scores hold the wanted classes; None if it needs a new head."""
    if {*wanted} <= {*known}:
        return [list(known).index(name) for name in wanted]
    if len(wanted) == len(known):
        raise InputError(
            f"The pretrained model tells the classes {shown(known)} apart, but these trials have "
            f"{shown(wanted)}. To reuse its outputs, give their new names in order as classes=; "
            "or replace its last step by an unfitted one."
        )
    return None


class Columns(Step):
    """Some of a classifier's scores, in another order."""

    takes = (Kind.SCORES, Kind.SAMPLE_SCORES)

    def __init__(self, columns: Sequence[int]) -> None:
        super().__init__()
        self.columns = list(columns)

    def _transform(self, x: Tensor) -> Tensor:
        return x.index_select(-1, torch.tensor(self.columns, device=x.device))
