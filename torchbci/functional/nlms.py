"""The adaptive spatial filter of Binias: each channel less what its references predict of it."""

import warnings
from typing import Literal, NamedTuple, get_args

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchbci.errors import ConvergenceWarning, InputError, check_choice, check_count
from torchbci.functional.backend import flatten_problems, kernel_applies, to_array
from torchbci.functional.precision import full_precision, precise, precise_like, result_dtype

Normalization = Literal["reference", "joint"]

_BLOCK = 32
# A backward pass keeps the weights between stretches, and recomputes one stretch at a time.
_STRETCH = 512
# A working canceller's output is of the order of its input.
_DIVERGED = 1e4


class FilterState(NamedTuple):
    """Weights (..., C, taps * C), the last inputs (..., C, taps - 1), the largest input (...)."""

    weights: Tensor
    history: Tensor
    peak: Tensor


def _stretch(
    x: Tensor, weights: Tensor, references: Tensor, step: Tensor, gamma: float, joint: bool
) -> tuple[Tensor, Tensor]:
    """Filter ``x (..., C, history + times)`` block by block.

    Within a block, the error at t depends on the errors before it only through
    ``step * coupling[t, s]``, so all errors solve one unit-lower-triangular system.
    """
    channels = x.shape[-2]
    taps = weights.shape[-1] // channels
    mask, errors = references.tile(taps), []
    for windows in x.unfold(-1, taps, 1).split(_BLOCK, -2):
        power = windows.square().sum(-1)
        gain = step[..., None, None]
        if joint:
            gain, directions = gain / (gamma + references @ power), windows
        else:
            directions = windows / (gamma + power).unsqueeze(-1)
        coupling = torch.einsum("...ck,...kts->...cts", references, windows @ directions.mT)
        inputs, directions = (
            part.movedim(-1, -3).flatten(-3, -2) for part in (windows, directions)
        )
        first_guess = (windows[..., -1] - weights @ inputs).unsqueeze(-1)
        system = coupling * gain.unsqueeze(-2)
        error = torch.linalg.solve_triangular(system, first_guess, upper=False, unitriangular=True)
        errors.append(error.squeeze(-1))
        weights = torch.addcmul(weights, mask, (gain * errors[-1]) @ directions.mT)
    return torch.cat(errors, -1), weights


def _adapt_tensors(
    x: Tensor, weights: Tensor, references: Tensor, step: Tensor, gamma: float, joint: bool
) -> tuple[Tensor, Tensor]:
    history, parts = weights.shape[-1] // x.shape[-2] - 1, []
    needs_graph = torch.is_grad_enabled() and (x.requires_grad or step.requires_grad)
    for start in range(0, x.shape[-1] - history, _STRETCH):
        inputs = x[..., start : start + _STRETCH + history], weights, references, step, gamma, joint
        out, weights = (
            checkpoint(_stretch, *inputs, use_reentrant=False) if needs_graph else _stretch(*inputs)
        )
        parts.append(out)
    return torch.cat(parts, -1), weights


def _adapt_kernel(
    x: Tensor, weights: Tensor, references: Tensor, step: Tensor, gamma: float, joint: bool
) -> tuple[Tensor, Tensor]:
    from torchbci.kernels.nlms import adapt

    leading, (channels, width) = weights.shape[:-2], weights.shape[-2:]
    weights = weights.clone(memory_format=torch.contiguous_format)
    out = x.new_empty(*leading, channels, x.shape[-1] - width // channels + 1)
    samples, source = map(to_array, flatten_problems(x.mT, leading, 2))
    mask = references.tile(width // channels).expand_as(weights)
    masks, updated, outs = (to_array(t.reshape(-1, *t.shape[-2:])) for t in (mask, weights, out))
    steps = to_array(step.expand(leading).reshape(-1))
    adapt(samples, source, masks, steps, float(gamma), joint, updated, outs)
    return out, weights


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
    if not (peak := _peak(signal)).isfinite().all():
        raise InputError("The adaptive filter was given NaN or infinite samples.")
    if state is None:
        channels = x.shape[-2]
        leading = torch.broadcast_shapes(x.shape[:-2], references.shape[:-2], step.shape)
        weights = signal.new_zeros(*leading, channels, taps * channels)
        state = FilterState(weights, signal.new_zeros(*x.shape[:-1], taps - 1), peak)
    signal = torch.cat([state.history, signal], -1)
    run = _adapt_kernel if kernel_applies(signal, step, state.weights) else _adapt_tensors
    out, weights = run(signal, state.weights, references, step, gamma, normalization == "joint")
    state = FilterState(weights, signal[..., x.shape[-1] :], state.peak.maximum(peak))
    stable = _peak(out) <= _DIVERGED * state.peak
    diverged = [] if stable.all() else step.expand_as(stable)[~stable].unique().tolist()
    return out.to(result_dtype(x)), state, diverged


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

    Shape:
        x (..., channels, times) in microvolts; references bool (channels, channels), where the
        row is the filtered channel; step a float, or (steps,) to add a first axis to the result
    """
    check_settings(taps, gamma, normalization)
    if x.ndim < 2 or tuple(references.shape[-2:]) != (x.shape[-2],) * 2 or not x.numel():
        raise InputError(
            f"Expected x (..., channels, times) and references (channels, channels), got "
            f"{tuple(x.shape)} and {tuple(references.shape)}."
        )
    step = precise_like(step, x)
    if not (step >= 0).all():
        raise InputError(f"step must not be negative, got {step.tolist()}.")
    step = step.reshape(step.shape + (1,) * (x.ndim - 2))
    out, _, diverged = adapt(x, references, step, taps, gamma, normalization)
    if diverged:
        warnings.warn(divergence_message(diverged), ConvergenceWarning, stacklevel=2)
    return out
