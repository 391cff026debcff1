"""Refit a pipeline in one outer fold, under many labellings or trial weights at once."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from itertools import takewhile

import numpy as np
import torch
from torch import Tensor, nn

from torchbci.core.generators import seeded
from torchbci.core.pipeline import Pipeline, apply_step, feed, fit_transform, learns
from torchbci.core.place import Place
from torchbci.core.runs import Runs
from torchbci.core.signals import info_of, with_info
from torchbci.core.traits import chain_of, traits_of
from torchbci.core.values import Value, byte_size, map_tensors, select_trials
from torchbci.core.walk import is_batchable
from torchbci.engine.memory import default_budget, is_out_of_memory
from torchbci.errors import InputError
from torchbci.evaluation.protocols import Split
from torchbci.functional.backend import path_on
from torchbci.functional.moments import as_moments
from torchbci.stopping import raise_if_fatal

# Each number of a step's workspace takes 8 bytes, and its input and output as much again.
_BYTES_PER_NUMBER = 16


@contextmanager
def or_notice(lacking: str) -> Iterator[None]:
    """A question that these trials cannot answer must not cost the subject its scores."""
    try:
        yield
    except InputError as error:
        raise_if_fatal(error)
        warnings.warn(f"{lacking}: {error}", stacklevel=2)


def _takes_a_batch(steps: Pipeline) -> bool:
    """A user's module may not know leading axes, and training by gradient gains nothing by them."""
    return is_batchable(steps)


def _input_for(x: Value, steps: Sequence[nn.Module]) -> Value:
    x = feed(x, steps)
    if isinstance(x, Tensor) and chain_of(steps).second_order:
        return with_info(as_moments(x), info_of(x))
    return x


def _problems_within(budget: int, steps: Pipeline, x: Value) -> int:
    with path_on(x.device):
        numbers = steps.workspace(x.shape, not isinstance(x, Tensor | Runs))
        numbers += steps.shared_workspace(x.shape)
    if isinstance(x, Runs):
        numbers *= -(-byte_size(x) // (x.shape.numel() * x.dtype.itemsize))
    return max(budget // (_BYTES_PER_NUMBER * numbers), 1)


def _accuracy(scores: Tensor, y: Tensor) -> Tensor:
    """Shape: scores (problems, trials, [times,] classes), y (problems, trials) -> (problems,)."""
    if scores.isnan().any():
        raise InputError("A pipeline gave NaN scores for the test trials: a step diverged.")
    hits = scores.argmax(-1).reshape(*y.shape, -1) == y.unsqueeze(-1)
    return hits.cpu().double().mean((1, 2))


@torch.no_grad()
def refitted_accuracy(
    pipeline: Pipeline,
    x: Tensor | Runs,
    split: Split,
    labels: Tensor,
    chosen: Tensor | None = None,
    *,
    seed: int = 0,
    memory: int | None = None,
) -> np.ndarray:
    """The test accuracy of each of many problems. The steps that all share are fitted once.

    Args:
        pipeline: unfitted; it stays so
        x: its input for all trials
        split: the outer fold
        labels: (problems or 1, trials)
        chosen: which of the split's training trials each problem may use, (problems, those)
        seed: for steps that draw random numbers
        memory: bytes of working memory; by default as for a search
    """
    weight = torch.ones(1, len(split.train)) if chosen is None else chosen.float()
    weight = weight if split.weight is None else weight * torch.from_numpy(split.weight)
    count = max(len(labels), len(weight))
    y_train, y_test = (labels[:, part].expand(count, -1).to(x.device) for part in split[:2])
    train: Value
    test: Value
    train, test = (select_trials(x, part.tolist()) for part in split[:2])

    def is_shared(step: nn.Module) -> bool:
        return not (traits_of(step).supervised if len(weight) == 1 else learns(step))

    steps = list(pipeline)
    shared = list(takewhile(is_shared, steps[:-1]))
    with seeded(seed, x.device):
        for index, step in enumerate(map(deepcopy, shared)):
            common = weight[0] if len(weight) == 1 else None
            train = fit_transform(step, feed(train, steps[index:]), None, common, False)
            test = apply_step(step.eval(), feed(test, steps[index:]))
    rest = pipeline[len(shared) :]

    def scores(train: Value, test: Value, at: int | slice) -> Tensor:
        own = weight[0] if len(weight) == 1 else weight[at]
        calibration = None if split.calibration is None else torch.from_numpy(split.calibration)
        place = Place("refit", "", None, None, calibration=calibration)
        with seeded(seed, x.device):
            return deepcopy(rest).fit(train, y_train[at], own, place=place).eval()(test)

    if not _takes_a_batch(rest):
        return _accuracy(
            torch.stack([scores(train, test, k) for k in range(count)]), y_test
        ).numpy()

    train, test = (_input_for(part, list(rest)) for part in (train, test))
    size = _problems_within(memory or default_budget(x.device), rest, train)
    train, test = (map_tensors(part, lambda tensor: tensor[None]) for part in (train, test))
    found: list[float] = []
    while len(found) < count:
        chunk = slice(len(found), len(found) + size)
        try:
            found += _accuracy(scores(train, test, chunk), y_test[chunk]).tolist()
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error) or size == 1:
                raise
            size //= 2
    return np.array(found)
