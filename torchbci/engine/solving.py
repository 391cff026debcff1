"""The one fit loop: pipelines under many trial weights, labellings and settings.

It goes depth first through the tree of steps, so each step is computed once for all the problems
that share it. A `Plan` cuts a step's problems into chunks, and a chunk of one is the plain loop.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchbci.core.pipeline import Pipeline, feed_for
from torchbci.core.runs import Runs
from torchbci.core.signals import info_of, with_info
from torchbci.core.step import Step
from torchbci.core.together import Fit, FitsTogether
from torchbci.core.values import Value, cut
from torchbci.engine import applying
from torchbci.engine.axes import Axis
from torchbci.engine.flow import Flow, with_leading_axes
from torchbci.engine.memory import Block, chunks, default_budget, is_out_of_memory, slices
from torchbci.engine.nesting import nested
from torchbci.engine.planning import Plan
from torchbci.engine.problems import Problems, Receiver, Solved
from torchbci.engine.tree import Node, grow
from torchbci.engine.waiting import Said, Waiting
from torchbci.errors import InputError
from torchbci.functional.moments import as_moments
from torchbci.modules.temporal import Crop
from torchbci.stopping import raise_if_fatal


def solve(
    pipelines: Mapping[Any, Pipeline],
    x: Value,
    problems: Problems,
    receiver: Receiver,
    axes: Sequence[Axis] = (),
    *,
    memory: float | None = None,
    waiting: Waiting | None = None,
) -> None:
    """Fit copies of the pipelines to every problem at every point of the grid, and test them.

    Args:
        pipelines: by any name; they stay unfitted
        x: their input for all trials, without leading axes
        problems: the labellings and folds
        receiver: gets the scores and the fitted steps
        axes: the grid
        memory: bytes of working memory; by default `default_budget`
        waiting: where networks wait for those of later calls. The caller must then `finish` it.
    """
    queue = Waiting() if waiting is None else waiting
    block = tuple(map(range, (*(len(axis.values) for axis in axes), *problems.shape)))
    flow, budget = Flow(with_leading_axes(x, len(block)), block), memory or default_budget(x.device)
    roots = grow(pipelines, axes)
    if axes:
        roots = [nested(root, problems.n_classes) for root in roots]
    _Solver(problems, receiver, queue).descend(roots, flow, int(budget))
    if waiting is None:
        queue.finish()


def _was_cut_to_rank(step: nn.Module) -> bool:
    return any(part._was_cut_to_rank() for part in step.modules() if isinstance(part, Step))


def _as_moments(x: Value) -> Value:
    return with_info(as_moments(x), info_of(x)) if isinstance(x, Tensor) else x


@dataclass
class _Solver:
    problems: Problems
    receiver: Receiver
    waiting: Waiting
    # Each out-of-memory error halves the budget of all later chunks.
    halvings: int = 0

    @torch.no_grad()
    def descend(self, nodes: Sequence[Node], flow: Flow, budget: int) -> None:
        """Do these steps, which all get the flow, and all that follows them."""
        fed: dict[tuple[bool, ...], Flow] = {}
        for node in nodes:
            if self._lacking(node, flow.block) is None:
                continue
            # A single problem gains nothing from covariances in place of signals.
            to_moments = node.onwards.second_order and prod(map(len, flow.block)) > 1
            form = (node.onwards.continuous, node.onwards.uses_rest, to_moments)
            try:
                if form not in fed:
                    own = flow.map(partial(feed_for, later=node.onwards))
                    fed[form] = own.map(_as_moments) if to_moments else own
            except self.receiver.tolerated as error:
                self._fail(node, flow.block, error)
            else:
                self._work_through(Plan(node, fed[form], self.problems), budget)

    def _lacking(self, node: Node, block: Block) -> Block | None:
        """A block without the grid's points at its edges that are done; None if all are."""
        done = np.logical_and.reduce([self.receiver.done[n][slices(block)] for n in node.names])
        if not done.any():
            return block
        if done.all():
            return None
        # The folds stay together, so that a resumed batch rounds as the first one did.
        spans = zip(block[:-1], np.nonzero(~done), strict=False)
        return (*(span[at.min() : at.max() + 1] for span, at in spans), block[-1])

    def _work_through(self, plan: Plan, budget: int) -> None:
        pending = [(part, False) for part in plan.parts()][::-1]
        while pending:
            whole, is_cut = pending.pop()
            if (chunk := self._lacking(plan.node, whole)) is None:
                continue
            try:
                if is_cut:
                    self._do(plan, chunk, budget)
                else:
                    cut_up = plan.chunks(chunk, budget >> self.halvings)
                    pending += [(piece, True) for piece in reversed(cut_up)]
            except Exception as error:
                raise_if_fatal(error)
                # Halve the chunk until it fits, or until the problems to blame stand alone.
                halves = plan.halves(chunk)[::-1]
                if is_out_of_memory(error) and halves:
                    self.halvings += 1
                    pending = [(piece, False) for piece, _ in pending]
                elif not halves or not isinstance(error, self.receiver.tolerated):
                    self._fail(plan.node, chunk, error)
                    continue
                pending += [(half, is_cut) for half in halves]

    def _do(self, plan: Plan, chunk: Block, budget: int) -> None:
        with self.receiver.watching(plan.node.names):
            out = self._fitted(plan, plan.flow.narrowed(chunk), budget)
        if not isinstance(out, Flow):
            out()
        elif len(chunk[-1]) > 1 and _was_cut_to_rank(out.steps[-1].step):
            # The batch has the least rank of its folds, which another fold's trials may have set.
            for own in chunks(chunk, [len(chunk) - 1], 1):
                self._do(plan, own, budget)
        else:
            self._go_on(plan.node, out, budget)

    def _fitted(self, plan: Plan, flow: Flow, budget: int) -> Flow | Callable[[], None]:
        """The step's output, or for a fit that is to wait, the call that adds it to the others."""
        node, chunk, problems = plan.node, flow.block, self.problems
        # With one fold and one input, the test trials would only be a burden to the fit.
        is_one_fold = node.learns and len(chunk[-1]) == 1 and not flow.varying
        # But a grid's runs hold both kinds of trials, and would be filtered twice at each point.
        shares_runs = isinstance(flow.x, Runs) and bool(node.axes)
        if plan.needs_parting or (is_one_fold and not shares_runs):
            flow = flow.parted(problems)
        is_plain = flow.fold is not None and plan.is_single(chunk) and not plan.crops_to_moments
        step = plan.step_for(chunk, [] if is_plain else plan.batched)
        if isinstance(step, Crop) and plan.crops_to_moments:
            return applying.cropped_to_moments(step, flow)
        if not is_plain:
            return applying.fitted_as_batch(step, node, flow, problems)
        fit = applying.single_fit(step, node, flow, problems)
        if isinstance(step, FitsTogether) and (key := step.batch_key(fit.x)) is not None:
            then = partial(self._resume, fit, node, flow, budget)
            return partial(self.waiting.add, key, fit, then, flow.bytes, budget)
        return applying.fitted_alone(fit, node, flow, problems.seed)

    @torch.no_grad()
    def _resume(
        self, fit: Fit, node: Node, flow: Flow, budget: int, error: Exception | None, said: Said
    ) -> None:
        try:
            with self.receiver.watching(node.names):
                for each in said:
                    warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
                if error is not None:
                    raise error
                out = applying.fitted_elsewhere(fit, node, flow)
            self._go_on(node, out, budget)
        except Exception as raised:
            self._fail(node, flow.block, raised)

    def _go_on(self, node: Node, flow: Flow, budget: int) -> None:
        for name in node.ends:
            self.receiver.receive(Solved(name, flow.block, *self._test_scores(flow), flow.steps))
            self.receiver.done[name][slices(flow.block)] = True
        self.descend([*node.children.values()], flow, max(budget - flow.bytes, budget // 2))

    def _test_scores(self, flow: Flow) -> tuple[Tensor | None, Tensor]:
        folds, depth = flow.block[-1], flow.depth
        tested, count = self.problems.tested[folds.start : folds.stop], self.problems.y.shape[-1]
        if flow.fold is not None:
            count = len(self.problems.trials_of(flow.fold)[1])
            if flow.test is None:
                return None, tested[:, :0]
        elif flow.test is not None:
            count = tested.shape[-1]
        scores = cut(flow.x if flow.test is None else flow.test)
        shape = tuple(scores.shape[depth:])
        if not isinstance(scores, Tensor) or len(shape) not in (2, 3) or shape[0] != count:
            raise InputError(
                f"The pipeline must end in a classifier, such as LDA, which gives class scores. "
                f"For {count} trials it gave the shape {shape}."
            )
        if flow.test is None:
            return flow.tested_in(scores, self.problems), tested
        return scores, tested[:, :count]

    def _fail(self, node: Node, block: Block, error: Exception) -> None:
        """Tell the receiver of an error that it tolerates, and raise any other."""
        raise_if_fatal(error)
        if not isinstance(error, self.receiver.tolerated):
            raise error
        for name in node.names:
            if not self.receiver.done[name][slices(block)].all():
                self.receiver.fail(name, block, error)
                self.receiver.done[name][slices(block)] = True
