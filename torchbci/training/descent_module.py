"""The LightningModule of a model that brings none, and the batches for one that does."""

from collections.abc import Iterator
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torchbci.errors import InputError
from torchbci.training.feed import Feed
from torchbci.training.optimizing import optimizer_for, schedule_for
from torchbci.training.options import TRAIN_LOSS
from torchbci.training.samples import Samples
from torchbci.training.stage import Stage

NO_GRADIENT = (
    "The scores have no gradient in anything that could be trained. Leave some part unfrozen, "
    "and give a step that only counts or compares its smooth form, as in KNN(smooth=0.5)."
)


class DescentTask(LightningModule):
    """Trains a model with the loss, optimiser and schedule of its stage."""

    def __init__(self, model: nn.Module, stage: Stage) -> None:
        super().__init__()
        self.model, self.stage, self.own_loss = model, stage, stage.own_loss()

    def configure_optimizers(self) -> Any:
        optimizer = optimizer_for([p for p in self.parameters() if p.requires_grad], self.stage)
        batches = int(self.trainer.estimated_stepping_batches) // (self.trainer.max_epochs or 1)
        scheduler, interval = schedule_for(optimizer, self.stage, batches)
        if scheduler is None:
            return optimizer
        watch = {"monitor": TRAIN_LOSS} if isinstance(scheduler, ReduceLROnPlateau) else {}
        schedule = {"scheduler": scheduler, "interval": interval, **watch}
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def training_step(self, batch: Samples) -> Tensor:
        own = () if self.own_loss is None else (self.own_loss,)
        if not (loss := self.stage.loss(self.model, batch, *own)).requires_grad:
            raise InputError(NO_GRADIENT)
        return loss


class Batch(tuple[Tensor, Tensor]):
    """What a user's LightningModule gets: the pair ``(x, y)``, with ``subject`` and ``session``."""

    samples: Samples

    @classmethod
    def of(cls, samples: Samples) -> "Batch":
        assert isinstance(samples.x, Tensor)
        batch = cls((samples.x, samples.y))
        vars(batch).update(samples.groups, samples=samples)
        return batch

    def to(self, device: torch.device) -> "Batch":
        return Batch.of(self.samples.to(device))


class Pairs:
    """The batches of a feed, each as a `Batch`."""

    def __init__(self, feed: Feed) -> None:
        self.feed = feed

    def __len__(self) -> int:
        return len(self.feed)

    def __iter__(self) -> Iterator[Batch]:
        for samples in self.feed:
            yield Batch.of(samples)
