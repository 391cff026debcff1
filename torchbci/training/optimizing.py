"""A run's optimiser and schedule, from its settings."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchbci.core.named import open_arguments
from torchbci.errors import check_choice
from torchbci.training.stage import Stage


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
