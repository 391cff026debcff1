"""Pipelines as a tree, in which those that start alike share their first steps."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

from torch import nn

from torchbci.core.fingerprint import fingerprint
from torchbci.core.pipeline import Pipeline, feed_for, fit_transform, learns
from torchbci.core.traits import Traits, in_sequence, side_by_side, traits_of
from torchbci.core.values import Value
from torchbci.core.walk import is_batchable, is_sequential
from torchbci.engine.axes import Axis, alternatives
from torchbci.errors import InputError
from torchbci.modules.temporal import Crop

# The engine fits only copies, so a step that it meets again, for the next subject, is unchanged.
_identities: WeakKeyDictionary[nn.Module, str] = WeakKeyDictionary()


@dataclass
class Node:
    """A step that some pipelines share.

    Attributes:
        forms: the step in all the forms that the grid gives it
        axes: its own axes of the grid, by position
        onwards: the traits of the steps from this one on
        windows_suffice: it is a `Crop`, and the later steps need only its windows' covariances
        names: the pipelines that pass through it
        ends: those whose last step it is
    """

    step: nn.Module
    forms: list[nn.Module]
    axes: dict[int, Axis]
    onwards: Traits
    windows_suffice: bool
    names: list[Any] = field(default_factory=list)
    ends: list[Any] = field(default_factory=list)
    children: dict[Hashable, "Node"] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.batchable = all(map(is_batchable, self.forms))
        self.sequential = any(map(is_sequential, self.forms))
        self.learns = any(map(learns, self.forms))
        self.supervised = any(traits_of(form).supervised for form in self.forms)


def _identity(step: nn.Module) -> str:
    if step not in _identities:
        _identities[step] = fingerprint(step)
    return _identities[step]


def grow(pipelines: Mapping[Any, Pipeline], axes: Sequence[Axis] = ()) -> list[Node]:
    """The first steps. A step is shared only where it is fed alike, so sharing changes nothing."""
    roots: dict[Hashable, Node] = {}
    for name, pipeline in pipelines.items():
        forms = alternatives(pipeline, axes, InputError)
        traits = [side_by_side(map(traits_of, own)) for own in forms]
        onwards = [in_sequence(traits[first:]) for first in range(len(traits) + 1)]
        level = roots
        for index, (step_name, step) in enumerate(pipeline.settings().items()):
            own = {at: axis for at, axis in enumerate(axes) if axis.step == step_name}
            identity = _identity(step) if len(pipelines) > 1 else ""
            here, later = onwards[index : index + 2]
            crops = all(isinstance(form, Crop) and form.batchable for form in forms[index])
            suffice = crops and later.second_order and not later.needs_signals
            key = (identity, *own, here.continuous, here.uses_rest, here.second_order, suffice)
            if key not in level:
                level[key] = Node(step, forms[index], own, here, suffice)
            node = level[key]
            node.names.append(name)
            level = node.children
        node.ends.append(name)
    return list(roots.values())


def inputs_after(
    counts: Mapping[Any, int],
    nodes: Sequence[Node],
    x: Value,
    guard: Callable[[list[Any]], AbstractContextManager[None]],
    steps: tuple[nn.Module, ...] = (),
) -> Iterator[tuple[list[Any], tuple[nn.Module, ...], Value]]:
    """Apply each pipeline's first ``counts`` steps, which must learn nothing.

    Yields some pipelines, the steps that they share, and the input of their next step. ``guard``
    surrounds the work for some pipelines; if it swallows an error, those are left out.
    """
    forms: dict[tuple[bool, bool], list[Node]] = {}
    for node in nodes:
        if any(counts[name] >= len(steps) for name in node.names):
            forms.setdefault((node.onwards.continuous, node.onwards.uses_rest), []).append(node)
    for alike in forms.values():
        fed, names = None, [name for node in alike for name in node.names]
        with guard(names):
            fed = feed_for(x, alike[0].onwards)
        if fed is None:
            continue
        if arrived := [name for name in names if counts[name] == len(steps)]:
            yield arrived, steps, fed
        for node in alike:
            out = None
            if onward := [name for name in node.names if counts[name] > len(steps)]:
                with guard(onward):
                    out = fit_transform(node.step, fed, None, None, differentiable=False)
            if out is not None:
                children = list(node.children.values())
                yield from inputs_after(counts, children, out, guard, (*steps, node.step))
