"""Left against right hand from the difference between the hemispheres, with few labels or none."""

import torch
from torch import Tensor

from torchbci.functional.precision import safe_divide
from torchbci.functional.weighting import shares

# How far the hands lie apart, in standard deviations, and how much that varies between people.
# A distance of 0.9 gives two right answers in three.
_USUAL_DISTANCE, _DISTANCE_SPREAD = 0.9, 0.7
# With this many labels the rule keeps a third of its say, and with twice as many almost none.
_FADING_LABELS = 25


def laterality_rule(
    points: Tensor, contrast: Tensor, hand: Tensor, weight: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """The log odds of the left hand are ``factor * (points . contrast) + offset``.

    The labels revise the usual distance between the hands, as a Gaussian prior is revised, but
    never reverse it. Returns the factor, the offset, and each feature's part in the distance.

    Shape:
        points (..., bands, trials, features), contrast (bands, features), hand (..., trials): 1 for
        left, -1 for right, 0 for unknown; weight (..., trials)
        -> (..., 1), (..., 1), (..., bands, features)
    """
    used, share = weight > 0, shares(weight)

    def mean(values: Tensor) -> Tensor:
        return (share * values).sum(-1, keepdim=True)

    difference = (points @ contrast.unsqueeze(-1)).sum((-3, -1))
    centre = mean(difference)
    spread = mean((difference - centre).square()).sqrt()
    standard = safe_divide(difference - centre, spread)

    lean = mean(hand / 2)
    side, count = hand / 2 - lean, used.sum(-1, keepdim=True)
    firmness = _DISTANCE_SPREAD**-2
    distance = (firmness * _USUAL_DISTANCE + count * mean(side * standard)) / (
        firmness + count * mean(side.square())
    )
    distance = distance.clamp_min(0)

    # Labels of one hand alone cannot replace the rule, so they do not make it fade.
    pairs = torch.minimum(*((used & (hand == own)).sum(-1, keepdim=True) for own in (1, -1)))
    slope = distance * (-(2 * pairs.to(points.dtype) / _FADING_LABELS).square()).exp()
    factor = safe_divide(slope, spread)
    # More trials of one hand draw the centre its way, and the boundary must not follow.
    offset = slope * distance * lean - factor * centre

    pattern = ((share * standard)[..., None, None, :] @ points).squeeze(-2)
    return factor, offset, (factor * distance / 2).unsqueeze(-1) * contrast * pattern
