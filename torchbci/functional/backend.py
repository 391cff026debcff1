"""The choice between the tensor path and a compiled CPU kernel."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor

_kernels_allowed = ContextVar("kernels_allowed", default=True)


@contextmanager
def tensor_path() -> Iterator[None]:
    """Within this block the CPU runs what a GPU runs: tensor operations, no compiled kernels."""
    token = _kernels_allowed.set(False)
    try:
        yield
    finally:
        _kernels_allowed.reset(token)


def kernel_applies(*tensors: Tensor) -> bool:
    """Whether a kernel may stand in: all tensors are on the CPU and none needs a gradient."""
    on_cpu = all(tensor.device.type == "cpu" for tensor in tensors)
    needs_graph = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return _kernels_allowed.get() and on_cpu and not needs_graph


def to_array(x: Tensor) -> np.ndarray:
    """A contiguous NumPy view of a CPU tensor."""
    return x.detach().contiguous().numpy()


def flatten_problems(x: Tensor, leading: torch.Size, trailing: int) -> tuple[Tensor, Tensor]:
    """Broadcast ``x`` over ``leading`` without copying its last ``trailing`` axes.

    Returns ``x`` with its own leading axes flattened, and each problem's index into them.
    """
    own, rest = x.shape[: x.ndim - trailing], x.shape[x.ndim - trailing :]
    index = torch.arange(own.numel(), device=x.device).reshape(own).expand(leading)
    return x.reshape(own.numel(), *rest), index.reshape(-1)


def on_flat_problems(
    kernel: Callable[[tuple[np.ndarray, ...]], np.ndarray], *inputs: tuple[Tensor, int]
) -> Tensor:
    """Give a kernel `flatten_problems` of each tensor and its count of trailing axes."""
    leading = torch.broadcast_shapes(*(x.shape[: x.ndim - trailing] for x, trailing in inputs))
    flat = (part for x, trailing in inputs for part in flatten_problems(x, leading, trailing))
    out = torch.from_numpy(kernel(tuple(map(to_array, flat))))
    return out.reshape(*leading, *out.shape[1:])
