"""``protocol.update``: scoring a fold's test trials with a model that learns from earlier ones."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbci.core.pipeline import Pipeline
from torchbci.core.runs import Runs
from torchbci.core.values import map_tensors, select_trials
from torchbci.data.trials import Trials
from torchbci.decoding.kept_trials import Memory, capacity, recency_weights, remembered
from torchbci.decoding.updating import trains_on, updated
from torchbci.engine.scores import held_out_scores
from torchbci.evaluation.fitting import Request
from torchbci.evaluation.protocols import Split, overlapping
from torchbci.evaluation.task import problems_of


class _Block(NamedTuple):
    """How many trials have been learned from, and those to score then, in the order of learning."""

    known: int
    test: np.ndarray


def learning_order(trials: Trials, split: Split) -> np.ndarray:
    """The training trials as a decoder remembers them, from the oldest to the newest.

    Each subject's last trials count as recent, and a calibration as the most recent.
    """
    later = trials.table.iloc[split.train].groupby("subject").cumcount(ascending=False).to_numpy()
    own = np.zeros(len(later)) if split.calibration is None else split.calibration
    return split.train[np.lexsort((-later, own))]


def memory_of(request: Request, positions: np.ndarray) -> Memory:
    """Some of a task's trials, as they have left the pipeline's first steps."""
    task, route = request.task, request.route
    x: Any = task.prepared.input_of(route, task.rows)
    x = map_tensors(select_trials(x, positions.tolist()), Tensor.cpu)
    return Memory(x, task.labels[positions], route.count)


def _later_blocks(trials: Trials, split: Split, size: int) -> Iterator[_Block]:
    """A trial that shares samples with one that is still to be answered waits until that is."""
    tested, before = trials.select(split.test), len(split.train)
    positions = np.arange(len(tested))
    for start in range(size, len(tested), size):
        free = int(overlapping(tested, positions >= start).argmax())
        yield _Block(before + free, before + positions[start : start + size])


def _refitted(request: Request, split: Split, order: np.ndarray, blocks: list[_Block]) -> Tensor:
    """Each block is a problem for the engine, with the weights that a decoder would give."""
    task, trials = request.task, memory_of(request, order)
    device, room = task.prepared.device, capacity(len(task.trials.channels))
    splits = []
    for known, test in blocks:
        kept = remembered(trials.y[:known].numpy(), room)
        splits.append(Split(kept, test, recency_weights(len(kept))))
    place = task.place(split._replace(calibration=None), None).of_trials(torch.from_numpy(order))
    problems = replace(
        problems_of(splits, trials.y, device), place_of=lambda name, block: place, seed=0
    )
    x = map_tensors(trials.x, lambda part: part.to(device))
    return held_out_scores([request.rest], x, problems)[0]


def _carried_on(
    request: Request, model: Any, order: np.ndarray, blocks: list[_Block], learned: int
) -> Iterator[Tensor]:
    """Each block's model comes from the one before, by a decoder's own update."""
    task = request.task
    device, room = task.prepared.device, capacity(len(task.trials.channels))
    memory = memory_of(request, order[:learned]).within(room)
    for known, test in blocks:
        if known > learned:
            new, learned = memory_of(request, order[learned:known]), known
            model, memory = updated(model, memory, new, room, device)
        x = map_tensors(memory_of(request, order[test]).x, lambda part: part.to(device))
        yield model[request.route.count :].transform(x)


def updated_scores(request: Request, fold: int, model: Pipeline, scores: np.ndarray) -> np.ndarray:
    """A fold's test scores, of which only the first block's are still those of its ``model``."""
    task, split = request.task, request.splits[fold]
    size = task.study.protocol.update
    if not (blocks := [*_later_blocks(task.trials, split, size)]):
        return scores
    order = np.concatenate([learning_order(task.trials, split), split.test])
    # A network starts from its last weights, and a decoder keeps only pieces of continuous runs.
    if trains_on(model) or isinstance(task.prepared.input_of(request.route, task.rows), Runs):
        later = torch.cat([*_carried_on(request, model, order, blocks, len(split.train))])
    else:
        later = _refitted(request, split, order, blocks)
    return np.concatenate([scores[:size], later.cpu().numpy()])
