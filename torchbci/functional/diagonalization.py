"""The whitening and the joint diagonaliser that ICA and multi-class CSP share."""

from functools import cache
from itertools import chain

import torch
from torch import Tensor

from torchbci.errors import InputError
from torchbci.functional.backend import (
    kernel_applies,
    kernel_fault,
    needs_derivative,
    peek,
    to_array,
    trying_kernel,
)
from torchbci.functional.iteration import State, iterate, reachable, warn_of_limit
from torchbci.functional.linalg import eigh, identity_like, orient
from torchbci.functional.precision import moved, on_host
from torchbci.kernels import cpu

# A sweep of tensor operations launches about 40 for each of n rounds. Up to this many entries in
# all, the kernel on one core is done sooner than a GPU has been handed those.
_HOST_ENTRIES = 2**18


def whitening(covariance: Tensor, tolerance: float, most: int | None = None) -> Tensor:
    """A matrix that turns ``covariance (..., C, C)`` into the identity: (..., K, C).

    With all C directions it is the symmetric inverse root. Where the lowest rank in the batch or
    ``most`` allows fewer, it keeps the strongest.
    """
    values, vectors = eigh(covariance)
    rank = int(peek((values > tolerance * values.sum(-1, keepdim=True)).sum(-1)).min())
    if not rank:
        raise InputError("The training signals are flat: their rank is 0.")
    count = min(rank, most or rank)
    rows = vectors.mT[..., -count:, :] * values[..., -count:, None].rsqrt()
    return vectors @ rows if count == covariance.shape[-1] else orient(rows.flip(-2))


@cache
def _rounds(size: int) -> list[list[tuple[int, int]]]:
    """A round-robin tournament: each pair of axes meets once, and no axis twice in a round."""
    seats, rounds = list(range(size + size % 2)), []
    for _ in range(len(seats) - 1):
        pairs = zip(seats[: len(seats) // 2], reversed(seats), strict=False)
        rounds.append([(min(pair), max(pair)) for pair in pairs if size not in pair])
        seats.insert(1, seats.pop())
    return rounds


def _sweep(rounds: Tensor, rotation: Tensor, matrices: Tensor) -> tuple[Tensor, ...]:
    """Rotate in every pair of axes, a round's disjoint pairs at once. Returns the gain too."""
    identity, gain = (
        identity_like(rotation).expand_as(rotation),
        torch.zeros_like(rotation[..., 0, 0]),
    )
    for p, q in rounds.mT:
        split, coupling = matrices[..., p, p] - matrices[..., q, q], 2 * matrices[..., p, q]
        along = (split.square() - coupling.square()).sum(-2)
        across = 2 * (split * coupling).sum(-2)
        angle = torch.atan2(across, along) / 4
        gain = gain + (torch.hypot(along, across) * (2 * angle).sin().square()).sum(-1) / 2
        turn = identity.clone()
        turn[..., p, p] = turn[..., q, q] = angle.cos()
        turn[..., p, q], turn[..., q, p] = angle.sin(), -angle.sin()
        rotation = turn @ rotation
        matrices = turn.unsqueeze(-3) @ matrices @ turn.mT.unsqueeze(-3)
    return rotation, matrices, gain


def _on_host(matrices: Tensor, max_iter: int, tol: float, name: str) -> Tensor:
    count, size = matrices.shape[-3:-1]
    flat = on_host(matrices).movedim(-3, -1).reshape(-1, size, size, count)
    pairs, tol = list(chain(*_rounds(size))), reachable(tol, matrices.dtype)
    rotations, converged = cpu.jacobi.diagonalize(to_array(flat), pairs, max_iter, tol)
    if not converged:
        warn_of_limit(name, max_iter)
    rotation = torch.from_numpy(rotations).reshape(*matrices.shape[:-3], size, size)
    return moved(rotation, matrices.device, matrices.dtype)


def joint_diagonalizer(matrices: Tensor, max_iter: int, tol: float, name: str) -> Tensor:
    """The rotation R that makes every ``R M Rᵀ`` as diagonal as possible, by Jacobi angles.

    It stops when a sweep gains less than ``tol²`` of the matrices' energy.

    Shape:
        matrices (..., count, n, n), symmetric -> (..., n, n)
    """
    if matrices.shape[-1] == 1:
        return torch.ones_like(matrices[..., 0, :, :])
    is_small = not needs_derivative(matrices) and matrices.numel() <= _HOST_ENTRIES
    if (is_small and kernel_fault() is None) or kernel_applies(matrices):
        with trying_kernel():
            return _on_host(matrices, max_iter, tol, name)
    identity = identity_like(matrices).expand_as(matrices[..., 0, :, :])
    rounds = torch.tensor(_rounds(matrices.shape[-1]), device=matrices.device)
    energy = matrices.square().sum((-3, -2, -1)).clamp_min(torch.finfo(matrices.dtype).tiny)

    def update(state: State) -> tuple[State, Tensor]:
        rotation, current, gain = _sweep(rounds, *state)
        return (rotation, current), (gain / energy).sqrt()

    return iterate(update, (identity, matrices), max_iter, tol, name)[0]
