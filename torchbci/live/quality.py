"""Watching a stream's last seconds for broken channels."""

from collections.abc import Sequence

import numpy as np

from torchbci.data.readers.quality import suspect_channels
from torchbci.data.recording import Recording, all_eeg

_JUDGED_SECONDS = 2.0


class Quality:
    """Judges some channels, once for each second of signal.

    Attributes:
        faults: the channels that look broken, each with the reason
        has_gap: all channels lacked samples, or stood still, in the last seconds
    """

    def __init__(self, names: Sequence[str], rows: Sequence[int], sfreq: float) -> None:
        self._names, self._rows, self._sfreq = tuple(names), list(rows), sfreq
        self._recent, self._new = np.empty((len(rows), 0)), list[np.ndarray]()
        self.faults: dict[str, str] = {}
        self.has_gap = False

    def add(self, signal: np.ndarray) -> None:
        """Take the next samples of all the stream's channels."""
        self._new.append(signal[self._rows])
        if sum(part.shape[1] for part in self._new) < self._sfreq:
            return
        kept = round(_JUDGED_SECONDS * self._sfreq)
        self._recent, self._new = np.concatenate([self._recent, *self._new], 1)[:, -kept:], []
        is_lost = ~np.isfinite(self._recent).any(0)
        self.has_gap = bool(is_lost.any() or (np.diff(self._recent) == 0).all(0).mean() > 0.1)
        came = self._recent[:, ~is_lost]
        if came.shape[1] < kept // 4:
            return
        recording = Recording(came, self._sfreq, self._names, all_eeg(len(came)))
        found = suspect_channels(recording, came)
        self.faults = {name: why.replace("clipped", "saturated") for name, why in found.items()}
        rows = zip(self._names, came, strict=True)
        self.faults |= {name: "NaN" for name, row in rows if not np.isfinite(row).all()}
