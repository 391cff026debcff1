"""The compiler options that all kernels share, and a disk cache that many processes can share."""

import hashlib
import math
import pickle
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
import numpy as np
from filelock import FileLock
from numba.extending import register_jitable

from torchbci import fixes
from torchbci.kernels import passes
from torchbci.kernels.failure import as_kernel_error
from torchbci.stopping import signals_held

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},
    # No kernel allocates or returns an array, so none needs to count references.
    **fixes.known_options(no_cfunc_wrapper=True, _nrt=False),
}
_SHARED_SOURCES = ("jit.py", "passes.py", "simd.py", "series.py", "factor.py")
# Seconds to wait for another process's compilation. A suspended one must not hold up the rest.
_PATIENCE = 120
_one_thread_at_a_time = threading.Lock()


@cache
def announce_compiling() -> None:
    """Tell the user, once, why this run is slow to start."""
    print(
        "Compiling CPU kernels, which takes some seconds. Later runs reuse them.", file=sys.stderr
    )


@cache
def _warn_of_no_cache() -> None:
    print(
        "The compiled kernels cannot be stored, so each run compiles them. "
        "Set NUMBA_CACHE_DIR to a writable folder that has room.",
        file=sys.stderr,
    )


@cache
def _digest(source: str) -> str:
    """Numba watches only a kernel's own file, and reuses a stale entry's name after a change."""
    paths = [Path(source), *map(Path(__file__).with_name, _SHARED_SOURCES)]
    content = b"".join(path.read_bytes() for path in paths) + numba.__version__.encode()
    return hashlib.sha256(content).hexdigest()[:10]


def cache_folder(kernel: Any) -> Path | None:
    """Where a kernel is cached; None if no folder is writable."""
    path = fixes.cache_path(kernel)
    return None if path is None else Path(path)


def cached_files(kernel: Any, suffix: str = ".nbc") -> list[Path]:
    """The stored forms of a kernel as its source is now; with ".nbi", their index."""
    folder = cache_folder(kernel)
    return [*folder.glob(f"*{kernel.py_func.__qualname__}*{suffix}")] if folder else []


def _load_or_compile(dispatcher: Any, compile_cached: Callable[[Any], Any], signature: Any) -> Any:
    """Numba does not lock its index, so two writers could give one file to two signatures."""
    lock = Path(str(cache_folder(dispatcher)), f"{dispatcher.py_func.__qualname__}.lock")
    with FileLock(lock, timeout=_PATIENCE), signals_held():
        try:
            return compile_cached(signature)
        except (EOFError, pickle.UnpicklingError):
            for damaged in cached_files(dispatcher) + cached_files(dispatcher, ".nbi"):
                damaged.unlink()
            return compile_cached(signature)


def kernel(function: Callable[..., Any], widen_loops: bool = True) -> Callable[..., Any]:
    """Compile on first use. The result is kept on disk where that works, and else in memory."""
    function.__qualname__ += f"_{_digest(function.__code__.co_filename)}"
    options = _OPTIONS | fixes.optimised_by(partial(passes.optimise, widen_loops=widen_loops))
    in_memory = numba.njit(**options)(function)
    try:
        dispatcher = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        dispatcher = numba.njit(**options)(function)

    def compile_safely(compile_cached: Callable[[Any], Any], signature: Any) -> Any:
        with _one_thread_at_a_time, as_kernel_error(), fixes.on_compiling(announce_compiling):
            # The disk may be full, or the folder one that cannot be read, written or locked.
            with suppress(OSError, NotImplementedError):
                if cache_folder(dispatcher):
                    return _load_or_compile(dispatcher, compile_cached, signature)
            _warn_of_no_cache()
            with signals_held():
                return fixes.compile_in_memory(dispatcher, in_memory, signature)

    fixes.wrap_compilation(dispatcher, compile_safely)
    return dispatcher


def lane_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A long `kernel` whose loops work on lanes, and which unrolling only slows to compile."""
    return kernel(function, widen_loops=False)


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """A part of a kernel: compiled once for each set of types, with no glue for Python."""
    options = _OPTIONS | fixes.known_options(no_cpython_wrapper=True)
    options |= fixes.optimised_by(passes.leave_to_caller)
    return register_jitable(forceinline=True, **options)(function)


def aligned(shape: tuple[int, ...], dtype: Any = np.float64, make: Any = np.empty) -> np.ndarray:
    """An array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    spare = make(size + 64, np.uint8)
    first = -spare.__array_interface__["data"][0] % 64
    return spare[first : first + size].view(dtype).reshape(shape)


def scratch(shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """`aligned` zeros. Made here, they spare a kernel the compiling of an allocator."""
    return aligned(shape, dtype, np.zeros)
