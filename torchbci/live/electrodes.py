"""Noticing a decoder's lost channels in a running signal, and estimating them if asked."""

import warnings
from collections.abc import Sequence

import numpy as np

from torchbci.decoding.filling import ADVICE, NOTICE, Filler
from torchbci.live.conditioning import LARGEST_VALUE

# In seconds. It is shorter than a gap that can be bridged.
_LOST_AFTER = 0.2


class Electrodes:
    """Turns the rows of a signal into a decoder's channels.

    A channel is lost while it is absent, and once it has been flat or NaN for 0.2 s.

    Attributes:
        rows: those of the signal that a call takes
    """

    def __init__(self, filler: Filler, channels: Sequence[str], sfreq: float, fills: bool) -> None:
        self._filler, self._fills, self._limit = filler, fills, max(round(_LOST_AFTER * sfreq), 2)
        self._absent, self.rows = filler.located(channels, "The signal", fills)
        self._names = filler.others(self._absent)
        self._last = np.full((len(self.rows), 1), np.nan, np.float32)
        self._still = np.zeros(len(self.rows), int)
        self._said: set[str] = set()
        self._estimate(self._absent)

    def _estimate(self, lost: list[str]) -> None:
        self._lost, self._matrix = lost, self._filler.matrix(lost) if lost else None
        self._others = [self._names.index(name) for name in self._filler.others(lost)]
        self._say_once(f"{NOTICE}: {{}}.", lost)

    def _say_once(self, text: str, names: list[str]) -> None:
        if new := [name for name in names if name not in self._said]:
            self._said.update(new)
            warnings.warn(text.format(", ".join(new)), stacklevel=2)

    def _silent(self, block: np.ndarray) -> list[str]:
        """The EEG channels that have had no new value for too long."""
        signal = np.concatenate([self._last, block], 1)
        is_good = np.abs(signal) < LARGEST_VALUE
        is_new = (signal[:, 1:] != signal[:, :-1]) & is_good[:, 1:] & is_good[:, :-1]
        since = is_new[:, ::-1].argmax(1)
        self._still = np.where(is_new.any(1), since, self._still + block.shape[1])
        self._last = block[:, -1:]
        silent = (self._names[row] for row in np.flatnonzero(self._still >= self._limit))
        return [name for name in silent if name not in self._filler.eog]

    def __call__(self, block: np.ndarray) -> tuple[np.ndarray, bool]:
        """The decoder's channels, and whether others are estimated than in the block before."""
        silent, before = self._silent(block), self._lost
        lost = [*self._absent, *silent]
        # With more than half of them lost, it is the stream that has stopped.
        if 2 * len(lost) <= len(self._filler.channels):
            if not self._fills:
                self._say_once(f"These channels are flat or NaN: {{}}. {ADVICE}", silent)
            elif lost != before:
                self._estimate(lost)
        if self._matrix is not None:
            with np.errstate(over="ignore", invalid="ignore"):
                block = self._matrix @ block[self._others]
        return block, self._lost != before
