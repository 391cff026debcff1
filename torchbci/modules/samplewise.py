"""Features and class scores at every sample."""

from typing import Any

import torch
from torch import Tensor

from torchbci.core.checks import check_range
from torchbci.core.info import SignalInfo
from torchbci.core.step import Step
from torchbci.core.values import Kind
from torchbci.errors import InputError, check_count
from torchbci.functional.power import floored_log, sliding_sum


class SlidingLogPower(Step):
    """The log mean square of the latest samples, at every sample.

    Args:
        seconds: the length of the window; at a run's start it holds what there is
        sfreq: the sampling rate in hertz; by default the input's

    Shape:
        (..., channels, times) -> the same

    Example:
        >>> tb.SlidingLogPower(0.5, sfreq=100)(torch.randn(40, 8, 200)).shape
        torch.Size([40, 8, 200])

    References:
        Binias (2017). Adaptive spatial filtering: increasing the effectiveness of motor imagery
        based BCI.
    """

    reads = ("sfreq",)
    keeps_time = continuous = causal = counts_samples = True
    batchable = True

    def __init__(self, seconds: float = 0.5, *, sfreq: float | None = None) -> None:
        super().__init__()
        check_range("seconds", seconds, 0, torch.inf)
        self.seconds, self.sfreq = seconds, sfreq
        self._configure()

    def _configure(self) -> None:
        if self.sfreq is not None:
            check_range("seconds * sfreq", self.seconds * self.sfreq, 1, 1e7, closed=True)

    def info_after(self, info: SignalInfo) -> SignalInfo:
        return info._replace(unit=None)

    def _transform(self, x: Tensor) -> Tensor:
        return self.stream(x, None)[0]

    def stream(self, chunk: Tensor, state: Any) -> tuple[Tensor, Any]:
        length, times = round(self.seconds * self._needed("sfreq")), chunk.shape[-1]
        history, seen = state or (chunk.new_zeros(*chunk.shape[:-1], length - 1), 0)
        squares = torch.cat([history, chunk.square()], -1)
        count = torch.arange(seen + 1, seen + times + 1, device=chunk.device).clamp_max(length)
        power = floored_log(sliding_sum(squares, length) / count, dim=-2)
        return power, (squares[..., times:], seen + times)


class SampleWise(Step):
    """Apply a classifier to every sample. A trial's samples share its label and its weight.

    Splits are made between trials, so no trial has samples on both sides.

    Args:
        head: a classifier, or a pipeline from features to class scores
        stride: fit on every n-th sample only

    Shape:
        (..., trials, features, times) -> (..., trials, times, classes)

    Example:
        >>> x, y = torch.randn(40, 8, 200), torch.arange(40) % 2
        >>> tb.SampleWise(tb.LDA()).fit(x, y)(x).shape
        torch.Size([40, 200, 2])

    References:
        Binias (2017). Adaptive spatial filtering: increasing the effectiveness of motor imagery
        based BCI.
    """

    gives = Kind.SAMPLE_SCORES
    supervised = causal = True
    batchable = True

    def __init__(self, head: Step, stride: int = 1) -> None:
        super().__init__()
        if not isinstance(head, Step) or Kind.FEATURES not in head.takes:
            raise InputError(f"SampleWise needs a classifier of features, got {head!r}.")
        check_count("stride", stride)
        self.head, self.stride = head, stride

    @property
    def learns(self) -> bool:
        return True

    def _fit(self, x: Tensor, y: Tensor, weight: Tensor) -> None:
        x = x[..., :: self.stride]
        y, weight = (part.repeat_interleave(x.shape[-1], -1) for part in (y, weight))
        self.head.fit(x.mT.flatten(-3, -2), y, weight, differentiable=torch.is_grad_enabled())

    def _transform(self, x: Tensor) -> Tensor:
        return self.head(x.mT.flatten(-3, -2)).unflatten(-2, (-1, x.shape[-1]))

    def stream(self, chunk: Tensor, state: Any) -> tuple[Tensor, Any]:
        return self.head(chunk.mT), None

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        samples = torch.Size((shape[0] * shape[-1], shape[-2]))
        return self.head.workspace(samples, False) + self.head.shared_workspace(samples)
