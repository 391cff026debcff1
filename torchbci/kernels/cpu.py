"""The CPU kernels, as ``cpu.eigen`` and so on. Each is imported on first use, as Numba is slow to.

A Numba that is missing or broken raises `KernelError` then.
"""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from torchbci.kernels.failure import as_kernel_error

if TYPE_CHECKING:
    from torchbci.kernels import (
        bandpass,
        covariance,
        discriminant,
        eigen,
        entropy,
        factor,
        iir,
        jacobi,
        jit,
        nlms,
        quadratic,
        smo,
        windows,
    )

__all__ = [
    "bandpass", "covariance", "discriminant", "eigen", "entropy", "factor", "iir", "jacobi", "jit",
    "nlms", "quadratic", "smo", "windows",
]  # fmt: skip


def __getattr__(name: str) -> ModuleType:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with as_kernel_error():
        globals()[name] = import_module(f"torchbci.kernels.{name}")
    return globals()[name]
