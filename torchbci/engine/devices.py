"""The choice of a device, by what is present and by the work that there is to do."""

from collections.abc import Iterable
from functools import cache
from math import prod
from typing import Any, NamedTuple

import torch
from torch import nn

from torchbci.core.walk import all_parts
from torchbci.errors import InputError
from torchbci.functional.smo import solve_with_tensors
from torchbci.functional.smo_kernels import fused_solver_fault
from torchbci.kernels.failure import in_one_line
from torchbci.modules.svm import SVM
from torchbci.stopping import raise_if_fatal

# The CPU's kernels finish a smaller search in well under a second.
_FITS_WORTH_A_GPU = 20_000
_USUAL_FOLDS = 7


class DeviceChoice(NamedTuple):
    """A device, and why it was chosen. As text it is a line for the user."""

    device: torch.device
    reason: str

    def __str__(self) -> str:
        return f"Device: {self.device} ({self.reason})"


def present_devices() -> list[str]:
    """CUDA devices first, and the CPU last. A device that is present need not work."""
    cuda = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    return [*cuda, *["mps"] * torch.backends.mps.is_available(), "cpu"]


@cache
def device_fault(device: str) -> str | None:
    """Why a device cannot do a small fit: its driver or its card may not suit torch's build."""

    def solve(x: torch.Tensor) -> torch.Tensor:
        factor = torch.linalg.cholesky_ex(x @ x.mT).L
        return torch.linalg.solve_triangular(factor, x, upper=False).cpu()

    x = torch.eye(4, 6, device="cpu") + torch.linspace(0, 0.5, 6, device="cpu")
    try:
        return None if torch.allclose(solve(x.to(device)), solve(x), atol=1e-2) else "wrong results"
    # Drivers and builds have no one error: a build without the backend fails an assertion.
    except Exception as error:
        raise_if_fatal(error)
        return in_one_line(error)


def solver_fault(device: str) -> str | None:
    """Why the fused SVM solver does not work on a CUDA device."""
    return fused_solver_fault(torch.device(device), solve_with_tensors)


def _is_network(part: nn.Module) -> bool:
    layers = nn.Conv1d | nn.Conv2d | nn.RNNBase | nn.MultiheadAttention
    return isinstance(part, layers) or getattr(part, "is_network", False)


def _fits(part: Any) -> int:
    """How many fits a search has still to make; none for any other step."""
    if not isinstance(getattr(part, "grid", None), dict) or len(getattr(part, "members", ())):
        return 0
    folds = len(set(part.cv)) if isinstance(part.cv, list) else part.cv
    return prod(map(len, part.grid.values())) * (folds if isinstance(folds, int) else _USUAL_FOLDS)


def _searches_svms(part: Any) -> bool:
    has_svm = (isinstance(step, SVM) for step in all_parts(part))
    return _fits(part) >= _FITS_WORTH_A_GPU and any(has_svm)


def _suits(kind: str, parts: list[nn.Module] | None) -> tuple[bool, str]:
    """Whether this kind of GPU is the place for models with these parts, and why."""
    if parts is None:
        return True, "the first GPU"
    fits = max(map(_fits, parts), default=0)
    if fits >= _FITS_WORTH_A_GPU:
        if kind == "cuda":
            return True, f"a search of {fits:,} fits"
        return False, "a search needs many solves, which are slow on MPS"
    if any(map(_is_network, parts)):
        return True, "a neural network"
    return False, "these fits are too small to gain from a GPU"


def explain_device(name: str = "auto", models: Iterable[nn.Module] | None = None) -> DeviceChoice:
    """The named device; for "auto", a GPU that works if ``models`` gain from it, else the CPU."""
    present = present_devices()
    if name != "auto":
        wanted = {"cuda": "cuda:0", "mps:0": "mps"}.get(name, name)
        if wanted not in present:
            raise InputError(
                f"device={name} is not available here. Choices: auto, {', '.join(present)}."
            )
        return DeviceChoice(torch.device(wanted), "as asked")
    cpu, first = torch.device("cpu"), torch.device(present[0])
    if first == cpu:
        return DeviceChoice(cpu, "no GPU was found")
    parts = None if models is None else [part for model in models for part in all_parts(model)]
    is_suited, reason = _suits(first.type, parts)
    if not is_suited:
        return DeviceChoice(cpu, f"{reason}; device={first.type} overrides this")
    if fault := device_fault(present[0]):
        return DeviceChoice(cpu, f"{first} failed a small test: {fault}")
    if any(map(_searches_svms, parts or ())) and (fault := solver_fault(present[0])):
        return DeviceChoice(cpu, f"an SVM search on {first} needs Triton, which failed: {fault}")
    return DeviceChoice(first, reason)


def choose_device(name: str = "auto", models: Iterable[nn.Module] | None = None) -> torch.device:
    """The device of `explain_device`."""
    return explain_device(name, models).device
