"""Telling lost samples from late ones, as they arrive.

Many apps stamp samples when they send them, so the stamps jump although nothing is lost. A sample's
lead is its stamp less the time that its count accounts for. Late samples catch up, and the lead
falls back to its floor. After lost ones it stays higher.
"""

import numpy as np
from scipy.ndimage import minimum_filter1d

from torchbci.data.readers.clock import CATCH_UP_SECONDS, PAUSE
from torchbci.data.readers.streams import SAME_RATE, measured_rate, uneven_steps

# All in seconds.
SHORTEST_GAP = 0.1
LONGEST_FILL = 60.0
_REMEMBERED = 20.0
_ENOUGH_FOR_A_RATE = 8.0


def is_even(stamps: np.ndarray, sfreq: float) -> bool:
    """Whether the stamps keep one pace, but for a gap or two."""
    rows = uneven_steps(stamps, sfreq)
    return len(rows) <= 2 and bool((stamps[rows + 1] > stamps[rows]).all())


class Timeline:
    """Puts NaN where samples were lost, and takes the jitter out of the stamps.

    After a jump in the stamps, samples are held back until they have caught up, or have had the
    time to.

    Attributes:
        rate: the samples that come in a second; None until enough have come
    """

    def __init__(self, n_channels: int, sfreq: float) -> None:
        self._sfreq, self._span = sfreq, max(round(CATCH_UP_SECONDS * sfreq), 2)
        self._held = np.empty((n_channels, 0))
        # The stamps of recent samples with their gaps closed, and then those of the held ones.
        self._stamps = np.empty(0)
        self._period, self._tolerance, self._is_even = 1 / sfreq, PAUSE, False
        self._unmeasured = 0
        self.rate: float | None = None

    @property
    def is_holding(self) -> bool:
        """Whether samples wait for the verdict on a jump."""
        return bool(self._held.shape[1])

    def __call__(
        self, x: np.ndarray, stamps: np.ndarray, is_last: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The samples (channels, times) that can be passed on, and their stamps."""
        self._held, self._stamps = np.c_[self._held, x], np.r_[self._stamps, stamps]
        self._unmeasured += len(stamps)
        if self._unmeasured >= self._sfreq / 2 and len(self._stamps) > 2:
            self._measure()
        parts = []
        while True:
            count, shift = self._until_a_gap(is_last)
            parts.append(self._release(count))
            if shift is None:
                break
            parts.append(self._fill(shift))
        self._stamps = self._stamps[-round(_REMEMBERED * self._sfreq) - self._held.shape[1] :]
        signals, times = zip(*parts, strict=True)
        return np.concatenate(signals, 1), np.concatenate(times)

    @property
    def _first_held(self) -> int:
        return len(self._stamps) - self._held.shape[1]

    def _lead(self, start: int, stop: int) -> np.ndarray:
        start = max(start, 0)
        stamps = self._stamps[start:stop]
        return stamps - np.arange(start, start + len(stamps)) * self._period

    def _measure(self) -> None:
        """Learn the stream's pace, and how late its samples may be."""
        stamps, sfreq, self._unmeasured = self._stamps, self._sfreq, 0
        rate, self._is_even = measured_rate(stamps, sfreq), is_even(stamps, sfreq)
        if len(stamps) >= _ENOUGH_FOR_A_RATE * sfreq:
            self.rate = rate
        if self._is_even:
            self._period, self._tolerance = 1 / rate, SHORTEST_GAP
            return
        # Jitter makes the measure rough, and too high a rate would find gaps where there are none.
        is_slow, is_sped_up = rate < (1 - SAME_RATE / 2) * sfreq, (self.rate or 0) > 1.5 * sfreq
        self._period = 1 / (rate if is_slow or is_sped_up else sfreq)
        changes = np.abs(np.diff(self._lead(0, len(stamps))[uneven_steps(stamps, sfreq)]))
        self._tolerance = max(PAUSE, 3 * float(np.median(changes)) if len(changes) > 2 else 0)

    def _until_a_gap(self, is_last: bool) -> tuple[int, float | None]:
        """How many held samples surely follow on, and any seconds surely lost after them."""
        first = self._first_held
        start = max(first - 1, 0)
        excess = np.diff(self._stamps[start:]) - self._period
        for row in (np.flatnonzero(excess > SHORTEST_GAP) + start + 1).tolist():
            floor = self._lead(row - self._span, row).min()
            shift = float(self._lead(row, row + self._span).min() - floor)
            if shift > self._tolerance:
                # Decisions go on across a short gap, so they must not wait long for the verdict.
                patience = self._span if shift > PAUSE else self._span // 2
                is_sure = is_last or row + patience <= len(self._stamps)
                return row - first, shift if is_sure else None
        return self._held.shape[1], None

    def _release(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        first = self._first_held
        x, self._held = self._held[:, :count], self._held[:, count:]
        stamps = self._stamps[first : first + count].copy()
        if count and not self._is_even:
            lead = self._lead(first - self._span, first + count)
            stamps -= (lead - minimum_filter1d(lead, 2 * self._span, mode="nearest"))[-count:]
        return x, stamps

    def _fill(self, shift: float) -> tuple[np.ndarray, np.ndarray]:
        """NaN for the samples that were lost before the first held one."""
        first = self._first_held
        count = min(round(shift / self._period), round(LONGEST_FILL * self._sfreq))
        rows = np.arange(first - count, first)
        stamps = self._lead(first, first + self._span).min() + rows * self._period
        self._stamps[:first] += shift
        return np.full((len(self._held), count), np.nan), stamps
