"""Score every grid point in every fold, computing each step once for all that share it.

Every value has one leading axis per grid axis and one for the folds, of size one until a step
makes it vary. The walk goes depth first through the steps. It loops only over settings that
change a shape, and over chunks where a step's problems would not fit the memory that is left.
"""

from collections.abc import Callable, Iterator
from copy import deepcopy
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchbci.core.pipeline import Pipeline, feed_for, learns
from torchbci.core.plain import check_trials_stay_apart, output_info
from torchbci.core.runs import Runs
from torchbci.core.settings import changed
from torchbci.core.signals import info_of, with_info
from torchbci.core.step import Step
from torchbci.core.traits import in_sequence, side_by_side, traits_of
from torchbci.core.values import Value, byte_size, cut, map_tensors
from torchbci.engine.axes import Axis, alternatives
from torchbci.engine.memory import Block, chunks, is_out_of_memory
from torchbci.errors import DivergenceError, InputError
from torchbci.functional.backend import path_on
from torchbci.functional.moments import Moments, as_moments
from torchbci.functional.precision import working_dtype
from torchbci.modules.temporal import Crop
from torchbci.search.scoring import Scorer, accuracy

_SMALLEST_BUDGET = 2**16


def _slices(block: Block) -> tuple[slice, ...]:
    return tuple(slice(span.start, span.stop) for span in block)


def _narrow(x: Value, block: Block, chunk: Block) -> Value:
    """The part of a block's value that a chunk of the block needs."""

    def part(tensor: Tensor) -> Tensor:
        for axis, (outer, inner) in enumerate(zip(block, chunk, strict=True)):
            if tensor.shape[axis] > 1 and inner != outer:
                tensor = tensor.narrow(axis, inner.start - outer.start, len(inner))
        return tensor

    return map_tensors(x, part)


class Sweep:
    """One pass over a grid. ``train`` and ``test`` are trial weights (folds, trials)."""

    def __init__(
        self,
        pipeline: Pipeline,
        axes: list[Axis],
        y: Tensor,
        train: Tensor,
        test: Tensor,
        advance: Callable[[int], None] = lambda count: None,
        scorer: Scorer = accuracy,
    ) -> None:
        self.names, self.steps = list(pipeline.settings()), list(pipeline)
        self.axes, self.y, self.train, self.test, self.advance = axes, y, train, test, advance
        self.shape = (*(len(axis.values) for axis in axes), len(train))
        # Each fold's test trials, padded with trials of no test weight.
        self.tested = test.topk(int((test > 0).sum(-1).max())).indices
        self.depth = len(self.shape)
        self.scorer, self.merit = scorer, train.new_zeros(self.shape)
        self.done = np.zeros(self.shape, bool)
        self.number_size = working_dtype(train.device).itemsize
        self.alternatives = alternatives(pipeline, axes)
        traits = [side_by_side(map(traits_of, forms)) for forms in self.alternatives]
        # Entry i has the traits of the steps from i on.
        self.onwards = [in_sequence(traits[first:]) for first in range(len(traits) + 1)]

    def scores(self, x: Value, budget: int) -> Tensor:
        """The grid's axes, then folds; float64 on the CPU. NaN where a step diverged."""
        x = map_tensors(x, lambda tensor: tensor[(None,) * self.depth])
        while not self.done.all():
            try:
                self._descend(0, x, tuple(map(range, self.shape)), budget)
            except (RuntimeError, MemoryError) as error:
                budget //= 2
                if not is_out_of_memory(error) or budget < _SMALLEST_BUDGET:
                    raise
        return self.merit.cpu().double()

    def _crops_to_moments(self, index: int, x: Value) -> bool:
        crops = all(isinstance(step, Crop) for step in self.alternatives[index])
        later = self.onwards[index + 1]
        suffice = later.second_order and not later.needs_signals
        return crops and len(x.shape) == self.depth + 3 and suffice

    def _batches(self, index: int, axis: Axis, x: Value) -> bool:
        if axis.setting == "window" and self._crops_to_moments(index, x):
            return axis.table is not None
        steps = self.alternatives[index]
        accepted = all(isinstance(step, Step) and step.batches(axis.setting) for step in steps)
        return accepted and axis.table is not None

    def _numbers_per_problem(self, index: int, step: nn.Module, x: Value, variants: int) -> int:
        shape, moments = x.shape[self.depth :], isinstance(x, Moments)
        if isinstance(x, Runs):
            samples = sum(segment.shape[-1] for segment in x.segments)
            shape = torch.Size((1, *shape[1:-1], max(samples, len(x) * x.length)))
        if not isinstance(step, Step):
            return 8 * shape.numel()
        if self._crops_to_moments(index, x):
            return shape[:-1].numel() * (shape[-2] + 2)
        with path_on(x.device):
            return step.workspace(shape, moments) + step.shared_workspace(shape) // variants

    def _plan(
        self,
        index: int,
        x: Value,
        block: Block,
        own: dict[int, bool],
        varying: list[int],
        budget: int,
    ) -> Iterator[Block]:
        """One value at a time of the axes that change a shape; of the others, what fits."""
        looped = [position for position, batched in own.items() if not batched]
        variants = prod(len(block[position]) for position, batched in own.items() if batched)
        for part in chunks(block, looped, 1):
            step = changed(self.steps[index], self._changes(dict.fromkeys(looped, False), part))
            numbers = self._numbers_per_problem(index, step, x, variants)
            yield from chunks(part, varying, budget // (2 * self.number_size * numbers))

    def _changes(self, own: dict[int, bool], chunk: Block) -> dict[str, Any]:
        """A step's settings in a chunk; ``own`` says which of its axes are batched."""
        changes: dict[str, Any] = {}
        for position, batched in own.items():
            axis, span = self.axes[position], chunk[position]
            changes[axis.setting] = axis.values[span.start]
            if batched and axis.table is not None:
                shape = [len(span) if at == position else 1 for at in range(self.depth)]
                values = axis.table[span.start : span.stop]
                changes[axis.setting] = values.reshape(*shape, *values.shape[1:])
        return changes

    def _configured(self, index: int, own: dict[int, bool], chunk: Block) -> nn.Module:
        changes = self._changes(own, chunk)
        step = changed(self.steps[index], changes)
        step = step if any(changes) else deepcopy(step)
        return step.freeze() if isinstance(step, Step) else step

    def _apply(self, index: int, step: nn.Module, x: Value, chunk: Block) -> Value:
        if isinstance(step, Crop) and self._crops_to_moments(index, x):
            assert isinstance(x, Tensor)
            info = step._completed(info_of(x))
            step._adapt_to(info)
            return with_info(step.moments(x), step.info_after(info))
        if not isinstance(step, Step):
            x = cut(x)
            assert isinstance(x, Tensor)
            check_trials_stay_apart(step)
            out = step.eval()(x.flatten(0, self.depth)).unflatten(0, x.shape[: self.depth + 1])
            return with_info(out, output_info(x, out))
        weight = self.train[_slices(chunk)[-1]][(None,) * len(self.axes)]
        return step.fit_transform(x, self.y, weight)

    def _descend(self, index: int, x: Value, block: Block, budget: int) -> None:
        if index == len(self.steps):
            self._record(x, block)
            return
        x = feed_for(x, self.onwards[index])
        if isinstance(x, Tensor) and self.onwards[index].second_order:
            x = with_info(as_moments(x), info_of(x))

        own = {
            position: self._batches(index, axis, x)
            for position, axis in enumerate(self.axes)
            if axis.step == self.names[index]
        }
        folds = [len(self.axes)] * any(map(learns, self.alternatives[index]))
        inherited = [axis for axis in reversed(range(self.depth)) if x.shape[axis] > 1]
        varying = list(dict.fromkeys([*own, *folds, *inherited]))

        pending = list(self._plan(index, x, block, own, varying, budget))[::-1]
        while pending:
            chunk = pending.pop()
            if self.done[_slices(chunk)].all():
                continue
            try:
                step = self._configured(index, own, chunk)
                out = self._apply(index, step, _narrow(x, block, chunk), chunk)
            except DivergenceError:
                # Halve the chunk until the problems to blame stand alone.
                wide = [axis for axis in varying if len(chunk[axis]) > 1]
                if wide:
                    pending += chunks(chunk, wide[:1], -(-len(chunk[wide[0]]) // 2))
                else:
                    self._finish(chunk, self.merit.new_full((), torch.nan))
                continue
            del step
            self._descend(index + 1, out, chunk, max(budget - byte_size(out), budget // 2))
            del out

    def _record(self, scores: Value, block: Block) -> None:
        if not isinstance(scores, Tensor) or scores.ndim - self.depth not in (2, 3):
            raise InputError("A searched pipeline must end in class scores, for example in LDA().")
        tested = self.tested[_slices(block)[-1]]
        if scores.ndim == self.depth + 2:
            scores = scores.unsqueeze(-2)
        fold = torch.arange(len(tested), device=tested.device).unsqueeze(-1)
        samples = scores.shape[-2]
        scores = scores[..., fold % scores.shape[-4], tested, :, :].flatten(-3, -2)
        y, weight = self.y[tested], self.test[fold + block[-1].start, tested]
        if samples > 1:
            y, weight = (part.repeat_interleave(samples, -1) for part in (y, weight))
        diverged = scores.amax((-2, -1)).isnan()
        self._finish(block, self.scorer(scores, y, weight).masked_fill(diverged, torch.nan))

    def _finish(self, block: Block, merit: Tensor) -> None:
        at = _slices(block)
        self.merit[at] = merit
        self.advance(prod(map(len, block)) - int(self.done[at].sum()))
        self.done[at] = True
