"""Ranking channels by how far apart they keep the classes."""

import torch
from torch import Tensor

# Above this many channels, each round drops an eighth of them.
_ONE_BY_ONE = 32


def _separation(means: Tensor) -> Tensor:
    """The summed Riemannian distances of all pairs: (..., classes, C, C) -> (...)."""
    i, j = torch.triu_indices(means.shape[-3], means.shape[-3], 1, device=means.device)
    factor = torch.linalg.cholesky(means[..., i, :, :])
    half = torch.linalg.solve_triangular(factor, means[..., j, :, :], upper=False)
    values = torch.linalg.eigvalsh(torch.linalg.solve_triangular(factor, half.mT, upper=False))
    return values.log().norm(dim=-1).sum(-1)


def channel_ranking(means: Tensor) -> Tensor:
    """Channels from most to least useful, by dropping again and again the one that is missed least.

    This is the backward selection of pyRiemann's ``ElectrodeSelection``.

    Shape:
        each class's mean covariance (classes, C, C) -> (C,)
    """
    left, dropped = torch.arange(means.shape[-1], device=means.device), []
    while (count := len(left)) > 1:
        others = ~torch.eye(count, dtype=torch.bool, device=means.device)
        without = left.expand(count, -1)[others].reshape(count, -1)
        remains = _separation(means[:, without[:, :, None], without[:, None, :]].transpose(0, 1))
        order = remains.argsort(descending=True, stable=True)
        gone = count // 8 if count > _ONE_BY_ONE else 1
        dropped.append(left[order[:gone]])
        left = left[order[gone:].sort().values]
    return torch.cat([*dropped, left]).flip(0)
