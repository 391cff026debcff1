"""CSP for the middle of a network."""

from typing import Any

import torch
from torch import Tensor

from torchbci.core.checks import check_range, checked_labels, checked_weight
from torchbci.core.values import Kind, as_value, class_members, cut
from torchbci.errors import InputError, check_count
from torchbci.functional.csp import ClassCovariances, class_means, two_class_filters
from torchbci.functional.derivatives import no_derivatives
from torchbci.functional.moments import Moments, as_moments, shrink
from torchbci.functional.multiclass_csp import one_vs_rest_filters
from torchbci.functional.precision import no_autocast, precise, precise_like
from torchbci.functional.weighting import class_weights
from torchbci.modules.spatial import SpatialFilter


class RunningCSP(SpatialFilter):
    """CSP from running class covariances, as batch normalisation has running statistics.

    In training mode, ``layer(x, y)`` filters the batch and only then adds it to the statistics, so
    no trial's label shapes its own output. A class that the batch lacks keeps its covariance.
    Gradients pass through the filtering to earlier layers. `fit` sets the statistics outright.

    Args:
        n_channels: the input's channels
        n_filters: how many to keep; with more than two classes, for each class against the rest
        n_classes: how many classes there are
        momentum: a batch's share in the new statistics
        shrinkage: of the class covariances towards the identity, which keeps them invertible

    Shape:
        (trials, channels, times) -> (trials, filters, times)

    Example:
        >>> x, y = torch.randn(40, 8, 200), torch.arange(40) % 2
        >>> layer = tb.RunningCSP(n_channels=8, n_filters=4)
        >>> layer(x, y).shape, layer.eval()(x).shape
        (torch.Size([40, 4, 200]), torch.Size([40, 4, 200]))

    References:
        Blankertz, Tomioka, Lemm, Kawanabe and Müller (2008). Optimizing spatial filters for robust
        EEG single-trial analysis.
    """

    takes = (Kind.SIGNALS, Kind.COVARIANCES)
    fitted = (*SpatialFilter.fitted, "class_means", "batch_counts")
    trainable = ()  # type: ignore[assignment]
    supervised = True
    batchable = True
    class_means: Tensor
    batch_counts: Tensor

    def __init__(
        self,
        n_channels: int,
        n_filters: int = 4,
        n_classes: int = 2,
        momentum: float = 0.1,
        shrinkage: float = 0.01,
    ) -> None:
        super().__init__()
        check_count("n_filters", n_filters)
        check_count("n_channels", n_channels, least=n_filters)
        check_count("n_classes", n_classes, least=2)
        check_range("momentum", momentum, 0, 1, closed=True)
        check_range("shrinkage", shrinkage, 0, 1)
        self.n_channels, self.n_filters, self.n_classes = n_channels, n_filters, n_classes
        self.momentum, self.shrinkage = momentum, shrinkage
        # Distinct classes give distinct filters before the first batch. That batch replaces them.
        ramps = torch.linspace(0.9, 1.1, n_channels).repeat(n_classes, 1)
        ramps = torch.stack([ramp.roll(shift) for shift, ramp in enumerate(ramps)])
        self._solve(
            precise(torch.diag_embed(ramps / n_channels)), torch.zeros(n_classes), ramps.dtype
        )

    def _solve(self, means: Tensor, batches: Tensor, dtype: torch.dtype) -> None:
        shrunk = shrink(means, precise_like(self.shrinkage, means))
        covariances = ClassCovariances(shrunk, shrunk.sum(-3), None)
        solve = two_class_filters if self.n_classes == 2 else one_vs_rest_filters
        filters, patterns, _ = solve(covariances, self.n_filters, "ends")
        self._store_all(dtype, filters, patterns, covariances.total, means, batches)

    def _means(self, x: Tensor | Moments, member: Tensor) -> Tensor:
        self._check_size(x, -2, self.n_channels, "channels")
        return class_means(as_moments(x), member, normalize=True, center=True)

    @no_derivatives()
    def _fit(self, x: Tensor | Moments, y: Tensor, weight: Tensor) -> None:
        member = class_members(y, weight)
        if member.shape[-2] != self.n_classes:
            raise InputError(f"n_classes is {self.n_classes}, but y has {member.shape[-2]}.")
        means = self._means(x, member)
        # Count the fit as very many batches, so that later ones get only the momentum's share.
        self._solve(means, torch.full_like(means[..., 0, 0], 1e6), x.dtype)

    def _state_fault(self, tensors: dict[str, Tensor]) -> str | None:
        filters = self.n_filters * (1 if self.n_classes == 2 else self.n_classes)
        found = (tensors["class_means"].shape[-3], *tensors["filters"].shape[-2:])
        if found != (own := (self.n_classes, filters, self.n_channels)):
            return f"the state has (classes, filters, channels) = {found}, but the settings {own}."
        return super()._state_fault(tensors)

    def forward(self, x: Any, y: Any = None) -> Any:
        """Filter a batch, and in training mode learn from it.

        Args:
            x: signals (trials, channels, times)
            y: their class indices. Without them the statistics stay as they are.
        """
        out = super().forward(x)
        if self.training and y is not None:
            with no_derivatives(), no_autocast(out.device):
                self._update(cut(self._conformed(as_value(x))), y)
        return out

    def _update(self, x: Tensor | Moments, y: Any) -> None:
        if len(x.shape) != 3 or self.class_means.ndim != 3:
            raise InputError("Running statistics take one batch (trials, channels, times).")
        weight = checked_weight(None, x.shape[0], x.device)
        if int((y := checked_labels(y, weight)).max()) >= self.n_classes:
            raise InputError(f"n_classes is {self.n_classes}, but y holds {int(y.max())}.")
        member = class_weights(y, weight, self.n_classes)
        means = self._means(x, member)
        present = means.flatten(-2).any(-1)
        batches = self.batch_counts + present
        # The first batches count equally, so the starting values leave no trace.
        rate = (1 / batches.clamp_min(1)).clamp_min(self.momentum) * present
        means = precise(self.class_means).lerp(means, precise(rate)[:, None, None])
        before = self.filters
        self._solve(means, batches, before.dtype)
        # Keep each filter's sign: an eigenvector's is arbitrary, but later layers depend on it.
        sign = 1 - 2 * ((self.filters * before).sum(-1, keepdim=True) < 0)
        self._store(filters=self.filters * sign, patterns=self.patterns * sign)
