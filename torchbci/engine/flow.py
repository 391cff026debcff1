"""The value that passes from step to step for a block of problems."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchbci.core.runs import Runs
from torchbci.core.signals import info_of, with_info
from torchbci.core.values import Value, byte_size, map_tensors
from torchbci.engine.memory import Block
from torchbci.engine.problems import FittedStep, Problems


def _select(x: Value, trials: Sequence[int], axis: int) -> Value:
    if isinstance(x, Runs):
        return x.select(trials)
    if len(trials) == x.shape[axis]:
        return x
    at: Any = (*[slice(None)] * axis, list(trials))
    if isinstance(x, Tensor):
        return with_info(x[at], info_of(x))
    stored = x.stored()
    parts = {name: getattr(stored, name) for name in ("source", "mean", "signals", "amount")}
    chosen = {name: part[at] for name, part in parts.items() if part is not None}
    return with_info(replace(stored, **chosen), info_of(x))


@dataclass(frozen=True)
class Flow:
    """Values with a leading axis for each axis of the block, of size one until a step varies it.

    At first all trials flow together, and a fold is a row of weights. Once a fold has parted
    them, its training and test trials never meet again.

    Attributes:
        x: all trials; once parted, the training trials
        fold: the one that parted them
        test: its test trials, if it has any. Behind a last step, maybe those of each fold.
        steps: the fitted steps that led here
        random_state: of torch's generator, as those steps left it
    """

    x: Value
    block: Block
    fold: int | None = None
    test: Value | None = None
    steps: tuple[FittedStep, ...] = ()
    random_state: Tensor | None = None

    @property
    def depth(self) -> int:
        return len(self.block)

    @property
    def varying(self) -> list[int]:
        """The leading axes on which the values differ, the last one first."""
        return [axis for axis in reversed(range(self.depth)) if self.x.shape[axis] > 1]

    @property
    def bytes(self) -> int:
        return byte_size(self.x) + (0 if self.test is None else byte_size(self.test))

    def map(self, function: Callable[[Value], Value]) -> Self:
        """Apply a function to the training and to the test trials."""
        test = None if self.test is None else function(self.test)
        return replace(self, x=function(self.x), test=test)

    def narrowed(self, chunk: Block) -> Self:
        """The part that a chunk of the block needs."""

        def part(tensor: Tensor) -> Tensor:
            for axis, (outer, inner) in enumerate(zip(self.block, chunk, strict=True)):
                if tensor.shape[axis] > 1 and inner != outer:
                    tensor = tensor.narrow(axis, inner.start - outer.start, len(inner))
            return tensor

        return replace(self.map(lambda x: map_tensors(x, part)), block=chunk)

    def tested_in(self, x: Any, problems: Problems) -> Tensor:
        """Of a tensor with all trials, each fold's `Problems.tested` ones."""
        tested = problems.tested[self.block[-1].start : self.block[-1].stop]
        fold = torch.arange(len(tested), device=tested.device).unsqueeze(-1)
        return x[(*[slice(None)] * (self.depth - 1), fold % x.shape[self.depth - 1], tested)]

    def parted(self, problems: Problems) -> Self:
        """With the training and test trials of the block's only fold apart."""
        if self.fold is not None:
            return self
        [fold] = self.block[-1]
        train, test = problems.trials_of(fold)
        tested = _select(self.x, test, self.depth) if test else None
        return replace(self, x=_select(self.x, train, self.depth), test=tested, fold=fold)


def with_leading_axes(x: Value, depth: int) -> Value:
    """A value of one problem, as a block of that depth holds it."""
    return map_tensors(x, lambda tensor: tensor[(None,) * depth])


def without_leading_axes(x: Value, depth: int) -> Value:
    """The inverse of `with_leading_axes`."""
    return map_tensors(x, lambda tensor: tensor[(0,) * depth])
