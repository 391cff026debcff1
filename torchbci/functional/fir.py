"""Kaiser-window filters and resampling, equal to SciPy's."""

import math

import numpy as np
import torch
from torch import Tensor

from torchbci.functional.iir import extend_oddly
from torchbci.functional.padding import pad
from torchbci.functional.precision import (
    full_precision,
    on_host,
    precise,
    precise_like,
    result_dtype,
)


def _lowpass(cutoff: Tensor, order: int, beta: float) -> tuple[Tensor, Tensor]:
    """A windowed sinc with its cutoff as a share of the Nyquist rate, and the taps' lags."""
    lag = torch.arange(order + 1, dtype=torch.float64, device="cpu") - order / 2
    # Unlike torch's window and sinc, these can be exported to ONNX.
    window, centre = on_host(np.kaiser(order + 1, beta)), lag == 0
    angle = math.pi * lag.masked_fill(centre, 1)
    return torch.where(centre, cutoff, (cutoff * angle).sin() / angle) * window, lag


def kaiser_bandpass(
    low: float | Tensor, high: float | Tensor, sfreq: float, order: int = 364, beta: float = 5.0
) -> Tensor:
    """Design the band-pass of ``scipy.signal.firwin(order + 1, ..., window=("kaiser", beta))``.

    Args:
        low: the lower edge in hertz. A tensor gives a batch of filters, and gets gradients.
        high: the upper edge in hertz, likewise
        sfreq: the sampling rate in hertz
        order: one less than the number of taps; a higher one gives steeper edges
        beta: the window's shape; a higher one damps more outside the band, and widens the edges

    Shape:
        low (...), high (...) -> taps (..., order + 1), float64 on the CPU

    Example:
        >>> tb.functional.kaiser_bandpass(8, 30, sfreq=160, order=64).shape
        torch.Size([65])
    """
    lower, upper = (2 * on_host(edge).unsqueeze(-1) / sfreq for edge in (low, high))
    wide, lag = _lowpass(upper, order, beta)
    taps = wide - _lowpass(lower, order, beta)[0]
    return taps / (taps * torch.cos(math.pi * lag * (lower + upper) / 2)).sum(-1, keepdim=True)


def _fast_length(least: int) -> int:
    """The next length without a prime factor above five."""
    odd = (3**a * 5**b for a in range(6) for b in range(4))
    return min(factor << (-(-least // factor) - 1).bit_length() for factor in odd)


def _convolve(x: Tensor, taps: Tensor, twice: bool) -> Tensor:
    """Circular convolution of a fast length; ``twice`` adds the backward pass."""
    # Use the length as a Python int, so that a traced graph raises for any other length.
    times = int(x.shape[-1])
    size, x = _fast_length(times), x.unflatten(-1, (times,))
    response = torch.fft.rfft(precise_like(taps, x), size)
    response = response * response.conj() if twice else response
    return torch.fft.irfft(torch.fft.rfft(x, size) * response, size)[..., :times]


@full_precision
def fir_filter(x: Tensor, taps: Tensor, history: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Filter causally, as ``scipy.signal.lfilter`` does, and return the last inputs too.

    Args:
        x: signals, in any unit
        taps: the impulse response; leading axes broadcast against x's
        history: what the call on the previous chunk returned; by default zeros

    Shape:
        x (..., times), taps (..., order + 1), history (..., order) -> (..., times), (..., order)

    Example:
        >>> taps = tb.functional.kaiser_bandpass(8, 30, sfreq=160, order=64)
        >>> first, history = tb.functional.fir_filter(torch.randn(3, 100), taps)
        >>> second, history = tb.functional.fir_filter(torch.randn(3, 20), taps, history)
    """
    order = int(taps.shape[-1]) - 1
    signal = (
        pad(precise(x), (order, 0)) if history is None else torch.cat([history, precise(x)], -1)
    )
    return _convolve(signal, taps, False)[..., order:].to(result_dtype(x)), signal[..., -order:]


@full_precision
def fir_filtfilt(x: Tensor, taps: Tensor) -> Tensor:
    """Filter forwards and backwards, as ``scipy.signal.filtfilt`` does, edges included.

    Args:
        x: signals, in any unit, of more than ``order`` samples
        taps: the impulse response; leading axes broadcast against x's

    Shape:
        x (..., times), taps (..., order + 1) -> (..., times)

    Example:
        >>> taps = tb.functional.kaiser_bandpass(8, 30, sfreq=160, order=64)
        >>> tb.functional.fir_filtfilt(torch.randn(3, 480), taps).shape
        torch.Size([3, 480])
    """
    order = int(taps.shape[-1]) - 1
    extended = extend_oddly(precise(x), torch.arange(1, order + 1, device=x.device))
    return _convolve(extended, taps, True)[..., order:-order].to(result_dtype(x))


@full_precision
def resample(x: Tensor, up: int, down: int) -> Tensor:
    """Change the rate by ``up / down``, as ``scipy.signal.resample_poly(padtype="mean")`` does.

    Args:
        x: signals, in any unit
        up: the number of new samples for each ``down`` old ones
        down: the number of old samples for each ``up`` new ones

    Shape:
        (..., times) -> (..., ceil(times * up / down))

    Example:
        >>> tb.functional.resample(torch.randn(3, 500), up=160, down=250).shape
        torch.Size([3, 320])
    """
    common = math.gcd(up, down)
    up, down = up // common, down // common
    if up == down:
        return x
    half = 10 * max(up, down)
    taps = _lowpass(on_host(1 / max(up, down)), 2 * half, 5.0)[0]
    taps = pad(taps * up / taps.sum(), (1, 1))

    # Each frame of the input gives `up` outputs, and the next starts `down` samples later.
    before = half // up
    width = 2 * before + down + 1
    source = torch.arange(-before, width - before, device="cpu").unsqueeze(-1)
    lag = torch.arange(up, device="cpu") * down - source * up
    phases = precise_like(taps[(lag + half + 1).clamp(0, 2 * half + 2)], x)

    count = (x.shape[-1] * up + down - 1) // down
    level = precise(x).mean(-1, keepdim=True)
    frames = pad(x - level, (before, width + down)).unfold(-1, width, down)
    return ((frames @ phases).flatten(-2)[..., :count] + level).to(result_dtype(x))
