"""A run's optimiser and schedule, from its settings."""

import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbci.core.named import open_arguments
from torchbci.errors import check_choice
from torchbci.training.options import TrainerOptions
from torchbci.training.stage import Stage


def note_unused_rates(options: TrainerOptions, given: Collection[str]) -> None:
    """Warn of a ``given`` key that the optimiser does not take, or has its own value for."""
    [part] = options.parts("optimizer")
    taken = open_arguments(part.source).keys() - part.settings.keys()
    for key, argument in (("learning_rate", "lr"), ("weight_decay", "weight_decay")):
        if key in given and getattr(options, key) and argument not in taken:
            warnings.warn(
                f"trainer.{key} has no effect: trainer.optimizer has its own {argument}, or names "
                "no such argument.",
                stacklevel=2,
            )


def optimizer_for(free: Sequence[Tensor], stage: Stage) -> torch.optim.Optimizer:
    options = stage.options
    groups = [{"params": [p]} for p in free] if stage.relative_steps else free
    [part] = options.parts("optimizer")
    optimizer = part.make(groups, lr=options.learning_rate, weight_decay=options.weight_decay)
    for group in optimizer.param_groups:
        size = 1.0
        if stage.relative_steps:
            size = float(group["params"][0].detach().square().mean().sqrt()) or 1.0
        group["lr"] *= size * stage.rate
    return optimizer


def schedule_for(optimizer: torch.optim.Optimizer, stage: Stage, batches: int) -> tuple[Any, str]:
    """The scheduler, or None, and whether it moves on with each "step" or "epoch"."""
    if not (parts := stage.options.parts("scheduler")):
        return None, "epoch"
    settings = dict(parts[0].settings)
    counts_steps = "total_steps" in open_arguments(parts[0].source)
    interval = settings.pop("interval", "step" if counts_steps else "epoch")
    check_choice("interval of trainer.scheduler", interval, ["epoch", "step"])
    span = stage.options.max_epochs * (batches if interval == "step" else 1)
    scheduler = replace(parts[0], settings=settings).make(
        optimizer,
        max_lr=[group["lr"] for group in optimizer.param_groups],
        **dict.fromkeys(("T_max", "total_steps", "total_iters"), span),
    )
    return scheduler, interval
