"""The callback that sees a run through its epochs, whichever LightningModule trains."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from torchbci.core.generators import generator_states, restore_generators
from torchbci.training.descent_module import DescentTask
from torchbci.training.feed import Feed
from torchbci.training.freezing import train_mode
from torchbci.training.losses import direct_loss
from torchbci.training.options import TRAIN_LOSS, VALIDATION_LOSS


class Course(Callback):
    """Keeps the curves and the random numbers, validates, and leaves frozen layers as they are.

    Attributes:
        rows: the fields of `Curves` for each epoch
        file: where the rows are left, since the processes of a parallel run return only weights
    """

    file: Path

    def __init__(self, feed: Feed, advance: Callable[[int, float], None] | None) -> None:
        self.feed, self.stage, self.advance = feed, feed.stage, advance
        self.rows: list[list[float]] = []
        self.resumed_generators: list[Tensor] | None = None
        self.device = self.stage.train.y.device

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self.rows, "generators": generator_states(self.device)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.rows, self.resumed_generators = state["rows"], state["generators"]

    def on_train_start(self, trainer: Trainer, task: LightningModule) -> None:
        self.device = task.device
        if self.rows:
            return
        self.rows = [[torch.nan, loss := self._validate(trainer, task), torch.nan]]
        for logger in trainer.loggers if self.stage.validation is not None else ():
            logger.log_metrics({VALIDATION_LOSS: loss}, 0)
        if not isinstance(task, DescentTask):
            for group in (group for own in trainer.optimizers for group in own.param_groups):
                group["lr"] *= self.stage.rate

    def on_train_epoch_start(self, trainer: Trainer, task: LightningModule) -> None:
        if self.resumed_generators is not None:
            restore_generators(self.resumed_generators, task.device)
            self.resumed_generators = None
        train_mode(task)
        self.feed.epoch = trainer.current_epoch
        self.rate = float(trainer.optimizers[0].param_groups[0]["lr"])
        self.losses: list[Tensor] = []
        self.sizes: list[int] = []

    def on_train_batch_end(
        self, trainer: Trainer, task: LightningModule, outputs: Any, batch: Any, index: int
    ) -> None:
        if (loss := outputs.get("loss") if isinstance(outputs, Mapping) else outputs) is not None:
            # Lightning has divided the loss by the number of batches that share a gradient step.
            self.losses.append(loss.detach().reshape(()) * trainer.accumulate_grad_batches)
            self.sizes.append(len(batch[1]))

    def on_train_epoch_end(self, trainer: Trainer, task: LightningModule) -> None:
        loss = torch.nan
        if self.losses:
            sizes = torch.tensor(self.sizes, device=task.device)
            mean = (torch.stack(self.losses) * sizes).sum() / sizes.sum()
            loss = float(trainer.strategy.reduce(mean))
        self.rows.append([loss, self._validate(trainer, task), self.rate])
        # A user's module logs what it likes, under these names too.
        if isinstance(task, DescentTask) or TRAIN_LOSS not in trainer.callback_metrics:
            task.log(TRAIN_LOSS, loss, prog_bar=True)
        if self.stage.validation is not None:
            task.log(VALIDATION_LOSS, self.rows[-1][1], prog_bar=True)
        if self.advance is not None:
            self.advance(len(self.rows) - 1, loss)

    def on_train_end(self, trainer: Trainer, task: LightningModule) -> None:
        if trainer.is_global_zero:
            # Weight averaging adds an epoch, in which it only measures batch statistics.
            torch.save(torch.tensor(self.rows[: self.stage.epochs + 1], device="cpu"), self.file)

    @torch.no_grad()
    def _validate(self, trainer: Trainer, task: Any) -> float:
        """Cross-entropy, since an own loss may need what a network gives only in training."""
        if self.stage.validation is None:
            return torch.nan
        model, loss = (
            (task.model, self.stage.loss) if isinstance(task, DescentTask) else (task, direct_loss)
        )
        batch = self.stage.prepared(self.stage.validation).to(task.device)
        return trainer.strategy.broadcast(float(loss(model.eval(), batch)))
