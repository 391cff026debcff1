"""Weighted test scores of many problems at once. Higher is better in each.

Shape:
    scores (..., trials, classes), y (..., trials), weight (..., trials) -> (...)
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchbci.functional.padding import pad
from torchbci.functional.precision import safe_divide
from torchbci.functional.weighting import class_weights, shares

Scorer = Callable[[Tensor, Tensor, Tensor], Tensor]


def _guesses(scores: Tensor) -> Tensor:
    """The first class with the highest score. For two, a comparison is ten times as fast."""
    if scores.shape[-1] == 2:
        return (scores[..., 1] > scores[..., 0]).long()
    return scores.max(-1).indices


def accuracy(scores: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    return ((_guesses(scores) == y) * weight).sum(-1) / weight.sum(-1)


def balanced_accuracy(scores: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    return accuracy(scores, y, shares(class_weights(y, weight, scores.shape[-1])).sum(-2))


def kappa(scores: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    true, guessed = (
        shares(class_weights(labels, weight, scores.shape[-1]).sum(-1))
        for labels in (y, _guesses(scores))
    )
    chance = (true * guessed).sum(-1)
    return safe_divide(accuracy(scores, y, weight) - chance, 1 - chance)


def roc_auc(scores: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    """The mean of each tested class against the rest. A tie counts half."""
    # Rank by the odds: probabilities near 1 would round to ties.
    others = torch.eye(scores.shape[-1], dtype=torch.bool, device=scores.device)
    odds = scores - scores.unsqueeze(-2).masked_fill(others, -torch.inf).logsumexp(-1)
    odds, own = odds.mT.contiguous(), class_weights(y, weight, scores.shape[-1])
    ascending, order = odds.sort(-1)
    rest = shares(weight.unsqueeze(-2) - own).expand_as(odds)
    below = pad(rest.gather(-1, order).cumsum(-1), (1, 0))
    beaten = sum(
        below.gather(-1, torch.searchsorted(ascending, odds, right=right))
        for right in (False, True)
    )
    return (beaten / 2 * shares(own)).sum((-2, -1)) / (own.sum(-1) > 0).sum(-1)


def neg_log_loss(scores: Tensor, y: Tensor, weight: Tensor) -> Tensor:
    true = y.expand(scores.shape[:-1]).unsqueeze(-1)
    chosen = scores.to(weight.dtype).log_softmax(-1).gather(-1, true).squeeze(-1)
    return (chosen.clamp_min(torch.finfo(weight.dtype).min / 1e6) * shares(weight)).sum(-1)


SCORERS: dict[str, Scorer] = {
    "accuracy": accuracy,
    "balanced_accuracy": balanced_accuracy,
    "kappa": kappa,
    "roc_auc": roc_auc,
    "neg_log_loss": neg_log_loss,
    "log_loss": neg_log_loss,
}
