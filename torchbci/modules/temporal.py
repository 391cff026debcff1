"""Steps that change the time axis."""

import warnings
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbci.core.checks import check_range
from torchbci.core.info import SignalInfo, without_origin
from torchbci.core.runs import Runs
from torchbci.core.step import Step
from torchbci.core.values import Kind, as_tensor
from torchbci.errors import InputError
from torchbci.functional.fir import resample
from torchbci.functional.moments import Moments
from torchbci.functional.precision import on_host
from torchbci.functional.window_moments import window_moments


def seconds(value: Any) -> Tensor:
    """Times or frequencies as float64 on the CPU, where they are checked and rounded."""
    return on_host(as_tensor(value) if isinstance(value, np.ndarray) else value)


class Crop(Step):
    """Keep a time window of each trial. Each edge is rounded to a sample on its own.

    A window that misses the trials, but fits if counted from their start, is counted so, with a
    warning. A Crop that was fitted to plain tensors always counts from the start.

    Args:
        window: (start, end) in seconds from the cue, end excluded; by default everything
        sfreq: the sampling rate in hertz; by default the input's
        tmin: the time of the first sample in seconds; by default the input's, or else 0

    Shape:
        (..., times) -> (..., fewer times)

    Example:
        >>> tb.Crop((1, 2), sfreq=100, tmin=0.5)(torch.randn(40, 8, 200)).shape
        torch.Size([40, 8, 100])

    References:
        Aydemir (2016). Common spatial pattern-based feature extraction from the best time segment
        of BCI data.
    """

    takes = (Kind.SIGNALS, Kind.BANDS)
    reads = ("sfreq", "tmin")
    selects = True
    batchable = True

    def __init__(
        self,
        window: Sequence[float] | Tensor | None = None,
        *,
        sfreq: float | None = None,
        tmin: float | None = None,
    ) -> None:
        super().__init__()
        if sfreq is not None:
            check_range("sfreq", sfreq, 0, torch.inf)
        if window is not None and not (
            seconds(window).shape[-1:] == (2,) and seconds(window).isfinite().all()
        ):
            raise InputError(f"A window is a pair (start, end) in seconds, got {window!r}.")
        is_one = isinstance(window, Tensor) and window.ndim == 1
        self.window = tuple(window.tolist()) if is_one else window  # type: ignore[union-attr]
        self.sfreq, self.tmin = sfreq, tmin

    def _bounds(self) -> list[tuple[float, float]]:
        """Each window as Python floats, which a compiled or exported graph treats as constants."""
        window: Any = self.window
        window = window.tolist() if isinstance(window, Tensor | np.ndarray) else window
        while isinstance(window[0], Sequence) and isinstance(window[0][0], Sequence):
            window = [inner for outer in window for inner in outer]
        pairs = window if isinstance(window[0], Sequence) else [window]
        return [(float(start), float(end)) for start, end in pairs]

    def _fits_only_from_start(self, info: SignalInfo) -> bool:
        """Whether the window misses such trials, but would fit if it counted from their start."""
        if self.window is None or not info.sfreq or info.tmin is None or info.tmax is None:
            return False
        first, last = round(info.tmin * info.sfreq), round(info.tmax * info.sfreq)
        low = round(min([start for start, _ in self._bounds()]) * info.sfreq)
        high = round(max([end for _, end in self._bounds()]) * info.sfreq)
        return (low < first or high > last) and low >= 0 and high <= last - first

    def _counts_from_start(self, info: SignalInfo) -> bool:
        """Whether the window counts from the first sample. After a fit, the answer is fixed."""
        if self.fitted_to is not None:
            return self.fitted_to.tmin is None or self._fits_only_from_start(self.fitted_to)
        return self._fits_only_from_start(info)

    def _supplies(self, info: SignalInfo) -> dict[str, Any]:
        values = super()._supplies(info)
        if "tmin" in values and self._counts_from_start(info):
            if (self.fitted_to is None or self.tmin is None) and self._fits_only_from_start(info):
                warnings.warn(
                    f"The trials span {info.tmin:g} to {info.tmax:g} s from the cue, which the "
                    f"window misses, so it is counted from their start. Add {info.tmin:g} s to "
                    "it to count from the cue.",
                    stacklevel=2,
                )
            values["tmin"] = 0.0
        return values

    def _read_notes(self, notes: dict[str, Any]) -> None:
        # A state without notes is from release 0.1, where tmin=0 was the default and meant "count
        # from the start".
        if "fitted_to" not in notes and self.tmin == 0:
            self.tmin = None
        super()._read_notes(notes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_supplied" not in state:
            self._read_notes({})

    def info_after(self, info: SignalInfo) -> SignalInfo:
        if self.window is None or info.tmin is None:
            return info
        if len(bounds := self._bounds()) > 1:
            return without_origin(info)
        shift = info.tmin - (self.tmin or 0.0)
        return info._replace(tmin=bounds[0][0] + shift, tmax=bounds[0][1] + shift)

    def passes_on(self, context: dict[str, Any]) -> dict[str, Any]:
        if self.window is None:
            return context
        return {**context, "tmin": float(self.window[0]), "tmax": float(self.window[1])}

    def _edges(self, times: int) -> list[tuple[int, int]]:
        """Each window's first sample, and the one past its last."""
        if self.window is None:
            return [(0, times)]
        sfreq, tmin, edges = self._needed("sfreq"), self.tmin or 0.0, []
        origin = round(tmin * sfreq)
        for start, end in self._bounds():
            first, last = round(start * sfreq) - origin, round(end * sfreq) - origin
            if first < 0 or last > times or last - first < 2:
                raise InputError(
                    f"The window {start:g} to {end:g} s must hold at least 2 samples and lie "
                    f"within the trials, {tmin:g} to {tmin + times / sfreq:g} s."
                )
            edges.append((first, last))
        return edges

    def _transform(self, x: Tensor) -> Tensor:
        if len(edges := self._edges(x.shape[-1])) > 1:
            raise InputError(
                "Crop cuts one window. To try many, put 'crop.window' in a GridSearch."
            )
        return x[..., edges[0][0] : edges[0][1]]

    def moments(self, x: Tensor) -> Moments:
        """The means and covariances of the cropped trials, for many windows (..., 2) at once.

        Args:
            x: signals (..., trials, channels, times)
        """
        return window_moments(x, self._edges_in(x))

    def _edges_in(self, x: Tensor) -> Tensor:
        """The `_edges` as a tensor (..., 2) with the leading axes of ``x``."""
        shape = (2,) if self.window is None else seconds(self.window).shape
        edges = torch.tensor(self._edges(x.shape[-1]), device="cpu")
        return edges.reshape((1,) * (x.ndim - 2 - len(shape)) + (*shape,))


class Resample(Step):
    """Change the sampling rate, as SciPy's ``resample_poly``.

    Args:
        target: the new rate in hertz
        sfreq: the sampling rate in hertz; by default the input's

    Shape:
        (..., times) -> (..., times * target / sfreq)

    Example:
        >>> tb.Resample(80, sfreq=160)(torch.randn(40, 8, 200)).shape
        torch.Size([40, 8, 100])

    References:
        Seifzadeh, Rezaei, Faez and Amiri (2017). Fast and efficient four-class motor imagery
        electroencephalography signal analysis using common spatial pattern–ridge regression
        algorithm for the purpose of brain–computer interface.
    """

    reads = ("sfreq",)
    keeps_time = continuous = True
    batchable = True

    def __init__(self, target: float, sfreq: float | None = None) -> None:
        super().__init__()
        check_range("target", target, 0, torch.inf)
        self.target, self.sfreq = target, sfreq
        self._configure()

    def _configure(self) -> None:
        if self.sfreq is not None:
            check_range("sfreq", self.sfreq, 0, torch.inf)
            ratio = Fraction(self.target / self.sfreq).limit_denominator(10_000)
            self._up, self._down = ratio.as_integer_ratio()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._configure()

    def info_after(self, info: SignalInfo) -> SignalInfo:
        return info._replace(sfreq=self.target)

    def passes_on(self, context: dict[str, Any]) -> dict[str, Any]:
        return {**context, "sfreq": self.target}

    def _transform(self, x: Tensor) -> Tensor:
        self._needed("sfreq")
        return resample(x, self._up, self._down)

    def _transform_runs(self, runs: Runs) -> Runs:
        return super()._transform_runs(runs).at_rate(self.target)

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        return 12 * shape.numel()
