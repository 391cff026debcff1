"""Gradient descent on a subject's trials, run by Lightning."""

from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor, nn
from torch.utils.data import DataLoader

from torchbci.errors import DivergenceError
from torchbci.training.options import TrainerOptions
from torchbci.training.quiet import quiet_lightning
from torchbci.training.samples import Loss, Samples


class DescentTask(LightningModule):
    """Batches are trial indices. With validation trials it notes the best epoch, counted from 0."""

    best_epoch: Tensor

    def __init__(
        self,
        model: nn.Module,
        loss: Loss,
        train: Samples,
        validation: Samples | None,
        options: TrainerOptions,
        relative_steps: bool,
    ) -> None:
        super().__init__()
        self.model, self.loss, self.options = model, loss, options
        self.samples, self.validation, self.relative_steps = train, validation, relative_steps
        self.best_loss = torch.inf
        # As a buffer, this comes back from the processes of a parallel run.
        self.register_buffer("best_epoch", torch.zeros((), dtype=torch.long))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        def rate(parameter: Tensor) -> float:
            size = float(parameter.detach().square().mean().sqrt()) if self.relative_steps else 1
            return self.options.learning_rate * (size or 1)

        groups = [{"params": [p], "lr": rate(p)} for p in self.model.parameters()]
        return torch.optim.AdamW(groups, weight_decay=self.options.weight_decay)

    def training_step(self, trials: Tensor) -> Tensor:
        loss = self.loss(self.model, self.samples.select(trials.tolist()).to(self.device))
        self.log("train_loss", loss, on_step=False, on_epoch=True, batch_size=len(trials))
        return loss

    def on_train_start(self) -> None:
        self.model.train()
        self._validate(0)

    def on_train_epoch_end(self) -> None:
        self._validate(self.current_epoch + 1)

    def _validate(self, epoch: int) -> None:
        if self.validation is None:
            return
        self.model.eval()
        with torch.no_grad():
            loss = float(self.loss(self.model, self.validation.to(self.device)))
        self.model.train()
        loss = self.trainer.strategy.broadcast(loss)
        if self.logger is not None:
            self.logger.log_metrics({"validation_loss": loss, "epoch": epoch}, self.global_step)
        if loss < self.best_loss:
            self.best_loss = loss
            self.best_epoch.fill_(epoch)
        self.trainer.should_stop = epoch - int(self.best_epoch) >= self.options.patience


def descend(
    model: nn.Module,
    loss: Loss,
    train: Samples,
    validation: Samples | None,
    options: TrainerOptions,
    relative_steps: bool,
) -> int:
    """Train the model in place. Returns the epoch of the lowest validation loss."""
    device = train.y.device
    task = DescentTask(model, loss, train, validation, options, relative_steps)
    loggers: dict[str | None, Any] = {"csv": CSVLogger, "tensorboard": TensorBoardLogger}
    one_gpu = device.type == "cuda" and options.devices == 1
    with quiet_lightning(), torch.enable_grad():
        trainer = Trainer(
            accelerator=device.type,
            devices=[device.index] if one_gpu else options.devices,
            # Spawned workers return the weights and end, so one process writes the results.
            strategy="ddp_spawn" if options.devices > 1 else "auto",
            plugins=[LightningEnvironment()],
            precision=options.precision,  # type: ignore[arg-type]
            max_epochs=options.max_epochs,
            logger=options.logger is not None and loggers[options.logger](options.log_dir, name=""),
            log_every_n_steps=1,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        count = len(train.y)
        # Equal batches spare batch normalisation a last batch of one trial.
        size = -(-count // -(-count // options.batch_size))
        trainer.fit(task, DataLoader(range(count), size, shuffle=True))  # type: ignore[arg-type]
    model.to(device).eval()
    if not all(parameter.isfinite().all() for parameter in model.parameters()):
        raise DivergenceError("Training diverged. Lower trainer.learning_rate.")
    return int(task.best_epoch)
