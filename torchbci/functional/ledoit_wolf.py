"""The Ledoit-Wolf rule for shrinking each trial's covariance."""

import torch
from torch import Tensor

from torchbci.errors import InputError
from torchbci.functional.linalg import trace
from torchbci.functional.precision import precise, safe_divide

# MNE's name for it, and pyRiemann's.
LEDOIT_WOLF = ("ledoit_wolf", "lwf")


def is_ledoit_wolf(shrinkage: object) -> bool:
    """Whether a ``shrinkage`` setting names this rule, which needs the samples themselves."""
    return isinstance(shrinkage, str) and shrinkage in LEDOIT_WOLF


def ledoit_wolf_amount(matrices: Tensor, signals: Tensor | None, center: bool) -> Tensor:
    """The weight of the scaled identity, as in scikit-learn.

    Shape:
        matrices (..., trials, C, C) of signals (..., trials, C, times) -> (..., trials)
    """
    if signals is None:
        raise InputError(
            "Ledoit-Wolf shrinkage needs signals, not covariances. Ask for it where the "
            "covariances are made: Covariance(shrinkage='ledoit_wolf')."
        )
    x = precise(signals)
    x = x - x.mean(-1, keepdim=True) if center else x
    energy = matrices.square().sum((-2, -1))
    distance = energy - trace(matrices).square() / matrices.shape[-1]
    noise = (x.square().sum(-2).square().mean(-1) - energy) / x.shape[-1]
    return safe_divide(torch.minimum(noise, distance), distance).clamp(0, 1)
