"""The training batches of a run."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed, nn
from torch.utils.data import WeightedRandomSampler

from torchbci.core.signals import info_of, with_info
from torchbci.core.values import cut
from torchbci.errors import InputError
from torchbci.training.augmentation import Augmentation
from torchbci.training.options import TrainerOptions
from torchbci.training.recombination import Recombination, Segments
from torchbci.training.samples import DOMAINS, Samples, StratifiedBatches
from torchbci.training.stage import Stage

# A recombined batch may hold more trials than there are, but a batch size may also mean "all".
_LARGEST_REPEATING_BATCH = 256


def batch_sizes(count: int, options: TrainerOptions, model: nn.Module | None = None) -> list[int]:
    """The batches of an epoch over this many trials: about equal, or all full if recombined."""
    batches = -(-count // options.batch_size)
    if options.recombine:
        return [min(options.batch_size, max(count, _LARGEST_REPEATING_BATCH))] * batches
    size = -(-count // batches)
    sizes = [min(size, count - first) for first in range(0, count, size)]
    # This layer has no statistics of a single trial.
    if (
        sizes[-1] == 1 < size
        and model is not None
        and any(isinstance(m, nn.BatchNorm1d) for m in model.modules())
    ):
        sizes[-2:] = [size + 1]
    return sizes


def _random_seeds(count: int) -> list[int]:
    return torch.empty(count, dtype=torch.int64, device="cpu").random_().tolist()


class Feed:
    """Iterates over the batches of one epoch, with random numbers from torch's generator.

    Attributes:
        epoch: the one to come, from 0
        sizes: of an epoch's batches
        by_weight: weights set how often a trial is drawn, and not its share of the loss
    """

    def __init__(self, model: nn.Module, stage: Stage, own_loss: Any = None) -> None:
        train, options = stage.train, stage.options
        self.stage, self.epoch = stage, 0
        self.sizes = batch_sizes(len(train.y), options, model)
        wanted = {*getattr(model, "wants", ()), *getattr(own_loss, "wants", ())}
        # A LightningModule may read the subjects and sessions of any batch.
        by_session = bool(wanted & {*DOMAINS} or getattr(model, "lightning_module", None))
        parts = options.parts("augmentations")
        self.augmentation = Augmentation(parts, train, by_session) if parts else None
        self.recombination = self.stratified = None
        if options.recombine:
            self.recombination = Recombination(train, options.recombine, self.sizes[0])
        # An augmented trial has no one origin, and a user's loss knows no weights.
        ignores_weights = bool(parts) or options.recombine > 0 or own_loss is not None
        self.by_weight = ignores_weights and len(train.weight.unique()) > 1
        if stage.stratified:
            if self.by_weight or options.recombine:
                raise InputError(
                    "TrainFrontEnd takes weights only without augmentations and trainer.loss, "
                    "and cannot use trainer.recombine."
                )
            self.stratified = StratifiedBatches(train.y, options.batch_size)
        self.dropouts: list[Any] = [m for m in model.modules() if hasattr(m, "follow_generator")]

    def source(self) -> Samples:
        """The trials that batches are taken from. Augmentations want them in their own unit."""
        train = self.stage.train
        train = train._replace(weight=torch.ones_like(train.weight)) if self.by_weight else train
        return train if self.augmentation else self.stage.prepared(train)

    def finished(self, batch: Samples) -> Samples:
        """A batch of the `source` as the model takes it."""
        return self.stage.prepared(self.augmentation(batch)) if self.augmentation else batch

    @property
    def has_epochs(self) -> bool:
        """Whether anything is drawn for a whole epoch."""
        return self.recombination is None or self.augmentation is not None

    def start_epoch(self) -> list[np.ndarray]:
        """The trials of each batch; none if they are recombined."""
        # Numbers are drawn as by a DataLoader, so that a seed gives the model that it always gave:
        # one for its workers, and later one for its sampler.
        is_plain = self.augmentation is None and self.stratified is None and not self.by_weight
        *_, seed = _random_seeds(2 if is_plain else 1)
        if self.augmentation is not None:
            self.augmentation.reseed()
        if self.recombination is not None:
            return []
        if self.stratified is not None:
            return [batch.numpy() for batch in self.stratified]
        weight = self.stage.train.weight
        if self.by_weight:
            order = np.array(list(WeightedRandomSampler(weight.tolist(), len(weight))))
        else:
            shuffler = torch.Generator().manual_seed(seed if is_plain else _random_seeds(1)[0])
            order = torch.randperm(len(weight), generator=shuffler, device="cpu").numpy()
        return np.split(order, np.cumsum(self.sizes[:-1], dtype=int))

    @cached_property
    def _source(self) -> Samples:
        return self.source()

    @cached_property
    def _segments(self) -> Segments:
        x = cut(self._source.x)
        assert isinstance(x, Tensor)
        return Segments([x], self.stage.options.recombine)

    def _recombined(self, step: int) -> Samples:
        assert self.recombination is not None
        trials, donors = self.recombination.draw(generator := self.recombination.generator(step))
        for dropout in self.dropouts:
            dropout.follow_generator(generator)
        source = self._source
        x = self._segments.joined(torch.from_numpy(donors).to(source.y.device))
        return source.select(trials.tolist())._replace(x=with_info(x, info_of(source.x)))

    def _count(self) -> int:
        return len(self.sizes if self.stratified is None else self.stratified)

    def __len__(self) -> int:
        return -(-self._count() // self.stage.options.devices)

    def __iter__(self) -> Iterator[Samples]:
        shared, rank = [self.start_epoch() if self.has_epochs else []], 0
        # Parallel processes take turns through one order of the trials.
        if (devices := self.stage.options.devices) > 1:
            distributed.broadcast_object_list(shared)
            rank = distributed.get_rank()
        for turn in range(len(self)):
            index = (turn * devices + rank) % self._count()
            if self.recombination is None:
                yield self.finished(self._source.select(shared[0][index].tolist()))
            else:
                yield self.finished(self._recombined(self.epoch * self._count() + index))
