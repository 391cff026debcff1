"""Kernels, and the one-against-one scheme that takes an SVM to any number of classes."""

from itertools import combinations

import torch
from torch import Tensor


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """Shape: a (..., n, F), b (..., m, F) -> (..., n, m). Centre both first, for precision."""
    lengths = a.square().sum(-1).unsqueeze(-1) + b.square().sum(-1).unsqueeze(-2)
    return lengths.sub_(a @ b.mT, alpha=2).clamp_min_(0)


def rbf_rate(sigma: Tensor) -> Tensor:
    """The ``gamma`` of the kernel ``exp(-gamma d²) = exp(-d² / (2 sigma²))``."""
    return 0.5 / sigma.square()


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
        half = decision.squeeze(-1) / 2
        return torch.stack([-half, half]).movedim(0, -1)
    signs = pair_signs(round((1 + (1 + 8 * decision.shape[-1]) ** 0.5) / 2), decision)
    confidence = decision @ signs
    second_wins = (decision > 0).to(decision.dtype)
    votes = second_wins @ signs.clamp_min(0) + (1 - second_wins) @ (-signs).clamp_min(0)
    return votes + confidence / (3 * (confidence.abs() + 1))
