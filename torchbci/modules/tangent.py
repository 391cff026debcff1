"""The Riemannian tangent space."""

import torch
from torch import Tensor

from torchbci.core.checks import check_range, warn_of_flat_trials
from torchbci.core.step import Step
from torchbci.core.values import Kind
from torchbci.errors import InputError, check_count
from torchbci.functional.backend import peek
from torchbci.functional.linalg import inverse_root, null_projector, trace
from torchbci.functional.moments import Moments, as_moments
from torchbci.functional.precision import precise
from torchbci.functional.riemann import riemannian_mean, tangent_vectors
from torchbci.functional.weighting import mix_matrices, shares


class TangentSpace(Step):
    """Map covariances to the tangent space at their Riemannian mean, as pyRiemann does.

    Directions in which no training trial has power get a constant one, and so no feature.

    Args:
        max_iter: the most iterations for the mean
        tol: the mean stands when its expected error is below this

    Shape:
        (..., trials, C, C), or signals -> (..., trials, C (C + 1) / 2)

    Example:
        >>> x = torch.randn(40, 8, 200)
        >>> tb.TangentSpace().fit(x)(x).shape
        torch.Size([40, 36])

    References:
        Barachant, Bonnet, Congedo and Jutten (2012). Multiclass brain-computer interface
        classification by Riemannian geometry.
    """

    takes = (Kind.COVARIANCES, Kind.SIGNALS)
    gives = Kind.FEATURES
    fitted = ("mean", "whitener", "filler")
    trainable = ("whitener",)
    second_order = True
    batchable = True
    mean: Tensor
    whitener: Tensor
    filler: Tensor | None

    def __init__(self, max_iter: int = 50, tol: float = 1e-6) -> None:
        super().__init__()
        check_count("max_iter", max_iter)
        check_range("tol", tol, 0, 1)
        self.max_iter, self.tol = max_iter, tol

    def _fit(self, x: Tensor | Moments, y: Tensor, weight: Tensor) -> None:
        moments, share = as_moments(x), shares(weight)
        matrices = moments.matrices()
        average = mix_matrices(share.unsqueeze(-2), matrices.detach())
        if not peek(trace(average) > 0).all():
            raise InputError("The training signals are flat: their rank is 0.")
        warn_of_flat_trials(moments, weight)
        if (filler := null_projector(average, moments.tolerance)) is not None:
            filler = filler * trace(average)[..., None, None] / average.shape[-1]
            matrices = matrices + filler
        mean = riemannian_mean(matrices, share, self.max_iter, self.tol)
        self._store(mean=mean.to(x.dtype), whitener=inverse_root(mean).to(x.dtype))
        self._store(filler=None if filler is None else filler.to(x.dtype))

    def _transform(self, x: Tensor | Moments) -> Tensor:
        self._check_size(x, -2, self.whitener.shape[-1], "channels")
        matrices = as_moments(x).matrices()
        matrices = matrices if self.filler is None else matrices + self.filler
        return tangent_vectors(matrices, precise(self.whitener)).to(x.dtype)

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        return 10 * shape[:-1].numel() * shape[-2] + (0 if moments else 3 * shape.numel())
