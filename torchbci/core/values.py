"""What flows between steps."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import Enum
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbci.core.runs import Runs
from torchbci.core.signals import from_epochs, info_of, is_epochs, with_info
from torchbci.errors import InputError
from torchbci.functional.backend import peek
from torchbci.functional.moments import Moments
from torchbci.functional.precision import result_dtype
from torchbci.functional.summed_windows import SummedWindows
from torchbci.functional.weighting import class_weights

Value = Tensor | Moments | Runs


class Kind(Enum):
    """What a step takes or gives, by the axes that follow the leading ones.

    Example:
        >>> print(tb.CSP().takes[0])
        signals (..., trials, channels, times)
    """

    SIGNALS = "trials, channels, times"
    BANDS = "trials, bands, channels, times"
    COVARIANCES = "trials, channels, channels"
    FEATURES = "trials, features"
    SCORES = "trials, classes"
    SAMPLE_SCORES = "trials, times, classes"

    @property
    def rank(self) -> int:
        """The number of those axes."""
        return self.value.count(",") + 1

    def __str__(self) -> str:
        return f"{self.name.lower().replace('_', ' ')} (..., {self.value})"


def as_tensor(value: Any, device: torch.device | None = None) -> Tensor:
    """Accept arrays, read-only and reversed ones too, and lists."""
    # torch.compile cannot follow NumPy here.
    if type(value) in (int, float):
        dtype = torch.int64 if type(value) is int else torch.float64
        value = torch.tensor(value, dtype=dtype, device="cpu")
    elif not isinstance(value, Tensor):
        value = torch.from_numpy(np.require(value, requirements=["C", "W"]))
    return value if device is None else value.to(device)


def as_value(x: Any, with_eog: bool = False) -> Value:
    """Bring a step's input to float32 or float64. ``with_eog`` concerns MNE Epochs."""
    if isinstance(x, Moments | Runs):
        return x
    if not isinstance(x, Tensor):
        try:
            x = from_epochs(x, with_eog) if is_epochs(x) else as_tensor(x)
        except TypeError as error:
            hint = " Pass its signals()." if hasattr(x, "signals") else ""
            raise InputError(
                f"A step takes a tensor or array of numbers, trials.signals() or MNE Epochs, but "
                f"got a {type(x).__name__}.{hint}"
            ) from error
        except ValueError as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                "The trials differ in length or in their channels. Cut them to one length, as "
                "tb.data.make_trials(tb.data.read(trials, labels=y, sfreq=...), window) does."
            ) from error
    return x if x.dtype == result_dtype(x) else with_info(x.to(result_dtype(x)), info_of(x))


def cut(x: Value) -> Tensor | Moments:
    """Cut the trials out of continuous runs; anything else passes."""
    return with_info(x.epochs(), info_of(x)) if isinstance(x, Runs) else x


def map_tensors(x: Value, function: Callable[[Tensor], Tensor]) -> Value:
    """Apply a function of the leading axes to each tensor of a value."""
    if isinstance(x, Runs):
        return x.map(function)
    if isinstance(x, Moments):
        parts = {name: part for name, part in vars(x).items() if isinstance(part, Tensor)}
        mapped = replace(x, **{name: function(part) for name, part in parts.items()})  # type: ignore[arg-type]
        return with_info(mapped, info_of(x))
    return with_info(function(x), info_of(x))


def select_trials(x: Tensor | Runs, trials: Sequence[int]) -> Tensor | Runs:
    """Some trials of a value without leading axes."""
    if isinstance(x, Runs):
        return x.select(trials)
    return with_info(x[list(trials)], info_of(x))


def byte_size(x: Value) -> int:
    """The memory that a value holds."""
    sizes = [x.blocks.scatters.nbytes] if isinstance(x, SummedWindows) else []

    def note(part: Tensor) -> Tensor:
        sizes.append(part.numel() * part.element_size())
        return part

    map_tensors(x, note)
    return sum(sizes)


def class_members(y: Tensor, weight: Tensor) -> Tensor:
    """Weights by class, (..., classes, trials), after checking that no class is empty."""
    n_classes = max(int(peek(y).max()) + 1, 2)
    member = class_weights(y, weight, min(n_classes, y.shape[-1] + 1))
    empty = (member.sum(-1) == 0).reshape(-1, member.shape[-2]).any(0)
    if (empty := peek(empty)).any():
        raise InputError(
            f"Class {int(empty.nonzero()[0])} has no training trial (labels found: "
            f"{peek(y).unique().tolist()}). Labels must be the indices 0, 1, ... of at least two "
            "classes, and every fold must train on each."
        )
    return member
