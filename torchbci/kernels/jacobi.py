"""One sweep of Jacobi rotations towards a joint diagonal form."""

import math

import numpy as np

from torchbci.kernels.jit import inner, kernel


@inner
def _turn_rows(matrix: np.ndarray, p: np.uint64, q: np.uint64, cosine: float, sine: float) -> None:
    for k in range(matrix.shape[1]):
        a, b = matrix[p, k], matrix[q, k]
        matrix[p, k], matrix[q, k] = cosine * a + sine * b, cosine * b - sine * a


@kernel
def sweep(
    pairs: np.ndarray, rotations: np.ndarray, matrices: np.ndarray, gains: np.ndarray
) -> None:
    """Rotate ``matrices (problems, n, n, count)`` and ``rotations (problems, n, n)`` in place."""
    size, count = matrices.shape[2:]
    for problem in range(len(matrices)):
        own, rotation = matrices[problem], rotations[problem]
        rows = own.reshape(size, size * count)
        for index in range(len(pairs)):
            p, q = np.uint64(pairs[index, 0]), np.uint64(pairs[index, 1])
            along = across = 0.0
            for m in range(count):
                split, coupling = own[p, p, m] - own[q, q, m], 2 * own[p, q, m]
                along += split * split - coupling * coupling
                across += 2 * split * coupling
            angle = math.atan2(across, along) / 4
            cosine, sine = math.cos(angle), math.sin(angle)
            gains[problem] += math.hypot(along, across) * 2 * (sine * cosine) ** 2
            _turn_rows(rotation, p, q, cosine, sine)
            _turn_rows(rows, p, q, cosine, sine)
            for k in range(size):
                for m in range(count):
                    a, b = own[k, p, m], own[k, q, m]
                    own[k, p, m], own[k, q, m] = cosine * a + sine * b, cosine * b - sine * a
