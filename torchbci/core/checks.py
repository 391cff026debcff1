"""Checks on a step's settings, and on what its fit and its forward pass are given."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbci.core.signals import info_of, with_info
from torchbci.core.values import Value, as_tensor
from torchbci.errors import InputError, check_count
from torchbci.functional.backend import is_concrete, peek
from torchbci.functional.moments import Moments
from torchbci.functional.precision import precise_like

# These two are context variables because they must pass through step(x) and step.fit(x, y), which
# users override and which therefore cannot take another argument. Neither changes a result.
_checked_later = ContextVar("checked_later", default=False)
_known_finite: ContextVar[Tensor | None] = ContextVar("known_finite", default=None)


def check_range(what: str, value: Any, low: float, high: float, closed: bool = False) -> None:
    """Raise unless a number, or each entry of a tensor, lies between two bounds."""
    try:
        values = value if isinstance(value, int | float) else as_tensor(value)
        inside = (values >= low) & (values <= high) if closed else (values > low) & (values < high)
        valid = bool(inside.all() if isinstance(inside, Tensor) else inside)
    except TypeError:
        valid = False
    if not valid:
        bounds = f"[{low:g}, {high:g}]" if closed else f"({low:g}, {high:g})"
        raise InputError(f"{what} must be a number in {bounds}, got {value!r}.")


def check_counts(what: str, value: Any) -> None:
    """Raise unless a number, or each entry of a tensor, is a whole number of at least one."""
    for count in value.flatten().tolist() if isinstance(value, Tensor) else [value]:
        check_count(what, count)


def name_list(what: str, names: Sequence[str]) -> list[str]:
    """Channel names as a list. A lone string would fall apart into its letters."""
    if isinstance(names, str):
        raise InputError(f"{what} must be a list of channel names, such as [{names!r}].")
    return [str(name) for name in names]


def checked_weight(weight: Any, trials: int, device: torch.device) -> Tensor:
    """Trial weights in working precision; ones by default."""
    like = torch.empty(0, device=device)
    if weight is None:
        weight = torch.ones(trials, device=device)
    weight = precise_like(as_tensor(weight), like)
    if weight.shape[-1:] != (trials,):
        raise InputError(
            f"Got {trials} trials but weights of shape {tuple(weight.shape)}; "
            f"expected (..., {trials})."
        )
    if not peek(((weight >= 0) & weight.isfinite()).all() & (weight.sum(-1) > 0).all()).all():
        raise InputError(
            "Weights must be finite and not negative, and some weight must be above zero."
        )
    return weight


def checked_labels(y: Any, weight: Tensor) -> Tensor:
    """Labels as class indices. Those of trials that no problem uses are never read."""
    if y is None:
        raise InputError("This step learns from labels: call fit(x, y).")
    if not isinstance(y, Tensor) and np.asarray(y).dtype.kind in "OSU":
        raise InputError(
            "Labels must be class indices 0, 1, ...; for names use "
            "numpy.unique(labels, return_inverse=True)."
        )
    y = as_tensor(y, weight.device)
    if y.shape[-1:] != weight.shape[-1:]:
        raise InputError(f"Got {weight.shape[-1]} trials but labels of shape {tuple(y.shape)}.")
    used = weight > 0 if y.ndim > 1 else (weight > 0).reshape(-1, len(y)).any(0)
    y = torch.where(used, y, torch.zeros_like(y))
    if peek((y != y.long()) | (y < 0)).any():
        raise InputError(
            f"Labels must be class indices 0, 1, ..., got {peek(y).unique().tolist()[:10]}."
        )
    return y.long()


def warn_of_flat_trials(moments: Moments, weight: Tensor) -> None:
    """Warn of flat training trials: their log power is an outlier that can ruin a classifier."""
    flat = (moments.traces() == 0) & (weight > 0)
    if peek(flat).any():
        flat = peek(flat)
        trials = flat.reshape(-1, flat.shape[-1]).any(0).nonzero().flatten().tolist()
        warnings.warn(
            f"Training trials {trials[:10]} are flat. Drop them, or give them a weight of zero.",
            stacklevel=2,
        )


def _is_finite(x: Tensor) -> bool:
    if x is _known_finite.get():
        return True
    # Try the sum first, which is quick. It may overflow, so only a finite sum settles it.
    return math.isfinite(peek(x.detach()).sum()) or bool(peek(x.isfinite()).all())


@contextmanager
def checked_later() -> Iterator[None]:
    """Within this block `check_finite` passes anything, because a later step will look."""
    token = _checked_later.set(True)
    try:
        yield
    finally:
        _checked_later.reset(token)


def check_finite(x: Value, rank: int, step: str) -> None:
    """Raise if a tensor holds NaN or infinity. `Runs` and `Moments` are checked when created."""
    if isinstance(x, Tensor) and is_concrete(x) and not _checked_later.get() and not _is_finite(x):
        where = ""
        if x.ndim >= rank:
            broken = ~x.isfinite().movedim(-rank, 0).flatten(1).all(1)
            where = f" in the trials {broken.nonzero().flatten().tolist()[:10]}"
        raise InputError(f"The input of {step} holds NaN or infinite values{where}.")


def without_unused_nan(x: Value, weight: Any, rank: int) -> Value:
    """Zero the non-finite values of trials that no problem uses, before any step meets them."""
    if weight is None or not isinstance(x, Tensor) or x.ndim < rank or _is_finite(x):
        return x
    weight = checked_weight(weight, x.shape[-rank], x.device)
    unused = (weight == 0).reshape(-1, weight.shape[-1]).all(0)
    hidden = unused.reshape(-1, *[1] * (rank - 1)) & ~x.isfinite()
    return with_info(x.masked_fill(hidden, 0), info_of(x))


@contextmanager
def known_finite(x: Value | None) -> Iterator[None]:
    """Checks in the block skip this very tensor, which has passed one."""
    token = _known_finite.set(x if isinstance(x, Tensor) else None)
    try:
        yield
    finally:
        _known_finite.reset(token)


@contextmanager
def screened(x: Value, weight: Any, rank: int) -> Iterator[Value]:
    """Yield `without_unused_nan` of ``x``. If ``x`` is finite, checks in the block skip it."""
    is_clean = isinstance(x, Tensor) and is_concrete(x) and _is_finite(x)
    with known_finite(x if is_clean else None):
        yield x if is_clean else without_unused_nan(x, weight, rank)


def hide_unused(x: Tensor | Moments, weight: Tensor, rank: int) -> Tensor | Moments:
    """Zero the non-finite trials, which must have no weight: zero times NaN is not zero."""
    data = x.traces().unsqueeze(-1) if isinstance(x, Moments) else x
    if _is_finite(data):
        return x
    broken = ~data.isfinite().flatten(len(x.shape) - rank + 1).all(-1)
    used = (broken & (weight > 0)).reshape(-1, weight.shape[-1]).any(0)
    if (used := peek(used)).any():
        raise InputError(
            f"Training trials {used.nonzero().flatten().tolist()[:10]} hold NaN or infinite "
            "values. Drop them, or give them a weight of zero."
        )
    if isinstance(x, Tensor):
        hidden = broken.reshape(*broken.shape, *[1] * (rank - 1))
        return with_info(x.masked_fill(hidden, 0), info_of(x))
    x = x.stored()
    mean = None if x.mean is None else x.mean.masked_fill(broken[..., None], 0)
    return replace(x, source=x.source.masked_fill(broken[..., None, None], 0), mean=mean)
