"""Kaiser-window filters and resampling, equal to SciPy's."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchbci.functional.iir import extend_oddly
from torchbci.functional.precision import full_precision, precise, precise_like, result_dtype


def _lowpass(cutoff: Tensor | float, order: int, beta: float) -> tuple[Tensor, Tensor]:
    """A windowed sinc with its cutoff as a share of the Nyquist rate, and the taps' lags."""
    lag = torch.arange(order + 1, dtype=torch.float64, device="cpu") - order / 2
    window = torch.kaiser_window(order + 1, False, beta, dtype=torch.float64, device="cpu")
    return cutoff * torch.sinc(cutoff * lag) * window, lag


def kaiser_bandpass(
    low: float | Tensor, high: float | Tensor, sfreq: float, order: int = 364, beta: float = 5.0
) -> Tensor:
    """Design the band-pass of ``scipy.signal.firwin(order + 1, ..., window=("kaiser", beta))``.

    Shape:
        low (...), high (...) -> taps (..., order + 1), float64 on the CPU
    """
    edges = [torch.as_tensor(edge, device="cpu", dtype=torch.float64) for edge in (low, high)]
    lower, upper = (2 * edge.unsqueeze(-1) / sfreq for edge in edges)
    wide, lag = _lowpass(upper, order, beta)
    taps = wide - _lowpass(lower, order, beta)[0]
    return taps / (taps * torch.cos(math.pi * lag * (lower + upper) / 2)).sum(-1, keepdim=True)


def _convolve(x: Tensor, taps: Tensor, twice: bool) -> Tensor:
    """Circular convolution of a fast length; ``twice`` adds the backward pass."""
    from scipy.fft import next_fast_len

    size = next_fast_len(x.shape[-1], real=True)
    response = torch.fft.rfft(precise_like(taps, x), size)
    response = response * response.conj() if twice else response
    return torch.fft.irfft(torch.fft.rfft(x, size) * response, size)[..., : x.shape[-1]]


@full_precision
def fir_filter(x: Tensor, taps: Tensor, history: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Filter causally, as ``scipy.signal.lfilter`` does, and return the last inputs too.

    Shape:
        x (..., times), taps (..., order + 1), history (..., order), zero by default
    """
    order = taps.shape[-1] - 1
    signal = (
        pad(precise(x), (order, 0)) if history is None else torch.cat([history, precise(x)], -1)
    )
    return _convolve(signal, taps, False)[..., order:].to(result_dtype(x)), signal[..., -order:]


@full_precision
def fir_filtfilt(x: Tensor, taps: Tensor) -> Tensor:
    """Filter forwards and backwards, as ``scipy.signal.filtfilt`` does, edges included."""
    order = taps.shape[-1] - 1
    filtered = _convolve(extend_oddly(precise(x), order), taps, True)
    return filtered[..., order:-order].to(result_dtype(x))


@full_precision
def resample(x: Tensor, up: int, down: int) -> Tensor:
    """Change the rate by ``up / down``, as ``scipy.signal.resample_poly(padtype="mean")`` does.

    Shape:
        (..., times) -> (..., ceil(times * up / down))
    """
    common = math.gcd(up, down)
    up, down = up // common, down // common
    if up == down:
        return x
    half = 10 * max(up, down)
    taps = _lowpass(1 / max(up, down), 2 * half, 5.0)[0]
    taps = pad(taps * up / taps.sum(), (1, 1))

    # Each frame of the input gives `up` outputs, and the next starts `down` samples later.
    before = half // up
    source = torch.arange(-before, before + down + 1, device="cpu").unsqueeze(-1)
    lag = torch.arange(up, device="cpu") * down - source * up
    phases = precise_like(taps[(lag + half + 1).clamp(0, len(taps) - 1)], x)

    count = -(-x.shape[-1] * up // down)
    level = precise(x).mean(-1, keepdim=True)
    frames = pad(x - level, (before, len(phases) + down)).unfold(-1, len(phases), down)
    return ((frames @ phases).flatten(-2)[..., :count] + level).to(result_dtype(x))
