"""torch's random generators: the CPU's, and that of the device in use."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import torch
from torch import Tensor


def generator_states(device: torch.device) -> list[Tensor]:
    """The states of the CPU's generator and the device's, for `restore_generators`."""
    others = [] if device.type == "cpu" else [getattr(torch, device.type).get_rng_state(device)]
    return [torch.get_rng_state(), *others]


def restore_generators(states: list[Tensor], device: torch.device) -> None:
    """Go on with the random numbers from where `generator_states` was called."""
    torch.set_rng_state(states[0].cpu())
    if device.type != "cpu" and len(states) > 1:
        getattr(torch, device.type).set_rng_state(states[1].cpu(), device)


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Draw random numbers from a seed, and leave the caller's generators as they were."""
    before = generator_states(device)
    try:
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        elif device.type != "cpu":
            getattr(torch, device.type).manual_seed(seed)
        # Draw on the CPU. Setting a default device slows every operation, so do it only if the
        # caller has set another.
        with torch.device("cpu") if torch.get_default_device().type != "cpu" else nullcontext():
            yield
    finally:
        restore_generators(before, device)
