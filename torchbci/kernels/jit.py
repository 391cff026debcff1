"""The one set of compiler options that all kernels share."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
}
_WITHOUT_GLUE: dict[str, Any] = {
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "forceinline": True,
}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and cache the result on disk where a folder is writable."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel. Python cannot call it, which saves compiling the glue for that."""
    return numba.njit(**_OPTIONS | _WITHOUT_GLUE)(function)


@inner
def aligned_zeros(shape: tuple[int, ...]) -> np.ndarray:
    """Float64 zeros that start on a cache line, so that no vector straddles two."""
    size = 1
    for length in shape:
        size *= length
    spare = np.zeros(size + 8)
    first = -np.int64(spare.ctypes.data // 8) % 8
    return spare[first : first + size].reshape(shape)
