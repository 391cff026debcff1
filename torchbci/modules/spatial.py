"""Covariances, and steps that combine channels."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchbci.channels import find_channels, present
from torchbci.core.checks import check_range, name_list
from torchbci.core.info import SignalInfo, from_plain, without_channels
from torchbci.core.step import Step
from torchbci.core.values import Kind
from torchbci.errors import InputError, check_choice
from torchbci.functional.ledoit_wolf import LEDOIT_WOLF, is_ledoit_wolf
from torchbci.functional.moments import (
    Moments,
    Shrinkage,
    as_moments,
    holds_covariances,
    signals_or_moments,
)
from torchbci.functional.precision import precise, working_dtype


def check_shrinkage(shrinkage: Any, *rules: str) -> None:
    """Raise unless ``shrinkage`` is None, a share between 0 and 1, or one of the ``rules``."""
    if isinstance(shrinkage, str):
        check_choice("shrinkage", shrinkage, rules)
    elif shrinkage is not None:
        check_range("shrinkage", shrinkage, 0, 1, closed=True)


def band_moments(x: Tensor, step: str) -> Moments:
    """The statistics of a `FilterBank`'s signals, with the bands as a leading axis."""
    if holds_covariances(x.flatten(-4, -3)):
        raise InputError(
            f"{step} needs the signals of a FilterBank, not covariances. BandCovariances goes "
            "with MotorEnsemble."
        )
    return Moments.of_signals(x.transpose(-4, -3))


class Covariance(Step):
    """Each trial's covariance with divisor ``times``, as pyRiemann's ``scm``, ``oas`` or ``lwf``.

    Args:
        shrinkage: towards the identity of equal trace: None, a share from 0 to 1, "oas" or
            "ledoit_wolf". The last reads the samples, which makes a window search slower.
        center: subtract each channel's mean

    Shape:
        (..., trials, channels, times) -> (..., trials, channels, channels)

    Example:
        >>> tb.Covariance("oas")(torch.randn(40, 8, 200)).shape
        torch.Size([40, 8, 8])

    References:
        Chen, Wiesel, Eldar and Hero (2010). Shrinkage algorithms for MMSE covariance estimation.

        Ledoit and Wolf (2004). A well-conditioned estimator for large-dimensional covariance
        matrices.
    """

    takes = (Kind.SIGNALS, Kind.COVARIANCES)
    gives = Kind.COVARIANCES
    batched = ("shrinkage",)
    second_order = True
    batchable = True

    def __init__(self, shrinkage: Shrinkage = None, center: bool = True) -> None:
        super().__init__()
        check_shrinkage(shrinkage, "oas", *LEDOIT_WOLF)
        self.shrinkage, self.center = shrinkage, center
        self.needs_signals = is_ledoit_wolf(shrinkage)

    def _transform(self, x: Tensor | Moments) -> Tensor | Moments:
        moments = as_moments(x).estimated(self.shrinkage, self.center)
        return moments if isinstance(x, Moments) else moments.matrices().to(x.dtype)

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        return shape.numel() if moments else 3 * shape[:-1].numel() * max(shape[-2:])


def _filter_signals(x: Tensor, filters: Tensor) -> Tensor:
    filters = filters.to(x.dtype)
    return filters @ x if filters.ndim == 2 else torch.einsum("...kc,...tcs->...tks", filters, x)


def mix_channels(x: Tensor | Moments, filters: Tensor) -> Tensor | Moments:
    """Apply spatial filters (..., K, C) to signals, to `Moments` or to a tensor of covariances."""
    given = signals_or_moments(x)
    if isinstance(given, Tensor):
        return _filter_signals(given, filters)
    filtered = given.filtered(filters)
    return filtered if isinstance(x, Moments) else filtered.matrices().to(x.dtype)


class SpatialFilter(Step):
    """The base of steps that learn ``filters`` and ``patterns``, both (..., filters, channels).

    Shape:
        signals (..., trials, channels, times) -> (..., trials, filters, times)
        covariances (..., trials, channels, channels) -> (..., trials, filters, filters)
    """

    fitted: tuple[str, ...] = ("filters", "patterns", "covariance")
    trainable = ("filters",)
    keeps_time = causal = True
    filters: Tensor
    covariance: Tensor | None

    @property
    def patterns(self) -> Tensor:
        """How each source shows on the channels. They follow filters that are being trained."""
        stored: Any = self._buffers["patterns"]
        return self._patterns_now(stored) if "filters" in self._parameters else stored

    def _patterns_now(self, stored: Tensor) -> Tensor:
        filters = precise(self.filters.detach())
        covariance = stored.mT @ stored if self.covariance is None else self.covariance
        spread = filters @ precise(covariance.detach())
        return (torch.linalg.pinv(spread @ filters.mT, hermitian=True) @ spread).to(stored.dtype)

    def _required(self) -> list[str]:
        return [*super()._required(), "patterns"]

    def _state_fault(self, tensors: dict[str, Tensor]) -> str | None:
        filters, patterns = (tuple(tensors[name].shape) for name in ("filters", "patterns"))
        return None if filters == patterns else f"filters are {filters}, but patterns {patterns}."

    def info_after(self, info: SignalInfo) -> SignalInfo:
        return without_channels(info)

    def _transform(self, x: Tensor | Moments) -> Tensor | Moments:
        if isinstance(x, Tensor) and not holds_covariances(x):
            return self.stream(x, None)[0]
        self._check_size(x, -2, self.filters.shape[-1], "channels")
        return mix_channels(x, self.filters)

    def stream(self, chunk: Tensor, state: Any) -> tuple[Tensor, Any]:
        self._check_size(chunk, -2, self.filters.shape[-1], "channels")
        return _filter_signals(chunk, self.filters), None


class AverageReference(Step):
    """Subtract the mean of all channels, which lowers the rank by one.

    Shape:
        (..., channels, times), or covariances -> the same

    Example:
        >>> tb.AverageReference()(torch.randn(40, 8, 200)).shape
        torch.Size([40, 8, 200])

    References:
        Nunez and others (1997). EEG coherency I: statistics, reference electrode, volume
        conduction, Laplacians, cortical imaging, and interpretation at multiple scales.
    """

    keeps_time = causal = second_order = True
    batchable = True

    def _transform(self, x: Tensor | Moments) -> Tensor | Moments:
        if isinstance(x, Tensor) and not holds_covariances(x):
            return x - x.mean(-2, keepdim=True)
        size = x.shape[-1]
        centring = torch.eye(size, dtype=working_dtype(x.device), device=x.device) - 1 / size
        return mix_channels(x, centring[(None,) * (len(x.shape) - 3)])


class PickChannels(Step):
    """Keep some channels, in the order in which they are named.

    Args:
        names: the channels to keep, in any spelling
        channels: the names of the input's channels; by default the input tells them
        allow_missing: pass over the names that the input lacks, with a warning

    Shape:
        (..., channels, times) -> (..., names, times); covariances likewise

    Example:
        >>> pick = tb.PickChannels(["c4", "C3"], channels=["C3", "Cz", "C4"])
        >>> tb.info_of(pick(torch.randn(40, 3, 200))).channels
        ('C4', 'C3')

    References:
        Eva and Lazar (2017). Feature extraction and classification methods for a motor task brain
        computer interface: a comparative evaluation for two databases.
    """

    reads = ("channels",)
    keeps_time = causal = selects = True
    batchable = True

    def __init__(
        self,
        names: Sequence[str],
        channels: Sequence[str] | None = None,
        allow_missing: bool = False,
    ) -> None:
        super().__init__()
        self.names, self.allow_missing = name_list("names", names), allow_missing
        self.channels = None if channels is None else name_list("channels", channels)
        self._configure()

    def _configure(self) -> None:
        if self.channels is not None:
            found = present(self.names, self.channels) if self.allow_missing else self.names
            self.index = find_channels(found or self.names, self.channels, "The recording")
            if missing := [name for name in self.names if name not in found]:
                warnings.warn(
                    f"The recording lacks the channels {', '.join(missing)}, so only "
                    f"{len(found)} of {len(self.names)} are used.",
                    stacklevel=2,
                )

    def info_after(self, info: SignalInfo) -> SignalInfo:
        if self.channels is None:
            return info
        picked = [self.channels[index] for index in self.index]
        eog = [name for name in picked if name in (info.eog or ())]
        if picked[len(picked) - len(eog) :] != eog:
            eog = []
        return info._replace(channels=tuple(picked[: len(picked) - len(eog)]), eog=tuple(eog))

    def passes_on(self, context: dict[str, Any]) -> dict[str, Any]:
        step = self if self.channels else self._bound_to(from_plain(context))
        if step.channels is None:
            return context
        return {**context, "channels": [step.channels[index] for index in step.index]}

    def _transform(self, x: Tensor) -> Tensor:
        self._check_size(x, -2, len(self._needed("channels")), "channels")
        rows = x[..., self.index, :]
        return rows[..., self.index] if holds_covariances(x) else rows
