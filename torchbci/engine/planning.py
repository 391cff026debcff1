"""Which of a step's problems are fitted at once."""

from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import torch
from torch import Tensor, nn

from torchbci.core.runs import Runs
from torchbci.core.settings import changed
from torchbci.core.signals import info_of
from torchbci.core.step import Step
from torchbci.core.walk import all_parts
from torchbci.engine.flow import Flow
from torchbci.engine.memory import Block, chunks
from torchbci.engine.problems import Problems
from torchbci.engine.tree import Node
from torchbci.functional.backend import path_on
from torchbci.functional.moments import Moments
from torchbci.functional.precision import working_dtype
from torchbci.functional.summed_windows import SummedWindows
from torchbci.functional.window_moments import numbers_if_summed
from torchbci.modules.temporal import Crop

# A larger problem keeps a CPU busy on its own, and a batch of them only overflows the cache.
_LARGEST_WORTH_A_BATCH = 2**21
# So many labellings fill a batch, and each fit is smaller without its fold's test trials.
_ENOUGH_LABELLINGS = 32


@dataclass
class Plan:
    """How one step meets one block of problems."""

    node: Node
    flow: Flow
    problems: Problems

    @cached_property
    def crops_to_moments(self) -> bool:
        """Whether this is a `Crop` whose windows the later steps need only as covariances."""
        is_many = prod(map(len, self.flow.block)) > 1
        return (
            self.node.windows_suffice and is_many and len(self.flow.x.shape) == self.flow.depth + 3
        )

    @cached_property
    def batched(self) -> list[int]:
        """The step's own axes whose values it takes as one tensor."""

        def takes(setting: str) -> bool:
            if setting == "window" and self.crops_to_moments:
                return True
            return all(isinstance(form, Step) and form.batches(setting) for form in self.node.forms)

        axes = self.node.axes.items() if self.node.batchable else ()
        return [at for at, axis in axes if axis.table is not None and takes(axis.setting)]

    @property
    def needs_parting(self) -> bool:
        """Whether the step must meet training and test trials apart."""
        return self.node.sequential or not self.node.batchable

    @property
    def _meets_labellings(self) -> bool:
        return self.node.supervised and self.problems.y.ndim > 1

    @cached_property
    def varying(self) -> list[int]:
        """The axes on which the step's problems differ. The first stay whole the longest."""
        folds = self.flow.depth - 1
        by_fold = [folds] * (self.node.learns or self.needs_parting)
        by_label = [folds - 1] * self._meets_labellings
        return list(dict.fromkeys([*self.node.axes, *by_fold, *by_label, *self.flow.varying]))

    def is_single(self, chunk: Block) -> bool:
        """Whether a chunk is one problem for this step."""
        return all(len(chunk[axis]) == 1 for axis in self.varying)

    def step_for(self, chunk: Block, batched: list[int]) -> nn.Module:
        """A new step with a chunk's settings, of which the ``batched`` ones are tensors."""
        changes: dict[str, Any] = {}
        for position, axis in self.node.axes.items():
            span = chunk[position]
            changes[axis.setting] = axis.values[span.start]
            if position in batched and axis.table is not None:
                shape = [len(span) if at == position else 1 for at in range(len(chunk))]
                values = axis.table[span.start : span.stop]
                changes[axis.setting] = values.reshape(*shape, *values.shape[1:])
        step = changed(self.node.step, changes)
        return step if any(changes) else deepcopy(step)

    def parts(self) -> Iterator[Block]:
        """The block, cut along the axes that the step cannot batch."""
        looped = [axis for axis in self.node.axes if axis not in self.batched]
        looped = looped if self.node.batchable else self.varying
        return chunks(self.flow.block, [*looped, *[self.flow.depth - 1] * self.needs_parting], 1)

    def chunks(self, part: Block, budget: int) -> list[Block]:
        """One of the `parts`, cut to the budget."""
        if self.is_single(part):
            return [part]
        room = budget // (2 * working_dtype(self.flow.x.device).itemsize)
        if self.crops_to_moments and self._blocks_fit(part, room):
            return [part]
        numbers = self._numbers_per_problem(part)
        most = room // max(numbers, self._covariances_per_problem(part))
        looped = [len(part) - 1] * self._is_faster_by_fold(part, numbers)
        return [c for own in chunks(part, looped, 1) for c in chunks(own, self.varying, most)]

    def _blocks_fit(self, part: Block, room: int) -> bool:
        """Whether a `Crop` can hold all windows as sums of blocks, and so read the signals once."""
        crop, x = self.step_for(part, self.batched), self.flow.narrowed(part).x
        if not (isinstance(crop, Crop) and isinstance(x, Tensor)):
            return False
        crop._adapt_to(crop._completed(info_of(x)))
        numbers = numbers_if_summed(x, crop._edges_in(x))
        return numbers is not None and numbers <= room

    def _covariances_per_problem(self, part: Block) -> int:
        """Any step may ask for the covariances of summed windows, so a chunk's must fit."""
        if not isinstance(x := self.flow.x, SummedWindows):
            return 0
        sharing = prod(len(part[axis]) for axis in self.varying if x.spans.shape[axis] == 1)
        return x._layout.shape[len(part) :].numel() // sharing

    def _is_faster_by_fold(self, part: Block, numbers: int) -> bool:
        if not self.node.learns:
            return False
        if self._meets_labellings:
            return len(part[-2]) >= _ENOUGH_LABELLINGS
        only_folds = all(len(part[axis]) == 1 for axis in self.varying if axis < len(part) - 1)
        return only_folds and self.flow.x.device.type == "cpu" and numbers > _LARGEST_WORTH_A_BATCH

    def _numbers_per_problem(self, part: Block) -> int:
        x = self.flow.x
        shape = x.shape[len(part) :]
        if isinstance(x, Runs):
            samples = sum(segment.shape[-1] for segment in x.segments)
            shape = torch.Size((1, *shape[1:-1], max(samples, len(x) * x.length)))
        if self.crops_to_moments:
            return shape[:-1].numel() * (shape[-2] + 2)
        step = self.step_for(part, []) if self.node.axes else self.node.step
        if not isinstance(step, Step):
            return 8 * shape.numel()
        variants = prod(len(part[axis]) for axis in self.batched)
        variants *= len(part[-2]) if self._meets_labellings else 1
        steps = (own for own in all_parts(step) if isinstance(own, Step))
        growth = max(own._growth(self.problems.n_classes) for own in steps)
        with path_on(x.device):
            own = growth * step.workspace(shape, isinstance(x, Moments))
            return max(own + step.shared_workspace(shape) // variants, 1)

    def halves(self, chunk: Block) -> list[Block]:
        """A chunk in two; none if it is one problem."""
        wide = [axis for axis in self.varying if len(chunk[axis]) > 1]
        return [*chunks(chunk, wide[:1], -(-len(chunk[wide[0]]) // 2))] if wide else []
