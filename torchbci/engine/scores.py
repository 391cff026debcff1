"""The engine's answers as one test score for each problem."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbci.core.pipeline import Pipeline
from torchbci.core.values import Value
from torchbci.engine.axes import Axis
from torchbci.engine.memory import Block, slices
from torchbci.engine.problems import Problems, Receiver, Solved
from torchbci.engine.solving import solve

# scores (..., trials, classes), y (..., trials), weight (..., trials) -> (...)
Scorer = Callable[[Tensor, Tensor, Tensor], Tensor]


class Merits(Receiver):
    """Scores one pipeline, named None, with the grid's axes first. NaN marks a failure.

    Attributes:
        errors: of the failed blocks
    """

    def __init__(
        self,
        problems: Problems,
        axes: Sequence[Axis],
        scorer: Scorer,
        advance: Callable[[int], None],
    ) -> None:
        shape = (*(len(axis.values) for axis in axes), *problems.shape)
        self.problems, self.scorer, self.advance = problems, scorer, advance
        self.merit, self.done = problems.train.new_zeros(shape), {None: np.zeros(shape, bool)}
        self.errors: list[tuple[Block, Exception]] = []

    def receive(self, solved: Solved) -> None:
        block, scores, tested = solved.block, solved.scores, solved.tested
        assert scores is not None
        y = self.problems.y
        y = (y[slices(block)[-2]] if y.ndim > 1 else y)[..., tested]
        weight = self.problems.test[slices(block)[-1]].gather(-1, tested)
        if scores.ndim == len(block) + 3:
            y, weight = (part.repeat_interleave(scores.shape[-2], -1) for part in (y, weight))
            scores = scores.flatten(-3, -2)
        diverged = scores.amax(-1).amax(-1).isnan()
        self._note(block, self.scorer(scores, y, weight).masked_fill(diverged, torch.nan))

    def fail(self, name: Any, block: Block, error: Exception) -> None:
        self.errors.append((block, error))
        self._note(block, self.merit.new_full((), torch.nan))

    def _note(self, block: Block, merit: Tensor) -> None:
        self.merit[slices(block)] = merit
        self.advance(prod(map(len, block)) - int(self.done[None][slices(block)].sum()))


def merits(
    pipeline: Pipeline,
    x: Value,
    problems: Problems,
    axes: Sequence[Axis] = (),
    *,
    scorer: Scorer,
    advance: Callable[[int], None] = lambda count: None,
    memory: float | None = None,
) -> Tensor:
    """Test scores (grid's axes, [labellings,] folds), as float64 on the CPU; NaN if diverged."""
    receiver = Merits(problems, axes, scorer, advance)
    solve({None: pipeline}, x, problems, receiver, axes, memory=memory)
    return receiver.merit.cpu().double()


class _HeldOut(Receiver):
    tolerated = ()

    def __init__(self, names: Sequence[Any], problems: Problems) -> None:
        self.problems = problems
        self.done = {name: np.zeros(problems.shape, bool) for name in names}
        self.scores: dict[Any, dict[int, Tensor]] = {name: {} for name in names}

    def receive(self, solved: Solved) -> None:
        assert solved.scores is not None
        for fold, scores in zip(solved.block[0], solved.scores, strict=True):
            self.scores[solved.name][fold] = scores[: len(self.problems.trials_of(fold)[1])]


def held_out_scores(pipelines: Sequence[Pipeline], x: Value, problems: Problems) -> list[Tensor]:
    """For each pipeline, the class scores of the first fold's test trials, then the second's..."""
    receiver = _HeldOut(range(len(pipelines)), problems)
    solve(dict(enumerate(pipelines)), x, problems, receiver)
    return [torch.cat([own[fold] for fold in sorted(own)]) for own in receiver.scores.values()]
