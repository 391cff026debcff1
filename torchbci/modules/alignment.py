"""Whitening by a set of trials' mean covariance."""

from typing import Any, Literal

import torch
from torch import Tensor

from torchbci.core.checks import check_range
from torchbci.core.info import SignalInfo
from torchbci.core.step import Step
from torchbci.core.values import Kind
from torchbci.errors import check_choice
from torchbci.functional.moments import Moments, as_moments
from torchbci.functional.weighting import mix_matrices, shares
from torchbci.modules.spatial import mix_channels
from torchbci.modules.tangent import TangentSpace


class Alignment(Step):
    """Euclidean or Riemannian alignment, as pyRiemann's ``TLCenter`` does for one domain.

    It whitens by the mean covariance of the trials that it was fitted to, and needs no labels. To
    align sessions or people with each other, call `fit_transform` on each, or give them as a
    leading axis. Inside a pipeline it whitens later trials by the training trials' mean.

    Args:
        metric: "euclid" for the arithmetic mean, or "riemann"
        tol: the Riemannian mean stands when its expected error is below this

    Shape:
        (..., trials, channels, times) -> the same; covariances likewise

    Example:
        >>> sessions = torch.randn(3, 40, 8, 200)
        >>> tb.Alignment("riemann").fit_transform(sessions).shape
        torch.Size([3, 40, 8, 200])

    References:
        He and Wu (2019). Transfer learning for brain-computer interfaces: a Euclidean space data
        alignment approach.

        Zanini and others (2017). Transfer learning: a Riemannian geometry framework with
        applications to brain-computer interfaces.
    """

    takes = (Kind.SIGNALS, Kind.COVARIANCES)
    fitted = trainable = ("whitener",)
    keeps_time = causal = second_order = True
    batchable = True
    whitener: Tensor

    def __init__(self, metric: Literal["euclid", "riemann"] = "euclid", tol: float = 1e-6) -> None:
        super().__init__()
        check_choice("metric", metric, ["euclid", "riemann"])
        check_range("tol", tol, 0, 1)
        self.metric, self.tol = metric, tol

    def info_after(self, info: SignalInfo) -> SignalInfo:
        # Keep the channel names: after symmetric whitening, each row is still closest to its
        # electrode.
        return info._replace(unit=None)

    def _fit(self, x: Tensor | Moments, y: Tensor, weight: Tensor) -> None:
        moments = as_moments(x)
        if self.metric == "euclid":
            # Pass the Euclidean mean as a single trial, to reuse the handling of low rank.
            mean = mix_matrices(shares(weight).unsqueeze(-2), moments.matrices())
            moments, weight = Moments(mean, moments.dtype, count=moments.count), weight.new_ones(1)
        space = TangentSpace(tol=self.tol)
        space.fit(moments, weight=weight, differentiable=torch.is_grad_enabled())
        self._store(whitener=space.whitener)

    def _transform(self, x: Any) -> Tensor | Moments:
        self._check_size(x, -2, self.whitener.shape[-1], "channels")
        return mix_channels(x, self.whitener)

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        return TangentSpace().workspace(shape, moments)
