"""The classifier of ``pipeline=auto``."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchbci.channels import electrode_positions
from torchbci.core.checks import check_range, name_list
from torchbci.core.step import Step
from torchbci.core.values import Kind, class_members
from torchbci.errors import InputError
from torchbci.functional.backend import is_concrete, peek
from torchbci.functional.derivatives import no_derivatives
from torchbci.functional.evidence import balanced, class_log_prior, fit_views
from torchbci.functional.linalg import symmetrize, trace
from torchbci.functional.moments import correlation, covariance, holds_covariances
from torchbci.functional.precision import precise, precise_like, safe_divide
from torchbci.functional.riemann import tangent_vectors
from torchbci.functional.robust import channel_whitener, median, usual_covariance
from torchbci.functional.weighting import shares, weighted_mean
from torchbci.modules.recentring import Recentre

# Where the hands and the feet lie in the motor cortex.
_MOTOR_SITES = ("C3", "Cz", "C4")
# About how far one source spreads on the scalp, in metres.
_REACH = 0.04
# The least weight of an electrode, so that a headset with none near the motor cortex still works.
_FAR = 0.1
# Each trial's covariance is regularised by these shares of the channel powers and of the mean
# covariance.
_RIDGE, _FLOOR = 1e-2, 0.02
# A trial gets half weight when its log powers are this many typical distances from the median.
_WILD = 3.0
_LEAST_TYPICAL = 0.1
# Covariances are mapped this many numbers at a time. A CPU is faster on parts that fit its cache.
_MOST_VALUES, _MOST_CPU_VALUES = 2**23, 2**21


class LinearRule(NamedTuple):
    """Scores that are linear in the centred tangent vectors.

    Attributes:
        coefficients: (..., bands, classes, features)
        bias: (..., 1, classes)
        parts: each feature's part in what tells the training trials apart, (..., bands, features)
    """

    coefficients: Tensor
    bias: Tensor
    parts: Tensor


def _bell(distance: Tensor, width: float) -> Tensor:
    return (-((distance / width) ** 2) / 2).exp()


class MotorEnsemble(Step):
    """One calibrated ridge regression over the tangent vectors of several bands.

    Each band has three views: one favours neighbouring channels over the motor cortex, one
    neighbouring channels anywhere, and one treats all features alike. The training labels decide
    their shares and the ridge, by marginal likelihood. Channels without a 10-05 name count as
    central, and as neighbours of those that they correlate with.

    The softmax of the scores is the probability, calibrated on held-out training trials. A flat or
    wild trial counts for little in the fit, and its own scores shrink towards zero.

    Args:
        band_prior: each band's relative share before the labels are seen; by default equal
        view_prior: likewise for the motor, the neighbour and the plain view
        firmness: how many dimensions of evidence those priors count for
        channels: the names of the input's channels; by default the input tells them, if it can
        recentre: a `Recentre`, to follow drift; `adapting` sets it

    Attributes:
        view_shares: (..., views, bands), summing to one
        importance: (..., bands, channels), each one's part in what tells the training trials apart

    Shape:
        (..., trials, bands, channels, channels), or the signals of a `FilterBank`
        -> (..., trials, classes)

    Example:
        >>> x, y = torch.randn(40, 8, 200), torch.arange(40) % 2
        >>> model = tb.Pipeline(tb.BandCovariances(sfreq=100), tb.MotorEnsemble())
        >>> model.fit(x, y)(x).shape
        torch.Size([40, 2])

    References:
        Barachant, Bonnet, Congedo and Jutten (2012). Multiclass brain-computer interface
        classification by Riemannian geometry. The tangent space is theirs; the views are ours.
    """

    takes = (Kind.BANDS,)
    gives = Kind.SCORES
    reads = ("channels",)
    fitted = (
        "filler", "whitener", "usual", "typical", "centre", "coefficients", "bias", "view_shares",
        "importance",
    )  # fmt: skip
    trainable = ("coefficients", "bias")
    supervised = True
    batchable = True
    filler: Tensor
    whitener: Tensor
    usual: Tensor
    typical: Tensor
    centre: Tensor
    coefficients: Tensor
    bias: Tensor
    view_shares: Tensor
    importance: Tensor

    def __init__(
        self,
        band_prior: Sequence[float] | None = None,
        view_prior: Sequence[float] = (0.7, 0.2, 0.1),
        firmness: float = 3.0,
        channels: Sequence[str] | None = None,
        recentre: Recentre | None = None,
    ) -> None:
        super().__init__()
        self.band_prior = None if band_prior is None else checked_prior("band_prior", band_prior)
        self.view_prior = checked_prior("view_prior", view_prior)
        if len(self.view_prior) != 3:
            raise InputError(f"view_prior must be three numbers, got {view_prior!r}.")
        check_range("firmness", firmness, 0, torch.inf)
        if not isinstance(recentre, Recentre | None):
            raise InputError(f"recentre must be a Recentre step or None, got {recentre!r}.")
        self.firmness, self.recentre = firmness, recentre
        self.channels = None if channels is None else name_list("channels", channels)

    def _views(self, mean: Tensor) -> Tensor:
        """Each tangent feature's prior variance: (..., bands, C, C) -> (..., views, bands, F)."""
        size, unknown = mean.shape[-1], (torch.nan,) * 3
        found = electrode_positions(self.channels) if self.channels else [None] * size
        sites = electrode_positions(_MOTOR_SITES) if any(found) else [unknown]
        places = precise_like([place or unknown for place in (*found, *sites)], mean)
        distance = (places[:size, None] - places).norm(dim=-1)
        central = _bell(distance[:, size:], _REACH).nan_to_num(1).amax(-1).clamp_min(_FAR)
        between, alike = distance[:, :size], correlation(mean) ** 4
        # Give the motor view a wider reach: a source between two electrodes shows in their
        # covariance.
        wide, near = (
            torch.where(between.isnan(), alike, _bell(between, width))
            for width in (1.25 * _REACH, _REACH)
        )
        i, j = torch.triu_indices(size, size, device=mean.device)
        views = [wide * central * central[:, None], near, torch.ones_like(near)]
        return torch.stack(views, -4)[..., i, j]

    def _prior(self, bands: int, like: Tensor) -> Tensor:
        if len(band_prior := self.band_prior or [1.0] * bands) != bands:
            raise InputError(f"band_prior has {len(band_prior)} entries, for {bands} bands.")
        return precise_like(self.view_prior, like)[:, None] * precise_like(band_prior, like)

    def _members(self, y: Tensor, weight: Tensor) -> Tensor:
        """The weights by class that the regression learns from: (..., classes, trials)."""
        return class_members(y, weight)

    def _with_knowledge(
        self, rule: LinearRule, points: Tensor, y: Tensor, weight: Tensor
    ) -> LinearRule:
        """The regression's rule, plus what a subclass knows beforehand."""
        return rule

    @no_derivatives()
    def _fit(self, x: Tensor, y: Tensor, weight: Tensor) -> None:
        if self.channels:
            self._check_size(x, -2, len(self.channels), "channels")
        prior, member = self._prior(x.shape[-3], x), self._members(y, weight)
        matrices, used = _covariances(x), weight.unsqueeze(-2) > 0
        means = [usual_covariance(precise(band), weight, _RIDGE) for band in matrices.unbind(-4)]
        mean, ridge = (torch.stack(part, -3) for part in zip(*means, strict=True))
        if not peek(trace(mean).sum(-1) > 0).all():
            raise InputError("The training signals are flat: their rank is 0.")
        filler, whitener = (ridge + _FLOOR * mean).unsqueeze(-3), channel_whitener(mean + ridge)
        points = _tangents(matrices, filler, whitener)

        levels = _levels(points)
        usual = median(levels, used.mT, -2)
        distance = (levels - usual).square().mean(-1, keepdim=True)
        # Use the widest class's distance, so that a rare, distant class is not taken for outliers.
        typical = median(distance.mT, member > 0).amax(-2, keepdim=True).clamp_min(_LEAST_TYPICAL)
        trust = _trust(levels, usual, typical).mT.square()
        trusted = member * trust

        centre = weighted_mean(points, balanced(trusted).unsqueeze(-2))
        points = points - centre
        views = self._views(mean + ridge)
        coefficients, view_shares = fit_views(points, trusted, views, prior, self.firmness)
        class_means = shares(trusted).unsqueeze(-3) @ points
        rule = LinearRule(
            coefficients, class_log_prior(member), (coefficients * class_means).sum(-2)
        )
        coefficients, bias, parts = self._with_knowledge(rule, points, y, weight * trust[..., 0, :])
        self._store_all(
            x.dtype, filler, whitener, usual, typical, centre, coefficients,
            bias, view_shares, _by_channel(parts, x.shape[-2]),
        )  # fmt: skip
        if self.recentre is not None:
            summary = _summary((points @ coefficients.mT).sum(-3), levels)
            self.recentre.fit(summary.to(x.dtype), weight=trusted.sum(-2))

    def _transform(self, x: Tensor) -> Tensor:
        self._check_size(x, -3, self.whitener.shape[-3], "bands")
        self._check_size(x, -2, self.whitener.shape[-1], "channels")
        points = _tangents(_covariances(x), precise(self.filler), precise(self.whitener))
        scores = ((points - self.centre) @ precise(self.coefficients).mT).sum(-3)
        levels = _levels(points)
        if self.recentre is not None:
            # Scores and levels are linear in the tangent vectors, so recentring them is equivalent,
            # and cheaper.
            summary = self.recentre(_summary(scores, levels))
            scores, levels = summary.tensor_split([scores.shape[-1]], -1)
        return ((scores + self.bias) * _trust(levels, self.usual, self.typical)).to(x.dtype)

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        kernels = (6 * shape[1] + 40) * min(shape[0], 640) ** 2
        return 3 * shape.numel() + 12 * shape[:-1].numel() * shape[-2] + kernels


def checked_prior(name: str, prior: Sequence[float]) -> list[float]:
    """Relative weights as a list, of which none is negative and one is positive."""
    check_range(name, prior, 0, 1e9, closed=True)
    if (values := torch.as_tensor(prior, device="cpu")).ndim != 1 or not values.any():
        raise InputError(f"{name} must be a list with a positive number, got {prior!r}.")
    return [float(value) for value in prior]


def _covariances(x: Tensor) -> Tensor:
    """Shape: (..., trials, bands, C, C or times) -> (..., bands, trials, C, C)."""
    return (x if holds_covariances(x.flatten(-4, -3)) else covariance(x)).transpose(-4, -3)


def _tangents(matrices: Tensor, filler: Tensor, whitener: Tensor) -> Tensor:
    """Many trials are mapped a part at a time, which bounds the memory of the eigenproblems."""
    most = _MOST_CPU_VALUES if matrices.device.type == "cpu" else _MOST_VALUES
    parts = (
        matrices.chunk(-(-matrices.numel() // most), -3) if is_concrete(matrices) else [matrices]
    )
    return torch.cat(
        [tangent_vectors(symmetrize(precise(part)) + filler, whitener) for part in parts], -2
    )


def _levels(points: Tensor) -> Tensor:
    """The whitened channels' log powers: (..., bands, trials, F) -> (..., trials, bands * C)."""
    size = int((2 * int(points.shape[-1])) ** 0.5)
    diagonal = [row * size - row * (row - 1) // 2 for row in range(size)]
    return points[..., diagonal].transpose(-3, -2).flatten(-2)


def _summary(scores: Tensor, levels: Tensor) -> Tensor:
    return torch.cat([scores, levels.expand(*scores.shape[:-1], -1)], -1)


def _trust(levels: Tensor, usual: Tensor, typical: Tensor) -> Tensor:
    """Close to 1 for an ordinary trial and to 0 for a flat or wild one: (..., trials, 1)."""
    distance = (levels - usual).square().mean(-1, keepdim=True)
    return 1 / (1 + (distance / (_WILD**2 * typical)).square())


def _by_channel(parts: Tensor, size: int) -> Tensor:
    """Each feature's part goes to its two channels: (..., bands, F) -> (..., bands, C)."""
    pairs = torch.triu_indices(size, size, device=parts.device).unsqueeze(-1)
    owners = (pairs == torch.arange(size, device=parts.device)).sum(0).to(parts.dtype)
    importance = (parts @ owners).clamp_min(0)
    return safe_divide(importance, importance.sum((-2, -1), keepdim=True))
