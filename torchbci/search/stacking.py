"""Classical and neural classifiers together, weighed by their scores on unseen training trials."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import minimize
from scipy.special import log_softmax
from torch import Tensor, nn

from torchbci.core.checks import check_range
from torchbci.core.per_problem import PerProblem
from torchbci.core.pipeline import Pipeline, fit_step
from torchbci.core.place import Place
from torchbci.core.step import Step
from torchbci.core.traits import as_classifier, side_by_side
from torchbci.core.values import Kind, Value, class_members
from torchbci.engine.problems import Problems
from torchbci.engine.scores import held_out_scores
from torchbci.errors import InputError, check_count
from torchbci.functional.precision import on_host


def _centred(scores: Tensor) -> Tensor:
    """A trial's scores without their common offset; sample-wise ones averaged over the trial."""
    scores = scores.mean(1) if scores.ndim == 3 else scores
    return scores - scores.mean(-1, keepdim=True)


def _weights(scores: np.ndarray, y: np.ndarray, weight: np.ndarray, prior: float) -> np.ndarray:
    """The positive factors on scores (members, trials, classes) that minimise the log loss."""
    share = weight / weight.sum()
    size = np.sqrt(np.square(scores).mean(-1) @ share)
    size = np.where(size > 0, size, 1)
    scores, truth = scores / size[:, None, None], np.eye(scores.shape[-1])[y]

    def loss(factors: np.ndarray) -> tuple[float, np.ndarray]:
        logs = log_softmax(np.tensordot(factors, scores, 1), -1)
        slope = np.einsum("mtc,tc,t->m", scores, np.exp(logs) - truth, share)
        # Penalise unequal factors. A weak ridge keeps them finite if the classes are separable.
        pull = (prior * (factors - factors.mean()) + factors / 4) / len(y)
        return -(logs * truth).sum(-1) @ share + pull @ factors / 2, slope + pull

    start = np.full(len(scores), 1 / len(scores))
    return minimize(loss, start, jac=True, bounds=[(1e-3, None)] * len(scores)).x / size


class _Weighted(nn.Module):
    factors: Tensor

    def __init__(self, pipelines: Mapping[str, Step]) -> None:
        super().__init__()
        self.pipelines = nn.ModuleList(deepcopy(list(pipelines.values())))
        self.register_buffer("factors", torch.ones(len(pipelines), device="cpu"))

    def forward(self, x: Value) -> Tensor:
        scores = torch.stack([_centred(pipeline(x)) for pipeline in self.pipelines], -1)
        return scores @ self.factors.to(scores.dtype)


class Stack(PerProblem):
    """Add the scores of several classifiers, each weighed by how it does on unseen training trials.

    Every member is fitted once for each fold and once to all trials. The weights minimise the log
    loss of the out-of-fold scores, so the softmax of the sum is a probability.

    Args:
        pipelines: the classifiers by name, closed-form or trained by gradient; they are copied
        cv: the number of folds, each of consecutive trials of every class
        prior: how firmly the members' weights are held equal, in trials

    Attributes:
        shares: each member's part in the summed scores, in the order of ``pipelines``

    Shape:
        the members' input -> (..., trials, classes)

    Example:
        >>> x, y = torch.randn(40, 8, 200), torch.arange(40) % 2
        >>> members = {name: tb.make_pipeline(name, 100) for name in ("csp_lda", "tangent_lr")}
        >>> tb.Stack(members).fit(x, y).shares.shape
        torch.Size([2])

    References:
        Pedregosa and others (2011). Scikit-learn: machine learning in Python. Its
        ``StackingClassifier`` also learns from out-of-fold scores.
    """

    fitted = ("classes", "shares")
    classes: Tensor
    shares: Tensor

    def __init__(self, pipelines: Mapping[str, Step], cv: int = 3, prior: float = 10.0) -> None:
        super().__init__()
        members = pipelines.values() if isinstance(pipelines, Mapping) else [pipelines]
        scoring = (Kind.SCORES, Kind.SAMPLE_SCORES, None)
        if (
            not isinstance(pipelines, Mapping)
            or not members
            or not all(isinstance(m, Step) and m.gives in scoring for m in members)
        ):
            raise InputError(
                "Stack needs classifiers by name, as in {'csp': tb.make_pipeline('csp_lda'), ...}."
            )
        check_count("cv", cv, least=2)
        check_range("prior", prior, 0, torch.inf, closed=True)
        self.pipelines, self.cv, self.prior = dict(pipelines), cv, prior
        traits = as_classifier(side_by_side(member.traits for member in members))
        self._adopt(traits._replace(gives=Kind.SCORES))

    def _member(self, recipe: list[int]) -> _Weighted:
        return _Weighted(self.pipelines)

    def _folds(self, y: Tensor) -> Tensor:
        fold = torch.empty(len(y), dtype=torch.long, device="cpu")
        for label in y.unique().tolist():
            if (count := int((own := y.cpu() == label).sum())) < 2:
                raise InputError(f"Stack needs two training trials of class {label}.")
            fold[own] = torch.arange(count, device="cpu") * self.cv // count
        return fold

    def _out_of_fold(self, x: Value, y: Tensor, weight: Tensor, place: Place | None) -> Tensor:
        """Scores (members, trials, classes), each from a fit that never saw its trial."""
        fold = self._folds(y)
        test = (fold.unique()[:, None] == fold).to(weight.device)
        # Only the final fit gets a calibration stage. These inner fits just weight those trials.
        inner = place and replace(place, calibration=None)
        problems = Problems(y, weight * ~test, weight * test, lambda name, fold: inner)
        members = deepcopy(list(self.pipelines.values()))
        pipelines = [(m if isinstance(m, Pipeline) else Pipeline(m)).to(x.device) for m in members]
        scores = torch.stack([*map(_centred, held_out_scores(pipelines, x, problems))])
        return on_host(scores)[:, fold.argsort(stable=True).argsort()]

    def _fit_member(
        self, x: Value, y: Tensor, weight: Tensor, trials: Tensor, place: Place | None
    ) -> tuple[nn.Module, dict[str, Tensor]]:
        classes = [len(class_members(y, weight))]
        scores = self._out_of_fold(x, y, weight, place).numpy()
        factors = _weights(scores, y.cpu().numpy(), on_host(weight).numpy(), self.prior)
        member = self._member(classes)
        member.factors.copy_(torch.from_numpy(factors))
        for pipeline in member.to(x.device).pipelines:
            assert isinstance(pipeline, Step)
            fit_step(pipeline, x, y, weight, False, place)
        parts = factors * np.sqrt(np.square(scores).mean((1, 2)))
        shares = torch.from_numpy(parts / (parts.sum() or 1)).to(x.dtype).to(x.device)
        return member.eval(), {"classes": y.new_tensor(classes), "shares": shares}
