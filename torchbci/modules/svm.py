"""The support vector machine."""

from typing import Any, Literal

import torch
from torch import Tensor

from torchbci.core.checks import check_range
from torchbci.core.place import Place
from torchbci.core.values import as_value, class_members
from torchbci.errors import check_choice, check_count
from torchbci.functional.backend import kernels_allowed
from torchbci.functional.derivatives import no_derivatives
from torchbci.functional.precision import precise, precise_like
from torchbci.functional.smo import solve_dual
from torchbci.functional.svm import (
    class_scores,
    pair_signs,
    rbf_rate,
    scale_sigma,
    squared_distances,
)
from torchbci.functional.weighting import weighted_mean
from torchbci.modules.linear import Head


def check_sigma(sigma: Any) -> None:
    """Raise unless this is the width of an RBF kernel, or "scale"."""
    if isinstance(sigma, str):
        check_choice("sigma", sigma, ["scale"])
    else:
        check_range("sigma", sigma, 0, torch.inf)


class SVM(Head):
    """The hinge-loss support vector machine of scikit-learn's ``SVC``.

    For two classes, ``scores[..., 1] - scores[..., 0]`` is the decision value. More classes are
    taken one against one. Scores are differentiable in the input; the fit is not.

    Args:
        kernel: "linear", or "rbf" for ``exp(-d² / (2 sigma²))``
        C: the cost of a margin violation, times the trial's weight; lower it for noisy features
        sigma: the width of the RBF kernel, in the unit of the features. "scale" takes it from the
            variance of each problem's training trials, as scikit-learn's ``gamma="scale"`` does.
        tol: stop when the optimality conditions hold this closely. Decision values are about as
            exact, also from one device or precision to another.
        max_iter: the most solver steps for one fit; reaching it gives a `ConvergenceWarning`

    Shape:
        (..., trials, features) -> (..., trials, classes)

    Example:
        >>> x, y = torch.randn(40, 6), torch.arange(40) % 2
        >>> tb.SVM(sigma="scale").fit(x, y)(x).shape
        torch.Size([40, 2])

    References:
        Chang and Lin (2011). LIBSVM: A Library for Support Vector Machines.
    """

    fitted = ("centre", "support", "dual", "bias", "scaled_sigma")
    trainable = ("dual", "bias")
    batched = ("C", "sigma")
    batchable = True
    centre: Tensor
    support: Tensor
    dual: Tensor
    bias: Tensor
    scaled_sigma: Tensor | None

    def __init__(
        self,
        kernel: Literal["linear", "rbf"] = "rbf",
        C: float | Tensor = 1.0,
        sigma: float | Tensor | Literal["scale"] = 1.0,
        tol: float = 1e-3,
        max_iter: int = 100_000,
    ) -> None:
        super().__init__()
        check_choice("kernel", kernel, ["linear", "rbf"])
        check_range("C", C, 0, torch.inf)
        check_sigma(sigma)
        check_range("tol", tol, 0, torch.inf)
        check_count("max_iter", max_iter)
        self.kernel, self.C, self.sigma, self.tol, self.max_iter = kernel, C, sigma, tol, max_iter

    def _fit(self, x: Tensor, y: Tensor, weight: Tensor) -> None:
        self._solve(x, y, weight)

    @no_derivatives()
    def _solve(self, x: Tensor, y: Tensor, weight: Tensor) -> Tensor:
        """Fit, and return the decision values of all trials, which the solver tracks anyway."""
        member = class_members(y, weight)
        cost = precise_like(self.C, x)[..., None, None]
        box = pair_signs(member.shape[-2], member) @ member * cost
        exact = precise(x)
        centre = weighted_mean(exact, weight).to(x.dtype)
        is_scaled = self.kernel == "rbf" and isinstance(self.sigma, str)
        scaled = scale_sigma(exact, weight).to(x.dtype) if is_scaled else None
        gamma = self._gamma(scaled, x).unsqueeze(-1) if self.kernel == "rbf" else None
        points = (exact - precise(centre)).unsqueeze(-3)
        solution = solve_dual(points, gamma, box, self.tol, self.max_iter, x.dtype)
        self._store(
            centre=centre,
            support=(x - centre).where(weight.unsqueeze(-1) > 0, 0),
            dual=solution.dual.to(x.dtype),
            bias=solution.bias.unsqueeze(-2).to(x.dtype),
            scaled_sigma=scaled,
        )
        return solution.decision.mT

    def _gamma(self, scaled: Tensor | None, like: Tensor) -> Tensor:
        return rbf_rate(precise_like(scaled if isinstance(self.sigma, str) else self.sigma, like))

    def fit_transform(
        self,
        x: Any,
        y: Any = None,
        weight: Any = None,
        *,
        differentiable: bool = False,
        place: Place | None = None,
    ) -> Tensor:
        x = as_value(x)
        if differentiable or not x.sum().isfinite():
            return super().fit_transform(x, y, weight, differentiable=differentiable)
        with self._remembering(x, weight, True), self._fitting(x, differentiable):
            return class_scores(self._solve(*self._training_data(x, y, weight)).to(x.dtype))

    def _transform(self, x: Tensor) -> Tensor:
        self._check_size(x, -1, self.centre.shape[-1], "features")
        points, support, dual = precise(x) - self.centre, precise(self.support), precise(self.dual)
        if self.kernel == "rbf":
            gamma = self._gamma(self.scaled_sigma, x)[..., None, None]
            decision = torch.exp(-gamma * squared_distances(points, support)) @ dual.mT
        else:
            decision = points @ (dual @ support).mT
        return class_scores(decision + self.bias).to(x.dtype)

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        return (8 if kernels_allowed() else 24) * shape[-2]

    def _growth(self, classes: int) -> int:
        return classes * (classes - 1) // 2

    def shared_workspace(self, shape: torch.Size) -> int:
        return 2 * shape[-2] ** 2 + 4 * shape.numel()
