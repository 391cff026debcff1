"""Training trials as gradient descent handles them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.data import RandomSampler

from torchbci.core.runs import Runs
from torchbci.core.values import map_tensors, select_trials
from torchbci.errors import InputError

# What a forward pass or a loss may ask to know of each trial, beside its label.
DOMAINS = ("subject", "session")
# Two trials of a class to fit to, and one to rate the fit on.
_FEWEST_OF_A_CLASS = 3


class Samples(NamedTuple):
    """Input, labels and weights of one problem. Mixed trials have a share of each class.

    Attributes:
        groups: each trial's index under the names in `DOMAINS`
    """

    x: Tensor | Runs
    y: Tensor
    weight: Tensor
    groups: Mapping[str, Tensor] = {}

    def select(self, trials: Sequence[int]) -> "Samples":
        index = torch.as_tensor(trials, dtype=torch.long, device=self.y.device)
        groups = {name: group[index] for name, group in self.groups.items()}
        return Samples(select_trials(self.x, trials), self.y[index], self.weight[index], groups)

    def to(self, device: torch.device) -> "Samples":
        x: Any = map_tensors(self.x, lambda part: part.to(device))
        groups = {name: group.to(device) for name, group in self.groups.items()}
        return Samples(x, self.y.to(device), self.weight.to(device), groups)

    def facts(self, names: Sequence[str]) -> dict[str, Tensor]:
        """Those of ``y``, ``subject`` and ``session`` that are named."""
        return {name: self.y if name == "y" else self.groups[name] for name in names}

    def split(self, share: float) -> tuple["Samples", "Samples"]:
        """Set aside a random share of each class."""
        aside = held_out(self.y, share)
        return self.where(~aside), self.where(aside)

    def where(self, mask: Tensor) -> "Samples":
        return self.select(mask.nonzero()[:, 0].tolist())

    def with_class_weights(self, class_weight: Any) -> "Samples":
        """Multiply the weights by a number for each class; "balanced" gives classes equal sums."""
        if not class_weight:
            return self
        totals = torch.stack([self.weight[self.y == k].sum() for k in range(int(self.y.max()) + 1)])
        if class_weight == "balanced":
            factors = totals.mean() / totals
        elif len(factors := totals.new_tensor(class_weight)) != len(totals):
            raise InputError(
                f"trainer.class_weight has {len(factors)} numbers for {len(totals)} classes."
            )
        return self._replace(weight=self.weight * factors[self.y])


def stacked(batches: Sequence[Samples]) -> Samples:
    """Batches of equal size along a new first axis."""
    x, y, weight = (torch.stack([batch[field] for batch in batches]) for field in range(3))  # type: ignore[misc]
    groups = {name: torch.stack([b.groups[name] for b in batches]) for name in batches[0].groups}
    return Samples(x, y, weight, groups)


class StratifiedBatches:
    """Random batches of trial indices, each with its share of every class."""

    def __init__(self, y: Tensor, batch_size: int) -> None:
        self.y = y.cpu()
        most = int(self.y.unique(return_counts=True)[1].min()) // _FEWEST_OF_A_CLASS
        self.count = max(min(-(-len(y) // batch_size), most), 1)

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Tensor]:
        # Shuffled as by a DataLoader, so that a seed gives a single batch the order it always had.
        order = self.y.new_tensor(list(RandomSampler(range(len(self.y)))))
        same_class = self.y[order, None] == self.y.unique()
        place_in_class = same_class.cumsum(0)[same_class] - 1
        for batch in range(self.count):
            yield order[place_in_class % self.count == batch]


def held_out(y: Tensor, share: float) -> Tensor:
    """Mark a random share of each class, leaving at least one trial on either side."""
    marked = torch.zeros_like(y, dtype=torch.bool)
    for label in y.unique():
        if len(own := (y == label).nonzero()[:, 0]) < 2:
            raise InputError(
                f"Class {int(label)} has one training trial, too few to hold some out."
            )
        count = min(max(round(share * len(own)), 1), len(own) - 1)
        marked[own[torch.randperm(len(own))[:count]]] = True
    return marked
