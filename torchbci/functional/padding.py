"""Padding that is right on every device."""

import torch
from torch import Tensor

_MOST_AXES = 4


def pad(x: Tensor, widths: tuple[int, ...], value: float = 0) -> Tensor:
    """As `torch.nn.functional.pad` with a constant, for up to the last three axes.

    On MPS, torch silently corrupts a large tensor of more than four axes when it pads it
    (pytorch#194922), so the leading axes are merged first.
    """
    if x.ndim <= _MOST_AXES:
        return torch.nn.functional.pad(x, widths, value=value)
    padded = torch.nn.functional.pad(x.flatten(0, -_MOST_AXES), widths, value=value)
    return padded.unflatten(0, x.shape[: 1 - _MOST_AXES])
