"""The adaptive spatial filter of Binias: each channel less what its references predict of it."""

import math
import warnings
from functools import partial
from typing import Literal, NamedTuple, get_args

import torch
from torch import Tensor

from torchbci.errors import ConvergenceWarning, InputError, check_choice, check_count
from torchbci.functional.backend import (
    is_concrete,
    kernel_applies,
    kernels_allowed,
    needs_derivative,
    to_array,
    trying_kernel,
)
from torchbci.functional.derivatives import with_shortcut
from torchbci.functional.precision import (
    full_precision,
    precise,
    precise_like,
    result_dtype,
    rounded,
)
from torchbci.kernels import cpu

Normalization = Literal["reference", "joint"]

# Short blocks take the least arithmetic. A GPU with few filters waits for its operations instead,
# so there a block grows until the systems of all filters hold this many entries.
_SHORTEST_BLOCK, _LONGEST_BLOCK, _SYSTEM_ENTRIES = 32, 256, 2**23
# A backward pass keeps the weights between stretches of this many blocks. It recomputes one
# stretch at a time, of as many filters as fit into this many bytes.
_STRETCH, _BUDGET = 16, 2**28
# A canceller whose output is far larger than its input has diverged.
_DIVERGED = 1e4


class FilterState(NamedTuple):
    """Weights (..., C, C * taps), the last inputs (..., C, taps - 1), the largest input (...)."""

    weights: Tensor
    history: Tensor
    peak: Tensor


def _stretch_tensors(
    x: Tensor,
    weights: Tensor,
    references: Tensor,
    step: Tensor,
    gamma: float,
    joint: bool,
    block: int,
) -> tuple[Tensor, Tensor]:
    """Filter block by block, at six operations for each.

    Within a block, the error at t depends on the errors before it only through the overlap of
    their inputs, so all errors solve one unit-lower-triangular system.

    Shape:
        x (signals, C, history + times), weights (signals, filters, C * taps), references (signals,
        filters, C), step (signals, filters, 1) -> (signals, filters, times) and the new weights
    """
    channels, taps = int(x.shape[1]), int(weights.shape[2]) // int(x.shape[1])
    times = int(x.shape[2]) - taps + 1
    lagged = torch.stack([x[..., tap : tap + times] for tap in range(taps)], 2)
    scale = lagged.square().sum(2)
    directions = lagged if joint else lagged / (gamma + scale).unsqueeze(2)
    gains = (step / (gamma + references @ scale)).split(block, -1) if joint else ()
    rates = references if joint else references * step
    mask, errors = rates.unsqueeze(-1).expand(-1, -1, -1, taps).flatten(-2), []

    # With the filter's own channel among the weights, one product gives the error.
    own = torch.eye(taps * channels, dtype=x.dtype, device=x.device)[taps - 1 :: taps]
    own = own.tile(weights.shape[1] // channels, 1)
    weights = own - weights
    blocks = zip(lagged.split(block, -1), directions.split(block, -1), strict=True)
    for index, (inputs, direction) in enumerate(blocks):
        overlap = inputs.mT @ direction
        system = (rates @ overlap.flatten(-2)).unflatten(-1, overlap.shape[-2:])
        system = system * gains[index].unsqueeze(-2) if joint else system
        first_guess = (weights @ inputs.flatten(1, 2)).unsqueeze(-1)
        error = torch.linalg.solve_triangular(system, first_guess, upper=False, unitriangular=True)
        errors.append(error.squeeze(-1))
        weighted = errors[-1] * gains[index] if joint else errors[-1]
        weights = torch.addcmul(weights, mask, weighted @ direction.flatten(1, 2).mT, value=-1)
    return torch.cat(errors, -1), own - weights


def _stretch_kernel(
    x: Tensor, weights: Tensor, references: Tensor, step: Tensor, gamma: float, joint: bool
) -> tuple[Tensor, Tensor]:
    adapted = weights.detach().clone(memory_format=torch.contiguous_format)
    settings = tuple(map(to_array, (adapted, references, step)))
    with trying_kernel():
        out = cpu.nlms.adapt(x.detach().numpy(), settings, float(gamma), joint)
        return torch.from_numpy(out), adapted
    return _stretch_tensors(x, weights, references, step, gamma, joint, _SHORTEST_BLOCK)


def _block_length(*inputs: Tensor) -> int:
    if needs_derivative(*inputs):
        return _SHORTEST_BLOCK
    length = math.isqrt(_SYSTEM_ENTRIES // inputs[1].shape[:2].numel())
    return min(max(length, _SHORTEST_BLOCK), _LONGEST_BLOCK)


def _stretches(*inputs: Tensor, gamma: float, joint: bool) -> tuple[Tensor, Tensor]:
    """As `_stretch_tensors`, for signals of any length."""
    block = _block_length(*inputs)
    definition = partial(_stretch_tensors, gamma=gamma, joint=joint, block=block)
    forward = partial(_stretch_kernel, gamma=gamma, joint=joint)
    if kernel_applies(*inputs):
        return forward(*inputs)
    forward = forward if kernels_allowed(*inputs) else definition
    x, weights, *settings = inputs
    history, parts = int(weights.shape[2]) // int(x.shape[1]) - 1, []
    # With the length as a plain number in a shape, a trace refuses signals of another.
    past, fresh = x.split([history, int(x.shape[2]) - history], -1)
    for piece in fresh.split(_STRETCH * block, -1):
        piece = torch.cat([past, piece], -1)
        out, weights = with_shortcut(definition, forward, None, piece, weights, *settings)
        past = piece[..., out.shape[-1] :]
        parts.append(out)
    return torch.cat(parts, -1), weights


def _within_budget(*inputs: Tensor, gamma: float, joint: bool) -> tuple[Tensor, Tensor]:
    """As `_stretches`, in as many parts as a backward pass needs to keep to its budget."""
    x, weights = inputs[:2]
    if is_concrete(*inputs) and needs_derivative(*inputs):
        (signals, filters, width), channels = weights.shape, x.shape[1]
        # For each sample, the graph holds rows of the block's system and a share of the weights.
        numbers = (filters + channels) * 3 * _SHORTEST_BLOCK + filters * width // 8 + 6 * width
        size = signals * min(x.shape[2], _STRETCH * _SHORTEST_BLOCK) * numbers * x.element_size()
        if size > _BUDGET and (signals > 1 or filters > channels):
            axis, unit = (0, 1) if signals > 1 else (1, channels)
            half = (weights.shape[axis] // unit + 1) // 2 * unit
            halves = [
                (x, x) if axis and at == 0 else t.split(half, axis) for at, t in enumerate(inputs)
            ]
            results = [
                _within_budget(*own, gamma=gamma, joint=joint) for own in zip(*halves, strict=True)
            ]
            out, weights = (torch.cat(parts, axis) for parts in zip(*results, strict=True))
            return out, weights
    return _stretches(*inputs, gamma=gamma, joint=joint)


def _by_signal(x: Tensor, *per_channel: Tensor, gamma: float, joint: bool) -> list[Tensor]:
    """As `_within_budget`, for weights, references and steps (..., C, n) of broadcast problems.

    The problems that share a signal become its filters, so that no signal is copied for them.
    """
    *leading, channels, _ = per_channel[0].shape
    if 0 in leading:
        times = x.shape[-1] - per_channel[0].shape[-1] // channels + 1
        return [x.new_empty(*leading, channels, times), per_channel[0]]
    x = x[(None,) * (len(leading) + 2 - x.ndim)]
    own = [axis for axis in range(len(leading)) if x.shape[axis] == leading[axis]]
    order = own + [axis for axis in range(len(leading)) if axis not in own]
    x, front = x.reshape(-1, *x.shape[-2:]), list(range(len(leading)))
    flat = (
        t.expand(*leading, channels, -1).movedim(order, front).reshape(x.shape[0], -1, t.shape[-1])
        for t in per_channel
    )
    shape = (*(leading[axis] for axis in order), channels, -1)
    results = _within_budget(x, *flat, gamma=gamma, joint=joint)
    return [t.reshape(shape).movedim(front, order) for t in results]


def _peak(x: Tensor) -> Tensor:
    x = x.detach()
    return torch.maximum(x.amax((-2, -1)), -x.amin((-2, -1)))


@full_precision
def adapt(
    x: Tensor,
    references: Tensor,
    step: float | Tensor,
    taps: int,
    gamma: float,
    normalization: Normalization,
    state: FilterState | None = None,
) -> tuple[Tensor, FilterState, list[float]]:
    """Filter on from ``state``. Returns the output, the new state, and the steps that diverged.

    Shape:
        x (..., C, times), references (..., C, C), step (...) -> (..., C, times)
    """
    signal, step, references = precise(x), precise_like(step, x), precise_like(references, x)
    peak, checked = _peak(signal), is_concrete(x, step)
    if checked and not peak.isfinite().all():
        raise InputError("The adaptive filter was given NaN or infinite samples.")
    if state is None:
        channels = x.shape[-2]
        leading = torch.broadcast_tensors(peak, references[..., 0, 0], step)[0].shape
        weights = signal.new_zeros(*leading, channels, taps * channels)
        state = FilterState(weights, signal.new_zeros(*x.shape[:-1], taps - 1), peak)
    signal = torch.cat([state.history, signal], -1)
    settings = state.weights, references, step[..., None, None]
    out, weights = _by_signal(signal, *settings, gamma=gamma, joint=normalization == "joint")
    state = FilterState(weights, signal[..., x.shape[-1] :], state.peak.maximum(peak))
    out = rounded(out, result_dtype(x))
    stable = _peak(out) <= _DIVERGED * state.peak
    if not checked:
        # No error can be raised under a transform, so mark diverged filters with NaN.
        return out.where(stable[..., None, None], torch.nan), state, []
    diverged = [] if stable.all() else step.expand_as(stable)[~stable].unique().tolist()
    return out, state, diverged


def divergence_message(steps: list[float]) -> str:
    """Name the steps that `adapt` reports."""
    named = ", ".join(f"{step:g}" for step in steps)
    return f"The adaptive filter diverged at step {named}. Use a smaller step."


def check_settings(taps: int, gamma: float, normalization: Normalization) -> None:
    """Raise unless these can define an NLMS filter."""
    check_count("taps", taps)
    check_choice("normalization", normalization, get_args(Normalization))
    if not gamma > 0:
        raise InputError(f"gamma must be positive, got {gamma!r}.")


def nlms_spatial_filter(
    x: Tensor,
    references: Tensor,
    step: float | Tensor,
    taps: int = 3,
    gamma: float = 0.01,
    normalization: Normalization = "reference",
) -> Tensor:
    """Clean each channel with an NLMS canceller fed by its references; weights start at zero.

    With ``n_k`` the last ``taps`` samples of reference k, the output is
    ``e = x - sum_k w_k·n_k``, and then ``w_k += step * e * n_k / (gamma + n_k·n_k)``. The "joint"
    normalization divides by the power of all references together. A step that diverges raises a
    `ConvergenceWarning` and leaves the other steps' results as they are.

    Args:
        x: signals in microvolts
        references: true where the column's channel is a reference of the row's
        step: how fast the weights adapt, without unit; a tensor of steps adds its axes in front
        taps: how many samples of each reference a channel sees, the current one included
        gamma: keeps the update finite where the references are silent, in squared microvolts
        normalization: "reference" for the rule above, or "joint"

    Shape:
        x (..., channels, times), references (channels, channels), step (steps,)
        -> (steps, ..., channels, times)

    Example:
        >>> others = ~torch.eye(4, dtype=torch.bool)
        >>> steps = torch.tensor([0.001, 0.01])
        >>> tb.functional.nlms_spatial_filter(10 * torch.randn(4, 200), others, steps).shape
        torch.Size([2, 4, 200])
    """
    check_settings(taps, gamma, normalization)
    if x.ndim < 2 or tuple(references.shape[-2:]) != (x.shape[-2],) * 2 or 0 in x.shape:
        raise InputError(
            f"Expected x (..., channels, times) and references (channels, channels), got "
            f"{tuple(x.shape)} and {tuple(references.shape)}."
        )
    step = precise_like(step, x)
    if is_concrete(step) and not (step >= 0).all():
        raise InputError(f"step must not be negative, got {step.tolist()}.")
    step = step.reshape(step.shape + (1,) * (x.ndim - 2))
    out, _, diverged = adapt(x, references, step, taps, gamma, normalization)
    if diverged:
        warnings.warn(divergence_message(diverged), ConvergenceWarning, stacklevel=2)
    return out
