"""A recursive filter as matrix products on blocks of samples."""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchbci.functional.backend import needs_derivative
from torchbci.functional.linalg import shared_product
from torchbci.functional.padding import pad
from torchbci.functional.precision import moved

_DOUBLINGS = 6
_BLOCK = 2**_DOUBLINGS
_FORGOTTEN = 1e-40


class _Matrices(NamedTuple):
    """What the filter does to rows of inputs and of its S states.

    Attributes:
        powers: state to state over 0, 1, ..., block samples: (..., block + 1, S, S)
        leaps: the same over 1, 2, 4, ... blocks
        absorb: a block's inputs to its final state: (..., block, S)
        emit: a block's inputs and then its first state to its outputs: (..., block + S, block)
    """

    powers: Tensor
    leaps: tuple[Tensor, ...]
    absorb: Tensor
    emit: Tensor

    def like(self, device: torch.device, dtype: torch.dtype) -> "_Matrices":
        powers, absorb, emit, *leaps = (
            moved(part, device, dtype)
            for part in (self.powers, self.absorb, self.emit, *self.leaps)
        )
        return _Matrices(powers, tuple(leaps), absorb, emit)


def _transition(sos: Tensor) -> Tensor:
    """One sample as a matrix: the row [state, input] times it is the row [next state, output]."""
    basis = torch.eye(2 * int(sos.shape[-2]) + 1, dtype=sos.dtype, device=sos.device)
    value, columns = basis[-1], []
    for index, section in enumerate(sos.unbind(-2)):
        b0, b1, b2, _, a1, a2 = section.unsqueeze(-1).unbind(-2)
        result = b0 * value + basis[2 * index]
        columns += [b1 * value - a1 * result + basis[2 * index + 1], b2 * value - a2 * result]
        value = result
    return torch.stack([*columns, value], -1)


def _build(sos: Tensor, leaps: int) -> _Matrices:
    step = _transition(sos).unsqueeze(-3)
    advance, to_output, from_input = step[..., :-1, :-1], step[..., :-1, -1:], step[..., -1:, :-1]
    identity = torch.eye(advance.shape[-1], dtype=sos.dtype, device=sos.device)
    powers, squares = identity.expand_as(advance), [advance]
    for _ in range(_DOUBLINGS + leaps):
        squares.append(squares[-1] @ squares[-1])
    for square in squares[:_DOUBLINGS]:
        powers = torch.cat([powers, powers @ square], -3)
    of_state, stored = (powers @ to_output).squeeze(-1).mT, (from_input @ powers).squeeze(-2)
    later = (from_input.squeeze(-3) @ of_state)[..., 0, :-1]
    impulse = pad(torch.cat([step[..., -1, -1], later], -1), (1, 0))
    sample = torch.arange(_BLOCK, device=sos.device)
    direct = impulse[..., (1 + sample - sample.unsqueeze(-1)).clamp_min(0)]
    return _Matrices(
        torch.cat([powers, squares[_DOUBLINGS]], -3),
        tuple(square.squeeze(-3) for square in squares[_DOUBLINGS:-1]),
        stored.flip(-2),
        torch.cat([direct, of_state], -2),
    )


@lru_cache(maxsize=16)
def _cached(
    values: bytes, shape: torch.Size, leaps: int, device: torch.device, dtype: torch.dtype
) -> _Matrices:
    # A later caller may need a graph, which cannot hold tensors made in inference mode.
    with torch.inference_mode(False):
        sos = torch.frombuffer(bytearray(values), dtype=torch.float64).reshape(shape)
        matrices = _build(sos, leaps)
        # Most filters forget their state within a few blocks, and need no longer leaps.
        kept = (leap for leap in matrices.leaps if not leap.abs().max() < _FORGOTTEN)
        return matrices._replace(leaps=tuple(kept)).like(device, dtype)


class BlockFilter:
    """Second-order sections ``sos``, float64 on the CPU, prepared for signals like ``x``."""

    def __init__(self, sos: Tensor, x: Tensor) -> None:
        # Use Python ints, so that a traced graph raises for signals of any other length.
        self.times = int(x.shape[-1])
        self.count = -(-self.times // _BLOCK)
        leaps = (self.count - 1).bit_length()
        self.matrices = (
            _build(sos, leaps).like(x.device, x.dtype)
            if needs_derivative(sos)
            else _cached(sos.detach().numpy().tobytes(), sos.shape, leaps, x.device, x.dtype)
        )

    def __call__(self, x: Tensor, state: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Filter ``x (..., times)`` on from ``state (..., S)``, which has all leading axes.

        Returns the output, and the state at the start of the last block.
        """
        blocks = pad(x, (0, self.count * _BLOCK - self.times)).unflatten(-1, (self.count, _BLOCK))
        states = pad(shared_product(blocks, self.matrices.absorb), (0, 0, 1, 0))[..., :-1, :]
        if state is not None:
            states = states + pad(state.unsqueeze(-2), (0, 0, 0, self.count - 1))
        # A scan: after each leap, every state holds what twice as many earlier blocks left.
        for level, leap in enumerate(self.matrices.leaps):
            states = states + pad(
                shared_product(states[..., : -(2**level), :], leap), (0, 0, 2**level, 0)
            )
        known = torch.cat([blocks.expand(*states.shape[:-1], _BLOCK), states], -1)
        return shared_product(known, self.matrices.emit).flatten(-2)[..., : self.times], states[
            ..., -1, :
        ]

    def final_state(self, x: Tensor, last: Tensor) -> Tensor:
        """The state after ``x``, from that at the start of its last block."""
        rest = self.times - (self.count - 1) * _BLOCK
        kept = shared_product(last.unsqueeze(-2), self.matrices.powers[..., rest, :, :])
        return (kept + shared_product(x[..., None, -rest:], self.matrices.absorb[..., -rest:, :]))[
            ..., 0, :
        ]
