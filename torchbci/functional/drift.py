"""A causal running mean that one wild trial cannot drag away."""

from typing import NamedTuple

import torch
from torch import Tensor

# In standard deviations. A lasting shift widens the running variance, and so is soon followed.
_LONGEST_STEP = 3.0


class Level(NamedTuple):
    """Running means and variances (..., 1, features), and the number of trials that they hold."""

    mean: Tensor
    variance: Tensor
    trials: float


def running_means(x: Tensor, level: Level, memory: float, weight: float) -> tuple[Tensor, Level]:
    """The mean up to and including each trial, and the level after the last.

    Each trial counts ``weight``. Once the mean holds ``memory`` trials, older ones fade.

    Shape:
        x (..., trials, features) -> the same
    """
    (mean, variance, count), means = level, []
    for trial in x.split(1, -2):
        count = max(min(count + weight, memory), weight)
        # Clamp the variance: for a constant feature, the square root has no derivative at zero.
        limit = _LONGEST_STEP * variance.clamp_min(torch.finfo(x.dtype).tiny).sqrt()
        step, rate = (trial - mean).clamp(-limit, limit), weight and weight / count
        mean, variance = mean + rate * step, variance + rate * (step.square() - variance)
        means.append(mean)
    return torch.cat(means, -2), Level(mean, variance, count)
