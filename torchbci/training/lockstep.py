"""The LightningModule in which the members of a batch train."""

import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from lightning.pytorch import LightningModule

from torchbci.training.forms import Grouped, Mapped
from torchbci.training.lightning_trainer import lightning_trainer
from torchbci.training.member import Member
from torchbci.training.run import SECONDS_BETWEEN_CHECKPOINTS, Run
from torchbci.training.stack import Stack

# Lightning's work for a batch takes as long as a small network's, so it is given several at once.
_LEAST_STEPS_IN_A_ROUND = 32


class Lockstep(LightningModule):
    """A training step is a round of gradient steps. It ends where the members can be saved."""

    def __init__(
        self, stack: Stack, advance: Callable[[Run, float, str], None], finish: Callable[..., None]
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.stack, self.advance, self.finish = stack, advance, finish
        self.saved_at, self.every = time.monotonic(), stack.options.checkpoint_every
        batches = stack.members[0].batches
        self.round = batches * (self.every or -(-_LEAST_STEPS_IN_A_ROUND // batches))

    def configure_optimizers(self) -> None:
        return None

    def _steps(self, most: int) -> int:
        """Go on until a member ends. Returns how many steps that took."""
        members, losses = self.stack.members, list[torch.Tensor]()
        while len(losses) < most and all(member.step < member.end for member in members):
            losses.append(self.stack.step())
            for member in members:
                if member.held_out and member.step % member.batches == 0:
                    member.validate(self.stack.tensors_of(member))
        for member, own in zip(members, torch.stack(losses, 1).cpu().numpy(), strict=True):
            member.losses[member.step - len(own) : member.step] = own
            words = f"epoch {member.step // member.batches}, loss {own.mean():.3f}"
            self.advance(member.run, member.step / member.end, words)
        if finished := [member for member in members if member.step == member.end]:
            for member in finished:
                self.stack.hand_back(member)
                self.finish(member.run, member.finish(self.stack.form))
            self.stack.drop(finished)
        return len(losses)

    def training_step(self, batch: Any) -> None:
        left = self.round
        while left and self.stack.members:
            left -= self._steps(left)
        if self.every or time.monotonic() - self.saved_at >= SECONDS_BETWEEN_CHECKPOINTS:
            for member in (member for member in self.stack.members if member.run.can_resume):
                self.stack.hand_back(member)
                member.save()
            self.saved_at = time.monotonic()

    def on_train_batch_start(self, batch: Any, index: int) -> int | None:
        return None if self.stack.members else -1


def train_in_lockstep(
    runs: Sequence[Run],
    form: Grouped | Mapped,
    advance: Callable[[Run, float, str], None],
    finish: Callable[[Run, torch.Tensor], None],
) -> None:
    """Train runs as one batch. ``finish`` gets each as it ends, with the table of its curves."""
    tables: dict[Any, Any] = {}
    members = [Member(run, form, tables) for run in runs]
    task = Lockstep(Stack(members, form), advance, finish)
    rounds = range(max(member.end - member.step for member in members) // task.round + 1)
    with lightning_trainer(runs[0].stream.device, [], logger=False, max_epochs=1) as trainer:
        # An operation that torch.vmap has to loop over is still right.
        warnings.filterwarnings("ignore", "There is a performance drop")
        trainer.fit(task, rounds)
    # The trainer and its module refer to each other, which would keep the trials in memory.
    del task.stack
