"""Gradient descent on a subject's trials, run by Lightning."""

import io
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from torch import nn

from torchbci.core.generators import generator_states, restore_generators
from torchbci.errors import DivergenceError, InputError
from torchbci.stopping import Stopped, stopping_on
from torchbci.storage import write_atomically
from torchbci.training import watching
from torchbci.training.descent_module import NO_GRADIENT, DescentTask
from torchbci.training.quiet import quiet_lightning
from torchbci.training.stage import Curves, Stage

_FINISHED = "finished.pt"


@contextmanager
def _in_our_words() -> Iterator[None]:
    """Lightning ends the process with status 0 after SIGTERM, and with 1 after Ctrl-C."""
    try:
        with stopping_on(signal.SIGTERM):
            yield
    except SIGTERMException:
        raise Stopped(signal.SIGTERM) from None
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            raise error.__context__ from None
        raise
    except MisconfigurationException as error:
        raise InputError(f"Lightning refuses the trainer settings: {error}") from error


def _run_trainer(task: DescentTask, folder: Path | None) -> None:
    stage, options, device = task.stage, task.stage.options, task.stage.train.y.device
    callbacks, loggers = watching.callbacks_for(stage), watching.loggers_for(stage)
    latest = None
    if folder is not None:
        callbacks.append(keeper := watching.Resumable(folder, options.checkpoint_every))
        latest = keeper.file if keeper.file.exists() else None
    one_gpu = device.type == "cuda" and options.devices == 1
    # Under Slurm, Lightning would resume from any hpc_ckpt_*.ckpt in its root folder.
    with TemporaryDirectory() as root:
        Trainer(
            accelerator=device.type,
            devices=[device.index] if one_gpu else options.devices,
            # Spawned workers return the weights and end, so one process writes the results.
            strategy="ddp_spawn" if options.devices > 1 else "auto",
            plugins=[LightningEnvironment()],
            precision=options.precision,  # type: ignore[arg-type]
            max_epochs=stage.epochs,
            gradient_clip_val=options.gradient_clip_val,
            gradient_clip_algorithm=options.gradient_clip_algorithm,
            callbacks=callbacks,
            logger=loggers or False,
            log_every_n_steps=1,
            default_root_dir=root,
            enable_checkpointing=any(isinstance(own, ModelCheckpoint) for own in callbacks),
            enable_progress_bar=any(isinstance(own, ProgressBar) for own in callbacks),
            enable_model_summary=False,
        ).fit(task, ckpt_path=latest)
    watching.end_runs(stage, loggers)


def _run_or_recall(task: DescentTask, folder: Path | None) -> None:
    """A run that took long is kept, in case a later run of the same fit is stopped."""
    device, started = task.stage.train.y.device, time.monotonic()
    if folder is not None and (folder / _FINISHED).exists():
        state, generators = torch.load(folder / _FINISHED, device, weights_only=True)
        task.load_state_dict(state)
        restore_generators(generators, device)
        return
    _run_trainer(task, folder)
    took_long = time.monotonic() - started >= watching.SECONDS_BETWEEN_CHECKPOINTS
    if folder is not None and (took_long or folder.exists() or task.stage.options.checkpoint_every):
        torch.save((task.state_dict(), generator_states(device)), content := io.BytesIO())
        write_atomically(folder / _FINISHED, content.getvalue())


def descend(model: nn.Module, stage: Stage, folder: Path | None = None) -> Curves:
    """Train the model in place. With a ``folder``, go on from the checkpoint that it holds."""
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise InputError(NO_GRADIENT)
    task = DescentTask(model, stage)
    with quiet_lightning(), torch.enable_grad(), _in_our_words():
        _run_or_recall(task, folder)
    model.to(stage.train.y.device).eval()
    if not all(parameter.isfinite().all() for parameter in model.parameters()):
        raise DivergenceError("Training diverged. Lower trainer.learning_rate.")
    curves = task.curves.cpu()
    return Curves(stage.name, *curves[: 1 + int(curves[:, 2].isfinite().sum())].unbind(-1))
