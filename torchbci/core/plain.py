"""Plain torch modules among the steps."""

from typing import Any

import torch
from torch import Tensor, nn

from torchbci.core.checks import checked_weight
from torchbci.core.info import UNKNOWN, SignalInfo
from torchbci.core.signals import borne_out, info_of, with_info
from torchbci.core.step import evaluating
from torchbci.core.values import Value
from torchbci.errors import InputError
from torchbci.functional.derivatives import no_derivatives

_BatchNorm = nn.modules.batchnorm._BatchNorm

_DROPOUTS = (
    nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d, nn.AlphaDropout, nn.FeatureAlphaDropout,
)  # fmt: skip


def output_info(x: Tensor, out: Tensor) -> SignalInfo:
    """Describe a plain module's output: an axis that keeps its size keeps its names or times."""
    info = info_of(x)._replace(unit=None)
    return borne_out(info, info, x, out) if out.ndim == x.ndim else UNKNOWN


def apply_plain(module: nn.Module, x: Value) -> Any:
    """Apply a module, and describe its output unless steps inside it have done so."""
    out = module(x)
    if isinstance(out, Tensor) and isinstance(x, Tensor) and info_of(out) == UNKNOWN:
        return with_info(out, output_info(x, out))
    return out


def check_trials_stay_apart(module: nn.Module) -> None:
    """Raise if a module mixes trials even in evaluation mode."""
    for part in module.modules():
        if isinstance(part, _BatchNorm) and not part.track_running_stats:
            raise InputError(
                f"{type(part).__name__}(track_running_stats=False) would let held-out trials "
                "change the training trials. Let it track running statistics."
            )


def apply_in_fit(module: nn.Module, x: Value, weight: Any, differentiable: bool) -> Any:
    """Apply a module during a fit, so that no trial of weight zero affects another."""
    trains = differentiable and any(part.training for part in module.modules())
    if weight is not None and isinstance(x, Tensor):
        count = len(torch.as_tensor(weight).movedim(-1, 0))
        used = (checked_weight(weight, count, x.device) > 0).reshape(-1, count).all(0)
        if not used.all():
            check_trials_stay_apart(module)
            if trains:
                return _apply_apart(module, x, used)
    if differentiable:
        return apply_plain(module, x)
    with no_derivatives(), evaluating(module):
        return apply_plain(module, x)


def _apply_apart(module: nn.Module, x: Tensor, used: Tensor) -> Any:
    """Update running statistics from the trials that all problems use, then apply them to all."""
    if list(module.buffers()) and len(x) == len(used) and used.sum() > 1:
        with torch.no_grad():
            module(x[used])
    dropouts = [m for m in module.modules() if isinstance(m, _DROPOUTS) and m.training]
    with evaluating(module):
        for dropout in dropouts:
            dropout.train()
        return apply_plain(module, x)
