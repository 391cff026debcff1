"""One run of gradient descent with all that Lightning offers: callbacks, loggers, devices."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchbci.errors import InputError
from torchbci.training import watching
from torchbci.training.course import Course
from torchbci.training.descent_module import NO_GRADIENT, Batch, DescentTask, Pairs
from torchbci.training.feed import Feed
from torchbci.training.lightning_trainer import lightning_trainer
from torchbci.training.run import Run


def _task_of(run: Run) -> tuple[Any, Feed, dict[str, Any]]:
    """The LightningModule to train, its feed, and the batches as ``Trainer.fit`` takes them."""
    stage = run.stage
    if (own := getattr(run.model, "lightning_module", None)) is None:
        task = DescentTask(run.model, stage)
        feed = Feed(run.model, stage, task.own_loss)
        return task, feed, {"train_dataloaders": feed}
    feed = Feed(run.model, stage, own_loss=own)
    loaders: dict[str, Any] = {"train_dataloaders": Pairs(feed)}
    if stage.validation is not None:
        # Lightning would take a list for several loaders.
        held = {0: Batch.of(stage.prepared(stage.validation))}
        loaders["val_dataloaders"] = torch.utils.data.DataLoader(held, None, collate_fn=_same)  # type: ignore[arg-type]
    return own, feed, loaders


def _same(batch: Batch) -> Batch:
    return batch


def descend(run: Run, advance: Callable[[int, float], None]) -> Tensor:
    """Train the run's model, from its checkpoint if it has one. Returns the table of its curves.

    ``advance`` hears of each epoch's number and loss.
    """
    if not any(parameter.requires_grad for parameter in run.model.parameters()):
        raise InputError(NO_GRADIENT)
    options = run.stage.options
    task, feed, loaders = _task_of(run)
    course = Course(feed, advance if options.devices == 1 else None)
    callbacks = watching.callbacks_for(course, logs_its_own=not isinstance(task, DescentTask))
    if run.can_resume:
        callbacks.append(watching.Resumable(run.folder, options.checkpoint_every))
    latest = run.folder / watching.LATEST if run.has(watching.LATEST) else None
    with lightning_trainer(
        run.stream.device,
        callbacks,
        options.devices,
        logger=(loggers := watching.loggers_for(run)) or False,
        precision=options.precision,
        max_epochs=run.stage.epochs,
        gradient_clip_val=options.gradient_clip_val,
        gradient_clip_algorithm=options.gradient_clip_algorithm
        if options.gradient_clip_val
        else None,
    ) as trainer:
        course.file = Path(trainer.default_root_dir, "curves.pt")
        trainer.fit(task, ckpt_path=latest, **loaders)
        table = torch.load(course.file, weights_only=True)
        watching.end_logging(run, loggers, trainer.global_step)
    # The fitted network must not keep the trainer, and with it the training trials.
    task.trainer = None
    return table
