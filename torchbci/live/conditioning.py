"""Mending gaps and changing the rate, from past samples alone."""

from fractions import Fraction

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

LONGEST_BRIDGE = 0.25
# Amplifiers mark lost samples with huge numbers too. In microvolts; its square suits float32.
LARGEST_VALUE = 1e12


class Bridge:
    """Holds the last good sample through short gaps, and finds the long ones.

    A sample is missing if a channel is NaN, or if no channel has changed since the one before.
    """

    def __init__(self, n_channels: int, sfreq: float) -> None:
        self._longest = int(LONGEST_BRIDGE * sfreq)
        self._last = np.full((n_channels, 1), np.nan, np.float32)
        self._missing = self._longest

    def __call__(self, block: np.ndarray) -> tuple[np.ndarray, bool]:
        """The mended samples since the last long gap, and whether the block held such a gap."""
        number = np.arange(1, block.shape[1] + 1)
        is_good = (np.abs(block) < LARGEST_VALUE).all(0)
        held = np.concatenate([self._last, block], 1)
        if not is_good.all():
            held = held[:, np.maximum.accumulate(np.r_[0, number * is_good])]
        is_new = is_good & (held[:, 1:] != held[:, :-1]).any(0)
        missing = number - np.maximum.accumulate(np.where(is_new, number, -self._missing))
        self._last, self._missing = held[:, -1:], int(missing[-1])
        lost = number[missing > self._longest].max(initial=0)
        return held[:, 1 + lost :], bool(lost)


class Resampler:
    """The filter of SciPy's ``resample_poly``, late by ten samples of the lower rate."""

    def __init__(self, source: float, target: float) -> None:
        ratio = Fraction(target / source).limit_denominator(10_000)
        self._up, self._down = ratio.as_integer_ratio()
        if ratio != 1:
            from scipy.signal import firwin

            most = max(self._up, self._down)
            taps = firwin(20 * most + 1, 1 / most, window=("kaiser", 5.0))
            phases = np.pad(taps, (0, -len(taps) % self._up)).reshape(-1, self._up).T[:, ::-1]
            # With unequal sums, an amplifier's offset would become a tone.
            self._phases = phases / phases.sum(1, keepdims=True)
        self.reset()

    def reset(self) -> None:
        """Start again, as if the next sample had always been there."""
        self._history: np.ndarray | None = None
        # Where the next output lies in the next block, in steps of 1 / up samples.
        self._position = 0

    def __call__(self, block: np.ndarray) -> np.ndarray:
        if self._up == self._down or not block.shape[1]:
            return block
        width, span = self._phases.shape[1], block.shape[1] * self._up
        history = block[:, :1].repeat(width - 1, 1) if self._history is None else self._history
        signal = np.concatenate([history, block], 1)
        latest, phase = np.divmod(np.arange(self._position, span, self._down), self._up)
        self._history = signal[:, block.shape[1] :]
        self._position += len(latest) * self._down - span
        frames = sliding_window_view(signal, width, 1)[:, latest]
        return np.einsum("ctk,tk->ct", frames, self._phases[phase]).astype(np.float32)
