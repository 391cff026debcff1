"""Grid search as a step."""

import warnings
from collections.abc import Mapping
from math import prod
from types import MappingProxyType
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from torchbci.core.checks import check_range
from torchbci.core.info import UNKNOWN, SignalInfo
from torchbci.core.per_problem import PerProblem
from torchbci.core.pipeline import Pipeline, fit_step
from torchbci.core.place import Place
from torchbci.core.signals import info_of, with_info
from torchbci.core.traits import as_classifier, in_sequence, side_by_side, traits_of
from torchbci.core.values import Kind, Value
from torchbci.engine.axes import alternatives, parse_grid
from torchbci.engine.problems import Problems
from torchbci.engine.scores import merits
from torchbci.errors import ConvergenceWarning, DivergenceError, InputError, check_choice
from torchbci.progress import progress_bar
from torchbci.search.choosing import best_position
from torchbci.search.origin import as_searched, with_windows
from torchbci.search.scoring import SCORERS
from torchbci.search.splitting import checked_cv, inner_folds, is_for_all, numbered
from torchbci.search.windows import OpenWindows


class GridSearch(PerProblem):
    """Cross-validate every point of a grid in one batched computation, then refit the best.

    The highest score wins; among equals, the first in the grid's order. The search is itself a
    step, so evaluating it is nested cross-validation.

    Args:
        pipeline: left unfitted; `best` is its fitted copy
        grid: values for ``"step.setting"``, or whole steps for ``"step"``
        cv: a number of stratified folds; each trial's fold; "circular" for seven circular blocks
            of 70%; a scikit-learn splitter; or pairs of training and test indices
        reduce: how the folds' scores are combined: "mean" or "median"
        memory: bytes of working memory; by default 512 MB, or 60% of what is free on a GPU
        progress: show a bar; by default only in a terminal
        scoring: "accuracy", "balanced_accuracy", "kappa", "roc_auc", or "neg_log_loss" (also
            spelt "log_loss"), which is negative so that higher is better
        groups: each trial's group, for a splitter such as ``GroupKFold``

    Attributes:
        scores: the test scores, with the grid's axes in order and then the folds

    Shape:
        the pipeline's input -> (..., trials, classes)

    Example:
        >>> x, y = torch.randn(20, 4, 200), torch.arange(20) % 2
        >>> model = tb.Pipeline(tb.Crop(sfreq=100), tb.CSP(2), tb.LogVariance(), tb.LDA())
        >>> grid = {"crop.window": tb.window_grid(0, 2, step=0.5), "lda.shrinkage": [0.0, 0.5]}
        >>> tb.GridSearch(model, grid, cv=5).fit(x, y).scores.shape
        torch.Size([10, 2, 5])

    References:
        Aydemir (2016). Common spatial pattern-based feature extraction from the best time segment
        of BCI data.
    """

    fitted: tuple[str, ...] = ("best_index", "scores")
    pipeline: Pipeline
    best_index: Tensor
    scores: Tensor
    # Defaults for pickles from release 0.1, which lack these attributes.
    scoring = "accuracy"
    groups: list[int] | None = None
    _open: Mapping[str, OpenWindows] = MappingProxyType({})

    def __init__(
        self,
        pipeline: Pipeline,
        grid: Mapping[str, Any],
        cv: Any = 5,
        *,
        reduce: Literal["mean", "median"] = "mean",
        memory: float | None = None,
        progress: bool | None = None,
        scoring: str = "accuracy",
        groups: Any = None,
    ) -> None:
        super().__init__()
        if not isinstance(pipeline, Pipeline):
            raise InputError(f"GridSearch needs a Pipeline, got {type(pipeline).__name__}.")
        check_choice("reduce", reduce, ["mean", "median"])
        if memory is not None:
            check_range("memory", memory, 0, torch.inf)
        check_choice("scoring", scoring, SCORERS)
        self._keep_template("pipeline", pipeline)
        self.cv, self.reduce, self.memory, self.progress = checked_cv(cv), reduce, memory, progress
        self.scoring, self.groups = scoring, None if groups is None else numbered(groups)
        self._open = {path: own for path, own in grid.items() if isinstance(own, OpenWindows)}
        self._lay_out(grid, UNKNOWN)
        forms = alternatives(pipeline, self.axes)
        for last in forms[-1]:
            gives = Pipeline(*(own[0] for own in forms[:-1]), last).gives
            if gives not in (Kind.SCORES, Kind.SAMPLE_SCORES, None):
                raise InputError("A searched pipeline must end in a classifier, such as LDA().")
        self._adopt(as_classifier(in_sequence(side_by_side(map(traits_of, f)) for f in forms)))

    def _lay_out(self, grid: Mapping[str, Any], info: SignalInfo) -> None:
        """Make the axes. Windows whose span is still open have no values until a fit."""
        grid = with_windows(self.pipeline, grid, info)
        waiting = [path for path in self._open if grid[path] is None]
        self.axes = parse_grid(self.pipeline, grid | {path: [None] for path in waiting})
        self.grid = {a.path: [] if a.path in waiting else a.values for a in self.axes}

    def _adapt_to(self, info: SignalInfo) -> None:
        super()._adapt_to(info)
        if self._open:
            self._lay_out(self.settings()["grid"], info)
            self._built_from = None

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"grid": self.grid | dict(self._open)}

    @property
    def best(self) -> Pipeline:
        """The best pipeline, refitted on all training trials."""
        self._check_single()
        member = self.members[0]
        assert isinstance(member, Pipeline)
        return member

    @property
    def best_params(self) -> Any:
        """The chosen value of each grid key; nested lists of them after a fit with leading axes."""
        self._check_fitted()

        def decode(index: Tensor) -> Any:
            return [*map(decode, index)] if index.ndim > 1 else self._params(index.tolist())

        return decode(self.best_index)

    @property
    def best_score(self) -> float:
        """The winner's inner score. As the best of many, it overstates the held-out score."""
        self._check_single()
        return float(self._reduced(self.scores[tuple(self.best_index)]))

    def _check_single(self) -> None:
        self._check_fitted()
        if self.best_index.ndim > 1:
            raise InputError("This search was fitted to several problems: see members and scores.")

    def _params(self, index: list[int]) -> dict[str, Any]:
        return {axis.path: axis.values[at] for axis, at in zip(self.axes, index, strict=True)}

    def _member(self, recipe: list[int]) -> Pipeline:
        return self.pipeline.with_settings(self._params(recipe)).freeze()

    def _reduced(self, scores: Tensor) -> np.ndarray:
        reduce = np.mean if self.reduce == "mean" else np.median
        return np.asarray(reduce(scores.cpu().double().numpy(), -1))

    def _training_data(self, x: Value, y: Any, weight: Any) -> tuple[Any, Tensor, Tensor]:
        x, y, weight = super()._training_data(x, y, weight)
        if not all(self.grid.values()):
            raise InputError(
                "A search over windows needs the trials' end, which a plain tensor does not tell. "
                "Give tmax to make_pipeline, or stop to window_grid."
            )
        return with_info(x, as_searched(self.pipeline, self.axes, info_of(x))), y, weight

    def _fit(self, x: Value, y: Tensor, weight: Tensor, place: Place | None = None) -> None:
        # If cv or groups describe all of a study's trials, look up this outer fold's trials in
        # them.
        self._is_for_the_study = is_for_all(self.cv, self.groups, y.shape[-1], place)
        super()._fit(x, y, weight, place)

    def _folds(self, y: Tensor, trials: Tensor) -> tuple[Tensor, Tensor]:
        labels = y.cpu().numpy()
        train, test = inner_folds(self.cv, self.groups, labels, trials.cpu().numpy())
        if self.scoring in ("roc_auc", "kappa") and any(len(set(labels[t])) < 2 for t in test):
            raise InputError(
                f"scoring={self.scoring} needs two classes among each fold's test trials. "
                "Use fewer folds."
            )
        return torch.from_numpy(train).to(y.device), torch.from_numpy(test).to(y.device)

    def _recipes(self, merit: np.ndarray, best: list[int]) -> dict[str, list[int]]:
        """The chosen grid indices to store. Loading rebuilds the member from the first entry."""
        return {"best_index": best}

    def _choose(self, merit: np.ndarray) -> list[int]:
        if (failed := np.isnan(merit)).all():
            raise DivergenceError("A step diverged at every point of the grid.")
        if failed.any():
            first = self._params(np.argwhere(failed)[0].tolist())
            warnings.warn(
                f"{failed.sum()} of {failed.size} grid points diverged and lose the "
                f"search; the first is {first}.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return [int(index) for index in np.unravel_index(best_position(merit), merit.shape)]

    def _fit_member(
        self, x: Value, y: Tensor, weight: Tensor, trials: Tensor, place: Place | None
    ) -> tuple[nn.Module, dict[str, Tensor]]:
        if self._is_for_the_study:
            assert place is not None and place.positions is not None
            trials = place.positions
        train, test = self._folds(y, trials)
        problems = Problems(y, weight * train, weight * test, lambda name, fold: place)
        total = len(test) * prod(len(axis.values) for axis in self.axes)
        with progress_bar(f"Searching {total:,} fits", total, self.progress) as advance:
            scores = merits(
                self.pipeline,
                x,
                problems,
                self.axes,
                scorer=SCORERS[self.scoring],
                advance=advance,
                memory=self.memory,
            )
        merit = self._reduced(scores)
        recipes = self._recipes(merit, self._choose(merit))
        member = self._member(recipes[self.fitted[0]])
        fit_step(member, x, y, weight, torch.is_grad_enabled(), place)
        indices = {name: y.new_tensor(recipe) for name, recipe in recipes.items()}
        return member, indices | {"scores": scores.to(x.dtype).to(x.device)}

    def extra_repr(self) -> str:
        sizes = " x ".join(f"{len(axis.values)} {axis.path}" for axis in self.axes)
        return f"{sizes}, reduce={self.reduce!r}"
