"""The gradient step of many members, in as many operations as that of one."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbci.core.signals import info_of, with_info
from torchbci.training.forms import Grouped, Mapped
from torchbci.training.member import Member
from torchbci.training.recombination import Segments
from torchbci.training.samples import Samples, stacked

_MOMENTS = ("first_moment", "second_moment")


class Pool:
    """The members' training trials, one member after another."""

    def __init__(self, members: Sequence[Member], domains: Sequence[str]) -> None:
        stage, sources = members[0].run.stage, [member.feed.source() for member in members]
        starts = accumulate((len(source.y) for source in sources), initial=0)
        self.first, self.device = dict(zip(members, starts, strict=False)), stage.train.y.device
        x: list[Any] = [source.x for source in sources]
        count = stage.options.recombine
        self.x: Any = Segments(x, count) if count else torch.cat(x) if len(x) > 1 else x[0]
        self.y, self.weight = (torch.cat([source[k] for source in sources]) for k in (1, 2))  # type: ignore[misc]
        self.groups = {n: torch.cat([source.groups[n] for source in sources]) for n in domains}

    def _index(self, members: Sequence[Member], trials: Sequence[Any]) -> Tensor:
        rows = [own + self.first[member] for member, own in zip(members, trials, strict=True)]
        return torch.from_numpy(np.stack(rows)).to(self.device)

    def batch(self, members: Sequence[Member], trials: Sequence[Any], donors: Any) -> Samples:
        """The members' batches (members, trials, ...), from positions in their own trials."""
        index = self._index(members, trials)
        if isinstance(self.x, Segments):
            x = self.x.joined(self._index(members, donors))
        else:
            x = self.x.index_select(0, index.flatten()).unflatten(0, index.shape)
        groups = {name: group[index] for name, group in self.groups.items()}
        return Samples(x, self.y[index], self.weight[index], groups)


class Stack:
    """Members whose trained parameters are the rows of one matrix.

    No operation joins two rows, so a member's NaN or its learning rate reaches no other.
    """

    def __init__(self, members: Sequence[Member], form: Grouped | Mapped) -> None:
        self.members, self.form = list(members), form
        self.options, first = members[0].run.stage.options, members[0].tensors
        # Augmentations tell sessions apart, and get their trials with all that is known of them.
        is_augmented = members[0].feed.augmentation is not None
        self.pool = Pool(
            members, [*members[0].run.stage.train.groups] if is_augmented else form.domains
        )
        self.shapes = {name: first[name].shape for name in form.trained}
        self.others = {
            name: torch.stack([member.tensors[name] for member in members])
            for name in first
            if name not in (*form.trained, *_MOMENTS)
        }
        rows = [torch.cat([m.tensors[name].flatten() for name in form.trained]) for m in members]
        self.weights, zeros = torch.stack(rows), torch.zeros_like(rows[0])
        self.moments = [torch.stack([m.tensors.get(n, zeros) for m in members]) for n in _MOMENTS]
        self.is_decoupled = self.options.parts("optimizer")[0].source is torch.optim.AdamW

    def _tensors(self, weights: Tensor) -> dict[str, Tensor]:
        parts = weights.split([shape.numel() for shape in self.shapes.values()], 1)
        pairs = zip(self.shapes.items(), parts, strict=True)
        return {name: part.view(-1, *shape) for (name, shape), part in pairs} | self.others

    def tensors_of(self, member: Member) -> dict[str, Tensor]:
        row = self.members.index(member)
        return {name: tensor[row] for name, tensor in self._tensors(self.weights).items()}

    def hand_back(self, member: Member) -> None:
        """Bring a member's ``tensors`` up to date."""
        row = self.members.index(member)
        moments = {name: own[row] for name, own in zip(_MOMENTS, self.moments, strict=True)}
        member.tensors = self.tensors_of(member) | moments

    def drop(self, finished: Sequence[Member]) -> None:
        rows = [row for row, member in enumerate(self.members) if member not in finished]
        self.members = [self.members[row] for row in rows]
        self.weights, *self.moments = (tensor[rows] for tensor in (self.weights, *self.moments))
        self.others = {name: tensor[rows] for name, tensor in self.others.items()}

    def _batch(self) -> tuple[Samples, Any]:
        """The next batches, and what the form's dropout needs."""
        trials, donors, generators = zip(*(m.next_trials() for m in self.members), strict=True)
        batch, size = self.pool.batch(self.members, trials, donors), len(trials[0])
        is_augmented = self.members[0].feed.augmentation is not None
        augmented, masks = [], []
        for row, member in (
            enumerate(self.members) if is_augmented or self.form.calls.get(size) else ()
        ):
            with member.stream.drawing():
                if is_augmented:
                    x = with_info(batch.x[row], info_of(member.run.stage.train.x))  # type: ignore[index]
                    groups = {name: group[row] for name, group in batch.groups.items()}
                    own = Samples(x, batch.y[row], batch.weight[row], groups)
                    augmented.append(member.feed.finished(own))
                masks.append(self.form.draw_masks(size))
        batch = stacked(augmented) if augmented else batch
        if isinstance(self.form, Grouped):
            return batch, generators
        return batch, [torch.stack(layer) for layer in zip(*masks, strict=True)]

    def _clip(self, gradient: Tensor) -> None:
        if not (limit := self.options.gradient_clip_val):
            return
        if self.options.gradient_clip_algorithm == "value":
            gradient.clamp_(-limit, limit)
        else:
            gradient.mul_((limit / (gradient.norm(dim=1, keepdim=True) + 1e-6)).clamp_max_(1))

    def _adam(self, gradient: Tensor) -> None:
        """As `torch.optim.AdamW` or ``Adam``, whose settings cannot differ between rows."""
        rate, decay, beta1, beta2, eps = np.array([m.table[m.step] for m in self.members]).T
        done = np.array([member.step + 1 for member in self.members])
        shrink = 1 - rate * decay if self.is_decoupled else decay
        columns = [shrink, 1 - beta1, rate / (1 - beta1**done), np.sqrt(1 - beta2**done)]
        factors = torch.from_numpy(np.array(columns, np.float32)[..., None]).to(gradient.device)
        (shrink, share, step_size, correction), (first, second) = factors.unbind(), self.moments
        if self.is_decoupled:
            self.weights.mul_(shrink)
        else:
            gradient.addcmul_(self.weights, shrink)
        first.lerp_(gradient, share)
        second.mul_(beta2[0]).addcmul_(gradient, gradient, value=1 - beta2[0])
        self.weights.addcdiv_(
            first * step_size, second.sqrt().div_(correction).add_(eps[0]), value=-1
        )

    def step(self) -> Tensor:
        """Move every member by one batch. Returns their losses, without waiting for the device."""
        batch, randomness = self._batch()
        weights = self.weights.detach().requires_grad_()
        losses = self.form.losses(self._tensors(weights), batch, randomness)
        [gradient] = torch.autograd.grad(losses.sum(), weights)
        self._clip(gradient)
        self._adam(gradient)
        for member in self.members:
            member.step += 1
        return losses.detach()
