"""Fits that wait for others of their kind, to be trained side by side."""

import warnings
from collections.abc import Callable, Hashable
from typing import NamedTuple

from torchbci.core.together import Fit, FitsTogether
from torchbci.stopping import raise_if_fatal

Said = list[warnings.WarningMessage]


class _Entry(NamedTuple):
    fit: Fit
    then: Callable[[Exception | None, Said], None]
    size: int


class Waiting:
    """Collects fits by their `batch_key`, from any number of calls of `solve`."""

    def __init__(self) -> None:
        self._groups: dict[Hashable, list[_Entry]] = {}
        self._budget = 0

    def __bool__(self) -> bool:
        return bool(self._groups)

    def add(
        self,
        key: Hashable,
        fit: Fit,
        then: Callable[[Exception | None, Said], None],
        size: int,
        budget: int,
    ) -> None:
        """Call ``then`` with the fit's error and warnings, once it is done.

        Args:
            size: the bytes that the waiting fit holds
            budget: the bytes of working memory; waiting fits may hold half as much again
        """
        self._groups.setdefault(key, []).append(_Entry(fit, then, size))
        self._budget = budget
        if sum(entry.size for group in self._groups.values() for entry in group) > budget // 2:
            self.finish()

    def finish(self) -> None:
        """Do all the fits that wait, and whatever follows them."""
        while self._groups:
            group = self._groups.pop(next(iter(self._groups)))
            step = group[0].fit.step
            assert isinstance(step, FitsTogether)
            with warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always")
                try:
                    errors = step.fit_together([entry.fit for entry in group], self._budget)
                except Exception as error:
                    raise_if_fatal(error)
                    errors = [error] * len(group)
            for entry, outcome in zip(group, errors, strict=True):
                entry.then(outcome, said)
