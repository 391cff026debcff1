"""What a fold's record says about training by gradient."""

import warnings
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchbci.core.walk import all_parts
from torchbci.evaluation.task import FittedFold, Task
from torchbci.training.base import Trained


def _unused_keys(task: Task) -> Iterator[str]:
    parts = (part for name in task.study.pipelines for part in all_parts(task.route(name).model))
    steps = [part for part in parts if isinstance(part, Trained)]
    for key, value in task.study.trainer.items():
        takers = [step for step in steps if key in step.trainer]
        if key == "validation_share":
            takers = [step for step in takers if step.trainer_options.validates]
        if key.startswith("calibration_") and not getattr(task.study.protocol, "calibration", 0):
            takers = []
        if value is not None and not takers:
            yield f"trainer.{key}"


def _numbers(curve: Tensor) -> list[float | None]:
    return [None if value != value else round(value, 5) for value in curve.tolist()]


def training_curves(fold: FittedFold) -> list[dict[str, Any]] | None:
    """The losses in each run of gradient descent, and a notice of settings that no step uses."""
    is_first = fold.fold == 0 and fold.pipeline == next(iter(fold.task.study.pipelines))
    is_asked = any(value is not None for value in fold.task.study.trainer.values())
    if is_first and is_asked and (unused := list(_unused_keys(fold.task))):
        warnings.warn(f"No step of this study uses {', '.join(unused)}.", stacklevel=2)
    runs = [c for step in fold.model.modules() if isinstance(step, Trained) for c in step.curves]
    return [
        {
            "stage": run.stage,
            "train_loss": _numbers(run.train_loss),
            "validation_loss": _numbers(run.validation_loss),
        }
        for run in runs
    ] or None
