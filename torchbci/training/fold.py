"""Fit and test the pipelines of a study on one outer fold."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchbci.core.pipeline import apply_step, feed, fit_step, fit_transform
from torchbci.core.place import Place
from torchbci.core.step import Step
from torchbci.core.traits import chain_of
from torchbci.core.values import Value


class Route(NamedTuple):
    """Steps, and the key of their input: routes with one key start from the same value."""

    source: Hashable
    steps: Sequence[nn.Module]


def form_for(steps: Sequence[nn.Module]) -> tuple[bool, bool]:
    """All that `feed` asks of the steps to come: whether they need whole runs, and the rest."""
    traits = chain_of(steps)
    return traits.continuous, traits.uses_rest


class Stages:
    """Runs one route after another, reusing the outputs of the steps that both start with."""

    def __init__(self, load: Callable[[Any], Value]) -> None:
        self.load = load
        self.path: list[tuple[Any, Value]] = []

    def _stage(self, depth: int, key: Any, compute: Callable[..., Value], *inputs: Any) -> Value:
        if depth >= len(self.path) or self.path[depth][0] != key:
            del self.path[depth:]
            self.path.append((key, compute(*inputs)))
        return self.path[depth][1]

    def run(
        self, route: Route, apply: Callable[[Any, Value], Value], count: int | None = None
    ) -> Value:
        """The output of the first ``count`` steps, in the form that the next one needs."""

        def advance(x: Value, steps: Sequence[nn.Module]) -> Value:
            return apply(steps[0], feed(x, steps))

        x = self._stage(0, route.source, self.load, route.source)
        steps = list(route.steps)
        for index, step in enumerate(steps[:count]):
            key = (step, *form_for(steps[index:]))
            x = self._stage(index + 1, key, advance, x, steps[index:])
        return x if count is None else feed(x, steps[count:])


def fit_routes(
    routes: Mapping[str, Route],
    load: Callable[[Any], Value],
    y: Tensor,
    weight: Tensor | None,
    place: Place,
) -> None:
    """Fit the steps in place, to the training trials that ``load`` gives for a source.

    A closed-form step is solved outright, and a gradient-trained one runs Lightning inside its
    own ``fit``, so both kinds see the same trials.
    """
    stages = Stages(load)

    def fit_and_pass(step: nn.Module, x: Value) -> Value:
        return fit_transform(step, x, y, weight, False, place)

    fitted = set()
    for name, route in routes.items():
        last = route.steps[-1]
        place = replace(place, pipeline=name)
        x = stages.run(route, fit_and_pass, len(route.steps) - 1)
        if isinstance(last, Step) and last not in fitted:
            fit_step(last, x, y, weight, False, place)
            fitted.add(last)


@torch.no_grad()
def score_routes(routes: Mapping[str, Route], load: Callable[[Any], Value]) -> dict[str, Tensor]:
    """Class scores for the test trials that ``load`` gives. Their labels never come here."""
    stages, scores = Stages(load), {}
    for name, route in routes.items():
        out = stages.run(route, lambda step, x: apply_step(step.eval(), x))
        assert isinstance(out, Tensor)
        scores[name] = out.cpu()
    return scores
