"""What the engine is asked, and what it answers."""

from collections.abc import Callable, Hashable, Iterable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchbci.core.place import Place
from torchbci.engine.axes import Tolerated
from torchbci.engine.memory import Block
from torchbci.errors import DivergenceError


@dataclass(frozen=True)
class Problems:
    """Each labelling in each fold. A grid of settings multiplies them.

    Attributes:
        y: class indices, (trials,) or (labellings, trials)
        train: each fold's training weights, (folds, trials)
        test: its test weights, likewise. A fold may test nothing.
        place_of: where in a study a pipeline's fit to a fold happens, for all the trials
        seed: for steps that draw from torch's own generator; None leaves that as it is
    """

    y: Tensor
    train: Tensor
    test: Tensor
    place_of: Callable[[Any, int], Place | None] = lambda name, fold: None
    seed: int | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The labellings, if there are several, and the folds."""
        return (*self.y.shape[:-1], len(self.train))

    @cached_property
    def n_classes(self) -> int:
        """How many the labels imply, and at least two."""
        return max(int(self.y.max()) + 1, 2)

    @cached_property
    def tested(self) -> Tensor:
        """Each fold's test trials in order, padded with trials of no test weight."""
        order = (self.test <= 0).to(torch.uint8).argsort(dim=-1, stable=True)
        return order[:, : int((self.test > 0).sum(-1).max())]

    @cached_property
    def _masks(self) -> np.ndarray:
        return (torch.stack([self.train, self.test], 1) > 0).cpu().numpy()

    def trials_of(self, fold: int) -> tuple[list[int], list[int]]:
        """The positions of a fold's training trials, and of its test trials."""
        train, test = (np.flatnonzero(mask).tolist() for mask in self._masks[fold])
        return train, test


class FittedStep(NamedTuple):
    """A step after its fit. ``block`` holds its problems; None if it has no leading axes."""

    step: nn.Module
    block: Block | None

    def of(self, problem: tuple[int, ...]) -> nn.Module:
        """The step as if it had been fitted to one problem alone."""
        if self.block is None:
            return self.step
        index = [at - span.start for at, span in zip(problem, self.block, strict=True)]
        return one_problem(self.step, index)


def one_problem(module: nn.Module, index: list[int]) -> nn.Module:
    """A view of a module whose fitted tensors have lost their leading axes."""
    view = object.__new__(type(module))
    vars(view).update(vars(module), _buffers=dict(module._buffers))
    for name in getattr(module, "fitted", ()):
        if (tensor := module._buffers.get(name)) is not None:
            at = tuple(position % size for position, size in zip(index, tensor.shape, strict=False))
            view._buffers[name] = tensor[at]
    inner = module._modules.items()
    vars(view)["_modules"] = {name: part and one_problem(part, index) for name, part in inner}
    return view


class Solved(NamedTuple):
    """A block of one pipeline's problems.

    Attributes:
        block: a range on each axis of the grid, on the labellings if any, and on the folds
        scores: those axes, each maybe of size one, then (test trials, [times,] classes); None if
            the fold tests nothing
        tested: the positions of those trials, (folds, test trials), as in `Problems.tested`
        steps: the pipeline's steps, fitted
    """

    name: Any
    block: Block
    scores: Tensor | None
    tested: Tensor
    steps: tuple[FittedStep, ...]


class Receiver:
    """Takes the engine's answers as they come, so that none has to be held for long.

    Attributes:
        done: for each pipeline, a mask of the problems that need no work, which the engine fills
        tolerated: the errors that cost only the problems to blame; any other ends the work
    """

    done: dict[Any, np.ndarray]
    tolerated: Tolerated = DivergenceError

    def receive(self, solved: Solved) -> None:
        """Take a block. Part of it may have been done before."""
        raise NotImplementedError

    def fail(self, name: Any, block: Block, error: Exception) -> None:
        """Take the error that a step raised for a block."""
        raise NotImplementedError

    def watching(self, names: Iterable[Hashable]) -> AbstractContextManager[Any]:
        """Surrounds the work on a step that these pipelines share, to catch its warnings."""
        return nullcontext()
