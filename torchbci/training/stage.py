"""One run of gradient descent within a fit: what it is asked to do, and what came of it."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from torchbci.core.place import Place
from torchbci.storage import safe_name
from torchbci.training.losses import Loss, OwnLoss
from torchbci.training.options import TrainerOptions
from torchbci.training.samples import Samples


class Curves(NamedTuple):
    """The course of one run. Entry k belongs to the end of epoch k; entry 0 to the start.

    Attributes:
        stage: "validation", "training", "calibration" or "update"
        train_loss: the mean over the epoch's batches, with dropout and augmentation
        validation_loss: NaN where no trial was held out
        learning_rate: during the epoch, of the optimiser's first group
    """

    stage: str
    train_loss: Tensor
    validation_loss: Tensor
    learning_rate: Tensor

    @property
    def epochs(self) -> int:
        return len(self.train_loss) - 1

    @property
    def best_epoch(self) -> int:
        return int(self.validation_loss.nan_to_num(float("inf")).argmin())


@dataclass(frozen=True)
class Stage:
    """The trials and settings of a run.

    Attributes:
        epochs: how long to run; a schedule still spans ``options.max_epochs``
        rate: a factor on the learning rate
        relative_steps: each tensor moves in proportion to its size
        stratified: every batch must hold every class
        place: None outside a study
        prepare: turns trials, once they are augmented, into the model's input
    """

    name: str
    loss: Loss
    train: Samples
    validation: Samples | None
    options: TrainerOptions
    epochs: int
    rate: float = 1.0
    relative_steps: bool = False
    stratified: bool = False
    place: Place | None = None
    prepare: Callable[[Tensor], Tensor] | None = None

    @property
    def title(self) -> str:
        """The name of the run in logs; outside a study the main run has none."""
        words = [self.name] * (self.name != "training")
        if (place := self.place) is not None:
            fold = "decoder" if place.fold is None else f"fold-{place.fold}"
            words = [place.pipeline, f"subject-{place.subject}", place.task, fold, *words]
        return "_".join(map(safe_name, words))

    @property
    def log_dir(self) -> Path:
        return Path(self.options.log_dir or (self.place and self.place.logs) or "logs")

    def own_loss(self) -> OwnLoss | None:
        """A new instance of ``trainer.loss``, if that is set."""
        parts = self.options.parts("loss")
        return OwnLoss(parts[0]).to(self.train.y.device) if parts else None

    def prepared(self, samples: Samples) -> Samples:
        """Trials as the model takes them."""
        if self.prepare is None:
            return samples
        assert isinstance(samples.x, Tensor)
        return samples._replace(x=self.prepare(samples.x))
