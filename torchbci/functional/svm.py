"""Kernels, and the one-against-one scheme that takes an SVM to any number of classes."""

from itertools import combinations

import torch
from torch import Tensor

from torchbci.functional.backend import needs_derivative
from torchbci.functional.weighting import weighted_mean


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """Shape: a (..., n, F), b (..., m, F) -> (..., n, m). Centre both first, for precision."""
    lengths = a.square().sum(-1).unsqueeze(-1) + b.square().sum(-1).unsqueeze(-2)
    distances = lengths.sub_(a @ b.mT, alpha=2)
    if needs_derivative(a, b):
        # Remove negative rounding errors. A clamp would lose the second derivative at equal points.
        return distances - distances.detach().clamp_max(0)
    return distances.clamp_min_(0)


def rbf_rate(sigma: Tensor) -> Tensor:
    """The ``gamma`` of the kernel ``exp(-gamma d²) = exp(-d² / (2 sigma²))``."""
    return 0.5 / sigma.square()


def scale_sigma(x: Tensor, weight: Tensor) -> Tensor:
    """The RBF width of scikit-learn's ``gamma="scale"``: ``2 sigma² = features * variance``.

    The variance is that of all entries of the trials that have weight, which count alike.

    Shape:
        x (..., trials, features), weight (..., trials) -> (...)
    """
    used = (weight > 0).to(x.dtype)
    level = weighted_mean(x, used).mean(-1, keepdim=True)
    deviation = (x - level).masked_fill(used.unsqueeze(-1) == 0, 0)
    width = weighted_mean(deviation.square(), used).sum((-2, -1))
    constant = width <= (100 * torch.finfo(x.dtype).eps * level[..., 0, 0]).square()
    return (width.masked_fill(constant, 1) / 2).sqrt()


def pair_signs(n_classes: int, like: Tensor) -> Tensor:
    """A row for each pair of classes: -1 at the first, +1 at the second. (pairs, classes)"""
    first, second = map(list, zip(*combinations(range(n_classes), 2), strict=True))
    basis = torch.eye(n_classes, dtype=like.dtype, device=like.device)
    return basis[second] - basis[first]


def class_scores(decision: Tensor) -> Tensor:
    """Turn the decision values of all pairs into class scores.

    The scores of two classes differ by the decision value. More classes get their votes, with
    summed decision values to break ties, as in scikit-learn's ``decision_function``.

    Shape:
        decision (..., trials, pairs) -> (..., trials, classes)
    """
    if decision.shape[-1] == 1:
        # With the classes outermost in memory, the product and later maxima run along trials.
        halves = torch.arange(2, dtype=decision.dtype, device=decision.device) - 0.5
        return (halves.reshape(2, *[1] * (decision.ndim - 1)) * decision[..., 0]).movedim(0, -1)
    signs = pair_signs(round((1 + (1 + 8 * int(decision.shape[-1])) ** 0.5) / 2), decision)
    confidence = decision @ signs
    second_wins = (decision > 0).to(decision.dtype)
    votes = second_wins @ signs.clamp_min(0) + (1 - second_wins) @ (-signs).clamp_min(0)
    return votes + confidence / (3 * (confidence.abs() + 1))
