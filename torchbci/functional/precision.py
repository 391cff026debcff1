"""The precision in which covariances and solves are computed."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchbci.functional.backend import kernel_applies

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_WITHOUT_FLOAT64 = {"mps"}
_WORTH_HUGE_PAGES = 2**20


def working_dtype(device: torch.device) -> torch.dtype:
    """float64 where the device has it: neither autocast nor TF32 touches that type."""
    return torch.float32 if device.type in _WITHOUT_FLOAT64 else torch.float64


def precise(x: Tensor) -> Tensor:
    """Convert to the working precision of the tensor's device."""
    return x.to(working_dtype(x.device))


def moved(x: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Change the device and the type, never in one copy.

    One copy from MPS to float64 on the CPU can write nothing, and the backward pass of the
    opposite copy is such a copy.
    """
    return x.to(device).to(dtype) if dtype == torch.float64 else x.to(dtype).to(device)


def precise_like(value: Any, like: Tensor) -> Tensor:
    """Turn a number, list or tensor into a working-precision tensor on the device of ``like``."""
    dtype = working_dtype(like.device)
    if isinstance(value, Tensor):
        return moved(value, like.device, dtype)
    return torch.as_tensor(value, dtype=dtype, device=like.device)


def large_empty(shape: Sequence[int], like: Tensor) -> Tensor:
    """Room in working precision. NumPy asks Linux for huge pages, which spares page faults."""
    dtype = working_dtype(like.device)
    if kernel_applies(like) and dtype == torch.float64:
        return torch.from_numpy(np.empty(shape))
    return like.new_empty(shape, dtype=dtype)


def rounded(x: Tensor, dtype: torch.dtype) -> Tensor:
    """As ``x.to(dtype)``, for a result that may be large. It gets the pages of `large_empty`."""
    is_narrowing = (x.dtype, dtype) == (torch.float64, torch.float32) and type(x) is Tensor
    if is_narrowing and kernel_applies(x) and x.numel() >= _WORTH_HUGE_PAGES:
        return torch.from_numpy(np.empty_like(x.detach().numpy(), np.float32)).copy_(x)
    return x.to(dtype)


def on_host(value: Any) -> Tensor:
    """Turn a number, list or tensor into float64 on the CPU, where filters are designed."""
    if isinstance(value, Tensor):
        return value.cpu().double()
    return torch.as_tensor(value, dtype=torch.float64, device="cpu")


def result_dtype(x: Tensor) -> torch.dtype:
    """The type of a result computed from ``x``: its own, but never below float32."""
    return torch.promote_types(x.dtype, torch.float32)


def no_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """Suspend autocast on a device."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run a function with autocast suspended on the device of its first tensor argument."""

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        tensors = (value for value in (*args, *kwargs.values()) if isinstance(value, Tensor))
        first = next(tensors, None)
        with nullcontext() if first is None else no_autocast(first.device):
            return function(*args, **kwargs)

    return wrapper


def safe_divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Divide, leaving the numerator as it is where the denominator is zero."""
    return numerator / denominator.masked_fill(denominator == 0, 1)
