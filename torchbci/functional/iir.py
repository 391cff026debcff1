"""Butterworth design and recursive filtering, differentiable in signal and band edges."""

import math
from functools import lru_cache, partial

import torch
from torch import Tensor

from torchbci.errors import InputError
from torchbci.functional.backend import (
    flatten_problems,
    is_concrete,
    kernel_applies,
    kernels_allowed,
    on_flat_problems,
    to_array,
    trying_kernel,
)
from torchbci.functional.derivatives import Gradients, pull_back, with_shortcut
from torchbci.functional.precision import (
    full_precision,
    on_host,
    precise,
    precise_like,
    result_dtype,
)
from torchbci.functional.recursion import BlockFilter
from torchbci.kernels import cpu


def butterworth_bandpass(
    low: float | Tensor, high: float | Tensor, sfreq: float, order: int = 4
) -> Tensor:
    """Design the filter of ``scipy.signal.butter(order, (low, high), "bandpass")``.

    Args:
        low: the lower edge in hertz. A tensor gives a batch of filters, and gets gradients.
        high: the upper edge in hertz, likewise
        sfreq: the sampling rate in hertz
        order: that of the low-pass prototype, and so the number of sections

    Shape:
        low (...), high (...) -> second-order sections (..., order, 6), float64 on the CPU

    Example:
        >>> tb.functional.butterworth_bandpass(torch.tensor([4, 8]), 30, sfreq=160).shape
        torch.Size([2, 4, 6])
    """
    # ONNX has no complex numbers, and ONNX Runtime no tangent in float64.
    angles = (on_host(edge).unsqueeze(-1) * (math.pi / sfreq) for edge in (low, high))
    lower, upper = (angle.sin() / angle.cos() for angle in angles)
    width, centre_squared = upper - lower, lower * upper

    # Each analog section is width * s / (s² + damping * s + stiffness). A pole p of the prototype,
    # scaled by half the width, becomes the two poles p ± sqrt(p² - centre²).
    angle = (torch.arange(order // 2, dtype=torch.float64, device="cpu") + 0.5) * (math.pi / order)
    real, imaginary = -angle.sin() * width / 2, angle.cos() * width / 2
    along, across = real.square() - imaginary.square() - centre_squared, 2 * real * imaginary
    root_imaginary = -(((along.square() + across.square()).sqrt() - along) / 2).sqrt()
    real, imaginary = (
        torch.stack([part + root, part - root], -1).flatten(-2)
        for part, root in ((real, across / root_imaginary / 2), (imaginary, root_imaginary))
    )
    damping, stiffness = -2 * real, real.square() + imaginary.square()
    if order % 2:
        damping = torch.cat([damping, width], -1)
        stiffness = torch.cat([stiffness, centre_squared], -1)

    gain = width.expand_as(damping)
    denominator = (1 + damping + stiffness, 2 * (stiffness - 1), 1 - damping + stiffness)
    sections = torch.stack([gain, torch.zeros_like(gain), -gain, *denominator], -1)
    return sections / sections[..., 3:4]


@lru_cache(maxsize=64)
def fixed_bandpass(low: float, high: float, sfreq: float, order: int) -> Tensor:
    """A shared `butterworth_bandpass`: on a live window, the design costs as much as the filter."""
    # A later caller may need a graph, which cannot hold tensors made in inference mode.
    with torch.inference_mode(False):
        return butterworth_bandpass(low, high, sfreq, order)


def notch_section(frequency: float, sfreq: float, quality: float) -> Tensor:
    """Design the filter of ``scipy.signal.iirnotch`` as one second-order section (1, 6)."""
    angle = 2 * math.pi * frequency / sfreq
    gain = 1 / (1 + math.tan(angle / quality / 2))
    middle = -2 * gain * math.cos(angle)
    return on_host([[gain, middle, gain, 1, middle, 2 * gain - 1]])


def _checked(sos: Tensor) -> Tensor:
    sos = on_host(sos)
    if sos.ndim < 2 or int(sos.shape[-1]) != 6 or 0 in sos.shape:
        raise InputError(
            f"Expected second-order sections (..., sections, 6), got {tuple(sos.shape)}."
        )
    return sos


def _run_kernel(x: Tensor, sos: Tensor, margin: int, state: Tensor) -> Tensor:
    kernel = partial(cpu.iir.filter_sections, margin=margin, state=to_array(state))
    return on_flat_problems(kernel, (x, 1), (sos, 2))


@full_precision
def sosfilt(x: Tensor, sos: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Filter causally, as ``scipy.signal.sosfilt`` does, and return the final state too.

    Args:
        x: signals, in any unit
        sos: second-order sections ``[b0, b1, b2, 1, a1, a2]``; leading axes broadcast against x's
        state: what the call on the previous chunk returned; by default the filter starts at rest

    Shape:
        x (..., times), sos (..., sections, 6), state (..., sections, 2)
        -> (..., times), (..., sections, 2)

    Example:
        >>> sos = tb.functional.butterworth_bandpass(8, 30, sfreq=160)
        >>> first, state = tb.functional.sosfilt(torch.randn(3, 100), sos)
        >>> second, state = tb.functional.sosfilt(torch.randn(3, 20), sos, state)
    """
    x, sos = x.to(result_dtype(x)), _checked(sos)
    leading = torch.broadcast_tensors(x[..., :0], x.new_empty(*sos.shape[:-2], 0))[0].shape[:-1]
    state = precise_like(0.0 if state is None else state, x).expand(*leading, sos.shape[-2], 2)
    if 0 in x.shape:
        return x.expand(*leading, x.shape[-1]), state
    if kernel_applies(x, sos, state):
        final = state.double().clone(memory_format=torch.contiguous_format)
        with trying_kernel():
            return _run_kernel(x, sos, 0, final.view(-1, *final.shape[-2:])), final
    signal = precise(x)
    run = BlockFilter(sos, signal)
    out, last = run(signal, state.flatten(-2))
    return out.to(x.dtype), run.final_state(signal, last).unflatten(-1, (-1, 2))


def _check_length(x: Tensor, count: int) -> None:
    if int(x.shape[-1]) <= count:
        raise InputError(
            f"This zero-phase filter needs more than {count} samples, got {x.shape[-1]}. "
            "Filter before cropping, or use a lower order."
        )


def extend_oddly(x: Tensor, reach: Tensor) -> Tensor:
    """Continue both ends by point reflection of the samples that lie ``reach`` inside."""
    _check_length(x, len(reach))
    before = 2 * x[..., :1] - x.index_select(-1, reach.flip(0))
    after = 2 * x[..., -1:] - x.index_select(-1, x.shape[-1] - 1 - reach)
    return torch.cat([before, x, after], -1)


def _reach(sos: Tensor) -> Tensor:
    """How far SciPy extends a signal, as 1, 2, ..., margin; first-order sections shorten that.

    Where the coefficients cannot be read, repeats of the margin fill up to the longest possible.
    They change nothing, since a pass starts as if its first sample had always been there.
    """
    longest = 3 * (2 * int(sos.shape[-2]) + 1)
    margin = longest - 3 * (sos[..., 2::3] == 0).sum(-2).min()
    room = int(margin) if is_concrete(sos) else longest
    return torch.arange(1, room + 1, device="cpu").minimum(margin)


def _dc_gain(sos: Tensor) -> Tensor:
    gains = (sos[..., :3].sum(-1, keepdim=True) / sos[..., 3:].sum(-1, keepdim=True)).unbind(-2)
    # Avoid torch.prod: its derivative at zero, a band-pass's gain, branches on the values.
    return math.prod(gains[1:], start=gains[0])


def _both_ways(x: Tensor, sos: Tensor, reach: Tensor) -> Tensor:
    room, dc_gain = len(reach), precise_like(_dc_gain(sos), x)
    signal = extend_oddly(precise(x), reach)
    run, end = BlockFilter(sos, signal), room + int(x.shape[-1])

    # Starting in the steady state of the first sample equals filtering what is left without it,
    # and that way a large offset costs no precision.
    level = signal[..., :1]
    forwards = run(signal - level)[0]
    tail = forwards.index_select(-1, end - 1 + reach.flip(0))
    backwards = run(torch.cat([tail, forwards[..., :end].flip(-1)], -1) - tail[..., :1])[0]
    offset = dc_gain * (dc_gain * level + tail[..., :1])
    return (backwards[..., room:end] + offset).to(x.dtype).flip(-1)


def _both_ways_forward(x: Tensor, sos: Tensor, reach: Tensor) -> Tensor:
    with trying_kernel():
        if cpu.bandpass.suits(to_array(sos)):
            kernel = partial(cpu.bandpass.filter_both_ways, margin=len(reach))
            return on_flat_problems(kernel, (x, 1), (sos, 2))
        return _run_kernel(x, sos, len(reach), sos.new_empty(0, 0, 0))
    return _both_ways(x, sos, reach)


def _both_ways_backward(grad: Tensor, x: Tensor, sos: Tensor, reach: Tensor) -> Gradients:
    with trying_kernel():
        return _kernel_gradients(grad, x, sos, len(reach))
    return pull_back(partial(_both_ways, reach=reach), grad, x, sos)


def _kernel_gradients(grad: Tensor, x: Tensor, sos: Tensor, margin: int) -> Gradients:
    leading = grad.shape[:-1]
    inputs = (*flatten_problems(x, leading, 1), *flatten_problems(sos, leading, 2))
    given = to_array(grad.reshape(-1, grad.shape[-1]))
    found = cpu.iir.filter_gradients(tuple(map(to_array, inputs)), margin, given, x.requires_grad)
    of_x, of_sos, of_gain = (torch.from_numpy(a).reshape(leading + a.shape[1:]) for a in found)
    of_sos = of_sos.sum_to_size(sos.shape)
    if sos.requires_grad:
        (through_gain,) = pull_back(_dc_gain, of_gain.sum_to_size(*sos.shape[:-2], 1), sos)
        assert through_gain is not None
        of_sos = of_sos + through_gain
    return of_x.sum_to_size(x.shape) if x.requires_grad else None, of_sos


@full_precision
def sosfiltfilt(x: Tensor, sos: Tensor) -> Tensor:
    """Filter forwards and backwards, as ``scipy.signal.sosfiltfilt`` does, edges included.

    Args:
        x: signals, in any unit, of more than ``6 * sections + 3`` samples
        sos: second-order sections ``[b0, b1, b2, 1, a1, a2]``; leading axes broadcast against x's

    Shape:
        x (..., times), sos (..., sections, 6) -> (..., times)

    Example:
        >>> sos = tb.functional.butterworth_bandpass(8, 30, sfreq=160)
        >>> tb.functional.sosfiltfilt(torch.randn(3, 480), sos).shape
        torch.Size([3, 480])
    """
    x, sos = x.to(result_dtype(x)), _checked(sos)
    reach = _reach(sos).to(x.device)
    if not kernels_allowed(x, sos):
        return _both_ways(x, sos, reach)
    _check_length(x, len(reach))
    definition, forward = (partial(way, reach=reach) for way in (_both_ways, _both_ways_forward))
    return with_shortcut(definition, forward, partial(_both_ways_backward, reach=reach), x, sos)
