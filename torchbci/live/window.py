"""The latest stretch of a signal, which a decoder takes for a trial."""

from dataclasses import replace
from itertools import takewhile

import torch
from torch import Tensor, nn

from torchbci.core.info import SignalInfo
from torchbci.core.pipeline import Pipeline
from torchbci.core.runs import Runs
from torchbci.core.traits import traits_of
from torchbci.core.values import Kind
from torchbci.core.walk import leaves
from torchbci.data.pooling import alignment_moments, whitener
from torchbci.decoding.decoder import Decoder
from torchbci.decoding.streaming import Stream
from torchbci.errors import DivergenceError, InputError
from torchbci.modules.filters import KaiserBandPass

# In training, filters have settled when a trial starts. They get this many seconds to do so.
_SETTLING = 2.0


def _streams(step: nn.Module) -> bool:
    return traits_of(step).causal and traits_of(step).keeps_time


def _longest_filter(model: nn.Module, sfreq: float) -> float:
    """The seconds that the longest FIR filter needs at least."""
    filters = (step for step in model.modules() if isinstance(step, KaiserBandPass))
    return max(((step.order + 2) / (step.sfreq or sfreq) for step in filters), default=0.0)


class Window:
    """Keeps what a decoder needs to score the epoch that ends at the latest sample.

    Leading causal steps see each sample once and keep their state. The others are applied anew to
    the epoch and the seconds before it.

    Attributes:
        least: the samples that the first decision needs
    """

    # The latest samples as they came, from which the window of a newer decoder is filled.
    _raw: Tensor | None = None

    def __init__(self, decoder: Decoder) -> None:
        self._decoder, self._device, sfreq = decoder, decoder.device, decoder.sfreq
        self._model: nn.Module = decoder.model.eval()
        self._info = SignalInfo(sfreq, *decoder.window, decoder.channels, decoder.eog, "uV")
        steps = [step for _, step in leaves(decoder.model)]
        # Alignment comes before all steps, and changes with every window.
        front = [] if decoder.align else list(takewhile(_streams, steps[:-1]))
        self._front = None
        if front:
            self._front, self._model = Stream(Pipeline(*front)), Pipeline(*steps[len(front) :])
            self._info = Pipeline(*front).info_after(self._info)
        self._length = round(decoder.window[1] * sfreq) - round(decoder.window[0] * sfreq)
        reach = round(_longest_filter(self._model, sfreq) * sfreq)
        self.least = max(self._length, reach)
        settles = decoder.align or traits_of(self._model).continuous
        self._most = self._length + settles * max(round(_SETTLING * sfreq), reach)
        self._covariance_sum: Tensor | float = 0.0
        self._windows = 0
        self.clear()

    def clear(self) -> None:
        """Forget the signal, as after a gap. What alignment has learned stays."""
        self._signal: Tensor | None = None
        self._raw = None
        if self._front is not None:
            self._front.reset()

    @property
    def is_full(self) -> bool:
        """Whether there is enough signal to score."""
        return self._signal is not None and self._signal.shape[-1] >= self.least

    def extend(self, block: Tensor) -> None:
        """Add samples (channels, times) of the decoder's channels and rate."""
        block = block.to(self._device)
        raw = block if self._raw is None else torch.cat([self._raw, block], -1)
        self._raw = raw[..., -self._most - round(_SETTLING * self._decoder.sfreq) :]
        block = block if self._front is None else self._front(block)
        signal = block if self._signal is None else torch.cat([self._signal, block], -1)
        self._signal = signal[..., -self._most :]

    def handed_to(self, decoder: Decoder) -> "Window":
        """The same signal and alignment, for a decoder with the same channels, rate and epoch."""
        window = Window(decoder)
        window._covariance_sum, window._windows = self._covariance_sum, self._windows
        if self._raw is not None:
            window.extend(self._raw)
        return window

    @torch.no_grad()
    def scores(self) -> Tensor:
        """The class scores of a full window; a sample-wise model's are averaged over the epoch."""
        assert self._signal is not None
        segment = self._signal[None].contiguous()
        starts = ((0, segment.shape[-1] - self._length),)
        runs = Runs(
            (segment,), starts, self._length, self._decoder.sfreq, (), -segment.ndim, self._info
        )
        scores = self._model(self._aligned(runs) if self._decoder.align else runs)
        if scores.ndim == 3 and self._decoder.model.gives is Kind.SAMPLE_SCORES:
            scores = scores.mean(1)
        if scores.shape != (1, len(self._decoder.classes)):
            raise InputError(
                f"The model must be one classifier of {len(self._decoder.classes)} classes, but "
                f"for one trial it gives the shape {tuple(scores.shape)}."
            )
        if not scores.softmax(-1).isfinite().all():
            raise DivergenceError("The decoder gave NaN scores.")
        return scores[0]

    def _aligned(self, runs: Runs) -> Runs:
        """Whiten the EEG by the mean covariance of all windows so far."""
        count = len(self._decoder.channels)
        eeg, eog = runs.segments[0][:, :count], runs.segments[0][:, count:]
        moments = alignment_moments(replace(runs, segments=(eeg,)))
        self._covariance_sum = self._covariance_sum + moments.source[0]
        self._windows += 1
        matrix = whitener(self._covariance_sum / self._windows, moments)
        return replace(runs, segments=(torch.cat([matrix @ eeg, eog], 1),))
