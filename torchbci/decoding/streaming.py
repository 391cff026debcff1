"""Decoding a signal as it arrives."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchbci.core.step import Step
from torchbci.core.traits import traits_of
from torchbci.core.values import as_value
from torchbci.core.walk import leaves
from torchbci.errors import InputError
from torchbci.functional.precision import no_autocast


def _causal_steps(model: nn.Module) -> list[Step]:
    steps = []
    for name, step in leaves(model):
        if not (isinstance(step, Step) and step.causal):
            if hasattr(step, "argument_names") and "causal" in step.argument_names():  # type: ignore[operator]
                reason = (
                    "is a zero-phase filter, which needs later samples. Fit it with causal=true."
                )
            elif traits_of(step).keeps_time:
                reason = "needs later samples."
            else:
                reason = "works on whole trials. Use SlidingLogPower and SampleWise."
            raise InputError(
                f"Cannot stream: the step {name!r} ({type(step).__name__}) {reason} "
                "tb.Sliding runs any decoder on a sliding window."
            )
        step._check_fitted()
        steps.append(step)
    return steps


class Stream:
    """Feeds a fitted causal model with chunks of any size, and keeps its state between them.

    The outputs, joined, equal those for the whole signal. A chunk that is refused leaves the
    state as it was. A model that needs whole trials or later samples runs in `Sliding` instead.

    Args:
        model: fitted, and causal in every step
        rows: where the model's channels lie in a chunk; by default a chunk holds just those
        n_channels: how many rows a chunk must have; by default that is left to the steps
        device: where the model is, if chunks arrive elsewhere
        mixing: (the model's channels, rows), where some channels are estimated from the rows

    Shape:
        (channels, times) in microvolts -> (times, classes)

    Example:
        >>> x, y = torch.randn(20, 4, 200), torch.arange(20) % 2
        >>> model = tb.Pipeline(tb.SlidingLogPower(sfreq=100), tb.SampleWise(tb.LDA())).fit(x, y)
        >>> tb.Stream(model)(torch.randn(4, 10)).shape
        torch.Size([10, 2])
    """

    # For streams that an earlier release pickled.
    _mixing: Tensor | None = None

    def __init__(
        self,
        model: nn.Module,
        rows: Sequence[int] | None = None,
        n_channels: int | None = None,
        device: torch.device | None = None,
        *,
        mixing: Tensor | None = None,
    ) -> None:
        self._steps, self._mixing = _causal_steps(model), mixing
        self._rows, self._n_channels, self._device = rows, n_channels, device
        self.reset()

    def reset(self) -> None:
        """Start again, as at the beginning of a run."""
        self._states: list[Any] = [None] * len(self._steps)

    @torch.no_grad()
    def __call__(self, chunk: Any) -> Tensor:
        """The output for the next samples.

        Args:
            chunk: (channels, times) in microvolts, at the rate of the training trials
        """
        x = as_value(chunk)
        assert isinstance(x, Tensor)
        if x.ndim != 2 or len(x) != (self._n_channels or len(x)):
            expected = self._n_channels or "channels"
            raise InputError(f"A chunk must be ({expected}, times), got shape {tuple(x.shape)}.")
        x = (x if self._rows is None else x[list(self._rows)]).to(self._device)
        if not x.isfinite().all():
            raise InputError("The chunk holds NaN or infinite samples. Call reset() after a gap.")
        if self._mixing is not None:
            with no_autocast(x.device):
                x = self._mixing.to(x) @ x
        if not x.shape[-1]:
            out = self._advance(x.new_zeros(len(x), 1))[0]
            return out[..., :0] if self._steps[-1].keeps_time else out[:0]
        out, self._states = self._advance(x)
        return out

    def _advance(self, x: Tensor) -> tuple[Tensor, list[Any]]:
        states = []
        with no_autocast(x.device):
            for step, state in zip(self._steps, self._states, strict=True):
                x, state = step.stream(x, state)
                states.append(state)
        return x, states
