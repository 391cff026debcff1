"""Features of trials."""

from dataclasses import replace
from typing import Any, get_args

import torch
from torch import Tensor

from torchbci.core.checks import check_range, checked_weight
from torchbci.core.runs import Rest, Runs
from torchbci.core.step import Step
from torchbci.core.values import Kind, Value
from torchbci.errors import check_choice, check_count
from torchbci.functional.autoregression import autocorrelation, itakura_distance
from torchbci.functional.moments import Moments
from torchbci.functional.power import energy, entropy, floored_log, mean_power, variance
from torchbci.functional.precision import precise
from torchbci.functional.synchrony import Measure, analytic_signal, phase_synchrony
from torchbci.functional.weighting import mix_matrices, shares


class Feature(Step):
    """The base of features: (..., trials, channels, times) -> (..., trials, features)."""

    gives = Kind.FEATURES

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        return 4 * shape[:-1].numel() if moments else 3 * shape.numel()


class PowerFeature(Feature):
    """The base of features of each channel that covariances suffice for."""

    takes: tuple[Kind, ...] = (Kind.SIGNALS, Kind.COVARIANCES)
    second_order = True


class Variance(PowerFeature):
    """Each channel's variance with divisor ``times - 1``; of covariances, their diagonal.

    Shape:
        (..., trials, channels, times), or covariances -> (..., trials, channels)

    Example:
        >>> tb.Variance()(torch.randn(40, 8, 200)).shape
        torch.Size([40, 8])

    References:
        Aydemir (2016). Common spatial pattern-based feature extraction from the best time segment
        of BCI data.
    """

    batchable = True

    def _transform(self, x: Tensor | Moments) -> Tensor:
        return variance(x)


class LogVariance(PowerFeature):
    """The logarithm of each channel's variance, the usual feature after `CSP`.

    The variance is floored at 1e-13 of the trial's strongest channel.

    Shape:
        (..., trials, channels, times), or covariances -> (..., trials, channels)

    Example:
        >>> tb.LogVariance()(torch.randn(40, 8, 200)).shape
        torch.Size([40, 8])

    References:
        Blankertz, Tomioka, Lemm, Kawanabe and Müller (2008). Optimizing spatial filters for robust
        EEG single-trial analysis.
    """

    batchable = True

    def _transform(self, x: Tensor | Moments) -> Tensor:
        return floored_log(variance(x))


class NormalizedLogVariance(PowerFeature):
    """The logarithm of each channel's share of the trial's summed variance.

    Shape:
        (..., trials, channels, times), or covariances -> (..., trials, channels)

    Example:
        >>> tb.NormalizedLogVariance()(torch.randn(40, 8, 200)).shape
        torch.Size([40, 8])

    References:
        Aljalal, Djemal, AlSharabi and Ibrahim (2018). Feature extraction of EEG based motor
        imagery using CSP based on logarithmic band power, entropy and energy.
    """

    batchable = True

    def _transform(self, x: Tensor | Moments) -> Tensor:
        return floored_log(variance(x)).log_softmax(-1)


class LogBandPower(PowerFeature):
    """The logarithm of each channel's mean square, floored as `LogVariance` is.

    Shape:
        (..., trials, channels, times), or covariances -> (..., trials, channels)

    Example:
        >>> tb.LogBandPower()(torch.randn(40, 8, 200)).shape
        torch.Size([40, 8])

    References:
        Aljalal, Djemal, AlSharabi and Ibrahim (2018). Feature extraction of EEG based motor
        imagery using CSP based on logarithmic band power, entropy and energy.
    """

    batchable = True

    def _transform(self, x: Tensor | Moments) -> Tensor:
        return floored_log(mean_power(x))


class Energy(PowerFeature):
    """Each channel's sum of squares.

    Shape:
        (..., trials, channels, times) -> (..., trials, channels)

    Example:
        >>> tb.Energy()(torch.randn(40, 8, 200)).shape
        torch.Size([40, 8])

    References:
        Aljalal, Djemal, AlSharabi and Ibrahim (2018). Feature extraction of EEG based motor
        imagery using CSP based on logarithmic band power, entropy and energy.
    """

    takes = (Kind.SIGNALS,)
    counts_samples = True
    batchable = True

    def _transform(self, x: Tensor | Moments) -> Tensor:
        return energy(x)


class Entropy(Feature):
    """Each channel's sum of ``s² log s²``, without a minus sign. It depends on the unit.

    Shape:
        (..., trials, channels, times) -> (..., trials, channels)

    Example:
        >>> tb.Entropy()(torch.randn(40, 8, 200)).shape
        torch.Size([40, 8])

    References:
        Aljalal, Djemal, AlSharabi and Ibrahim (2018). Feature extraction of EEG based motor
        imagery using CSP based on logarithmic band power, entropy and energy.
    """

    second_order = needs_signals = counts_samples = True
    batchable = True

    def _transform(self, x: Tensor | Moments) -> Tensor:
        return entropy(x)


class Synchrony(Feature):
    """The phase synchrony of each pair of channels within the trial. Band-pass the signal first.

    Args:
        measure: "plv" (phase locking value), "pli" (phase lag index) or "wpli" (weighted PLI)
        smooth: gives PLI a gradient, by ``tanh(sine / smooth)`` in place of the sine's sign

    Shape:
        (..., trials, channels, times) -> (..., trials, pairs)

    Example:
        >>> tb.Synchrony("plv")(torch.randn(40, 8, 200)).shape
        torch.Size([40, 28])

    References:
        Eva and Lazar (2017). Feature extraction and classification methods for a motor task brain
        computer interface: a comparative evaluation for two databases.
    """

    batchable = True

    def __init__(self, measure: Measure = "plv", smooth: float | None = None) -> None:
        super().__init__()
        check_choice("measure", measure, get_args(Measure))
        if smooth is not None:
            check_range("smooth", smooth, 0, torch.inf)
        self.measure, self.smooth = measure, smooth

    def _transform(self, x: Tensor) -> Tensor:
        return phase_synchrony(analytic_signal(x), self.measure, self.smooth)

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        return 3 * shape.numel() * shape[-2]


class Itakura(Feature):
    """Each channel's Itakura distance from the autoregressive model of rest.

    Fitted on continuous runs it learns from their rest, in pieces as long as the trials; on a
    tensor, from that tensor, with a warning. Follow it with `RangeScale` for the normalised
    distance.

    Args:
        order: the number of the model's coefficients
        symmetric: average the distances in both directions
        regularization: white noise added to each model, as a share of the signal's power
        taper: fade each trial and piece of rest in and out. Without it, the model of a
            band-passed signal describes its abrupt ends more than its rhythms.

    Shape:
        (..., trials, channels, times) -> (..., trials, channels)

    Example:
        >>> trials = tb.data.Simulated(runs=1, sessions=1).trials(1)
        >>> tb.Itakura().fit_transform(trials.signals()).shape[-1] == len(trials.channels)
        True

    References:
        Eva and Lazar (2017). Feature extraction and classification methods for a motor task brain
        computer interface: a comparative evaluation for two databases.
    """

    fitted = ("reference", "tapered")
    continuous = uses_rest = counts_samples = True
    batchable = True
    reference: Tensor
    # None in a state from release 0.1, which did not taper.
    tapered: Tensor | None
    taper = True

    def __init__(
        self,
        order: int = 6,
        symmetric: bool = False,
        regularization: float = 1e-4,
        taper: bool = True,
    ) -> None:
        super().__init__()
        check_count("order", order)
        check_range("regularization", regularization, 0, 1, closed=True)
        self.order, self.symmetric, self.regularization = order, symmetric, regularization
        self.taper = taper

    def _training_data(self, x: Value, y: Any, weight: Any) -> tuple[Any, Tensor, Tensor]:
        """The autocorrelation of each piece of rest, in place of the signals."""
        if not isinstance(x, Runs):
            x, y, weight = super()._training_data(x, y, weight)
            return autocorrelation(x, self.order, self.taper).to(x.dtype), y, weight
        # Cut the rest into pieces as long as the trials, so that both have the same spectral
        # resolution.
        by_length: dict[int, list[Rest]] = {}
        for rest in x.rests:
            if (length := rest.stop - rest.start) >= round(x.sfreq):
                by_length.setdefault(min(length, x.length), []).append(rest)
        weight, lags, weights = checked_weight(weight, len(x), x.device), [], []
        for length, rests in by_length.items() or [(round(x.sfreq), [])]:
            pieces, own = replace(x, rests=tuple(rests)).rest_epochs(weight, length / x.sfreq)
            lags.append(autocorrelation(pieces, self.order, self.taper))
            weights.append(own * length)
        return torch.cat(lags, -3).to(x.dtype), y, torch.cat(weights, -1)

    def _fit(self, x: Tensor, y: Tensor, weight: Tensor) -> None:
        lags = mix_matrices(shares(weight).unsqueeze(-2), precise(x))
        tapered = x.new_ones((), dtype=torch.bool) if self.taper else None
        self._store(reference=lags.to(x.dtype), tapered=tapered)

    def _transform(self, x: Tensor) -> Tensor:
        self._check_size(x, -2, self.reference.shape[-2], "channels")
        lags = precise(self.reference), autocorrelation(x, self.order, self.tapered is not None)
        return itakura_distance(*lags, self.symmetric, self.regularization).to(x.dtype)
