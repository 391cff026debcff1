"""The choice of a device."""

import torch

from torchbci.errors import InputError


def _present() -> list[str]:
    cuda = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    return [*cuda, *["mps"] * torch.backends.mps.is_available(), "cpu"]


def choose_device(name: str = "auto") -> torch.device:
    """The named device; for "auto" CUDA, else MPS, else the CPU."""
    present = _present()
    wanted = {"auto": present[0], "cuda": "cuda:0", "mps:0": "mps"}.get(name, name)
    if wanted not in present:
        raise InputError(
            f"device={name} is not available here. Choices: auto, {', '.join(present)}."
        )
    return torch.device(wanted)
