"""The LightningModule of a run."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.utils.data import DataLoader, RandomSampler, WeightedRandomSampler

from torchbci.core.generators import generator_states, restore_generators
from torchbci.errors import InputError, check_choice
from torchbci.training.augmentation import Augmentation
from torchbci.training.freezing import train_mode
from torchbci.training.named import open_arguments
from torchbci.training.options import TRAIN_LOSS, VALIDATION_LOSS
from torchbci.training.samples import StratifiedBatches
from torchbci.training.stage import Stage

NO_GRADIENT = (
    "The scores have no gradient in anything that could be trained. Leave some part unfrozen, "
    "and give a step that only counts or compares its smooth form, as in KNN(smooth=0.5)."
)


class DescentTask(LightningModule):
    """Batches are trial indices. ``curves`` has a row of the fields of `Curves` for each epoch."""

    curves: Tensor

    def __init__(self, model: nn.Module, stage: Stage) -> None:
        super().__init__()
        self.model, self.stage = model, stage
        parts = stage.options.parts("augmentations")
        self.augmentation = Augmentation(parts, stage.train) if parts else None
        self.resumed_generators: list[Tensor] | None = None
        # As a buffer, this comes back from the processes of a parallel run.
        self.register_buffer("curves", torch.full((stage.epochs + 1, 3), torch.nan))

    @property
    def starting_loss(self) -> Tensor:
        return self.curves[0, 1]

    def train_dataloader(self) -> DataLoader[Any]:
        train, most = self.stage.train, self.stage.options.batch_size
        trials: Any = range(count := len(train.y))
        is_weighted = self.augmentation is not None and len(train.weight.unique()) > 1
        # A loader draws a seed for its workers, and a resumed run would do so out of turn.
        loader = partial(DataLoader, generator=torch.Generator())
        if self.stage.stratified:
            if is_weighted:
                raise InputError("TrainFrontEnd takes augmentations or weights, but not both.")
            return loader(torch.arange(count), None, sampler=StratifiedBatches(train.y, most))  # type: ignore[arg-type]
        # Equal batches spare batch normalisation a last batch of one trial.
        size = -(-count // -(-count // most))
        if is_weighted:
            # An augmented trial has no one origin, so weights set how often a trial is drawn.
            return loader(trials, size, sampler=WeightedRandomSampler(train.weight.tolist(), count))
        return loader(trials, size, sampler=RandomSampler(trials))

    def _optimizer(self) -> torch.optim.Optimizer:
        options = self.stage.options
        free = [parameter for parameter in self.model.parameters() if parameter.requires_grad]
        groups = [{"params": [p]} for p in free] if self.stage.relative_steps else free
        [part] = options.parts("optimizer")
        optimizer = part.make(groups, lr=options.learning_rate, weight_decay=options.weight_decay)
        for group in optimizer.param_groups:
            size = float(group["params"][0].detach().square().mean().sqrt())
            group["lr"] *= ((size or 1) if self.stage.relative_steps else 1) * self.stage.rate
        return optimizer

    def configure_optimizers(self) -> Any:
        optimizer, options = self._optimizer(), self.stage.options
        if not (parts := options.parts("scheduler")):
            return optimizer
        settings = dict(parts[0].settings)
        counts_steps = "total_steps" in open_arguments(parts[0].source)
        interval = settings.pop("interval", "step" if counts_steps else "epoch")
        check_choice("interval of trainer.scheduler", interval, ["epoch", "step"])
        batches = int(self.trainer.estimated_stepping_batches) // self.stage.epochs
        span = options.max_epochs * (batches if interval == "step" else 1)
        scheduler = replace(parts[0], settings=settings).make(
            optimizer,
            max_lr=[group["lr"] for group in optimizer.param_groups],
            **dict.fromkeys(("T_max", "total_steps", "total_iters"), span),
        )
        watch = {"monitor": TRAIN_LOSS} if isinstance(scheduler, ReduceLROnPlateau) else {}
        schedule = {"scheduler": scheduler, "interval": interval, **watch}
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def training_step(self, trials: Tensor) -> Tensor:
        batch = self.stage.train.select(trials.tolist()).to(self.device)
        if self.augmentation is not None:
            batch = self.augmentation(batch)
        if not (loss := self.stage.loss(self.model, batch)).requires_grad:
            raise InputError(NO_GRADIENT)
        self.log(
            TRAIN_LOSS,
            loss,
            True,
            on_step=False,
            on_epoch=True,
            batch_size=len(trials),
            sync_dist=True,
        )
        return loss

    def on_train_start(self) -> None:
        if self.current_epoch == 0 and (loss := self._validate(0)) is not None:
            for logger in self.loggers:
                logger.log_metrics({VALIDATION_LOSS: loss}, 0)

    def on_train_epoch_start(self) -> None:
        if self.resumed_generators is not None:
            restore_generators(self.resumed_generators, self.device)
            self.resumed_generators = None
        # In place of the loader's draw, so that a seed gives the network that it always gave.
        torch.empty((), dtype=torch.int64, device="cpu").random_()
        train_mode(self.model)
        if self.augmentation is not None:
            self.augmentation.reseed()
        self.curves[self.current_epoch + 1, 2] = self.trainer.optimizers[0].param_groups[0]["lr"]

    def on_train_epoch_end(self) -> None:
        epoch = self.current_epoch + 1
        self.curves[epoch, 0] = self.trainer.callback_metrics[TRAIN_LOSS]
        if (loss := self._validate(epoch)) is not None:
            self.log(VALIDATION_LOSS, loss, prog_bar=True)

    def _validate(self, epoch: int) -> float | None:
        if self.stage.validation is None:
            return None
        with torch.no_grad():
            loss = float(self.stage.loss(self.model.eval(), self.stage.validation.to(self.device)))
        self.curves[epoch, 1] = loss = self.trainer.strategy.broadcast(loss)
        return loss

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["generators"] = generator_states(self.device)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.resumed_generators = checkpoint["generators"]
