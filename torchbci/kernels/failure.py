"""What is raised when a kernel cannot be had, so that the tensor path can take over."""

from collections.abc import Iterator
from contextlib import contextmanager

from torchbci.stopping import raise_if_fatal


class KernelError(RuntimeError):
    """A kernel could not be imported, compiled or loaded."""


def in_one_line(error: BaseException) -> str:
    """Compilers and drivers write pages, of which the first line tells the cause."""
    return f"{type(error).__name__}: {str(error).strip()}".partition("\n")[0]


@contextmanager
def as_kernel_error() -> Iterator[None]:
    """Numba, LLVM and the system's loader have no one error for a failure."""
    try:
        yield
    except Exception as error:
        raise_if_fatal(error)
        raise KernelError(in_one_line(error)) from error
