"""The adaptive spatial filter."""

from typing import Any, Self

import torch
from torch import Tensor

from torchbci.core.checks import check_range
from torchbci.core.step import Step
from torchbci.core.values import as_tensor
from torchbci.errors import DivergenceError
from torchbci.functional.backend import peek
from torchbci.functional.linalg import diagonal, identity_like
from torchbci.functional.moments import Moments, correlation, pooled
from torchbci.functional.nlms import Normalization, adapt, check_settings, divergence_message
from torchbci.functional.precision import precise_like

# Signals with a root mean square in this range are taken to be in microvolts. EEG has about 10.
_MICROVOLTS = (0.1, 1e4)
_USUAL_SIZE = 10.0
# The limit on log_gain: training may change the step size about a thousandfold either way.
_MOST_LOG_GAIN = 7.0


def _microvolt(covariance: Tensor) -> Tensor | None:
    """One microvolt in the signals' unit, as a power of 1000; None if they are in microvolts."""
    size = diagonal(covariance.detach()).median(-1).values.sqrt()
    is_other = (size > 0) & ((size < _MICROVOLTS[0]) | (size > _MICROVOLTS[1]))
    if not peek(is_other).any():
        return None
    return torch.where(is_other, 1000 ** ((size / _USUAL_SIZE).log10() / 3).round(), 1)


class AdaptiveSpatialFilter(Step):
    """Clean each channel by an NLMS canceller that is fed with the channels unlike it.

    The filter starts afresh for each run, and for each trial of a tensor, so its state can never
    carry a label. A step that diverges is an error, and loses a search.

    Args:
        step: the NLMS step size. After `unfreeze` it is learnable; `current_step` reads it.
        taps: how many samples of each reference are used
        gamma: added to the references' power, in µV². Training signals whose size shows another
            unit, such as volts, scale it to that unit.
        threshold: a channel's references are the others whose Pearson r with it, over the training
            trials, is below this. With none it passes through.
        absolute: compare the absolute value of r with the threshold
        normalization: divide by the power of each "reference", or by their "joint" power

    Shape:
        (..., channels, times) -> the same

    Example:
        >>> x = torch.randn(40, 8, 200)
        >>> tb.AdaptiveSpatialFilter(0.001).fit(x)(x).shape
        torch.Size([40, 8, 200])

    References:
        Binias (2017). Adaptive spatial filtering: increasing the effectiveness of motor imagery
        based BCI.
    """

    fitted = ("references", "microvolt")
    trainable = ("log_gain",)
    batched = ("step", "threshold")
    keeps_time = continuous = causal = counts_samples = True
    batchable = True
    references: Tensor
    microvolt: Tensor | None
    log_gain: Tensor | None

    def __init__(
        self,
        step: float | Tensor = 0.001,
        *,
        taps: int = 3,
        gamma: float = 0.01,
        threshold: float | Tensor = 0.6,
        absolute: bool = False,
        normalization: Normalization = "reference",
    ) -> None:
        super().__init__()
        check_range("step", step, 0, torch.inf)
        check_range("threshold", threshold, -1, 1, closed=True)
        check_settings(taps, gamma, normalization)
        self.step, self.taps, self.gamma = step, taps, gamma
        self.threshold, self.absolute, self.normalization = threshold, absolute, normalization

    def _fit(self, x: Tensor, y: Tensor, weight: Tensor) -> None:
        covariance = pooled(Moments.of_signals(x), weight)[1]
        r, microvolt = correlation(covariance), _microvolt(covariance)
        below = (r.abs() if self.absolute else r) < precise_like(self.threshold, x)[..., None, None]
        self._store(references=below & (identity_like(r) == 0))
        self._store(microvolt=None if microvolt is None else microvolt.to(x.dtype))

    def _initialize(self, channels: int) -> None:  # type: ignore[override]
        self._store(references=~torch.eye(channels, dtype=torch.bool), microvolt=None)

    def unfreeze(self, **sizes: int) -> Self:
        if self.log_gain is None:
            device = None if self.references is None else self.references.device
            self._store(log_gain=torch.zeros(as_tensor(self.step).shape, device=device))
        return super().unfreeze(**sizes)

    @property
    def current_step(self) -> Tensor:
        """The step size, as training has changed it."""
        step = precise_like(self.step, self.references)
        if self.log_gain is None:
            return step
        return step * self.log_gain.to(step).clamp(-_MOST_LOG_GAIN, _MOST_LOG_GAIN).exp()

    def _transform(self, x: Tensor) -> Tensor:
        return self.stream(x, None)[0]

    def stream(self, chunk: Tensor, state: Any) -> tuple[Tensor, Any]:
        self._check_size(chunk, -2, self.references.shape[-1], "channels")
        references, step, microvolt = self.references, self.current_step, self.microvolt
        if references.ndim > 2 or step.ndim:
            references, step = references.unsqueeze(-3), step.unsqueeze(-1)
        if microvolt is not None:
            microvolt = (microvolt[..., None, None, None] if microvolt.ndim else microvolt).to(
                chunk
            )
            chunk = chunk / microvolt
        out, state, diverged = adapt(
            chunk, references, step, self.taps, self.gamma, self.normalization, state
        )
        if diverged:
            raise DivergenceError(divergence_message(diverged))
        return out if microvolt is None else out * microvolt, state

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        return 3 * shape.numel()
