"""Steps along time: band-pass filters and cropping."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchbci.errors import InputError, check_count
from torchbci.functional.iir import butterworth_bandpass, sosfilt, sosfiltfilt
from torchbci.functional.moments import Moments, window_moments
from torchbci.modules.step import Step, check_range
from torchbci.modules.values import Kind, as_tensor


def seconds(value: Any) -> Tensor:
    """Times or frequencies as float64 on the CPU, where they are checked and rounded."""
    return as_tensor(value).cpu().double()


def check_band(low: Any, high: Any, sfreq: float) -> None:
    """Raise unless the band lies between zero and half the sampling rate."""
    check_range("sfreq", sfreq, 0, torch.inf)
    for name, edge in (("low", low), ("high", high)):
        check_range(f"At sfreq={sfreq:g} Hz the band edge {name}", edge, 0, sfreq / 2)
    if (seconds(low) >= seconds(high)).any():
        raise InputError(f"The band needs low < high, got low={low} and high={high}.")


class BandPass(Step):
    """Butterworth band-pass, equal to SciPy's ``sosfiltfilt`` or, if ``causal``, ``sosfilt``.

    A search can vary ``low``, ``high``, or ``band`` for both. After `unfreeze` the edges are
    learnable; `edges` reads them.

    Shape:
        (..., channels, times) -> the same
    """

    trainable = ("shift",)
    batched = ("low", "high", "band")
    keeps_time = continuous = True
    shift: Tensor | None

    def __init__(
        self,
        low: float | Tensor,
        high: float | Tensor,
        sfreq: float,
        order: int = 4,
        causal: bool = False,
    ) -> None:
        super().__init__()
        check_band(low, high, sfreq)
        check_count("order", order)
        self.low, self.high, self.sfreq, self.order, self.causal = low, high, sfreq, order, causal

    def with_settings(self, changes: dict[str, Any]) -> Self:
        changes = dict(changes)
        if (band := changes.pop("band", None)) is not None:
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
        # Moving the shares below, inside and above the band keeps it valid at any step size.
        parts = torch.stack(torch.broadcast_tensors(low, high - low, self.sfreq / 2 - high), -1)
        moved = (parts.log() + seconds(self.shift)).softmax(-1).cumsum(-1) * self.sfreq / 2
        return moved[..., 0], moved[..., 1]

    def unfreeze(self) -> Self:
        if self.shift is None:
            leading = torch.broadcast_shapes(seconds(self.low).shape, seconds(self.high).shape)
            self._store(shift=torch.zeros(*leading, 3, device="cpu"))
        return super().unfreeze()

    def _sections(self) -> Tensor:
        sos = butterworth_bandpass(*self.edges, self.sfreq, self.order)
        return sos if sos.ndim == 2 else sos[..., None, None, :, :]

    def _transform(self, x: Tensor) -> Tensor:
        return self.stream(x, None)[0] if self.causal else sosfiltfilt(x, self._sections())

    def stream(self, chunk: Tensor, state: Any) -> tuple[Tensor, Any]:
        sos, delay = state or (self._sections(), None)
        out, delay = sosfilt(chunk, sos, delay)
        return out, (sos, delay)

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        return 6 * shape.numel()


class Crop(Step):
    """Keep a time window ``(start, end)`` in seconds, end excluded; by default everything.

    Each edge is rounded to a sample on its own. ``tmin`` is the time of the first sample.

    Shape:
        (..., times) -> (..., fewer times)
    """

    takes = (Kind.SIGNALS, Kind.BANDS)

    def __init__(
        self, window: Sequence[float] | Tensor | None = None, *, sfreq: float, tmin: float = 0.0
    ) -> None:
        super().__init__()
        check_range("sfreq", sfreq, 0, torch.inf)
        if window is not None and seconds(window).shape[-1:] != (2,):
            raise InputError(f"A window is a pair (start, end) in seconds, got {window!r}.")
        self.window, self.sfreq, self.tmin = window, sfreq, tmin

    def passes_on(self, context: dict[str, Any]) -> dict[str, Any]:
        if self.window is None:
            return context
        return {**context, "tmin": float(self.window[0]), "tmax": float(self.window[1])}

    def _edges(self, times: int) -> Tensor:
        if self.window is None:
            return torch.tensor([0, times], device="cpu")
        window = seconds(self.window)
        edges = (window * self.sfreq).round() - round(self.tmin * self.sfreq)
        valid = (edges[..., 0] >= 0) & (edges[..., 1] <= times) & (edges.diff()[..., 0] >= 2)
        if not valid.all():
            start, end = window[~valid][0].tolist()
            raise InputError(
                f"The window {start:g} to {end:g} s must hold at least 2 samples and lie within "
                f"the trials, {self.tmin:g} to {self.tmin + times / self.sfreq:g} s."
            )
        return edges.long()

    def _transform(self, x: Tensor) -> Tensor:
        edges = self._edges(x.shape[-1])
        if edges.ndim > 1:
            raise InputError(
                "Crop cuts one window. To try many, put 'crop.window' in a GridSearch."
            )
        return x[..., int(edges[0]) : int(edges[1])]

    def moments(self, x: Tensor) -> Moments:
        """The statistics of the cropped trials. Here ``window`` may be a tensor (..., 2)."""
        edges = self._edges(x.shape[-1])
        return window_moments(x, edges.reshape((1,) * (x.ndim - 2 - edges.ndim) + edges.shape))
