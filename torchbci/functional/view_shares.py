"""The shares of a ridge regression's views, by marginal likelihood.

The regression has two equal forms. One solves for the trials and one for the features, and the
smaller is taken: with three channels, a few hundred trials have only 48 features.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchbci.functional.linalg import diagonal, identity_like, solve_positive
from torchbci.functional.padding import pad
from torchbci.functional.precision import safe_divide
from torchbci.functional.weighting import mix_matrices, shares, weighted_mean

_STEPS = 12
# The noise's prior share beside the views' 1, and what is added to its share of the whole.
_NOISE, LEAST_NOISE = 0.75, 0.1


class _Evidence(NamedTuple):
    """What each view and then the noise explains, (..., folds, views + 1), and would by chance.

    ``residual`` is the precision times the weighted targets, (..., folds, trials, classes).
    """

    explained: Tensor
    expected: Tensor
    residual: Tensor


def _noise(share: Tensor) -> Tensor:
    return share[..., -1, None, None] + LEAST_NOISE


class _ByTrials:
    """Solves with matrices of trials by trials."""

    def __init__(self, points: Tensor, views: Tensor, wanted: Tensor, weight: Tensor) -> None:
        kernels = [points * view.unsqueeze(-2) @ points.mT for view in views.unbind(-3)]
        self.kernels, self.wanted, self.used = torch.cat(kernels, -3), wanted, weight > 0
        self.root = weight.sqrt().unsqueeze(-1)
        self.outer = self.root * self.root.mT

    def _by_view(self, matrix: Tensor) -> Tensor:
        views = (matrix * self.outer).flatten(-2) @ self.kernels.flatten(-2).mT
        return torch.cat([views, (diagonal(matrix) * self.used).sum(-1, keepdim=True)], -1)

    def evidence(self, share: Tensor) -> _Evidence:
        mixture, identity = mix_matrices(share[..., :-1], self.kernels), identity_like(self.kernels)
        inverse = solve_positive(mixture * self.outer + _noise(share) * identity, identity)
        # The intercept is free, so its direction leaves the precision.
        lean = inverse @ self.root
        precision = inverse - lean * safe_divide(lean, self.root.mT @ lean).mT
        residual = precision @ self.wanted
        return _Evidence(self._by_view(residual @ residual.mT), self._by_view(precision), residual)

    def predictions(self, share: Tensor, dual: Tensor) -> Tensor:
        return mix_matrices(share[..., :-1], self.kernels) @ dual


class _ByFeatures:
    """Solves with matrices of features by features, by Woodbury's identity."""

    def __init__(self, points: Tensor, views: Tensor, wanted: Tensor, weight: Tensor) -> None:
        self.points = points.transpose(-3, -2).flatten(-2).unsqueeze(-3)
        # Each view of a band has a variance for that band's features, and zero for the others.
        own = torch.eye(views.shape[-2], dtype=views.dtype, device=views.device).unsqueeze(-1)
        self.views = (views.unsqueeze(-2) * own).flatten(-2).flatten(-3, -2)
        root = weight.sqrt().unsqueeze(-1)
        # The intercept is free, so both sides are centred.
        self.centred = root * (self.points - weighted_mean(self.points, weight))
        self.wanted = wanted - root * safe_divide(root.mT @ wanted, root.mT @ root)
        self.gram, self.moments = self.centred.mT @ self.centred, self.centred.mT @ self.wanted
        self.freedom = ((weight > 0).sum(-1, keepdim=True) - 1).clamp_min(0)

    def _variance(self, share: Tensor) -> Tensor:
        return (share[..., :-1] @ self.views).unsqueeze(-1)

    def evidence(self, share: Tensor) -> _Evidence:
        variance, noise = self._variance(share), _noise(share)
        system = self.gram * variance.mT + noise * identity_like(self.gram)
        solved = torch.linalg.solve_ex(system, torch.cat([self.gram, self.moments], -1)).result
        size = self.gram.shape[-1]
        chance, reach = diagonal(solved[..., :size]), solved[..., size:]
        residual = (self.wanted - self.centred @ (variance * reach)) / noise
        left = (self.freedom - (variance[..., 0] * chance).sum(-1, keepdim=True)) / noise[..., 0]
        unexplained = residual.square().sum((-2, -1)).unsqueeze(-1)
        return _Evidence(
            torch.cat([reach.square().sum(-1) @ self.views.mT, unexplained], -1),
            torch.cat([chance @ self.views.mT, left], -1),
            residual,
        )

    def predictions(self, share: Tensor, dual: Tensor) -> Tensor:
        return self.points @ (self._variance(share) * (self.points.mT @ dual))


def _smaller_form(points: Tensor) -> type[_ByFeatures | _ByTrials]:
    bands, trials, features = points.shape[-3:]
    return _ByFeatures if bands * features < trials else _ByTrials


def weigh_views(
    points: Tensor, views: Tensor, targets: Tensor, weight: Tensor, prior: Tensor, firmness: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Each step compares what a view explains with what it would explain by chance.

    Shape:
        points (..., bands, trials, features), views (..., views, bands, features), targets (...,
        trials, classes), weight (..., folds, trials), prior (views * bands,) -> for each fold the
        shares (views * bands + the noise), the dual coefficients and the centred predictions
        (trials, classes)
    """
    prior = shares(pad(shares(prior), (0, 1), value=_NOISE))
    root = weight.sqrt().unsqueeze(-1)
    wanted = root * targets.unsqueeze(-3)
    outputs, freedom = targets.shape[-1] - 1, ((weight > 0).sum(-1) - 1).clamp_min(1)
    form = _smaller_form(points)(points, views, wanted, weight)

    share = prior.expand(*weight.shape[:-1], -1)
    for _ in range(_STEPS):
        explained, expected, residual = form.evidence(share)
        scale = (residual * wanted).sum((-2, -1)) / (freedom * outputs)
        explained = explained.clamp_min(0) / scale.clamp_min(1e-6).unsqueeze(-1)
        expected = outputs * expected.clamp_min(0)
        share = shares((share * explained + firmness * prior) / (expected + firmness))
    dual = root * form.evidence(share).residual
    predictions = form.predictions(share, dual)
    return share, dual, predictions - weighted_mean(predictions, weight)
