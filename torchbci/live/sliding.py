"""Decisions at a steady pace from a continuous signal, with no cues."""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import torch

from torchbci.decoding.decoder import Decoder
from torchbci.decoding.filling import fills
from torchbci.errors import DivergenceError, InputError
from torchbci.live.conditioning import Bridge, Resampler
from torchbci.live.electrodes import Electrodes
from torchbci.live.window import Window
from torchbci.modules.recentring import Drift

NO_CLASS = "none"
# Cues come about this many seconds apart, so adaptation takes that much signal for one trial.
_TRIAL_PERIOD = 8.0


class Decision(NamedTuple):
    """What `Sliding` made of one window.

    Attributes:
        time: the window's end, in seconds from the first sample
        predicted: the likeliest class, or "none" if it is below the threshold
        probabilities: of each class by name: the softmax of the scores, smoothed if asked
    """

    time: float
    predicted: str
    probabilities: dict[str, float]


def as_row(decision: Decision) -> dict[str, Any]:
    """A decision's columns in a table."""
    columns = {f"probability_{name}": value for name, value in decision.probabilities.items()}
    return {"time": decision.time, "predicted": decision.predicted, **columns}


def check_pace(every: Any, smooth: Any, threshold: Any) -> None:
    """Raise unless these settings of `Sliding` make sense."""
    for name, value, least, most, meaning in (
        ("every", every, 1e-4, 3600, "the seconds between decisions, such as 0.25"),
        ("smooth", smooth, 0, 3600, "a time in seconds, or 0 for none"),
        ("threshold", threshold, 0, 1, "a probability from 0 to 1"),
    ):
        if isinstance(value, bool) or not (isinstance(value, Real) and least <= value <= most):  # type: ignore[operator]
            raise InputError(f"{name} must be {meaning}; got {value!r}.")


def smoothed(
    probabilities: np.ndarray, earlier: np.ndarray, elapsed: float, smooth: float
) -> np.ndarray:
    """One step of an exponential mean with the time constant ``smooth``."""
    kept = math.exp(-elapsed / smooth) if smooth else 0.0
    return kept * earlier + (1 - kept) * probabilities


def answer(classes: Sequence[str], probabilities: np.ndarray, threshold: float) -> str:
    """The likeliest class, or "none" if it is below the threshold."""
    best = int(probabilities.argmax())
    return classes[best] if probabilities[best] >= threshold else NO_CLASS


def _rehearse(decoder: Decoder) -> None:
    """Decode noise once, so that kernels are loaded and a model that cannot slide says so now."""
    window = Window(decoder)
    shape = (len(decoder.channels) + len(decoder.eog), window.least)
    noise = np.random.default_rng(0).normal(0, 10, shape).astype(np.float32)
    with suppress(DivergenceError), warnings.catch_warnings(action="ignore"):
        window.extend(torch.from_numpy(noise))
        window.scores()


class Sliding:
    """Slides any decoder over a continuous signal, which may come in chunks of any size.

    Each decision takes the latest samples for a trial that has just ended, and uses no later one.
    Gaps (NaN) of up to 0.25 s are bridged. After a longer one, as at the start, there is no
    decision until a whole epoch has come. A decoder that adapts or aligns does so on the past.

    Args:
        decoder: from `load` or `Decoder.of`; it stays as it is
        every: the seconds between decisions
        smooth: the time constant in seconds of an exponential mean of the probabilities; 0 for none
        threshold: the answer is "none" while no class has this probability
        channels: the names of a chunk's rows; by default the decoder's EEG, then its EOG
        sfreq: the chunks' sampling rate in hertz; by default the decoder's
        missing: "fill" estimates a channel that is absent, or has been flat or NaN for 0.2 s, from
            the others. "refuse" raises for an absent one, and warns of the rest.

    Shape:
        (channels, times) in microvolts -> a list of the `Decision`s that fell due

    Example:
        >>> trials = tb.data.Simulated(runs=1, sessions=1).trials(1)
        >>> model = tb.make_pipeline("csp_lda").fit(trials.signals(), trials.y)
        >>> sliding = tb.Sliding(tb.Decoder.of(model, trials), every=0.5)
        >>> [decision.time for decision in sliding(10 * torch.randn(len(trials.channels), 512))]
        [3.0, 3.5, 4.0]
    """

    def __init__(
        self,
        decoder: Decoder,
        every: float = 0.25,
        *,
        smooth: float = 0.0,
        threshold: float = 0.0,
        channels: Sequence[str] | None = None,
        sfreq: float | None = None,
        missing: str = "refuse",
    ) -> None:
        check_pace(every, smooth, threshold)
        if not isinstance(decoder, Decoder):
            raise InputError(
                f"Sliding needs a Decoder, got a {type(decoder).__name__}. Use tb.load(folder) or "
                "tb.Decoder.of(model, trials)."
            )
        _rehearse(decoder)
        self.decoder, self.every, self.smooth, self.threshold = decoder, every, smooth, threshold
        self._window, self._drift = Window(decoder), Drift()
        self._fills = fills(missing)
        self.start(channels, sfreq)

    def start(self, channels: Sequence[str] | None = None, sfreq: float | None = None) -> None:
        """Begin another run of the session, at time zero. Adaptation and alignment go on.

        Args:
            channels: the names of its chunks' rows; by default the decoder's
            sfreq: its sampling rate in hertz; by default the decoder's
        """
        own = [*self.decoder.channels, *self.decoder.eog]
        channels = own if channels is None else channels
        sfreq = self.decoder.sfreq if sfreq is None else sfreq
        if not 1 - 1e-9 <= self.every * sfreq < math.inf:
            raise InputError(f"every={self.every:g} s must hold a sample at {sfreq:g} Hz.")
        self._electrodes = Electrodes(self.decoder._filler, channels, sfreq, self._fills)
        self._n_channels, self.sfreq = len(channels), sfreq
        self._bridge = Bridge(len(own), sfreq)
        self._resampler = Resampler(sfreq, self.decoder.sfreq)
        self._pending: list[np.ndarray] = []
        self._samples, self._tick = 0, 1
        self._forget()

    def use(self, decoder: Decoder) -> None:
        """Go on with another decoder, such as an update of this one, and miss no decision.

        Args:
            decoder: with the same channels, rate, epoch and classes
        """
        for field in ("channels", "eog", "sfreq", "window", "classes"):
            if getattr(decoder, field) != getattr(self.decoder, field):
                raise InputError(f"The new decoder differs from the old one in its {field}.")
        self.decoder, self._window, self._drift = decoder, self._window.handed_to(decoder), Drift()

    @property
    def due(self) -> int:
        """How many more samples the next decision waits for."""
        return math.floor(self._tick * self.every * self.sfreq + 1e-6) - self._samples

    def __call__(self, chunk: Any) -> list[Decision]:
        """Take the next samples, and make the decisions that they complete.

        Args:
            chunk: an array or tensor (channels, times) in microvolts, with NaN for lost samples
        """
        return self._take(chunk, decide=True)

    def skip(self, chunk: Any) -> None:
        """Take the next samples without deciding, which is a quick way to catch up.

        Args:
            chunk: as for a call
        """
        self._take(chunk, decide=False)

    def _take(self, chunk: Any, decide: bool) -> list[Decision]:
        x = np.asarray(chunk.detach().cpu() if isinstance(chunk, torch.Tensor) else chunk)
        if x.ndim != 2 or len(x) != self._n_channels or x.dtype.kind not in "fiu":
            raise InputError(
                f"A chunk must hold numbers in the shape ({self._n_channels}, times), got "
                f"{x.dtype} in {x.shape}."
            )
        decisions = []
        while x.shape[1]:
            part, x = x[self._electrodes.rows, : self.due], x[:, self.due :]
            with np.errstate(over="ignore"):
                self._pending.append(part.astype(np.float32))
            self._samples += part.shape[1]
            if self.due <= 0 and (decision := self._at_tick(decide)):
                decisions.append(decision)
        return decisions

    def _at_tick(self, decide: bool) -> Decision | None:
        # Samples are processed from tick to tick, so that not even rounding depends on the chunks.
        block, has_switched = self._electrodes(np.concatenate(self._pending, 1))
        block, is_broken = self._bridge(block)
        time = round(float(self._tick * self.every), 9)
        self._pending, self._tick = [], self._tick + 1
        # An estimate has another offset than its channel, and filters would ring at the step.
        if is_broken or has_switched:
            self._forget()
        try:
            self._window.extend(torch.from_numpy(np.ascontiguousarray(self._resampler(block))))
            if not (decide and self._window.is_full):
                return None
            with self._drift.following(min(self.every / _TRIAL_PERIOD, 1.0)):
                scores = self._window.scores()
        except (InputError, torch.linalg.LinAlgError) as error:
            warnings.warn(f"A window was treated as a gap: {error}", stacklevel=2)
            self._forget()
            return None
        return self._decision(time, scores.cpu().double().softmax(-1).numpy())

    def _forget(self) -> None:
        self._window.clear()
        self._resampler.reset()
        self._last: tuple[float, np.ndarray] | None = None

    def _decision(self, time: float, probabilities: np.ndarray) -> Decision:
        if self._last is not None:
            probabilities = smoothed(
                probabilities, self._last[1], time - self._last[0], self.smooth
            )
        self._last, classes = (time, probabilities), self.decoder.classes
        by_class = dict(zip(classes, probabilities.tolist(), strict=True))
        return Decision(time, answer(classes, probabilities, self.threshold), by_class)
