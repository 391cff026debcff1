"""Pipelines whose first steps, as long as they learn nothing, have been applied to all trials.

The folds then only choose among those outputs. The steps meet one subject at a time, so that the
signals of a pool of subjects are never filtered, or on the device, all at once.
"""

import warnings
from collections.abc import Collection, Hashable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy, deepcopy
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchbci.core.pipeline import Pipeline
from torchbci.core.runs import Runs
from torchbci.core.signals import info_of, with_info
from torchbci.core.step import Step
from torchbci.core.traits import chain_of
from torchbci.core.values import Value, byte_size, map_tensors, select_trials
from torchbci.core.walk import is_batchable
from torchbci.data.pooling import joined_runs
from torchbci.data.trials import Trials
from torchbci.engine.memory import default_budget
from torchbci.engine.tree import grow, inputs_after
from torchbci.evaluation.notices import collected_warnings
from torchbci.search.grid_search import GridSearch
from torchbci.stopping import raise_if_fatal

_CPU = torch.device("cpu")
# A fit holds about this many times its input.
_GROWTH = 4


def _is_fixed(step: nn.Module) -> bool:
    return isinstance(step, Step) and not step.learns and is_batchable(step)


def opened(model: Pipeline) -> Pipeline:
    """The same pipeline, with the filters that its search leaves alone moved in front of that."""
    *before, (name, search) = model.settings().items()
    if not isinstance(search, GridSearch) or not all(_is_fixed(step) for _, step in before):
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


@dataclass(eq=False)
class Route:
    """A pipeline, split behind its first steps that learn nothing.

    Attributes:
        model: unfitted
        varied: the steps whose settings a sweep changes, and which are therefore left to it
        first: the steps before the split, once they have been applied
        source: equal for routes whose `rest` gets the same input
        notices: what those steps had to say
        error: what one of them raised
    """

    model: Pipeline
    varied: Collection[str] = ()
    first: tuple[nn.Module, ...] = ()
    source: Hashable = None
    notices: list[str] = field(default_factory=list)
    error: Exception | None = None

    def __post_init__(self) -> None:
        named = list(self.model.settings().items())[:-1]
        self.count = len([*takewhile(lambda n: n[0] not in self.varied and _is_fixed(n[1]), named)])
        self.rest: Pipeline = self.model[self.count :]

    def whole(self, rest: list[nn.Module]) -> Pipeline:
        """The fitted pipeline, from the fitted steps of `rest`."""
        # A view, since the steps need not be checked again for every fold.
        model, steps = self.model._view(), [*self.first, *rest]
        vars(model)["_modules"] = dict(zip(self.model.settings(), steps, strict=True))
        model._adopt(chain_of(steps))
        return model

    def anew(self) -> "Route":
        """The same route for another subject."""
        route = copy(self)
        route.notices = list(self.notices)
        return route


def _moved(x: Value, device: torch.device) -> Value:
    return map_tensors(x, lambda part: part.to(device))


class _Pile:
    """Gathers the subjects' outputs without ever holding them twice."""

    def __init__(self, total: int) -> None:
        self.total, self.count = total, 0
        self.parts: list[Any] = []

    def add(self, x: Value) -> None:
        if isinstance(x, Runs) or x.shape[0] == self.total:
            self.parts.append(_moved(x, _CPU))
            return
        assert isinstance(x, Tensor)
        if not self.parts:
            self.parts = [with_info(x.new_empty(self.total, *x.shape[1:], device=_CPU), info_of(x))]
        self.parts[0][self.count : self.count + len(x)] = x
        self.count += len(x)

    def whole(self) -> Value:
        return joined_runs(self.parts) if isinstance(self.parts[0], Runs) else self.parts[0]


@contextmanager
def _on_behalf_of(routes: list[Route]) -> Iterator[None]:
    """A step's warnings and error concern only the pipelines that share it."""
    try:
        with collected_warnings() as said:
            yield
    except Exception as error:
        raise_if_fatal(error)
        for route in routes:
            route.error = route.error or error
    else:
        for route in routes:
            route.notices += said


def _apply_first(
    routes: list[Route], trials: Trials, device: torch.device
) -> dict[Hashable, Value]:
    """The inputs of the routes' rests, by source."""
    values: dict[Hashable, Value] = {}
    piles: dict[Hashable, _Pile] = {}
    for route in routes:
        if not route.count:
            route.source = eog = route.model.uses_eog
            values[eog] = values[eog] if eog in values else trials.signals(eog)
    counts = {route: route.count for route in routes if route.count}
    trees = {
        eog: grow(
            {route: route.model.to(device) for route in counts if route.model.uses_eog == eog}
        )
        for eog in {route.model.uses_eog for route in counts}
    }
    subject = trials.groups("subject")
    for number in range(subject.max() + 1 if trees else 0):
        own = trials.select(subject == number).to(device)
        for eog, tree in trees.items():
            for arrived, steps, x in inputs_after(counts, tree, own.signals(eog), _on_behalf_of):
                piles.setdefault(arrived[0], _Pile(len(trials))).add(x)
                for route in arrived:
                    route.first, route.source = steps, arrived[0]
    return values | {source: pile.whole() for source, pile in piles.items()}


class Prepared:
    """The inputs of many routes, for one subject or one pool of subjects.

    Attributes:
        routes: by any key
        total: the number of trials
        device: where the fits run: the chosen one, or the CPU if the input is too large for that
    """

    def __init__(self, routes: Mapping[Any, Route], trials: Trials, device: torch.device) -> None:
        self.routes, distinct = routes, list(dict.fromkeys(routes.values()))
        self.total = len(trials)
        self._values = _apply_first(distinct, trials, device)
        largest = max(map(byte_size, self._values.values()), default=0)
        too_large = device.type != "cpu" and _GROWTH * largest > default_budget(device)
        self.device = _CPU if too_large else device
        if too_large:
            with _on_behalf_of(distinct):
                warnings.warn(
                    f"The trials take {largest / 2**30:.1f} GB, too much to fit on {device}, so "
                    "the CPU does it.",
                    stacklevel=2,
                )
        for route in distinct:
            route.model.to(self.device)

    def input_of(self, route: Route, rows: np.ndarray) -> Value:
        """What the route's `rest` gets for these trials, on `device`."""
        if route.error is not None:
            raise route.error
        x = self._values[route.source]
        assert isinstance(x, Tensor | Runs)
        return _moved(x if len(rows) == len(x) else select_trials(x, rows.tolist()), self.device)
