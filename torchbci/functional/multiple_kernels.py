"""Weigh several kernels by how well each explains the training labels."""

import torch
from torch import Tensor

from torchbci.functional.linalg import identity_like, solve_positive
from torchbci.functional.weighting import mix_matrices, shares

_STEPS = 30


def kernel_weights(
    kernels: Tensor, targets: Tensor, count: Tensor, noise: float, prior: float
) -> Tensor:
    """Raise the marginal likelihood of Gaussian-process regression over the kernels' shares.

    It needs no held-out trials, of which 30 would give a noisy verdict. Each step compares what a
    kernel explains with what it would explain by chance; ``prior`` adds that many imaginary
    dimensions of evidence for equal shares.

    Shape:
        kernels (..., members, trials, trials) and targets (..., trials, classes), both centred and
        zero for unused trials; count (...) of used trials -> (..., members)
    """
    members, identity = kernels.shape[-3], identity_like(kernels)
    weights = torch.full_like(kernels[..., 0, 0], 1 / members)
    for _ in range(_STEPS):
        mixture = mix_matrices(weights.unsqueeze(-2), kernels).squeeze(-3)
        precision = solve_positive(mixture + noise * identity, identity)
        dual = precision @ targets
        scale = (dual * targets).sum((-2, -1)) / (count - 1)
        explained = torch.einsum("...mij,...ij->...m", kernels, dual @ dual.mT) / scale.unsqueeze(
            -1
        )
        expected = torch.einsum("...mij,...ij->...m", kernels, precision)
        ratio = (weights * explained + prior / members) / (weights * (expected + prior))
        weights = shares(weights * ratio.sqrt())
    return weights
