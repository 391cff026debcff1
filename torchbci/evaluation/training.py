"""What a fold's record says about training by gradient."""

import warnings
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from torchbci.core.fingerprint import fingerprint
from torchbci.core.walk import all_parts
from torchbci.evaluation.metrics import score_metrics
from torchbci.evaluation.task import FittedFold, Task
from torchbci.training.architectures import architecture
from torchbci.training.base import Trained
from torchbci.training.network import Network


def _holds(step: Trained, key: str, value: Any) -> bool:
    """A step that came as an object, or with its own trainer, may hold another value."""
    return key in step.trainer and fingerprint(step.trainer[key]) == fingerprint(value)


def _holds_trials_out(step: Trained) -> bool:
    """Also a LightningModule may, for its validation step."""
    network = architecture(step.name) if isinstance(step, Network) else None
    return step.trainer_options.validates or hasattr(network, "validation_step")


def _unused_keys(task: Task) -> Iterator[str]:
    parts = (part for name in task.study.pipelines for part in all_parts(task.route(name).model))
    steps = [part for part in parts if isinstance(part, Trained)]
    for key, value in task.study.trainer.items():
        takers = [step for step in steps if _holds(step, key, value)]
        if key == "steps":
            takers = [step for step in takers if step.trainer_options.steps is not None]
        if key == "gradient_clip_algorithm":
            takers = [step for step in takers if step.trainer_options.gradient_clip_val]
        if key == "validation_share":
            takers = [step for step in takers if _holds_trials_out(step)]
        if key.startswith("calibration_") and not getattr(task.study.protocol, "calibration", 0):
            takers = []
        if value is not None and not takers and f"trainer.{key}" not in task.study.grid:
            yield f"trainer.{key}"


def _numbers(curve: Tensor) -> list[float | None]:
    return [None if value != value else round(value, 5) for value in curve.tolist()]


def training_curves(fold: FittedFold) -> list[dict[str, Any]] | None:
    """The losses in each run of gradient descent.

    Loggers get the fold's held-out scores here, and the user a notice of unused settings.
    """
    is_first = fold.fold == 0 and fold.pipeline == next(iter(fold.task.study.pipelines))
    is_asked = any(value is not None for value in fold.task.study.trainer.values())
    if is_first and is_asked and (unused := list(_unused_keys(fold.task))):
        warnings.warn(f"No step of this study uses {', '.join(unused)}.", stacklevel=2)
    steps = [step for step in fold.model.modules() if isinstance(step, Trained)]
    for step in (step for step in steps if step._reports):
        metrics = score_metrics(fold.scores, fold.test.y.numpy())
        step._log_scores({f"test_{k}": value for k, value in metrics.items() if value is not None})
    runs = [curves for step in steps for curves in step.curves]
    return [
        {
            "stage": run.stage,
            "train_loss": _numbers(run.train_loss),
            "validation_loss": _numbers(run.validation_loss),
        }
        for run in runs
    ] or None
