"""A search that averages its best grid points."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from torchbci.core.pipeline import Pipeline, fit_step
from torchbci.core.place import Place
from torchbci.core.step import Step
from torchbci.core.traits import as_classifier, side_by_side
from torchbci.core.values import Value
from torchbci.errors import check_count
from torchbci.search.grid_search import GridSearch


class MeanProbability(Step):
    """The log of several classifiers' mean softmax, so that no overconfident one dominates."""

    def __init__(self, pipelines: list[Pipeline]) -> None:
        super().__init__()
        self.pipelines = nn.ModuleList(pipelines)
        self._adopt(as_classifier(side_by_side(pipeline.traits for pipeline in pipelines)))

    def fit(
        self,
        x: Any,
        y: Any = None,
        weight: Any = None,
        *,
        differentiable: bool = False,
        place: Place | None = None,
    ) -> "MeanProbability":
        for pipeline in self.pipelines:
            assert isinstance(pipeline, Pipeline)
            fit_step(pipeline, x, y, weight, differentiable, place)
        return self

    def forward(self, x: Value) -> Tensor:
        logs = torch.stack([pipeline(x).log_softmax(-1) for pipeline in self.pipelines])
        return logs.logsumexp(0) - np.log(len(self.pipelines))


class AveragedSearch(GridSearch):
    """A `GridSearch` that refits its ``top`` best points and averages their probabilities.

    With few training trials the single best window is mostly luck; the mean of several is steadier.
    `best` and `best_params` still describe the first of them.

    Args:
        pipeline: left unfitted
        grid: as for `GridSearch`
        cv: as for `GridSearch`
        top: how many points to average, or all if the grid has fewer
        scoring: as for `GridSearch`
        groups: as for `GridSearch`
        reduce: as for `GridSearch`
        memory: as for `GridSearch`
        progress: as for `GridSearch`

    Shape:
        the pipeline's input -> (..., trials, classes)

    Example:
        >>> x, y = torch.randn(20, 4, 200), torch.arange(20) % 2
        >>> model = tb.Pipeline(tb.Crop(sfreq=100), tb.CSP(2), tb.LogVariance(), tb.LDA())
        >>> grid = {"crop.window": tb.window_grid(0, 2, step=0.5)}
        >>> len(tb.AveragedSearch(model, grid, top=3).fit(x, y).top_params)
        3

    References:
        Aydemir (2016). Common spatial pattern-based feature extraction from the best time segment
        of BCI data. It picks one window; the averaging is ours.
    """

    fitted = ("top_index", *GridSearch.fitted)
    top_index: Tensor

    def __init__(
        self,
        pipeline: Pipeline,
        grid: Mapping[str, Any],
        cv: Any = 5,
        *,
        top: int = 20,
        scoring: str = "accuracy",
        groups: Any = None,
        reduce: Literal["mean", "median"] = "mean",
        memory: float | None = None,
        progress: bool | None = None,
    ) -> None:
        super().__init__(
            pipeline, grid, cv, scoring=scoring, groups=groups, reduce=reduce, memory=memory,
            progress=progress,
        )  # fmt: skip
        check_count("top", top)
        self.top = top

    @property
    def best(self) -> Pipeline:
        self._check_single()
        return self.members[0].get_submodule("pipelines.0")  # type: ignore[return-value]

    @property
    def top_params(self) -> list[dict[str, Any]]:
        """The averaged points, best first."""
        self._check_single()
        return list(map(self._params, self._points(self.top_index.tolist())))

    def _points(self, recipe: list[int]) -> list[list[int]]:
        shape = [len(axis.values) for axis in self.axes]
        return [list(map(int, np.unravel_index(flat, shape))) for flat in recipe if flat >= 0]

    def _member(self, recipe: list[int]) -> MeanProbability:  # type: ignore[override]
        return MeanProbability([GridSearch._member(self, point) for point in self._points(recipe)])

    def _recipes(self, merit: np.ndarray, best: list[int]) -> dict[str, list[int]]:
        flat = merit.flatten()
        order = np.argsort(-flat.round(6), kind="stable")[: self.top]
        top = np.where(np.isnan(flat[order]), -1, order).tolist()
        return {"top_index": top, "best_index": self._points(top)[0]}
