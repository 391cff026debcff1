"""Keeping trials with artifacts out of a fit."""

from typing import Any, Literal

import torch
from torch import Tensor

from torchbci.core.checks import check_range, checked_labels, checked_weight, hide_unused
from torchbci.core.pipeline import Pipeline, fit_step
from torchbci.core.place import Place
from torchbci.core.runs import Runs
from torchbci.core.step import Step
from torchbci.core.traits import as_classifier
from torchbci.core.values import Kind, Value, class_members, cut
from torchbci.errors import InputError, check_choice
from torchbci.functional.backend import peek
from torchbci.functional.derivatives import no_derivatives
from torchbci.functional.moments import as_moments
from torchbci.functional.precision import precise
from torchbci.functional.riemann import tangent_vectors
from torchbci.functional.robust import channel_whitener, median, usual_covariance

_RIDGE = 1e-3
_AUTO_DEVIATIONS = 4.0
# The standard deviation of a normal distribution, in median absolute deviations.
_NORMAL_SCALE = 1.4826
# A floor on the deviation, so that very even trials do not make a 10% larger one an artifact.
_LEAST_DEVIATION = 0.05


def _limit(sizes: Tensor, used: Tensor, deviations: float) -> Tensor:
    """So many robust standard deviations above the median, on a logarithmic scale."""
    logs = sizes.clamp_min(torch.finfo(sizes.dtype).tiny).log()
    middle = median(logs, used)
    deviation = _NORMAL_SCALE * median((logs - middle).abs(), used)
    return (middle + deviations * deviation.clamp_min(_LEAST_DEVIATION)).exp()


def _peak_to_peak(x: Tensor) -> Tensor:
    return precise(x.amax(-1) - x.amin(-1)).amax(-1)


class RejectArtifacts(Step):
    """Fit a classifier with a weight of zero for the training trials that hold artifacts.

    The limits come from the training trials alone. Every later trial still gets its scores, and
    `rejected` tells which exceed the limits. Trials are judged as they arrive, so put a `BandPass`
    before this step.

    Args:
        pipeline: the classifier, from signals to class scores
        amplitude: the largest peak-to-peak value on any channel, in the signals' unit (usually
            microvolts), as MNE's ``reject``; "auto" for 4 robust standard deviations above the
            median trial's, on a logarithmic scale; None for no limit
        distance: the largest Riemannian distance from the usual covariance, in such standard
            deviations; None for no limit. It also finds flat trials.

    Shape:
        (..., trials, channels, times) -> (..., trials, classes)

    Example:
        >>> x, y = torch.randn(40, 8, 200), torch.arange(40) % 2
        >>> x[7] *= 20
        >>> model = tb.RejectArtifacts(tb.Pipeline(tb.CSP(2), tb.LogVariance(), tb.LDA()))
        >>> model.fit(x, y).rejected(x).nonzero().flatten().tolist()
        [7]

    References:
        Barachant, Andreev and Congedo (2013). The Riemannian potato: an automatic and adaptive
        artifact detection method for online experiments using Riemannian geometry. Medians stand
        for its means here, so that many artifacts do not hide each other.
    """

    fitted = ("filler", "whitener", "amplitude_limit", "distance_limit")
    batchable = True
    filler: Tensor
    whitener: Tensor
    amplitude_limit: Tensor
    distance_limit: Tensor

    def __init__(
        self,
        pipeline: Pipeline,
        amplitude: float | Literal["auto"] | None = None,
        distance: float | None = 4.0,
    ) -> None:
        super().__init__()
        if not isinstance(pipeline, Pipeline):
            raise InputError(f"RejectArtifacts needs a Pipeline, got {type(pipeline).__name__}.")
        if isinstance(amplitude, str):
            check_choice("amplitude", amplitude, ["auto"])
        elif amplitude is not None:
            check_range("amplitude", amplitude, 0, torch.inf)
        if distance is not None:
            check_range("distance", distance, 0, torch.inf)
        self.pipeline, self.amplitude, self.distance = pipeline, amplitude, distance
        self._adopt(as_classifier(pipeline.traits)._replace(takes=(Kind.SIGNALS,)))

    def _training_data(self, x: Value, y: Any, weight: Any) -> tuple[Any, Tensor, Tensor]:
        self._check_rank(x)
        weight = checked_weight(weight, x.shape[-3], x.device)
        x = x if isinstance(x, Runs) else hide_unused(x, weight, Kind.SIGNALS.rank)
        return x, checked_labels(y, weight), weight

    def _fit(self, x: Value, y: Tensor, weight: Tensor, place: Place | None = None) -> None:
        member = class_members(y, weight)
        with no_derivatives():
            trials = self._eeg(x)
            self._learn_limits(trials, weight)
            kept = ~self._beyond_limits(trials)
        if not peek((member * kept.unsqueeze(-2)).sum(-1) > 0).all():
            raise InputError(
                f"RejectArtifacts(amplitude={self.amplitude}, distance={self.distance}) rejects "
                "every training trial of a class. Raise the limits, or band-pass the signals first."
            )
        fit_step(self.pipeline, x, y, weight * kept, torch.is_grad_enabled(), place)

    def _eeg(self, x: Value) -> Tensor:
        trials = cut(x)
        assert isinstance(trials, Tensor)
        eog = len(self.fitted_to.eog or ()) if self.fitted_to else 0
        return trials[..., : trials.shape[-2] - eog, :]

    def _learn_limits(self, x: Tensor, weight: Tensor) -> None:
        mean, ridge = usual_covariance(as_moments(x).matrices(), weight, _RIDGE)
        whitener = channel_whitener(mean + ridge)
        self._store(filler=ridge.unsqueeze(-3).to(x.dtype), whitener=whitener.to(x.dtype))
        used, endless = weight > 0, torch.full_like(mean[..., 0, :1], torch.inf)
        if self.amplitude == "auto":
            amplitude = _limit(_peak_to_peak(x), used, _AUTO_DEVIATIONS)
        else:
            amplitude = endless.clamp_max(self.amplitude or torch.inf)
        distance = _limit(self._distances(x), used, self.distance) if self.distance else endless
        self._store(amplitude_limit=amplitude.to(x.dtype), distance_limit=distance.to(x.dtype))

    def _distances(self, x: Tensor) -> Tensor:
        matrices = as_moments(x).matrices() + self.filler
        return tangent_vectors(matrices, precise(self.whitener)).norm(dim=-1)

    def _beyond_limits(self, x: Tensor) -> Tensor:
        self._check_size(x, -2, self.whitener.shape[-1], "channels")
        too_large = _peak_to_peak(x) > self.amplitude_limit
        return too_large | (self._distances(x) > self.distance_limit)

    def rejected(self, x: Any) -> Tensor:
        """Whether each trial exceeds a limit: (..., trials).

        Args:
            x: training trials or later ones, as for `forward`
        """
        with no_derivatives():
            return self._beyond_limits(self._eeg(self._received(x)))

    def forward(self, x: Any) -> Any:
        return self.pipeline(self._received(x))

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        inner = self.pipeline.workspace(shape, False) + self.pipeline.shared_workspace(shape)
        return inner + 3 * shape.numel() + 10 * shape[:-1].numel() * shape[-2]
