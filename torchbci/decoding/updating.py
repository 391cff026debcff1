"""How a fitted model learns from more trials: closed forms are solved anew, networks train on."""

import warnings
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchbci.core.generators import seeded
from torchbci.core.per_problem import PerProblem
from torchbci.core.pipeline import Pipeline, apply_step, feed, fit_step, in_order, learns
from torchbci.core.step import Step
from torchbci.core.values import Value, map_tensors
from torchbci.core.walk import walk
from torchbci.decoding.kept_trials import Memory, as_pipeline, recency_weights
from torchbci.errors import InputError
from torchbci.specs.describing import for_storage
from torchbci.training.base import Trained
from torchbci.training.options import WATCHING


def trains_on(model: nn.Module) -> bool:
    """Whether a fitted model holds weights from gradient descent, which an update starts from."""
    return any(isinstance(part, Trained) for part in model.modules())


def learns_without_labels(model: nn.Module) -> bool:
    """Whether every step that learns from labels also takes trials that have none."""
    supervised = (step for _, step in in_order(model) if getattr(step, "supervised", False))
    return all(getattr(step, "labels_optional", False) for step in supervised)


def for_saving(model: Step, memory: Memory, device: torch.device) -> Memory:
    """The memory in its smallest form, with a note of the trainer settings that a file drops."""
    unsaved = set(memory.unsaved)
    for part in model.modules():
        if isinstance(part, Trained):
            stored = for_storage({"type": "Trained", "trainer": part.trainer})["trainer"]
            unsaved |= part.trainer.keys() - stored.keys() - {*WATCHING}
    return replace(memory.condensed(model, device), unsaved=tuple(sorted(unsaved)))


def _outermost_steps(module: nn.Module) -> Iterator[Step]:
    def layers(part: nn.Module) -> dict[str, nn.Module]:
        return {} if isinstance(part, Step) else dict(part.named_children())

    parts = (part for child in module.children() for _, part in walk(child, layers))
    return (part for part in parts if isinstance(part, Step))


def _learn(step: Step, x: Value, y: Tensor, weight: Tensor, new_share: float) -> None:
    if not trains_on(step):
        fit_step(step, x, y, weight, differentiable=False)
    elif isinstance(step, Trained):
        step._train_on(x, y, weight, new_share)
    elif isinstance(step, Pipeline):
        # The steps before a network stay: a new CSP would hand it other rows than it has learned.
        steps = list(step)
        last = max(index for index, part in enumerate(steps) if trains_on(part))
        for index, part in enumerate(steps):
            x = feed(x, steps[index:])
            if index == last and isinstance(part, Step):
                _learn(part, x, y, weight, new_share)
                break
            x = apply_step(part, x)
        if any(map(learns, steps[last + 1 :])):
            step[last + 1 :].fit(apply_step(steps[last], x), y, weight)
    else:
        # A search keeps its choice and a stack its shares, since their folds would train anew.
        for member in _outermost_steps(step.members if isinstance(step, PerProblem) else step):
            _learn(member, x, y, weight, new_share)


@torch.no_grad()
def updated(
    model: Step, memory: Memory, new: Memory, room: int, device: torch.device
) -> tuple[Step, Memory]:
    """A copy of the model that has learned from the kept trials and the new ones, and its memory.

    Args:
        model: fitted; it stays as it is
        memory: the trials that it has learned from
        new: the trials that follow those
        room: the most trials to keep
        device: where the model is
    """
    if not learns(model):
        raise InputError("This decoder has no step that learns from trials, so cannot be updated.")
    for key in memory.unsaved:
        warnings.warn(
            f"A saved decoder keeps no code of yours, so it trains on without its trainer.{key}.",
            stacklevel=2,
        )
    memory = memory.condensed(model, device)
    memory = memory.followed_by(new.condensed(model, device, memory.depth)).within(room)
    model = deepcopy(model).eval()
    x: Any = map_tensors(memory.x, lambda part: part.to(device))
    weight = torch.from_numpy(recency_weights(len(memory)))
    with seeded(0, device):
        learners = as_pipeline(model)[memory.depth :]
        _learn(learners, x, memory.y, weight, min(len(new) / len(memory), 1))
    return model.eval(), memory
