"""The matrix logarithm as a fixed number of products, for ONNX, which has no eigenproblems."""

import math

import numpy as np
from numpy.polynomial import Chebyshev
from torch import Tensor

from torchbci.functional.linalg import identity_like

# This share of a matrix's norm is added to its diagonal, so that rounding leaves it definite.
_FLOOR = 1e-15
# Four roots bring every eigenvalue above a tenth, where this many terms are good to 1e-9.
_ROOTS, _TERMS = 4, 28


def _square_root(matrix: Tensor, least: float) -> Tensor:
    """The coupled Newton-Schulz iteration, for eigenvalues from ``least`` to one.

    Each step is stretched so that it treats both ends of the range alike, which halves their count.
    """
    identity = identity_like(matrix)
    root, inverse, low = matrix, identity, math.sqrt(least)
    while low < 1 - 1e-14:
        stretch = math.sqrt(3 / (1 + low + low**2))
        step = 1.5 * stretch * identity - 0.5 * stretch**3 * (inverse @ root)
        root, inverse = root @ step, step @ inverse
        low = 1.5 * stretch * low - 0.5 * (stretch * low) ** 3
    return root


def logarithm_by_products(matrix: Tensor) -> Tensor:
    """Of float64 covariances (..., n, n): repeated square roots, and then a Chebyshev series."""
    identity = identity_like(matrix)
    norm = matrix.square().sum((-2, -1), keepdim=True).sqrt()
    root, least = matrix / norm + _FLOOR * identity, _FLOOR / 10
    for _ in range(_ROOTS):
        root, least = _square_root(root, least), math.sqrt(least)
    first, *terms = Chebyshev.interpolate(np.log, _TERMS, (least, 1)).coef.tolist()
    x = (2 * root - (1 + least) * identity) / (1 - least)
    total, previous, current = first * identity, identity, x
    for term in terms:
        total = total + term * current
        previous, current = current, 2 * x @ current - previous
    return 2**_ROOTS * total + norm.log() * identity
