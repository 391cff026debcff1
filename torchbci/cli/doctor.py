"""``torchbci doctor``."""

import os
import platform
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torchbci
from torchbci.cli.main import describe_error
from torchbci.errors import InputError

if TYPE_CHECKING:
    import torch

_PACKAGES = (
    "torch", "triton", "numba", "numpy", "scipy", "scikit-learn", "lightning", "mne",
    "braindecode", "hydra-core",
)  # fmt: skip
# No check starts later than this many seconds, so that the command ends within a minute.
_LAST_START = 45
_ROW = "{:<26}{:>12}{:>12}{:>12}  {}"


def usage() -> str:
    return """usage: torchbci doctor [device=auto|cpu|cuda|mps]

Print versions and devices, then check that a device gives the CPU's answers, with both timings.
By default that is the first GPU. On the CPU, the compiled kernels are checked against the tensor
path. The output suits a bug report. The status is 1 if a check fails."""


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _machine() -> dict[str, str]:
    import torch

    from torchbci.engine.devices import present_devices
    from torchbci.kernels import smo
    from torchbci.kernels.jit import cache_folder

    facts = {"torchbci": torchbci.__version__, "python": platform.python_version()}
    facts |= {"system": platform.platform()} | {name: _version(name) for name in _PACKAGES}
    folder = cache_folder(smo._solve_each) or "no folder is writable; set NUMBA_CACHE_DIR"
    facts["kernel cache"] = str(folder).replace(f"{Path.home()}{os.sep}", f"~{os.sep}")
    facts["cpu"] = (
        f"{platform.machine()}, {torch.backends.cpu.get_cpu_capability()}, "
        f"{os.cpu_count()} cores, {torch.get_num_threads()} in use"
    )
    for name in present_devices()[:-1]:
        facts[name] = "present"
        if name.startswith("cuda"):
            card = torch.cuda.get_device_properties(name)
            facts[name] = (
                f"{card.name}, sm_{card.major}{card.minor}, {card.total_memory / 2**30:.0f} GB, "
                f"CUDA {torch.version.cuda}"
            )
    return facts


def _timed(job: Callable[[Any], Any], device: "torch.device") -> tuple[Any, float]:
    """The first call compiles kernels and loads libraries, so the second is timed."""
    job(device)
    start = time.perf_counter()
    answer = job(device).detach().cpu()
    return answer, time.perf_counter() - start


def _check(name: str, device: "torch.device") -> bool:
    """Print one check's row, and return whether it passed."""
    import torch

    from torchbci.cli.device_checks import CHECKS
    from torchbci.functional.backend import tensor_path

    check = CHECKS[name]
    with warnings.catch_warnings(record=True) as warned:
        try:
            expected, cpu_seconds = _timed(check.job, torch.device("cpu"))
            with tensor_path() if device.type == "cpu" else nullcontext():
                found, seconds = _timed(check.job, device)
        # Whatever a driver or a compiler raises belongs in the report.
        except Exception as error:
            print(f"{name:<26}FAILED: {describe_error(error)}", flush=True)
            return False
    difference = float((found - expected).norm() / expected.norm())
    passed = difference <= check.tolerance
    figures = f"{1000 * cpu_seconds:.0f} ms", f"{1000 * seconds:.0f} ms", f"{difference:.0e}"
    print(_ROW.format(name, *figures, "ok" if passed else "DIFFERS"), flush=True)
    for message in dict.fromkeys(str(warning.message) for warning in warned):
        print(f"  warning: {message}")
    return passed


def run(arguments: list[str]) -> None:
    start, name = time.monotonic(), "auto"
    for argument in arguments:
        key, _, name = argument.partition("=")
        if key != "device" or not name:
            raise InputError(f"doctor takes only device=auto|cpu|cuda|mps, got {argument!r}.")
    for key, value in _machine().items():
        print(f"{key:<14}{value}")

    from torchbci.cli.device_checks import CHECKS
    from torchbci.engine.devices import explain_device

    choice = explain_device(name)
    other = "tensor path" if choice.device.type == "cpu" else str(choice.device)
    print(f"\n{choice}\n{_ROW.format('check', 'cpu', other, 'difference', '').rstrip()}")
    failed = []
    for check in CHECKS:
        if time.monotonic() - start > _LAST_START:
            print(f"{check:<26}skipped for lack of time; run again, now that kernels are compiled")
        elif not _check(check, choice.device):
            failed.append(check)
    if failed:
        raise InputError(f"These checks failed on {choice.device}: {', '.join(failed)}.")
