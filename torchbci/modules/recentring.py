"""Following a new day's drift without labels."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor, nn

from torchbci.core.checks import check_range, without_unused_nan
from torchbci.core.place import Place
from torchbci.core.step import Step
from torchbci.core.values import Kind, as_value
from torchbci.core.walk import all_parts
from torchbci.functional.backend import is_concrete
from torchbci.functional.drift import Level, running_means
from torchbci.functional.precision import precise
from torchbci.functional.weighting import weighted_mean

Levels = dict["Recentre", Level]

# A context variable, because `Drift.following` must reach each Recentre through a plain model(x),
# and so through torch modules that take no further argument.
_carried: ContextVar[tuple[Levels, float] | None] = ContextVar("carried", default=None)


class Recentre(Step):
    """Subtract the drift of features or class scores since training. It needs no labels.

    Trials are met in the order given. Each is moved by the distance between the training mean and
    a running mean of the trials up to itself, so no trial's output depends on a later one. Every
    call starts from the training mean, unless a `Drift` carries the running mean on.

    The classes must alternate about as they did in training: a long run of one class is taken
    for drift. `fit_transform` passes the training trials on as they are.

    Args:
        prior: how many trials the training mean counts for at the start
        memory: the most trials that the running mean holds; older ones fade

    Shape:
        (..., trials, features) -> the same

    Example:
        >>> x = torch.randn(200, 6)
        >>> bool(tb.Recentre().fit(x)(x + 5)[100:].mean() < 1)
        True

    References:
        Zanini and others (2017). Transfer learning: a Riemannian
        geometry framework with applications to brain-computer interfaces. They recentre a whole
        session's covariances at once.
    """

    takes = (Kind.FEATURES, Kind.SCORES)
    fitted = ("mean", "variance")
    sequential = True
    batchable = True
    mean: Tensor
    variance: Tensor

    def __init__(self, prior: float = 10.0, memory: float = 50.0) -> None:
        super().__init__()
        check_range("prior", prior, 0, torch.inf)
        check_range("memory", memory, 1, torch.inf)
        self.prior, self.memory = prior, memory

    def _fit(self, x: Tensor, y: Tensor, weight: Tensor) -> None:
        mean = weighted_mean(precise(x), weight)
        self._store_all(x.dtype, mean, weighted_mean((x - mean).square(), weight))

    def fit_transform(
        self,
        x: Any,
        y: Any = None,
        weight: Any = None,
        *,
        differentiable: bool = False,
        place: Place | None = None,
    ) -> Any:
        # Do not recentre during a fit: the trials may be sorted by class, and a running mean would
        # carry held-out trials into the training trials.
        x = without_unused_nan(as_value(x), weight, self.takes[0].rank)
        self.fit(x, y, weight, differentiable=differentiable)
        return x

    def _transform(self, x: Tensor) -> Tensor:
        self._check_size(x, -1, self.mean.shape[-1], "features")
        levels, weight = (_carried.get() if is_concrete(x) else None) or ({}, 1.0)
        start = Level(precise(self.mean), precise(self.variance), self.prior)
        means, level = running_means(precise(x), levels.get(self, start), self.memory, weight)
        levels[self] = Level(level.mean.detach(), level.variance.detach(), level.trials)
        return (x - (means - start.mean)).to(x.dtype)


class Drift:
    """Carries the running means of a model's `Recentre` steps from one call to the next.

    The model itself never changes, so it can serve several sessions, each with its own `Drift`.

    Example:
        >>> x, drift = torch.randn(40, 6), tb.Drift()
        >>> step = tb.Recentre().fit(x)
        >>> with drift.following():
        ...     one_by_one = torch.cat([step(trial[None]) for trial in x + 1])
        >>> torch.allclose(one_by_one, step(x + 1))
        True
    """

    def __init__(self) -> None:
        self._levels: Levels = {}

    @contextmanager
    def following(self, weight: float = 1.0) -> Iterator[None]:
        """Within this block, calls go on where the last one ended. A block that fails is undone.

        Args:
            weight: what each trial counts for. For sliding windows give the time between two
                windows over the time between two training trials; 0 adapts no further.
        """
        check_range("weight", weight, 0, 1, closed=True)
        levels = dict(self._levels)
        token = _carried.set((levels, weight))
        try:
            yield
        finally:
            _carried.reset(token)
        self._levels = levels

    def reset(self) -> None:
        """Start again from the training mean, as for a new session."""
        self._levels = {}


def adapts(model: nn.Module) -> bool:
    """Whether a trial's scores depend on the trials before it."""
    return any(isinstance(part, Step) and part.sequential for part in all_parts(model))
