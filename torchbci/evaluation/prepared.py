"""Pipelines whose first steps, as long as they learn nothing, have been applied to all trials.

The folds then only choose among those outputs. The steps meet one subject at a time, so that the
signals of a pool of subjects are never filtered, or on the device, all at once.
"""

import warnings
from collections.abc import Callable, Hashable
from copy import deepcopy
from itertools import takewhile
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchbci.core.pipeline import Pipeline, fit_transform
from torchbci.core.runs import Runs
from torchbci.core.signals import info_of, with_info
from torchbci.core.step import Step
from torchbci.core.values import Value, byte_size, map_tensors, select_trials
from torchbci.core.walk import is_batchable
from torchbci.data.pooling import joined_runs
from torchbci.data.trials import Trials
from torchbci.engine.memory import default_budget
from torchbci.search.grid_search import GridSearch
from torchbci.training.fold import Route, Stages, form_for

_CPU = torch.device("cpu")
# A fit holds about this many times its input.
_GROWTH = 4


def _is_fixed(step: nn.Module) -> bool:
    return is_batchable(step) and isinstance(step, Step) and not step.learns


def _first_fixed(model: Pipeline) -> list[nn.Module]:
    return list(takewhile(_is_fixed, list(model)[:-1]))


def _opened(model: Pipeline) -> Pipeline:
    """The same pipeline, with the filters that its search leaves alone moved in front of that."""
    *before, (name, search) = model.settings().items()
    if not isinstance(search, GridSearch) or len(_first_fixed(model)) < len(before):
        return model
    varied = {path.partition(".")[0] for path in search.grid} | model.settings().keys()
    # The search computes the later steps from second-order statistics, in its own way.
    filters = dict(
        takewhile(
            lambda item: item[0] not in varied and _is_fixed(item[1]) and item[1].keeps_time,
            list(search.pipeline.settings().items())[:-1],
        )
    )
    if not filters:
        return model
    rest = search.with_settings({"pipeline": search.pipeline[len(filters) :]})
    return Pipeline(**dict(before), **deepcopy(filters), **{name: rest})


def _source(model: Pipeline) -> Hashable:
    """The key of the input of a pipeline's first step that is left to fit."""
    fixed = _first_fixed(model)
    later = form_for(list(model)[len(fixed) :])
    return (model.uses_eog, *fixed, *later) if fixed else model.uses_eog


def _moved(x: Value, device: torch.device) -> Value:
    return map_tensors(x, lambda part: part.to(device))


class _Pile:
    """Gathers the subjects' outputs without ever holding them twice."""

    def __init__(self, total: int) -> None:
        self.total, self.count = total, 0
        self.parts: list[Any] = []

    def add(self, x: Value) -> None:
        if isinstance(x, Runs):
            self.parts.append(_moved(x, _CPU))
            return
        assert isinstance(x, Tensor)
        if not self.parts:
            self.parts = [with_info(x.new_empty(self.total, *x.shape[1:], device=_CPU), info_of(x))]
        self.parts[0][self.count : self.count + len(x)] = x
        self.count += len(x)

    def whole(self) -> Value:
        return joined_runs(self.parts) if isinstance(self.parts[0], Runs) else self.parts[0]


def _apply_fixed(
    models: list[Pipeline], trials: Trials, device: torch.device
) -> dict[Hashable, Value]:
    users = {_source(model): model.to(device) for model in models}
    values: dict[Hashable, Value] = {s: trials.signals(s) for s in users if isinstance(s, bool)}
    piles = {source: _Pile(len(trials)) for source in users if source not in values}
    subject = trials.groups("subject")

    def apply(step: nn.Module, x: Value) -> Value:
        return fit_transform(step, x, None, None, differentiable=False)

    for number in range(subject.max() + 1 if piles else 0):
        stages = Stages(trials.select(subject == number).to(device).signals)
        for source, pile in piles.items():
            model = users[source]
            pile.add(
                stages.run(Route(model.uses_eog, list(model)), apply, len(_first_fixed(model)))
            )
    return values | {source: pile.whole() for source, pile in piles.items()}


class Prepared:
    """Unfitted pipelines and their inputs, for one subject or one pool of subjects.

    Attributes:
        fixed: for each pipeline, how many of its first steps have been applied
        device: where the fits run: the chosen one, or the CPU if the input is too large for that
    """

    def __init__(self, models: dict[str, Pipeline], trials: Trials, device: torch.device) -> None:
        self._given, self._opened = models, {name: _opened(m) for name, m in models.items()}
        self.fixed = {name: len(_first_fixed(model)) for name, model in self._opened.items()}
        every = [*self._opened.values(), *models.values()]
        self._values = _apply_fixed(every, trials, device)
        largest = max(byte_size(self._values[_source(model)]) for model in self._opened.values())
        too_large = device.type != "cpu" and _GROWTH * largest > default_budget(device)
        self.device = _CPU if too_large else device
        if too_large:
            warnings.warn(
                f"The trials take {largest / 2**30:.1f} GB, too much to fit on {device}, so the "
                "CPU does it.",
                stacklevel=2,
            )
        for model in every:
            model.to(self.device)

    def unfitted(self, as_given: bool = False) -> dict[str, Pipeline]:
        """New copies of the whole pipelines. Those that start alike share their first steps.

        Args:
            as_given: leave a search's filters inside it, as a saved decoder has them
        """
        models = self._given if as_given else self._opened
        applied = {id(step): step for model in models.values() for step in _first_fixed(model)}
        return deepcopy(models, applied)

    def routes(self, models: dict[str, Pipeline]) -> dict[str, Route]:
        """What is left to do of the pipelines that `unfitted` gave."""
        return {
            name: Route(_source(model), list(model)[len(_first_fixed(model)) :])
            for name, model in models.items()
        }

    def loader(self, positions: np.ndarray) -> Callable[[Hashable], Value]:
        """A function from a route's source to its input for these trials, on `device`."""

        def load(source: Hashable) -> Value:
            x = self._values[source]
            assert isinstance(x, Tensor | Runs)
            return _moved(select_trials(x, positions.tolist()), self.device)

        return load
