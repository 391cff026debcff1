"""One run of gradient descent within a fit: what it is asked to do, and what came of it."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor, nn

from torchbci.core.place import Place
from torchbci.core.values import map_tensors
from torchbci.storage import digest_of, safe_name
from torchbci.training.options import WATCHING, TrainerOptions
from torchbci.training.samples import Loss, Samples


class Curves(NamedTuple):
    """The course of one run. Entry k belongs to the end of epoch k; entry 0 to the start.

    Attributes:
        stage: "validation", "training" or "calibration"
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

    @property
    def title(self) -> str:
        """The name of the run in logs; outside a study the main run has none."""
        words = [self.name] * (self.name != "training")
        if (place := self.place) is not None:
            fold = "decoder" if place.fold is None else f"fold-{place.fold}"
            words = [place.pipeline, f"subject-{place.subject}", place.task, fold, *words]
        return "_".join(map(safe_name, words))

    def checkpoint_folder(self, model: nn.Module) -> Path | None:
        """A folder that only this model, started like this on these trials, gets again."""
        parent = self.options.checkpoint_dir or (self.place.scratch if self.place else None)
        if self.options.checkpoint_every == 0 or parent is None:
            return None
        tensors: list[Any] = [self.train.y, self.train.weight, *model.state_dict().values()]
        map_tensors(self.train.x, lambda part: tensors.append(part.var(-1)) or part)  # type: ignore[func-returns-value]
        arrays = [t.detach().cpu().double().numpy() for t in tensors if isinstance(t, Tensor)]
        ignored = set(WATCHING) - {"callbacks"}
        settings = {key: value for key, value in vars(self.options).items() if key not in ignored}
        text = re.sub(r" at 0x\w+", "", repr((model, settings, self.epochs, self.title)))
        return Path(parent).expanduser() / f"{self.name}-{digest_of(text, *arrays)}"
