"""Independent component analysis. Each method unmixes signals that are already white."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchbci.functional.diagonalization import joint_diagonalizer
from torchbci.functional.iteration import State, iterate, where_problems
from torchbci.functional.linalg import eigh, identity_like, inverse_root, symmetrize

_SOBI_LAGS = 50
_LOWEST_CURVATURE = 1e-2
_FIXED_POINT_STEPS = 20
_REMEMBERED_STEPS = 7


class White(NamedTuple):
    """White signals (..., K, samples), each sample's share (..., 1, samples), samples per trial."""

    signals: Tensor
    share: Tensor
    times: int

    def mean(self, values: Tensor) -> Tensor:
        """(..., K, samples) -> (..., K, 1)"""
        return values @ self.share.mT

    def identity(self) -> Tensor:
        size = self.signals.shape[-2]
        return identity_like(self.signals.mT).expand(*self.signals.shape[:-2], size, size)


def _largest(matrix: Tensor) -> Tensor:
    return matrix.abs().amax((-2, -1))


def _tanh(x: Tensor) -> Tensor:
    """On the CPU, the sigmoid is several times as fast as ``torch.tanh``."""
    return (2 * x).sigmoid_().mul_(2).sub_(1)


def _log_cosh(white: White, sources: Tensor) -> Tensor:
    """Each source's mean, up to a constant."""
    size = sources.abs()
    return white.mean(size + (-2 * size).exp_().log1p_())


def _orthonormal(matrix: Tensor) -> Tensor:
    return inverse_root(matrix @ matrix.mT) @ matrix


def _inner(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((-2, -1), keepdim=True)


def _only_whiten(white: White, max_iter: int, tol: float) -> Tensor:
    return white.identity()


def _fixed_point(white: White, max_iter: int, tol: float) -> Tensor:
    """Hyvärinen's symmetric FastICA with the log-cosh contrast.

    Among nearly Gaussian sources, as most of EEG's are, its full steps overshoot for ever. So
    what the first few leave unsettled is finished by a descent to the same kind of fixed point.
    """
    weighted = (white.signals * white.share).mT

    def update(state: State) -> tuple[State, Tensor]:
        (rotation,) = state
        score = _tanh(rotation @ white.signals)
        moved = _orthonormal(score @ weighted - (1 - white.mean(score.square_())) * rotation)
        return (moved,), _largest((moved @ rotation.mT).abs() - identity_like(moved))

    (start,) = iterate(update, (white.identity(),), min(max_iter, _FIXED_POINT_STEPS), tol, None)
    return _descend_rotations(white, start, max_iter, tol)


def _quasi_newton(gradient: Tensor, curvature: Tensor, history: Tensor) -> Tensor:
    """The L-BFGS direction. ``history`` (..., steps, 2, K, K) has moves and gradients' changes."""
    pairs = [pair.unbind(-3) for pair in history.unbind(-4)]
    scales = [1 / _inner(*pair).where(_inner(*pair) > 0, torch.inf) for pair in pairs]
    amounts = []
    for (move, change), scale in zip(pairs[::-1], scales[::-1], strict=True):
        amounts.append(scale * _inner(move, gradient))
        gradient = gradient - amounts[-1] * change
    direction = gradient / curvature
    for (move, change), scale, amount in zip(pairs, scales, amounts[::-1], strict=True):
        direction = direction + (amount - scale * _inner(change, direction)) * move
    return -direction


def _descend_rotations(white: White, start: Tensor, max_iter: int, tol: float) -> Tensor:
    """Lower FastICA's contrast by L-BFGS over rotations, as Picard-O does."""

    def at(rotation: Tensor) -> State:
        sources = rotation @ white.signals
        score = _tanh(sources)
        cross = (score * white.share) @ sources.mT
        excess = 1 - white.mean(score.square_()) - cross.diagonal(0, -2, -1)[..., None]
        sign = 1 - 2 * (excess < 0).to(excess.dtype)
        curvature = ((excess.abs() + excess.abs().mT) / 2).clamp_min(_LOWEST_CURVATURE)
        gradient = (sign * cross - (sign * cross).mT) / 2
        return rotation, _log_cosh(white, sources), sign, gradient, curvature

    def update(state: State) -> tuple[State, Tensor]:
        rotation, tails, sign, gradient, curvature, history, step = state
        move = step * _quasi_newton(gradient, curvature, history)
        trial = at(_orthonormal(rotation + move @ rotation))
        _, new_tails, new_sign, new_gradient, _ = trial
        better = _inner(sign, new_tails - tails)[..., 0, 0] <= rounding
        newest = torch.stack([move, new_gradient - gradient], -3).unsqueeze(-4)
        longer = torch.cat([history[..., 1:, :, :, :], newest], -4)
        # Drop the history once a source switches between sub- and super-Gaussian, or steps keep
        # failing.
        holds = (new_sign == sign).all(-2, keepdim=True)[..., None, None]
        accepted = (*trial, longer * holds, torch.ones_like(step))
        rejected = (*state[:5], history * (step > 0.1)[..., None, None], step / 2)
        return where_problems(better, accepted, rejected), _largest(gradient / curvature)

    rounding = 100 * torch.finfo(start.dtype).eps
    history = start.new_zeros(*start.shape[:-2], _REMEMBERED_STEPS, 2, *start.shape[-2:])
    state = (*at(start), history, torch.ones_like(start[..., :1, :1]))
    return iterate(update, state, max_iter, tol, "Fixed-point ICA")[0]


class _Statistics(NamedTuple):
    """Of sources y with the score ``y + sign * tanh(y)``, which suits either kind of tail."""

    sign: Tensor
    power: Tensor
    gradient: Tensor
    slope: Tensor


def _statistics(white: White, unmixing: Tensor, sources: Tensor) -> _Statistics:
    bent = _tanh(sources)
    cross, second = (bent * white.share) @ sources.mT, unmixing @ unmixing.mT
    power, bend = second.diagonal(0, -2, -1)[..., None], 1 - white.mean(bent.square_())
    sign = 1 - 2 * (bend * power < cross.diagonal(0, -2, -1)[..., None]).to(power.dtype)
    return _Statistics(sign, power, second + sign * cross, 1 + sign * bend)


def _sang(white: White, max_iter: int, tol: float) -> Tensor:
    """The natural gradient with nonholonomic constraints, which leave the sources' scale free.

    The step grows while successive gradients agree and shrinks when they oppose each other.
    """
    off_diagonal = 1 - identity_like(white.signals.mT)

    def update(state: State) -> tuple[State, Tensor]:
        unmixing, velocity, step = state
        gradient = _statistics(white, unmixing, unmixing @ white.signals).gradient * off_diagonal
        agrees = _inner(gradient, velocity) >= 0
        step = torch.where(agrees, (step * 1.05).clamp_max(1), step / 2)
        velocity = gradient + 0.9 * agrees.to(step.dtype) * velocity
        unmixing = unmixing - step * velocity @ unmixing
        unmixing = unmixing / unmixing.norm(dim=-1, keepdim=True)
        return (unmixing, velocity, step), _largest(gradient)

    start = white.identity()
    state = (start, torch.zeros_like(start), torch.full_like(start[..., :1, :1], 0.1))
    return iterate(update, state, max_iter, tol, "SANG")[0]


def _infomax(white: White, max_iter: int, tol: float) -> Tensor:
    """Extended Infomax. Newton steps on pairs of sources reach its optimum in fewer passes."""
    identity = identity_like(white.signals.mT)

    def loss(unmixing: Tensor, tails: Tensor, sign: Tensor) -> Tensor:
        density = unmixing.square().sum((-2, -1)) / 2 + (sign * tails).sum((-2, -1))
        return density - torch.linalg.slogdet(unmixing).logabsdet

    def update(state: State) -> tuple[State, Tensor]:
        unmixing, sources, tails, step = state
        sign, power, gradient, slope = _statistics(white, unmixing, sources)
        gradient, curvature = gradient - identity, slope * power.mT
        lowest = (curvature + curvature.mT - ((curvature - curvature.mT).square() + 4).sqrt()) / 2
        curvature = curvature + (_LOWEST_CURVATURE - lowest).clamp_min(0)
        direction = (curvature.mT * gradient - gradient.mT) / (curvature * curvature.mT - 1)

        trial = unmixing - step * direction @ unmixing
        trial_sources = trial @ white.signals
        trial_tails = _log_cosh(white, trial_sources)
        better = loss(trial, trial_tails, sign) <= loss(unmixing, tails, sign) + rounding
        accepted = (trial, trial_sources, trial_tails, (step * 1.5).clamp_max(1))
        rejected = (unmixing, sources, tails, step / 2)
        return where_problems(better, accepted, rejected), _largest(gradient)

    start, rounding = white.identity(), 100 * torch.finfo(identity.dtype).eps
    tails = _log_cosh(white, white.signals)
    state = (start, white.signals, tails, torch.ones_like(start[..., :1, :1]))
    return iterate(update, state, max_iter, tol, "Infomax")[0]


def _sobi(white: White, max_iter: int, tol: float) -> Tensor:
    """Diagonalise the covariances at lags 1 to 50, taken within each trial."""
    trials, weighted = (
        part.unflatten(-1, (-1, white.times)).transpose(-3, -2)
        for part in (white.signals, white.signals * white.share)
    )
    lags = range(1, min(_SOBI_LAGS, white.times // 2) + 1)
    lagged = [(weighted[..., lag:] @ trials[..., :-lag].mT).sum(-3) for lag in lags]
    return joint_diagonalizer(symmetrize(torch.stack(lagged, -3)), max_iter, tol, "SOBI")


def _jade(white: White, max_iter: int, tol: float) -> Tensor:
    """Diagonalise the K strongest eigenmatrices of the fourth-order cumulants."""
    signals, size = white.signals, white.signals.shape[-2]
    i, j = torch.triu_indices(size, size, device=signals.device)
    on_diagonal = (i == j).to(signals.dtype)
    # With this scale, the pairs are an orthonormal basis of the symmetric matrices.
    scale = (math.sqrt(2) + (1 - math.sqrt(2)) * on_diagonal).unsqueeze(-1)
    products = signals[..., i, :] * signals[..., j, :] * scale * white.share.sqrt()
    gaussian = 2 * identity_like(products.mT) + on_diagonal.outer(on_diagonal)
    values, vectors = eigh(products @ products.mT - gaussian)
    strongest = values.abs().topk(size).indices.unsqueeze(-2)
    entries = (vectors * values.unsqueeze(-2) / scale).take_along_dim(strongest, -1).mT
    matrices = signals.new_zeros(*entries.shape[:-1], size, size)
    matrices[..., i, j] = matrices[..., j, i] = entries
    return joint_diagonalizer(matrices, max_iter, tol, "JADE")


METHODS: dict[str, Callable[[White, int, float], Tensor]] = {
    "whiten": _only_whiten,
    "fastica": _fixed_point,
    "sang": _sang,
    "infomax": _infomax,
    "sobi": _sobi,
    "jade": _jade,
}


def separation_index(product: Tensor) -> Tensor:
    """How far ``unmixing @ mixing`` is from a scaled permutation; zero for perfect separation.

    It is the mean over rows of ``sum |p| / max |p| - 1``.

    Args:
        product: the estimated unmixing matrix times the true mixing matrix

    Shape:
        (..., components, sources) -> (...)

    Example:
        >>> tb.functional.separation_index(torch.tensor([[0.0, 2.0], [-1.0, 0.0]]))
        tensor(0.)

    References:
        Seifzadeh, Rezaei, Faez and Amiri (2017). Fast and efficient four-class motor imagery
        electroencephalography signal analysis using common spatial pattern-ridge regression
        algorithm for the purpose of brain-computer interface.
    """
    size = product.abs()
    return (size.sum(-1) / size.amax(-1) - 1).mean(-1)
