"""One run among those of a batch: where it stands, and what it does between the steps."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.func import functional_call

from torchbci.training.feed import Feed
from torchbci.training.losses import loss_of
from torchbci.training.optimizing import optimizer_for, schedule_for
from torchbci.training.run import Run
from torchbci.training.stage import Stage

CHECKPOINT = "member.pt"


def adam_table(stage: Stage, batches: int) -> np.ndarray:
    """Each step's learning rate, weight decay, two betas and epsilon.

    They are read from torch's own optimiser and scheduler, which run with nothing to train.
    """
    optimizer = optimizer_for([torch.zeros(1, device="cpu")], stage)
    (scheduler, interval), [group] = schedule_for(optimizer, stage, batches), optimizer.param_groups
    # A scheduler wants the optimiser to have stepped first.
    optimizer.step()
    rows = []
    for step in range(1, stage.epochs * batches + 1):
        rows.append((group["lr"], group["weight_decay"], *group["betas"], group["eps"]))
        if scheduler is not None and (interval == "step" or step % batches == 0):
            scheduler.step()
    return np.array(rows, float)


class Member:
    """It works on copies, so a batch that fails leaves the run as it was.

    Attributes:
        step: how many gradient steps are done
        end: after how many the run is over
        losses: of each step
        validation: the loss at the start and after each epoch; empty if no trial is held out
        tensors: the network's by name, and the optimiser's, as of the last `Stack.hand_back`
    """

    def __init__(self, run: Run, form: Any, tables: dict[Any, np.ndarray]) -> None:
        self.run, self.stream, stage = run, replace(run.stream), run.stage
        with self.stream.drawing():
            self.feed = Feed(run.model, stage, form.own_loss)
        self.batches, options = len(self.feed.sizes), stage.options
        rates = (options.learning_rate, options.weight_decay, stage.rate)
        if (key := (rates, options.max_epochs, stage.epochs, self.batches)) not in tables:
            tables[key] = adam_table(stage, self.batches)
        self.table, self.step, self.end = tables[key], 0, stage.epochs * self.batches
        self.losses, self.validation = np.zeros(self.end, np.float32), list[float]()
        self.tensors = {name: t.detach() for name, t in form.tensors_of(run.model).items()}
        self.held_out = stage.validation and stage.prepared(stage.validation)
        self._order: list[np.ndarray] = []
        if run.has(CHECKPOINT):
            self._resume()
        elif self.held_out:
            self.validate(self.tensors)

    def next_trials(self) -> tuple[np.ndarray, np.ndarray | None, np.random.Generator | None]:
        """The step's trials; if they are recombined, their donors and the step's generator too."""
        feed, position = self.feed, self.step % self.batches
        if position == 0 and feed.has_epochs:
            with self.stream.drawing():
                self._order = feed.start_epoch()
        if feed.recombination is None:
            return self._order[position], None, None
        generator = feed.recombination.generator(self.step)
        return (*feed.recombination.draw(generator), generator)

    @torch.no_grad()
    def validate(self, tensors: dict[str, Tensor]) -> None:
        """Note the held-out loss, and end the run if its patience is over."""
        assert self.held_out is not None
        with self.stream.drawing():
            output = functional_call(self.run.model.eval(), tensors, (self.held_out.x,))
        self.validation.append(loss := float(loss_of(output, self.held_out)))
        waited = len(self.validation) - 1 - int(np.argmin(self.validation))
        if self.step and (not np.isfinite(loss) or waited >= self.run.stage.options.patience):
            self.end = self.step

    def save(self) -> None:
        losses = torch.from_numpy(self.losses)
        # A row that is saved would take the whole batch with it.
        tensors = {name: tensor.clone() for name, tensor in self.tensors.items()}
        self.run.save(CHECKPOINT, (self.step, losses, self.validation, tensors, self.stream.states))

    def _resume(self) -> None:
        self.step, losses, self.validation, tensors, self.stream.states = self.run.load(CHECKPOINT)
        self.losses = losses.numpy()
        self.tensors = {name: tensor.to(self.stream.device) for name, tensor in tensors.items()}

    @torch.no_grad()
    def finish(self, form: Any) -> Tensor:
        """Give the run its weights. Returns the table of its curves."""
        for name, tensor in form.tensors_of(self.run.model).items():
            tensor.copy_(self.tensors[name])
        self.run.stream.states = self.stream.states
        by_epoch = self.losses[: self.end].reshape(-1, self.batches)
        table = np.full((len(by_epoch) + 1, 3), np.nan, np.float32)
        table[1:, 0] = np.average(by_epoch, 1, self.feed.sizes)
        table[: len(self.validation), 1] = self.validation
        table[1:, 2] = self.table[: self.end : self.batches, 0]
        return torch.from_numpy(table)
