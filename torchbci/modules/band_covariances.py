"""The covariances of several bands, without holding all the filtered signals."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbci.core.checks import check_range
from torchbci.core.info import SignalInfo
from torchbci.core.runs import Runs
from torchbci.core.signals import info_of, with_info
from torchbci.core.step import Step
from torchbci.core.values import Kind
from torchbci.errors import InputError
from torchbci.functional.backend import is_concrete
from torchbci.functional.iir import butterworth_bandpass, sosfiltfilt
from torchbci.functional.moments import covariance
from torchbci.functional.precision import no_autocast
from torchbci.modules.filters import check_band
from torchbci.modules.temporal import seconds

_ORDER = 4
_TOP_OF_SPECTRUM = 0.95
_MOST_FILTERED_VALUES = 2**24


class BandCovariances(Step):
    """Each trial's covariance in each band, as `FilterBank` and `Covariance` would give them.

    It suits any sampling rate: a band ends at 95% of the Nyquist frequency at the latest, and a
    band that starts above that has covariances of zero.

    Args:
        bands: pairs (low, high) in hertz; by default mu and beta
        sfreq: the sampling rate in hertz; by default the input's

    Shape:
        (..., trials, channels, times) -> (..., trials, bands, channels, channels)

    Example:
        >>> tb.BandCovariances(sfreq=100)(torch.randn(40, 8, 200)).shape
        torch.Size([40, 2, 8, 8])

    References:
        Ang, Chin, Zhang and Guan (2008). Filter bank common spatial pattern (FBCSP) in
        brain-computer interface.
    """

    gives = Kind.BANDS
    reads = ("sfreq",)
    continuous = counts_samples = True
    batchable = True

    def __init__(
        self, bands: Sequence[Sequence[float]] = ((8, 13), (13, 30)), sfreq: float | None = None
    ) -> None:
        super().__init__()
        if (edges := seconds(bands)).shape[1:] != (2,):
            raise InputError(f"bands must be pairs (low, high), got {bands!r}.")
        for low, high in edges.tolist():
            check_band(low, high, None)
        self.bands, self.sfreq = edges.tolist(), sfreq
        self._configure()

    def _configure(self) -> None:
        if self.sfreq is not None:
            check_range("sfreq", self.sfreq, 0, torch.inf)
            if all(low >= _TOP_OF_SPECTRUM * self.sfreq / 2 for low, _ in self.bands):
                raise InputError(f"Signals at {self.sfreq:g} Hz hold none of {self.bands} Hz.")

    def info_after(self, info: SignalInfo) -> SignalInfo:
        return SignalInfo(channels=info.channels, eog=info.eog)

    def forward(self, x: Any) -> Tensor:
        x = self._received(x)
        info = self._completed(info_of(x))
        with no_autocast(x.device):
            return with_info(self._bound_to(info)._transform(x), self.info_after(info))

    def _transform(self, x: Tensor | Runs) -> Tensor:
        top = _TOP_OF_SPECTRUM * self._needed("sfreq") / 2
        edges = [(low, min(high, top)) if low < top else (top / 2, top) for low, high in self.bands]
        low, high = seconds(edges).unsqueeze(-1).unbind(-2)
        design = butterworth_bandpass(low, high, self._needed("sfreq"), _ORDER)
        out = _of_runs(x, design) if isinstance(x, Runs) else _of_stretches(x, design, None)
        return out * out.new_tensor([low < top for low, _ in self.bands])[:, None, None]

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        return 8 * len(self.bands) * shape.numel()


def _of_stretches(x: Tensor, design: Tensor, windows: list[slice] | None) -> Tensor:
    """Of whole trials, or of windows in one long trial. Large input meets few bands at a time."""
    at_once = _MOST_FILTERED_VALUES // max(x.numel(), 1) if is_concrete(x) else len(design)
    parts = []
    for some in design.split(max(at_once, 1)):
        bands = sosfiltfilt(x.unsqueeze(-3), some)
        if windows is not None:
            bands = torch.cat([bands[..., window] for window in windows], -4)
        parts.append(covariance(bands))
    return torch.cat(parts, -3)


def _of_runs(runs: Runs, design: Tensor) -> Tensor:
    windows: dict[int, dict[int, slice]] = {}
    for trial, (segment, start) in enumerate(runs.starts):
        windows.setdefault(segment, {})[trial] = slice(start, start + runs.length)
    matrices: dict[int, Tensor] = {}
    for segment, own in windows.items():
        part = _of_stretches(runs.segments[segment], design, list(own.values()))
        matrices.update(zip(own, part.unbind(-4), strict=True))
    return torch.stack([matrices[trial] for trial in range(len(runs))], -4)
