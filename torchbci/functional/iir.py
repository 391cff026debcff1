"""Butterworth design and recursive filtering, differentiable in signal and band edges."""

import math
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbci.errors import InputError
from torchbci.functional.backend import kernel_applies, on_flat_problems, to_array
from torchbci.functional.precision import full_precision, precise, precise_like, result_dtype

_BLOCK = 64


def butterworth_bandpass(
    low: float | Tensor, high: float | Tensor, sfreq: float, order: int = 4
) -> Tensor:
    """Design the filter of ``scipy.signal.butter(order, (low, high), "bandpass")``.

    Shape:
        low (...), high (...) -> second-order sections (..., order, 6), float64 on the CPU
    """
    edges = [torch.as_tensor(edge, device="cpu", dtype=torch.float64) for edge in (low, high)]
    lower, upper = (torch.tan(math.pi * edge / sfreq).unsqueeze(-1) for edge in edges)
    width, centre_squared = upper - lower, lower * upper

    # Each analog section is width * s / (s² + damping * s + stiffness).
    pair = torch.arange(order // 2, dtype=torch.float64, device="cpu")
    prototype = torch.exp(1j * math.pi * (2 * pair + order + 1) / (2 * order)) * width / 2
    offset = torch.sqrt(prototype.square() - centre_squared)
    poles = torch.stack([prototype + offset, prototype - offset], -1).flatten(-2)
    damping, stiffness = -2 * poles.real, poles.abs().square()
    if order % 2:
        damping = torch.cat([damping, width], -1)
        stiffness = torch.cat([stiffness, centre_squared], -1)

    gain = width.expand_as(damping)
    denominator = (1 + damping + stiffness, 2 * (stiffness - 1), 1 - damping + stiffness)
    sections = torch.stack([gain, torch.zeros_like(gain), -gain, *denominator], -1)
    return sections / sections[..., 3:4]


def _transition(sos: Tensor) -> Tensor:
    """One sample as a matrix: the row [state, input] times it is the row [next state, output]."""
    basis = torch.eye(2 * sos.shape[-2] + 1, dtype=sos.dtype, device=sos.device)
    value, columns = basis[-1], []
    for index, section in enumerate(sos.unbind(-2)):
        b0, b1, b2, _, a1, a2 = section.unsqueeze(-1).unbind(-2)
        result = b0 * value + basis[2 * index]
        columns += [b1 * value - a1 * result + basis[2 * index + 1], b2 * value - a2 * result]
        value = result
    return torch.stack([*columns, value], -1)


def _block_matrices(sos: Tensor, length: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """What a block does: state to state, state to output, input to state, input to output."""
    step = _transition(sos)
    advance, emit, absorb = step[..., :-1, :-1], step[..., :-1, -1:], step[..., -1:, :-1]
    power = advance
    while emit.shape[-1] < length:
        emit = torch.cat([emit, power @ emit], -1)
        absorb = torch.cat([absorb @ power, absorb], -2)
        power = power @ power
    emit, absorb = emit[..., :length], absorb[..., -length:, :]
    impulse = torch.cat([step[..., -1, -1:], (step[..., -1:, :-1] @ emit)[..., 0, :-1]], -1)
    direct = pad(impulse, (length - 1, 0)).unfold(-1, length, 1).flip(-2)
    return torch.linalg.matrix_power(advance, length), emit, absorb, direct


def _filter_blocks(blocks: Tensor, sos: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
    """Filter ``blocks (..., count, length)``; the states between blocks come from a scan."""
    advance, emit, absorb, direct = _block_matrices(sos, blocks.shape[-1])

    def times(rows: Tensor, matrix: Tensor) -> Tensor:
        return torch.einsum("...ni,...ij->...nj", rows, precise_like(matrix, blocks))

    states = torch.cat([state.unsqueeze(-2), times(blocks, absorb)], -2)
    reach = 1
    while reach < states.shape[-2]:
        states = states + pad(times(states[..., :-reach, :], advance), (0, 0, reach, 0))
        advance, reach = advance @ advance, 2 * reach
    out = times(blocks, direct) + times(states[..., :-1, :], emit)
    return out.flatten(-2), states[..., -1, :]


def _sosfilt_tensors(x: Tensor, sos: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
    whole = x.shape[-1] // _BLOCK * _BLOCK
    parts, flat_state = [], state.flatten(-2)
    for part in (x[..., :whole], x[..., whole:]):
        if part.shape[-1]:
            blocks = precise(part).unflatten(-1, (-1, min(_BLOCK, part.shape[-1])))
            out, flat_state = _filter_blocks(blocks, sos, flat_state)
            parts.append(out.to(x.dtype))
    return torch.cat(parts, -1), flat_state.unflatten(-1, (-1, 2))


def _run_kernel(x: Tensor, sos: Tensor, margin: int, state: Tensor) -> Tensor:
    from torchbci.kernels.iir import filter_sections

    kernel = partial(filter_sections, margin=margin, state=to_array(state))
    return on_flat_problems(kernel, (x, 1), (sos, 2))


def _sosfilt_kernel(x: Tensor, sos: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
    state = state.double().clone(memory_format=torch.contiguous_format)
    return _run_kernel(x, sos, 0, state.view(-1, *state.shape[-2:])), state


@full_precision
def sosfilt(x: Tensor, sos: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Filter causally, as ``scipy.signal.sosfilt`` does, and return the final state too.

    Shape:
        x (..., times), sos (..., sections, 6), state (..., sections, 2), zero by default
        -> (..., times), (..., sections, 2)
    """
    x, sos = x.to(result_dtype(x)), sos.cpu().double()
    shape = (*torch.broadcast_shapes(x.shape[:-1], sos.shape[:-2]), sos.shape[-2], 2)
    state = precise_like(0.0 if state is None else state, x).expand(shape)
    if not x.numel():
        return x.expand(*shape[:-2], x.shape[-1]), state
    run = _sosfilt_kernel if kernel_applies(x, sos, state) else _sosfilt_tensors
    return run(x, sos, state)


def _check_length(x: Tensor, count: int) -> None:
    if x.shape[-1] <= count:
        raise InputError(
            f"This zero-phase filter needs more than {count} samples, got {x.shape[-1]}. "
            "Filter before cropping, or use a lower order."
        )


def extend_oddly(x: Tensor, count: int) -> Tensor:
    """Continue both ends by point reflection, as SciPy's zero-phase filters do."""
    _check_length(x, count)
    before = 2 * x[..., :1] - x[..., 1 : count + 1].flip(-1)
    after = 2 * x[..., -1:] - x[..., -count - 1 : -1].flip(-1)
    return torch.cat([before, x, after], -1)


@full_precision
def sosfiltfilt(x: Tensor, sos: Tensor) -> Tensor:
    """Filter forwards and backwards, as ``scipy.signal.sosfiltfilt`` does, edges included.

    Shape:
        x (..., times), sos (..., sections, 6) -> (..., times)
    """
    sos = sos.cpu().double()
    first_order = min(int((sos[..., k] == 0).sum(-1).min()) for k in (2, 5))
    margin = 3 * (2 * sos.shape[-2] + 1 - first_order)
    if kernel_applies(x, sos):
        _check_length(x, margin)
        return _run_kernel(x.to(result_dtype(x)), sos, margin, sos.new_empty(0, 0, 0))
    dc_gain = precise_like((sos[..., :3].sum(-1) / sos[..., 3:].sum(-1)).prod(-1, keepdim=True), x)

    # Starting in the steady state of the first sample equals filtering what is left without it,
    # and that way a large offset costs no precision.
    signal = extend_oddly(precise(x), margin)
    for _ in range(2):
        level = signal[..., :1]
        signal = (sosfilt(signal - level, sos)[0] + dc_gain * level).flip(-1)
    return signal[..., margin:-margin].to(result_dtype(x))


def notch_section(frequency: float, sfreq: float, quality: float) -> Tensor:
    """Design the filter of ``scipy.signal.iirnotch`` as one second-order section (1, 6)."""
    angle = 2 * math.pi * frequency / sfreq
    gain = 1 / (1 + math.tan(angle / quality / 2))
    middle = -2 * gain * math.cos(angle)
    section = [gain, middle, gain, 1, middle, 2 * gain - 1]
    return torch.tensor([section], dtype=torch.float64, device="cpu")
