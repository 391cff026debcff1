"""Heads whose class scores are linear in the features."""

from typing import Literal

import torch
from torch import Tensor, nn

from torchbci.core.checks import check_range
from torchbci.core.step import Step
from torchbci.core.values import Kind, class_members
from torchbci.errors import check_count
from torchbci.functional.lda import fit_lda
from torchbci.functional.linalg import shared_product
from torchbci.functional.logistic import fit_logistic
from torchbci.functional.precision import precise, precise_like
from torchbci.functional.ridge import fit_ridge
from torchbci.modules.spatial import check_shrinkage


class Head(Step):
    """The base of classifiers: (..., trials, features) -> (..., trials, classes)."""

    takes = (Kind.FEATURES,)
    gives = Kind.SCORES
    supervised = True


class LinearHead(Head):
    """The base of heads with ``scores = (x - centre) @ coefficients.mT + bias``."""

    fitted = ("centre", "coefficients", "bias")
    trainable = ("coefficients", "bias")
    centre: Tensor
    coefficients: Tensor
    bias: Tensor

    def _solve(self, x: Tensor, member: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The three fitted tensors, from the features and `class_members`."""
        raise NotImplementedError

    def _fit(self, x: Tensor, y: Tensor, weight: Tensor) -> None:
        self._store_all(x.dtype, *self._solve(x, class_members(y, weight)))

    def _initialize(self, features: int, classes: int = 2) -> None:  # type: ignore[override]
        layer = nn.Linear(features, classes).requires_grad_(False)
        self._store_all(
            layer.bias.dtype, torch.zeros(1, features), layer.weight.data, layer.bias.data[None]
        )

    def _state_fault(self, tensors: dict[str, Tensor]) -> str | None:
        centre, coefficients, bias = (tuple(tensors[name].shape) for name in LinearHead.fitted)
        if coefficients[-2:] == (bias[-1], centre[-1]):
            return None
        return f"coefficients {coefficients} do not suit centre {centre} and bias {bias}."

    def _transform(self, x: Tensor) -> Tensor:
        self._check_size(x, -1, self.centre.shape[-1], "features")
        scores = shared_product(precise(self.coefficients), (precise(x) - self.centre).mT)
        return (scores.mT + self.bias).to(x.dtype)

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        return 6 * shape.numel() + 8 * shape[:-1].numel() + 8 * shape[-1] ** 2


class LDA(LinearHead):
    """Linear discriminant analysis. The softmax of its scores is the posterior probability.

    Args:
        shrinkage: None, a share from 0 to 1, or "auto" (Ledoit-Wolf), as in scikit-learn

    Shape:
        (..., trials, features) -> (..., trials, classes)

    Example:
        >>> x, y = torch.randn(40, 6), torch.arange(40) % 2
        >>> tb.LDA().fit(x, y)(x).shape
        torch.Size([40, 2])

    References:
        Aljalal, Djemal, AlSharabi and Ibrahim (2018). Feature extraction of EEG based motor
        imagery using CSP based on logarithmic band power, entropy and energy.
    """

    batched = ("shrinkage",)
    batchable = True

    def __init__(self, shrinkage: float | Tensor | Literal["auto"] | None = None) -> None:
        super().__init__()
        check_shrinkage(shrinkage, "auto")
        self.shrinkage = shrinkage

    def _solve(self, x: Tensor, member: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return fit_lda(x, member, self.shrinkage)


class Ridge(LinearHead):
    """Ridge regression on targets of ±1, as scikit-learn's ``RidgeClassifier``.

    Args:
        alpha: the weight of the coefficients' squared norm in the loss

    Shape:
        (..., trials, features) -> (..., trials, classes)

    Example:
        >>> x, y = torch.randn(40, 6), torch.arange(40) % 2
        >>> tb.Ridge().fit(x, y)(x).shape
        torch.Size([40, 2])

    References:
        Seifzadeh, Rezaei, Faez and Amiri (2017). Fast and efficient four-class motor imagery
        electroencephalography signal analysis using common spatial pattern–ridge regression
        algorithm for the purpose of brain–computer interface.
    """

    batched = ("alpha",)
    batchable = True

    def __init__(self, alpha: float | Tensor = 1.0) -> None:
        super().__init__()
        check_range("alpha", alpha, 0, torch.inf)
        self.alpha = alpha

    def _solve(self, x: Tensor, member: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return fit_ridge(precise(x), member, precise_like(self.alpha, x))


class LogisticRegression(LinearHead):
    """As scikit-learn's, with an L2 penalty. The softmax of its scores is the probability.

    Args:
        C: the inverse strength of the penalty
        max_iter: the most Newton steps

    Shape:
        (..., trials, features) -> (..., trials, classes)

    Example:
        >>> x, y = torch.randn(40, 6), torch.arange(40) % 2
        >>> tb.LogisticRegression().fit(x, y)(x).shape
        torch.Size([40, 2])

    References:
        Pedregosa and others (2011). Scikit-learn: machine learning in Python.
    """

    batched = ("C",)
    batchable = True

    def __init__(self, C: float | Tensor = 1.0, max_iter: int = 100) -> None:
        super().__init__()
        check_range("C", C, 0, torch.inf)
        check_count("max_iter", max_iter)
        self.C, self.max_iter = C, max_iter

    def _fit(self, x: Tensor, y: Tensor, weight: Tensor) -> None:
        member, cost = class_members(y, weight), precise_like(self.C, x)
        self._store_all(x.dtype, *fit_logistic(precise(x), member, weight, cost, self.max_iter))

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        return 8 * shape[-1] + 30 * shape[-2] * min(shape[-2:])

    def shared_workspace(self, shape: torch.Size) -> int:
        return 3 * shape.numel()
