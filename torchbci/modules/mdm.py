"""Classifiers by Riemannian distance to each class's mean covariance."""

import torch
from torch import Tensor

from torchbci.core.step import Step
from torchbci.core.values import Kind, class_members
from torchbci.functional.linalg import matrix_function, solve_positive
from torchbci.functional.moments import Moments, as_moments
from torchbci.functional.precision import precise
from torchbci.modules.linear import LDA
from torchbci.modules.tangent import TangentSpace


class MDM(Step):
    """Minimum distance to mean, as pyRiemann's ``MDM``.

    The scores are minus the squared Riemannian distances, whose softmax is its ``predict_proba``.

    Args:
        max_iter: the most iterations for each mean
        tol: a mean stands when its expected error is below this

    Attributes:
        means: (..., classes, C, C)

    Shape:
        (..., trials, C, C), or signals -> (..., trials, classes)

    Example:
        >>> x, y = torch.randn(40, 8, 200), torch.arange(40) % 2
        >>> tb.MDM().fit(x, y)(x).shape
        torch.Size([40, 2])

    References:
        Barachant, Bonnet, Congedo and Jutten (2012). Multiclass brain-computer interface
        classification by Riemannian geometry.
    """

    takes = (Kind.COVARIANCES, Kind.SIGNALS)
    gives = Kind.SCORES
    fitted: tuple[str, ...] = ("means",)
    supervised = second_order = True
    batchable = True
    means: Tensor

    def __init__(self, max_iter: int = 50, tol: float = 1e-6) -> None:
        super().__init__()
        self.max_iter, self.tol = max_iter, tol
        # Fit a tangent space at each class's mean. A trial's vector there is as long as its
        # distance from that mean.
        self.spaces = TangentSpace(max_iter, tol)

    def _for_each_class(self, x: Tensor | Moments) -> Moments:
        moments = as_moments(x)
        return Moments(moments.matrices().unsqueeze(-4), moments.dtype, count=moments.count)

    def _fit(self, x: Tensor | Moments, y: Tensor, weight: Tensor) -> None:
        member, graph = class_members(y, weight), torch.is_grad_enabled()
        self.spaces.fit(self._for_each_class(x), weight=member, differentiable=graph)
        self._store(means=self.spaces.mean.clone())

    def _transform(self, x: Tensor | Moments) -> Tensor:
        self._check_size(x, -2, self.means.shape[-1], "channels")
        return -self.spaces(self._for_each_class(x)).square().sum(-1).mT

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        return 4 * self.spaces.workspace(shape, moments)


class FgMDM(MDM):
    """`MDM` after geodesic filtering, as pyRiemann's ``FgMDM``.

    The filter keeps those directions of the tangent space that a shrinkage LDA uses.

    Args:
        max_iter: the most iterations for each mean
        tol: a mean stands when its expected error is below this

    Attributes:
        means: of the filtered covariances, whitened by the training mean: (..., classes, C, C)

    Shape:
        (..., trials, C, C), or signals -> (..., trials, classes)

    Example:
        >>> x, y = torch.randn(40, 8, 200), torch.arange(40) % 2
        >>> tb.FgMDM().fit(x, y)(x).shape
        torch.Size([40, 2])

    References:
        Barachant, Bonnet, Congedo and Jutten (2010). Riemannian geometry applied to BCI
        classification.
    """

    fitted = (*MDM.fitted, "directions")
    batchable = True
    directions: Tensor

    def __init__(self, max_iter: int = 50, tol: float = 1e-6) -> None:
        super().__init__(max_iter, tol)
        self.tangent = TangentSpace(max_iter, tol)

    def _filtered(self, vectors: Tensor) -> Moments:
        rows, size = precise(self.directions), self.tangent.mean.shape[-1]
        kept = precise(vectors) @ rows.mT @ solve_positive(rows @ rows.mT, rows)
        index = torch.arange(size, device=kept.device)
        i, j = index.minimum(index[:, None]), index.maximum(index[:, None])
        logs = kept[..., i * size - i * (i + 1) // 2 + j] / (1 + (i != j).to(kept.dtype)).sqrt()
        return Moments(matrix_function(logs, torch.exp, torch.exp, torch.exp), vectors.dtype)

    def _fit(self, x: Tensor | Moments, y: Tensor, weight: Tensor) -> None:
        graph = torch.is_grad_enabled()
        vectors = self.tangent.fit_transform(x, weight=weight, differentiable=graph)
        rows = LDA("auto").fit(vectors, y, weight, differentiable=graph).coefficients
        self._store(directions=rows[..., 1:, :] - rows[..., :1, :])
        super()._fit(self._filtered(vectors), y, weight)

    def _transform(self, x: Tensor | Moments) -> Tensor:
        self._check_size(x, -2, self.means.shape[-1], "channels")
        return super()._transform(self._filtered(self.tangent(x)))

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        return 2 * super().workspace(shape, moments) + 4 * shape[-2] ** 4
