"""A trial step on a copy of a model, which shows whether runs like this one can share a batch."""

import warnings
import weakref
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.overrides import TorchFunctionMode

from torchbci.core.fingerprint import fingerprint
from torchbci.stopping import raise_if_fatal
from torchbci.training.forms import Grouped, Mapped
from torchbci.training.freezing import train_mode
from torchbci.training.losses import direct_loss
from torchbci.training.optimizing import optimizer_for, schedule_for
from torchbci.training.run import Run
from torchbci.training.samples import Samples, stacked
from torchbci.training.scaled import InTraining

# A step that computes more numbers than this keeps a CPU busy, and torch.vmap then slows it down.
_MOST_NUMBERS_ON_A_CPU = 1_200_000
_PLAIN_ADAM = {"betas", "eps", "lr", "weight_decay"}


@dataclass(frozen=True)
class Finding:
    """How to compute a batch, and the bytes that each member needs for a step."""

    form: Grouped | Mapped
    bytes: int


class Unsuited(Exception):
    """Runs must go one after another. The message completes "because ..."."""


class _Watching(TorchFunctionMode):
    """Notes the tensors that are computed, and whether any is given a gradient hook."""

    def __init__(self) -> None:
        super().__init__()
        self.results: list[weakref.ref[Tensor]] = []
        self.numbers, self.saw_hook = 0, False

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        out = function(*args, **(kwargs or {}))
        self.saw_hook |= function is Tensor.register_hook
        if isinstance(out, Tensor) and not any(out is given for given in args):
            self.results.append(weakref.ref(out))
            self.numbers += out.numel() * (out._base is None)
        return out


def constants(model: nn.Module) -> str:
    """The fingerprint of what a model holds beside its parameters and buffers."""

    def plain(module: nn.Module) -> Iterator[Any]:
        for name, value in vars(module).items():
            is_plain = isinstance(value, Tensor | np.ndarray | int | float | str | tuple | list)
            yield from [value] if is_plain and name != "training" else ()

    return fingerprint([value for module in model.modules() for value in plain(module)])


def check_settings(run: Run) -> None:
    """Raise `Unsuited` for what needs Lightning's own loop, or an optimiser of one's own."""
    stage, options = run.stage, run.stage.options
    if not isinstance(run.model, InTraining) or stage.loss is not direct_loss:
        raise Unsuited("they are not plain networks")
    if run.model.lightning_module is not None:
        raise Unsuited("a LightningModule has its own training step")
    is_mixed = options.precision not in (None, 32, "32-true")
    needed = {"callbacks": options.parts("callbacks"), "logger": options.parts("logger")}
    for key, is_set in (needed | {"devices": options.devices > 1, "precision": is_mixed}).items():
        if is_set:
            raise Unsuited(f"trainer.{key} needs a Trainer for each")
    [part] = options.parts("optimizer")
    if part.source not in (torch.optim.Adam, torch.optim.AdamW) or {*part.settings} - _PLAIN_ADAM:
        raise Unsuited("only plain Adam and AdamW are batched")
    if options.scheduler:
        scheduler, _ = schedule_for(
            optimizer_for([torch.zeros(1, device="cpu")], stage), stage, 100
        )
        if isinstance(scheduler, ReduceLROnPlateau):
            raise Unsuited("the schedule follows the loss")
    if (own := stage.own_loss()) is not None and list(own.parameters()):
        raise Unsuited("the loss has parameters")


def _trial_step(model: nn.Module, own: Any, batch: Samples) -> tuple[list[str], int]:
    """The parameters that get a gradient, and how many numbers the step computes."""
    named = {name: p for name, p in model.named_parameters() if p.requires_grad}

    def state() -> list[str]:
        # Each member has its own copy of the network's buffers, but not of the loss's.
        of_loss = [constants(own), fingerprint([*own.buffers()])] if own else []
        return [constants(model), *of_loss]

    before = state()
    held = [*model.parameters(), *model.buffers(), *(own.buffers() if own else ())]
    with _Watching() as watch:
        groups = {name: group.clone() for name, group in batch.groups.items()}
        batch = Samples(batch.x.clone(), batch.y.clone(), batch.weight, groups)  # type: ignore[union-attr]
        loss = direct_loss(model, batch, own)
    gradients = torch.autograd.grad(loss, [*named.values()], allow_unused=True)
    del batch, groups, loss
    kept = {id(result()) for result in watch.results} - {id(None), *map(id, held)}
    if kept or before != state():
        raise Unsuited("the network or its loss keeps state from one batch to the next")
    if watch.saw_hook or any(parameter._backward_hooks for parameter in named.values()):
        raise Unsuited("a hook changes the gradients")
    return [n for n, grad in zip(named, gradients, strict=True) if grad is not None], watch.numbers


def _examined(run: Run, sizes: list[int]) -> Finding:
    stage, is_cpu = run.stage, run.stream.device.type == "cpu"
    parameters = sum(p.numel() for p in run.model.parameters())
    too_large = Unsuited("at this size torch.vmap is slower on a CPU")
    if is_cpu and parameters > _MOST_NUMBERS_ON_A_CPU:
        raise too_large
    train_mode(model := deepcopy(run.model))
    own, count = stage.own_loss(), len(stage.train.y)
    batches = {n: stage.prepared(stage.train.select(np.arange(n) % count)) for n in {*sizes}}  # type: ignore[arg-type]
    trained, numbers = _trial_step(model, own, batch := batches[max(sizes)])
    # Values and their gradients, the batch, and the weights with their gradient and moments.
    size = 4 * (3 * numbers + 6 * parameters)
    if Grouped.suits(model, stage):
        return Finding(Grouped(model, own, trained), size)
    if is_cpu and numbers - batch.x.shape.numel() > _MOST_NUMBERS_ON_A_CPU:
        raise too_large
    form = Mapped(model, own, trained, batches)
    tensors = {name: torch.stack([t, t]) for name, t in form.tensors_of(model).items()}
    masks = [torch.stack([mask, mask]) for mask in form.draw_masks(max(sizes))]
    try:
        losses = form.losses(tensors, stacked([batch, batch]), masks)
        torch.autograd.grad(losses.sum(), [tensors[name] for name in trained])
    except Exception as error:
        raise_if_fatal(error)
        cause = str(error).partition("\n")[0].partition(". ")[0]
        raise Unsuited(f"torch.vmap cannot run this network ({cause})") from error
    return Finding(form, size)


def examine(run: Run, sizes: list[int]) -> Finding:
    """Raise `Unsuited`, or find how to batch runs like this one, with batches of these sizes."""
    try:
        with torch.enable_grad(), warnings.catch_warnings(action="ignore"):
            check_settings(run)
            return _examined(run, sizes)
    except Unsuited:
        raise
    # The run itself will meet this error again, and report it.
    except Exception as error:
        raise_if_fatal(error)
        raise Unsuited(f"a trial step failed ({error})") from error
