"""The base of steps that loop over their problems, such as searches and networks."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import torch
from torch import Tensor, nn

from torchbci.core.checks import checked_labels, checked_weight, hide_unused, known_finite
from torchbci.core.place import Place
from torchbci.core.runs import Runs
from torchbci.core.step import Step
from torchbci.core.values import Value, cut, map_tensors, select_trials
from torchbci.functional.backend import common_shape
from torchbci.functional.precision import no_autocast


def _indices(leading: torch.Size) -> list[tuple[int, ...]]:
    return list(product(*map(range, leading)))


def _pick(index: tuple[int, ...], leading: torch.Size) -> tuple[int, ...]:
    """Where a problem lies in a tensor whose leading axes broadcast to those of all problems."""
    own = index[len(index) - len(leading) :]
    return tuple(position % size for position, size in zip(own, leading, strict=True))


class PerProblem(Step):
    """Fits one member for each problem, on the trials that have weight in it.

    A subclass's first `fitted` tensor has the problems' leading axes and one more: a row of
    integers from which `_member` rebuilds an unfitted member when a state is loaded.
    """

    supervised = True

    def __init__(self) -> None:
        super().__init__()
        self.members = nn.ModuleList()
        self._built_from: Any = None

    def _fit_member(
        self, x: Value, y: Tensor, weight: Tensor, trials: Tensor, place: Place | None
    ) -> tuple[nn.Module, dict[str, Tensor]]:
        """Fit to the given ``trials``. Returns the member and its share of each fitted tensor."""
        raise NotImplementedError

    def _member(self, recipe: list[int]) -> nn.Module:
        raise NotImplementedError

    def _problem(self, x: Value, index: tuple[int, ...]) -> Value:
        at = _pick(index, x.shape[: -self.takes[0].rank])
        return map_tensors(x, lambda part: part[at])

    def _training_data(self, x: Value, y: Any, weight: Any) -> tuple[Any, Tensor, Tensor]:
        self._check_rank(x)
        weight = checked_weight(weight, x.shape[-self.takes[0].rank], x.device)
        if not (self.continuous and isinstance(x, Runs)):
            x = hide_unused(cut(x), weight, self.takes[0].rank)
        return x, checked_labels(y, weight), weight

    def _leading(self, x: Value, y: Tensor, weight: Tensor) -> torch.Size:
        return common_shape(x.shape[: -self.takes[0].rank], y.shape[:-1], weight.shape[:-1])

    def _problems(
        self, x: Value, y: Tensor, weight: Tensor, place: Place | None
    ) -> Iterator[tuple[Tensor | Runs, Tensor, Tensor, Tensor, Place | None]]:
        """The arguments of `_fit_member` for each problem."""
        y, weight = torch.broadcast_tensors(y, weight)
        for index in _indices(self._leading(x, y, weight)):
            at = _pick(index, y.shape[:-1])
            used, own = weight[at].nonzero().flatten(), self._problem(x, index)
            assert isinstance(own, Tensor | Runs)
            if len(used) < y.shape[-1]:
                own = select_trials(own, used.tolist())
            yield own, y[at][used], weight[at][used], used, place and place.of_trials(used)

    def _fit(self, x: Value, y: Tensor, weight: Tensor, place: Place | None = None) -> None:
        fits = []
        for problem in self._problems(x, y, weight, place):
            with known_finite(problem[0]):
                fits.append(self._fit_member(*problem))
        self._keep(fits, self._leading(x, y, weight))

    def _keep(self, fits: list[tuple[nn.Module, dict[str, Tensor]]], leading: torch.Size) -> None:
        self.members = nn.ModuleList(member for member, _ in fits)
        for name, first in fits[0][1].items():
            stacked = torch.stack([tensors[name] for _, tensors in fits])
            self._store(**{name: stacked.reshape((*leading, *first.shape))})
        self._built_from = getattr(self, self.fitted[0]).tolist()

    def _applied(self) -> dict[str, nn.Module]:
        self._check_fitted()
        is_single = len(self.members) == 1 and isinstance(self.members[0], Step)
        return {"": self.members[0]} if is_single else {}

    def _rebuild(self) -> None:
        # Keep members that already have the right form: an optimizer may hold their parameters.
        recipes = getattr(self, self.fitted[0])
        if recipes is not None and recipes.tolist() != self._built_from:
            self._built_from = recipes.tolist()
            rows = recipes.reshape(recipes.shape[:-1].numel(), recipes.shape[-1]).tolist()
            self.members = nn.ModuleList(map(self._member, rows)).to(recipes.device)

    def forward(self, x: Any) -> Tensor:
        x = self._received(x)
        own = getattr(self, self.fitted[0]).shape[:-1]
        members = dict(zip(_indices(own), self.members, strict=True))
        leading = common_shape(x.shape[: -self.takes[0].rank], own)
        x = x if self.continuous else cut(x)
        with no_autocast(x.device):
            out = [members[_pick(at, own)](self._problem(x, at)) for at in _indices(leading)]
        return torch.stack(out).reshape(*leading, *out[0].shape)
