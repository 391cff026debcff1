"""Lightning's Trainer as torchbci runs it: silent, and stopping as the rest of a study does."""

import logging
import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from torchbci.errors import InputError
from torchbci.stopping import Stopped, stopping_on

_LOGGERS = ("lightning", "lightning.pytorch", "lightning.fabric")


@contextmanager
def _quietly() -> Iterator[None]:
    """Banners and tips would repeat for every fold."""
    levels = {name: logging.getLogger(name).level for name in _LOGGERS}
    try:
        for name in _LOGGERS:
            logging.getLogger(name).setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"lightning\.")
            yield
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)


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


@contextmanager
def lightning_trainer(
    device: torch.device, callbacks: list[Any], devices: int = 1, **settings: Any
) -> Iterator[Trainer]:
    """A Trainer for the block, with a temporary root folder."""
    # Under Slurm, Lightning would resume from any hpc_ckpt_*.ckpt in its root folder.
    with _quietly(), torch.enable_grad(), _in_our_words(), TemporaryDirectory() as root:
        yield Trainer(
            accelerator=device.type,
            devices=[device.index] if device.type == "cuda" and devices == 1 else devices,
            # Spawned workers return the weights and end, so one process writes the results. A
            # parameter may take no part in the loss, as that of a second head.
            strategy="ddp_spawn_find_unused_parameters_true" if devices > 1 else "auto",
            use_distributed_sampler=False,
            plugins=[LightningEnvironment()],
            callbacks=callbacks,
            log_every_n_steps=1,
            num_sanity_val_steps=0,
            default_root_dir=root,
            enable_checkpointing=any(isinstance(own, ModelCheckpoint) for own in callbacks),
            enable_progress_bar=any(isinstance(own, ProgressBar) for own in callbacks),
            enable_model_summary=False,
            **settings,
        )
