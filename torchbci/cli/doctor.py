"""``torchbci doctor``."""

import os
import platform
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torchbci
from torchbci.cli.main import describe_error
from torchbci.errors import InputError
from torchbci.kernels.failure import in_one_line
from torchbci.stopping import raise_if_fatal

if TYPE_CHECKING:
    import torch

_PACKAGES = (
    "torch", "triton", "numba", "numpy", "scipy", "scikit-learn", "lightning", "mne",
    "braindecode", "hydra-core",
)  # fmt: skip
# No check starts later than this many seconds, so that the command ends within a minute.
_LAST_START = 40
_ROW = "{:<26}{:>12}{:>12}{:>8}{:>12}  {}"


def usage() -> str:
    return """usage: torchbci doctor [device=auto|cpu|cuda|mps]

Print versions and devices, then check that a device gives the CPU's answers, with both timings.
By default that is the first GPU. On the CPU, the compiled kernels are checked against the tensor
path, also where a GPU does not work. The output suits a bug report. The status is 1 if a check
fails."""


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _kernel_cache() -> str:
    from torchbci.kernels import cpu
    from torchbci.kernels.jit import cache_folder

    folder = cache_folder(cpu.smo._solve_each) or "no folder is writable; set NUMBA_CACHE_DIR"
    return str(folder).replace(f"{Path.home()}{os.sep}", f"~{os.sep}")


def _processor() -> str:
    import torch

    return (
        f"{platform.machine()}, {torch.backends.cpu.get_cpu_capability()}, "
        f"{os.cpu_count()} cores, {torch.get_num_threads()} in use"
    )


def _cuda() -> str:
    """With too old a driver, torch may count no card and only warn."""
    import torch

    if torch.version.cuda is None:
        return "not in this build of torch"
    state = "available" if torch.cuda.is_available() else "not available"
    return f"{torch.version.cuda} in this build of torch, {state}"


def _gpu(name: str) -> str:
    import torch

    from torchbci.engine.devices import device_fault

    found = "present"
    if name.startswith("cuda"):
        card = torch.cuda.get_device_properties(name)
        found = f"{card.name}, sm_{card.major}{card.minor}, {card.total_memory / 2**30:.0f} GB"
    return f"{found}; FAILED: {fault}" if (fault := device_fault(name)) else found


def _fused_solver(name: str) -> str:
    from torchbci.engine.devices import solver_fault

    fault = solver_fault(name)
    return f"FAILED: {fault} (it needs Triton and a C compiler)" if fault else f"works on {name}"


def _tell(subject: str, find: Callable[[], str]) -> None:
    """Print a fact, or what was raised in its place, and the warnings that came with it."""
    with warnings.catch_warnings(record=True) as warned:
        try:
            fact = find()
        except Exception as error:
            raise_if_fatal(error)
            fact = f"FAILED: {in_one_line(error)}"
    print(f"{subject:<14}{fact}", flush=True)
    _print_warnings(warned)


def _print_warnings(warned: list[warnings.WarningMessage]) -> None:
    for message in dict.fromkeys(str(warning.message) for warning in warned):
        print(f"  warning: {message}")


def _describe_machine() -> None:
    """The versions come first, since they need no import that could fail."""
    facts = {"torchbci": torchbci.__version__, "python": platform.python_version()}
    facts |= {"system": platform.platform()} | {name: _version(name) for name in _PACKAGES}
    for subject, fact in facts.items():
        print(f"{subject:<14}{fact}", flush=True)
    _tell("kernel cache", _kernel_cache)
    _tell("cpu", _processor)
    _tell("cuda", _cuda)

    from torchbci.engine.devices import device_fault, present_devices

    gpus = present_devices()[:-1]
    for name in gpus:
        _tell(name, partial(_gpu, name))
    if working := [name for name in gpus if name.startswith("cuda") and not device_fault(name)]:
        _tell("fused solver", partial(_fused_solver, working[0]))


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
            raise_if_fatal(error)
            print(f"{name:<26}FAILED: {describe_error(error)}", flush=True)
            return False
    difference = float((found - expected).norm() / expected.norm())
    passed = difference <= check.tolerance
    times = f"{1000 * cpu_seconds:.0f} ms", f"{1000 * seconds:.0f} ms"
    figures = *times, f"{cpu_seconds / seconds:.1f}x", f"{difference:.0e}"
    print(_ROW.format(name, *figures, "ok" if passed else "DIFFERS"), flush=True)
    _print_warnings(warned)
    return passed


def run(arguments: list[str]) -> None:
    start, name = time.monotonic(), "auto"
    for argument in arguments:
        key, _, name = argument.partition("=")
        if key != "device" or not name:
            raise InputError(f"doctor takes only device=auto|cpu|cuda|mps, got {argument!r}.")
    _describe_machine()

    from torchbci.cli.device_checks import CHECKS
    from torchbci.engine.devices import device_fault, explain_device
    from torchbci.functional.backend import kernel_fault

    choice, failed = explain_device(name), []
    if choice.device.type != "cpu" and device_fault(str(choice.device)):
        failed.append(f"starting {choice.device}")
        choice = explain_device("cpu")._replace(reason=f"{choice.device} does not work")
    other = "tensor path" if choice.device.type == "cpu" else str(choice.device)
    print(f"\n{choice}\n{_ROW.format('check', 'cpu', other, 'gain', 'difference', '').rstrip()}")
    for check in CHECKS:
        if time.monotonic() - start > _LAST_START:
            print(f"{check:<26}skipped for lack of time; run again, now that kernels are compiled")
        elif not _check(check, choice.device):
            failed.append(check)
    failed += ["compiling the CPU kernels"] * (kernel_fault() is not None)
    if failed:
        raise InputError(f"These checks failed on {choice.device}: {', '.join(failed)}.")
