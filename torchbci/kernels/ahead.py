"""Compile a job's kernels in other processes, while the first is still importing and reading.

The cache's locks keep two from compiling one kernel twice. No result depends on who does it.
"""

import atexit
import gc
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from torchbci.kernels import cpu
from torchbci.kernels.failure import KernelError

_MOST_HELPERS = 3
_SPATIAL = {
    "CSP",
    "FBCSP",
    "TangentSpace",
    "MDM",
    "BandEnsemble",
    "MotorEnsemble",
    "PrimedEnsemble",
}
# The steps that use each kernel. The job itself meets and compiles those at the end of the list
# first. The rank test shares its parts with the eigenproblems, so one process should do both.
_USERS = {
    "eigen._solve_groups": _SPATIAL,
    "factor._all_definite": _SPATIAL | {"LDA"},
    "smo._solve_each": {"SVM"},
    "covariance._of_trials": _SPATIAL | {"Covariance"},
    "quadratic._of_sources": {"CSP"},
    "windows._forms": {"window_grid"},
    "windows._mix": {"window_grid"},
    "windows._of_blocks": {"window_grid"},
    "nlms._adapt_groups": {"AdaptiveSpatialFilter"},
    "bandpass._filter_groups": {"BandPass", "FilterBank", "BandCovariances"},
}
# A helper needs no BLAS threads, and nobody reads the errors that Numba meets as it infers types.
_SPARING = {"OPENBLAS_NUM_THREADS": "1", "NUMBA_DISABLE_ERROR_MESSAGE_HIGHLIGHTING": "1"}


def _examples() -> dict[str, Callable[[], Any]]:
    """A tiny call of each kernel, with the types of float32 signals."""
    eye, row, trial = np.eye(2)[None], np.zeros(1, np.int64), np.ones((1, 1, 8), np.float32)
    svm = eye, row, np.ones(1), np.array([[1, -1]], np.float32), row
    windows, rows = (
        (np.zeros((1, 1, 8)), np.array([[0, 1, 8]]), np.zeros((1, 1, 8))),
        np.ones((1,) * 4),
    )
    settings = np.zeros((1, 1, 3)), rows[0], rows[0]
    band = trial[0], row, np.zeros((1, 1, 6)), row
    return {
        "eigen._solve_groups": lambda: cpu.eigen.solve(eye, eye, row + 2, 1, "ends"),
        "smo._solve_each": lambda: cpu.smo.solve(svm, 0.0, 1e-3, 9),
        "quadratic._of_sources": lambda: cpu.quadratic.quadratic_forms((rows, row, rows[0], row)),
        "covariance._of_trials": lambda: cpu.covariance.trial_moments(trial),
        "windows._forms": lambda: cpu.windows.quadratic_forms(windows, rows, np.ones((2, 1))),
        "factor._all_definite": lambda: cpu.factor.all_definite(eye, 0.0),
        "windows._mix": lambda: cpu.windows.mix(windows, rows, rows),
        "windows._of_blocks": lambda: cpu.windows.block_sums(trial, rows[0, 0], np.array([0, 8])),
        "nlms._adapt_groups": lambda: cpu.nlms.adapt(trial, settings, 1.0, False),
        "bandpass._filter_groups": lambda: cpu.bandpass.filter_both_ways(band, 1),
    }


def _step_types(recipe: Any) -> Iterator[str]:
    if isinstance(recipe, Mapping):
        yield str(recipe.get("type")).rpartition(".")[2]
        recipe = list(recipe.values())
    for part in recipe if isinstance(recipe, list | tuple) else ():
        yield from _step_types(part)


def _is_missing(name: str) -> bool:
    """Whether a kernel is not in the cache, and could be put there."""
    module, function = name.split(".")
    kernel = getattr(getattr(cpu, module), function)
    return cpu.jit.cache_folder(kernel) is not None and not cpu.jit.cached_files(kernel)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def _start(names: list[str]) -> "subprocess.Popen[bytes]":
    helper = subprocess.Popen(
        [sys.executable, "-m", __name__, *names],
        cwd=Path(__file__).parents[2],
        env=os.environ | _SPARING,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    atexit.register(helper.wait)
    atexit.register(helper.kill)
    return helper


def compile_ahead(recipes: Any) -> list["subprocess.Popen[bytes]"]:
    """Start a helper on each spare core, if a kernel of these recipes' steps is missing.

    ``recipes`` is plain data, at any depth. The helpers end with this process.
    """
    types, helpers = set(_step_types(recipes)), []
    # The job itself says so if the kernels cannot be had.
    with suppress(OSError, KernelError):
        missing = [name for name, users in _USERS.items() if users & types and _is_missing(name)]
        count = min(_cores() - 1, len(missing), _MOST_HELPERS)
        for first in range(count):
            helpers.append(_start(missing[first::count]))
            cpu.jit.announce_compiling()
    return helpers


def _end_with_parent() -> None:
    """The pipe closes however the parent ends."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


def _compile(names: list[str]) -> None:
    for name in filter(_is_missing, names):
        _examples()[name]()
        # What cannot be stored helps nobody.
        if _is_missing(name):
            return


if __name__ == "__main__":
    gc.disable()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    _compile(sys.argv[1:])
