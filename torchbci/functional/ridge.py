"""Ridge regression on targets of +1 for a trial's class and -1 for the others."""

import torch
from torch import Tensor

from torchbci.functional.linalg import identity_like, solve_positive
from torchbci.functional.weighting import scatter, weighted_mean


def signed_targets(member: Tensor) -> Tensor:
    """Shape: (..., classes, trials) -> (..., trials, classes)."""
    return 2 * (member.mT > 0).to(member.dtype) - 1


def fit_ridge(x: Tensor, member: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Centre, coefficients and bias as in `fit_lda`. The bias is not penalised."""
    weight, targets = member.sum(-2), signed_targets(member)
    centre, bias = weighted_mean(x, weight), weighted_mean(targets, weight)
    gram = scatter(x - centre, weight)
    cross = ((x - centre) * weight.unsqueeze(-1)).mT @ (targets - bias)
    return (
        centre,
        solve_positive(gram + alpha[..., None, None] * identity_like(gram), cross).mT,
        bias,
    )


def fit_kernel_ridge(kernel: Tensor, member: Tensor, alpha: Tensor) -> Tensor:
    """Dual coefficients (..., trials, classes) for ``kernel (..., trials, trials)``."""
    root = torch.sqrt(member.sum(-2)).unsqueeze(-1)
    system = root * kernel * root.mT + alpha[..., None, None] * identity_like(kernel)
    return root * solve_positive(system, root * signed_targets(member))
