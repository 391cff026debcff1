"""Lightning's loggers and callbacks for one run."""

import csv
import time
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, Logger

from torchbci.errors import InputError, check_choice
from torchbci.training.course import Course
from torchbci.training.options import TRAIN_LOSS, VALIDATION_LOSS
from torchbci.training.parts import Part
from torchbci.training.run import SECONDS_BETWEEN_CHECKPOINTS, Run
from torchbci.training.stage import Stage

LATEST = "latest.ckpt"


class Patience(EarlyStopping):
    """Early stopping in which the weights before the first epoch compete too."""

    def __init__(self, course: Course) -> None:
        patience = course.stage.options.patience
        super().__init__(VALIDATION_LOSS, patience=patience, check_on_train_epoch_end=True)
        self.course = course

    def on_train_epoch_start(self, trainer: Trainer, task: LightningModule) -> None:
        if trainer.current_epoch == 0:
            self.best_score = torch.tensor(self.course.rows[0][1])


class Resumable(ModelCheckpoint):
    """Keeps the latest state, at an epoch's end only: from there a run continues exactly."""

    def __init__(self, folder: Path, every: int | None) -> None:
        super().__init__(
            folder,
            Path(LATEST).stem,
            every_n_epochs=every or 1,
            save_on_train_epoch_end=True,
            enable_version_counter=False,
        )
        self.pause = 0 if every else SECONDS_BETWEEN_CHECKPOINTS
        self.saved_at, self.is_saving = time.time(), False

    def on_train_epoch_end(self, trainer: Trainer, task: LightningModule) -> None:
        is_due = trainer.strategy.broadcast(time.time() - self.saved_at >= self.pause)
        # A checkpoint does not say that its run was told to stop.
        if is_due and not trainer.should_stop:
            self.is_saving = True
            super().on_train_epoch_end(trainer, task)
            self.saved_at, self.is_saving = time.time(), False

    def on_save_checkpoint(self, trainer: Trainer, task: Any, checkpoint: dict[str, Any]) -> None:
        # A module's arguments may be any objects, which a safe load would refuse.
        if self.is_saving:
            checkpoint.pop(task.CHECKPOINT_HYPER_PARAMS_KEY, None)


def _checked(made: Any, base: type, key: str) -> Any:
    if not isinstance(made, base):
        raise InputError(
            f"trainer.{key} takes a {base.__name__} of Lightning, got {type(made).__name__}."
        )
    return made


def _logger(part: Part, stage: Stage, **more: Any) -> Logger:
    """It gets the folder and the run's name, under the arguments that it has for them."""
    folder, title = str(stage.log_dir), stage.title
    offered = {"save_dir": folder, "root_dir": folder, "name": title, "run_name": title}
    return _checked(part.make(**offered, **more), Logger, "logger")


def loggers_for(run: Run) -> list[Logger]:
    """The run's loggers, which have been given its settings."""
    loggers = [_logger(part, run.stage) for part in run.stage.options.parts("logger")]
    for logger in loggers:
        logger.log_hyperparams(run.settings)
    return loggers


def _is_own_wandb(part: Part, logger: Logger) -> bool:
    return not part.is_ready and type(logger).__name__ == "WandbLogger"


def _add_scores(
    part: Part, logger: Any, stage: Stage, run_id: Any, step: int, scores: dict[str, float]
) -> None:
    logger = _logger(part, stage, id=run_id) if _is_own_wandb(part, logger) else logger
    if isinstance(logger, CSVLogger) and (file := Path(logger.log_dir, "metrics.csv")).exists():
        # Under DDP another process has written the rows, so this logger does not know the columns.
        logger.experiment.metrics_keys = next(csv.reader(file.read_text().splitlines()), [])
    logger.log_metrics(scores, step)
    logger.finalize("success")
    if _is_own_wandb(part, logger):
        logger.experiment.finish()


def end_logging(run: Run, loggers: list[Any], step: int) -> None:
    """Leave the run a way to add its held-out scores, which are known only later."""
    for part, logger in zip(run.stage.options.parts("logger"), loggers, strict=True):
        run.reports.append(partial(_add_scores, part, logger, run.stage, logger.version, step))
        # Weights & Biases would otherwise write the next fold into this run.
        if _is_own_wandb(part, logger):
            logger.experiment.finish()


def _callback(part: Part, stage: Stage, logs_its_own: bool) -> Callback:
    folder = stage.log_dir / stage.title / "checkpoints"
    callback = _checked(part.make(dirpath=folder), Callback, "callbacks")
    is_monitoring = isinstance(callback, EarlyStopping | ModelCheckpoint) and callback.monitor
    if is_monitoring and not logs_its_own:
        check_choice("metric to monitor", callback.monitor, [TRAIN_LOSS, VALIDATION_LOSS])
    # What a callback has learned in one run must not decide the next.
    if part.is_ready and (part.is_lightnings or callback.state_dict()):
        callback = deepcopy(callback)
    if isinstance(callback, ModelCheckpoint) and callback.dirpath is None:
        callback.dirpath = str(folder.absolute())
    return callback


def callbacks_for(course: Course, logs_its_own: bool) -> list[Callback]:
    """The course, the user's callbacks and early stopping."""
    stage = course.stage
    callbacks = [_callback(part, stage, logs_its_own) for part in stage.options.parts("callbacks")]
    if stage.validation is None:
        callbacks = [own for own in callbacks if getattr(own, "monitor", None) != VALIDATION_LOSS]
    elif stage.options.patience:
        callbacks.append(Patience(course))
    return [course, *callbacks]
