"""Band-pass and notch filters, and banks of them."""

from collections.abc import Sequence
from typing import Any, Literal, Self

import torch
from torch import Tensor

from torchbci.core.checks import check_range
from torchbci.core.step import Step
from torchbci.core.values import Kind
from torchbci.errors import InputError, check_choice, check_count
from torchbci.functional.backend import common_shape, is_concrete, kernels_allowed
from torchbci.functional.fir import fir_filter, fir_filtfilt, kaiser_bandpass
from torchbci.functional.iir import (
    butterworth_bandpass,
    fixed_bandpass,
    notch_section,
    sosfilt,
    sosfiltfilt,
)
from torchbci.modules.temporal import seconds

_NINE_BANDS = tuple((low, low + 4) for low in range(4, 40, 4))
# The least share of the spectrum that training leaves below, inside and above a band.
_LEAST_SHARE = 1e-3


class Filter(Step):
    """The base of linear filters. They run forwards and backwards unless they are ``causal``.

    Shape:
        (..., channels, times) -> the same
    """

    reads = ("sfreq",)
    keeps_time = continuous = counts_samples = True
    sfreq: float | None
    _forwards = staticmethod(sosfilt)
    _both_ways = staticmethod(sosfiltfilt)

    def _design(self) -> Tensor:
        """The coefficients, shaped to broadcast against (..., trials, channels)."""
        raise NotImplementedError

    def _transform(self, x: Tensor) -> Tensor:
        return self.stream(x, None)[0] if self.causal else self._both_ways(x, self._design())

    def stream(self, chunk: Tensor, state: Any) -> tuple[Tensor, Any]:
        design, memory = state or (self._design(), None)
        out, memory = self._forwards(chunk, design, memory)
        return out, (design, memory)

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        # The kernel holds only a copy of its input and the output.
        return (2 if kernels_allowed() else 6) * shape.numel()


def check_band(low: Any, high: Any, sfreq: float | None) -> None:
    """Raise unless the band lies between zero and half the sampling rate, if that is known."""
    for name, edge in (("low", low), ("high", high)):
        _check_frequency(f"the band edge {name}", edge, sfreq)
    if (seconds(low) >= seconds(high)).any():
        raise InputError(f"The band needs low < high, got low={low} and high={high}.")


def _check_frequency(what: str, frequency: Any, sfreq: float | None) -> None:
    if sfreq is None:
        check_range(what.capitalize(), frequency, 0, torch.inf)
    else:
        check_range("sfreq", sfreq, 0, torch.inf)
        check_range(f"At sfreq={sfreq:g} Hz {what}", frequency, 0, sfreq / 2)


class BandPass(Filter):
    """Butterworth band-pass, equal to SciPy's ``sosfiltfilt`` or, if ``causal``, ``sosfilt``.

    A search can vary ``low``, ``high``, or ``band`` for both. After `unfreeze` the edges are
    learnable, and later fits keep them; `edges` reads them.

    Args:
        low: the lower edge in hertz
        high: the upper edge in hertz
        sfreq: the sampling rate in hertz; by default the input's
        order: of the low-pass prototype, as in SciPy's ``butter``; higher is steeper
        causal: run forwards only, which delays the signal but can stream

    Shape:
        (..., channels, times) -> the same

    Example:
        >>> tb.BandPass(8, 30, sfreq=100)(torch.randn(40, 8, 200)).shape
        torch.Size([40, 8, 200])

    References:
        Aljalal, Djemal, AlSharabi and Ibrahim (2018). Feature extraction of EEG based motor
        imagery using CSP based on logarithmic band power, entropy and energy.
    """

    trainable = ("shift",)
    batched = ("low", "high", "band")
    batchable = True
    shift: Tensor | None

    def __init__(
        self,
        low: float | Tensor,
        high: float | Tensor,
        sfreq: float | None = None,
        order: int = 4,
        causal: bool = False,
    ) -> None:
        super().__init__()
        check_count("order", order)
        self.low, self.high, self.sfreq, self.order, self.causal = low, high, sfreq, order, causal
        self._configure()

    def _configure(self) -> None:
        check_band(self.low, self.high, self.sfreq)

    def with_settings(self, changes: dict[str, Any]) -> Self:
        changes = dict(changes)
        if (band := changes.pop("band", None)) is not None:
            if changes.keys() & {"low", "high"}:
                raise InputError("Set either band, or low and high.")
            if seconds(band).shape[-1:] != (2,):
                raise InputError(f"A band is a pair (low, high), got {band!r}.")
            changes["low"], changes["high"] = band.unbind(-1) if isinstance(band, Tensor) else band
        return super().with_settings(changes)

    @property
    def edges(self) -> tuple[Tensor, Tensor]:
        """The band in hertz."""
        low, high = seconds(self.low), seconds(self.high)
        if self.shift is None:
            return low, high
        # Learn the spectrum's shares below, inside and above the band, through a softmax. Then no
        # gradient step can give an invalid band.
        nyquist = self._needed("sfreq") / 2
        start = torch.stack(torch.broadcast_tensors(low, high - low, nyquist - high), -1) / nyquist
        moved = (start.log() + seconds(self.shift).nan_to_num().clamp(-1e3, 1e3)).softmax(-1)
        moved = moved.maximum(start.clamp_max(2 * _LEAST_SHARE) / 2)
        edges = (moved / moved.sum(-1, keepdim=True)).cumsum(-1) * nyquist
        return edges[..., 0], edges[..., 1]

    def unfreeze(self, **sizes: int) -> Self:
        if self.shift is None:
            leading = common_shape(seconds(self.low).shape, seconds(self.high).shape)
            self._store(shift=torch.zeros(*leading, 3, device="cpu"))
        return super().unfreeze(**sizes)

    def _broadcast_edges(self) -> list[Tensor]:
        return [edge[..., None, None] if edge.ndim else edge for edge in self.edges]

    def _design(self) -> Tensor:
        is_plain = all(isinstance(edge, int | float) for edge in (self.low, self.high))
        if is_plain and self.shift is None and is_concrete():
            return fixed_bandpass(self.low, self.high, self._needed("sfreq"), self.order)
        low, high = self._broadcast_edges()
        return butterworth_bandpass(low, high, self._needed("sfreq"), self.order)


class KaiserBandPass(BandPass):
    """A FIR band-pass with a Kaiser window, equal to SciPy's ``filtfilt`` or ``lfilter``.

    Args:
        low: the lower edge in hertz
        high: the upper edge in hertz
        sfreq: the sampling rate in hertz; by default the input's
        order: the number of taps less one; a run must be longer than that
        causal: run forwards only, which delays the signal by ``order / 2`` samples
        beta: the window's shape: higher damps more and widens the transition

    Shape:
        (..., channels, times) -> the same

    Example:
        >>> tb.KaiserBandPass(8, 30, sfreq=100, order=40)(torch.randn(40, 8, 200)).shape
        torch.Size([40, 8, 200])

    References:
        Binias (2017). Adaptive spatial filtering: increasing the effectiveness of motor imagery
        based BCI.
    """

    _forwards = staticmethod(fir_filter)  # type: ignore[assignment]
    _both_ways = staticmethod(fir_filtfilt)  # type: ignore[assignment]
    batchable = True

    def __init__(
        self,
        low: float | Tensor,
        high: float | Tensor,
        sfreq: float | None = None,
        order: int = 364,
        causal: bool = False,
        beta: float = 5.0,
    ) -> None:
        super().__init__(low, high, sfreq, order, causal)
        check_range("beta", beta, 0, 100, closed=True)
        self.beta = beta

    def _design(self) -> Tensor:
        low, high = self._broadcast_edges()
        return kaiser_bandpass(low, high, self._needed("sfreq"), self.order, self.beta)

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        return 6 * shape.numel()


class Notch(Filter):
    """Remove one frequency, such as the mains, as SciPy's ``iirnotch``.

    Args:
        frequency: the centre in hertz
        sfreq: the sampling rate in hertz; by default the input's
        quality: the notch is ``frequency / quality`` wide
        causal: run forwards only, which delays the signal but can stream

    Shape:
        (..., channels, times) -> the same

    Example:
        >>> tb.Notch(50, sfreq=250)(torch.randn(40, 8, 200)).shape
        torch.Size([40, 8, 200])

    References:
        Orfanidis (1996). Introduction to signal processing.
    """

    batchable = True

    def __init__(
        self,
        frequency: float,
        sfreq: float | None = None,
        quality: float = 30.0,
        causal: bool = False,
    ) -> None:
        super().__init__()
        check_range("quality", quality, 1, torch.inf)
        self.frequency, self.sfreq, self.quality, self.causal = frequency, sfreq, quality, causal
        self._configure()

    def _configure(self) -> None:
        _check_frequency("the notch frequency", self.frequency, self.sfreq)

    def _design(self) -> Tensor:
        return notch_section(self.frequency, self._needed("sfreq"), self.quality)


class FilterBank(Step):
    """Several band-passes as one batch. After `unfreeze` their edges are learnable.

    Args:
        bands: pairs (low, high) in hertz; by default nine bands of 4 Hz from 4 to 40 Hz
        sfreq: the sampling rate in hertz; by default the input's
        design: "butterworth" as `BandPass`, or "kaiser" as `KaiserBandPass`
        order: by default 4 for "butterworth" and 364 for "kaiser"
        causal: run forwards only, which delays the signal but can stream

    Shape:
        (..., channels, times) -> (..., bands, channels, times)

    Example:
        >>> tb.FilterBank([(8, 13), (13, 30)], sfreq=100)(torch.randn(40, 8, 200)).shape
        torch.Size([40, 2, 8, 200])

    References:
        Ang, Chin, Zhang and Guan (2008). Filter bank common spatial pattern (FBCSP) in
        brain-computer interface.
    """

    gives = Kind.BANDS
    reads = ("sfreq",)
    keeps_time = continuous = counts_samples = True
    batchable = True

    def __init__(
        self,
        bands: Sequence[Sequence[float]] = _NINE_BANDS,
        *,
        sfreq: float | None = None,
        design: Literal["butterworth", "kaiser"] = "butterworth",
        order: int | None = None,
        causal: bool = False,
    ) -> None:
        super().__init__()
        check_choice("design", design, ["butterworth", "kaiser"])
        if (edges := seconds(bands)).shape[1:] != (2,):
            raise InputError(f"bands must be pairs (low, high), got {bands!r}.")
        self.bands, self.sfreq, self.design = edges.tolist(), sfreq, design
        self.order, self.causal = order, causal
        kind = BandPass if design == "butterworth" else KaiserBandPass
        options = {} if order is None else {"order": order}
        self.filter = kind(edges[:, 0], edges[:, 1], sfreq, causal=causal, **options)

    def _configure(self) -> None:
        # Replace the dictionary of submodules: a view of this bank shares it with the original.
        bands = self.filter._view()
        bands.sfreq = self.sfreq
        bands._configure()
        self._modules = {"filter": bands}

    def _transform(self, x: Tensor) -> Tensor:
        self._needed("sfreq")
        return self.filter._transform(x[..., None, None, :, :]).squeeze(-3)

    def stream(self, chunk: Tensor, state: Any) -> tuple[Tensor, Any]:
        out, state = self.filter.stream(chunk[..., None, None, :, :], state)
        return out.squeeze(-3), state

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        return len(self.bands) * self.filter.workspace(shape, moments)
