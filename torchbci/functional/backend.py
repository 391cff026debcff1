"""The choice between the tensor path and a compiled CPU kernel."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from torchbci import fixes
from torchbci.errors import InputError
from torchbci.kernels.failure import KernelError

_internals = fixes.torch_internals()
_kernels_allowed = ContextVar("kernels_allowed", default=True)
_kernel_fault: str | None = None


@contextmanager
def tensor_path() -> Iterator[None]:
    """Within this block the CPU runs what a GPU runs: tensor operations, no compiled kernels.

    The exception is a small joint diagonalisation, which a GPU too leaves to the CPU's kernel.

    Example:
        >>> with tb.functional.tensor_path():
        ...     tb.BandPass(8, 30, 160)(torch.randn(2, 480)).shape
        torch.Size([2, 480])
    """
    token = _kernels_allowed.set(False)
    try:
        yield
    finally:
        _kernels_allowed.reset(token)


@contextmanager
def trying_kernel() -> Iterator[None]:
    """If a CPU kernel cannot be had, leave this block for the tensor path that follows it.

    One notice says so, and no CPU kernel is tried again.
    """
    global _kernel_fault
    try:
        yield
    except KernelError as error:
        if _kernel_fault is None:
            _kernel_fault = str(error)
            warnings.warn(
                f"A CPU kernel cannot be compiled or loaded ({error}). The tensor path takes over, "
                "which is slower. torchbci doctor lists the installed versions.",
                RuntimeWarning,
                stacklevel=3,
            )


def kernel_fault() -> str | None:
    """Why the CPU kernels were given up, if they were."""
    return _kernel_fault


def path_on(device: torch.device) -> AbstractContextManager[None]:
    """Within this block `kernels_allowed` answers for a device, even with no tensor at hand."""
    return nullcontext() if device.type == "cpu" else tensor_path()


def is_recording() -> bool:
    """Whether this call is being recorded as a graph, to be replayed on other input."""
    # Keep is_compiling first: Dynamo treats it as constant, and skips what it cannot trace.
    return torch.compiler.is_compiling() or torch.jit.is_tracing() or _internals.is_making_fx()


def is_concrete(*tensors: Tensor) -> bool:
    """Whether Python may look at the values of these tensors, and branch on what it sees.

    It may not under `torch.func`, `torch.compile`, `torch.export` or tracing, nor for fake and meta
    tensors. Autograd, in reverse or in forward mode, hides no value.

    Args:
        *tensors: those whose values would be read

    Example:
        >>> tb.functional.is_concrete(torch.ones(3, device="meta"))
        False
    """
    if is_recording() or _internals.is_transforming() or _internals.is_faking():
        return False
    return not any(map(_internals.lacks_values, tensors))


def is_ordinary(*tensors: Tensor) -> bool:
    """Whether nothing but `Tensor.backward` can ask for a derivative of these tensors."""
    return is_concrete(*tensors) and all(forward_ad.unpack_dual(x).tangent is None for x in tensors)


def needs_derivative(*tensors: Tensor) -> bool:
    """Whether a result of these tensors may be differentiated, in reverse or in forward mode."""
    needs_graph = torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
    return needs_graph or not is_ordinary(*tensors)


def peek(x: Tensor) -> Tensor:
    """The values of ``x``, for a fit that decides something for all of its problems at once.

    Under `torch.func.vmap` they are those of the whole batch, with its axes anywhere among the
    others, so reduce them all: ``peek(active).any()``.
    """
    if torch.compiler.is_dynamo_compiling():
        return x
    if is_recording():
        raise InputError(
            "A fit looks at its data to decide what to do, so it cannot be traced or exported. "
            "Fit first, and record the fitted step."
        )
    return torch.func.debug_unwrap(x)


def can_peek(x: Tensor) -> bool:
    """Whether `peek` finds values: also under `torch.func`, but not in a recorded graph."""
    return not (is_recording() or _internals.is_faking() or _internals.lacks_values(peek(x)))


def expect(condition: Tensor, otherwise: str) -> bool:
    """Whether a condition on the data holds throughout, for a forward pass that branches on it.

    A compiled or exported graph takes it for true, and raises ``otherwise`` when it meets data
    for which it is not.
    """
    if torch.jit.is_tracing():
        return bool(condition)
    if is_recording() or _internals.lacks_values(peek(condition)):
        _internals.assert_in_graph(condition, otherwise)
        return True
    return bool(peek(condition).all())


def kernels_allowed(*tensors: Tensor) -> bool:
    """Whether a kernel could read these tensors: plain values on the CPU, outside `tensor_path`."""
    is_readable = is_concrete(*tensors) and all(x.is_cpu for x in tensors)
    return is_readable and _kernels_allowed.get() and _kernel_fault is None


def gpu_kernels_allowed(*tensors: Tensor) -> bool:
    """Whether a Triton kernel could read them: plain values on CUDA, outside `tensor_path`."""
    return is_concrete(*tensors) and _kernels_allowed.get() and all(x.is_cuda for x in tensors)


def kernel_applies(*tensors: Tensor) -> bool:
    """Whether a kernel may stand in: it can read the tensors, and no derivative is needed."""
    return kernels_allowed(*tensors) and not needs_derivative(*tensors)


def common_shape(*shapes: Sequence[int]) -> torch.Size:
    """`torch.broadcast_shapes` without its slow import of SymPy, unless sizes may be symbolic."""
    if is_concrete():
        with suppress(ValueError, RuntimeError):
            return torch.Size(np.broadcast_shapes(*shapes))
    return torch.broadcast_shapes(*shapes)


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
    leading = common_shape(*(x.shape[: x.ndim - trailing] for x, trailing in inputs))
    flat = (part for x, trailing in inputs for part in flatten_problems(x, leading, trailing))
    out = kernel(tuple(map(to_array, flat)))
    # Reshaped before torch sees it, since autograd lets no later layer change a view in place.
    return torch.from_numpy(out.reshape(*leading, *out.shape[1:]))
