"""Training trials that are pieced together from time segments of others in their class."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchbci.errors import InputError
from torchbci.training.samples import Samples


class Recombination:
    """Chooses the segments of each batch (Lotte 2015, Proceedings of the IEEE 103(6)).

    A trial is drawn in proportion to its weight. In half of the batch it stays whole. In the other
    half each of its segments is replaced by that of a trial of the same class and subject.
    """

    def __init__(self, train: Samples, segments: int, batch_size: int) -> None:
        if len(train.x.shape) < 3 or train.x.shape[-1] < segments:
            raise InputError(
                f"trainer.recombine cuts signals into {segments} segments in time, but the input "
                f"has the shape {tuple(train.x.shape)}."
            )
        self.shape, self.seed = (batch_size, segments), int(torch.randint(2**62, (), device="cpu"))
        y, subject = (labels.cpu().numpy() for labels in (train.y, train.groups["subject"]))
        pool = subject * (y.max() + 1) + y
        self.by_pool = pool.argsort(kind="stable")
        self.first = np.searchsorted(pool[self.by_pool], pool)
        self.count = np.bincount(pool)[pool]
        self.edges = train.weight.cpu().numpy().cumsum(dtype=float)

    def generator(self, step: int) -> np.random.Generator:
        """A step's random numbers depend on nothing else, so a run can go on from any step."""
        return np.random.default_rng([self.seed, step])

    def draw(self, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The trials of a batch, and the trial that each of their segments comes from."""
        size = self.shape[0]
        trials = np.searchsorted(self.edges, generator.random(size) * self.edges[-1])
        offsets = (generator.random(self.shape) * self.count[trials, None]).astype(int)
        donors = self.by_pool[self.first[trials, None] + offsets]
        donors[: size // 2] = trials[: size // 2, None]
        return trials, donors


class Segments:
    """Sets of trials with a row for each sample, so that one lookup pieces a batch together."""

    def __init__(self, parts: Sequence[Tensor], count: int) -> None:
        *self.shape, self.times = parts[0].shape[1:]
        stored = parts[0].new_empty(sum(map(len, parts)), self.times, *self.shape)
        for target, part in zip(stored.split([*map(len, parts)]), parts, strict=True):
            target.copy_(part.movedim(-1, 1))
        self.rows = stored.view(len(stored) * self.times, -1)
        self.time = torch.arange(self.times, device=stored.device)
        self.segment = self.time * count // self.times

    def joined(self, donors: Tensor) -> Tensor:
        """Trials (..., channels, times), from the source of each segment (..., segments)."""
        sources = donors.gather(-1, self.segment.expand(*donors.shape[:-1], -1))
        rows = torch.add(self.time, sources, alpha=self.times)
        samples = self.rows.index_select(0, rows.flatten()).view(*rows.shape, *self.shape)
        return samples.movedim(rows.ndim - 1, -1)
