"""From what an amplifier sends to named channels in microvolts, with gaps marked."""

import warnings
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from torchbci.channels import present
from torchbci.data.readers.options import ReadOptions
from torchbci.data.readers.quality import cleaned
from torchbci.data.readers.roles import typical_step
from torchbci.data.readers.streams import (
    SAME_RATE,
    Header,
    believed_rate,
    described,
    measured_rate,
)
from torchbci.data.readers.units import unit_factor
from torchbci.data.recording import Recording, channel_rows, own_names
from torchbci.decoding.decoder import Decoder
from torchbci.live.quality import Quality
from torchbci.live.timeline import Timeline, is_even

# All in seconds. Stamps further than the last from their arrival are on another clock.
_JUDGED = 2.0
_JUDGED_FOR_RATE = 8.0
_LONGEST_HELD = 60.0
OTHER_CLOCK = 100.0

_ARRIVALS_KEPT = 500


def _note(notice: str) -> None:
    warnings.warn(notice, stacklevel=3)


class Intake:
    """Converts the chunks of one connection. The first wait until it is clear what they hold.

    Args:
        decoder: its channels and rate serve where the stream's header is empty or wrong
        labels: of all the stream's channels; ``units`` and ``types`` likewise
        is_replay: the stream's rate is right, however fast it is played

    Attributes:
        layout: the channels and the rate, as a recording without samples; None until they are clear
        quality: of the decoder's channels, or else of all EEG; it is there once `layout` is
        clock_offset: what is added to the stream's stamps to bring them to the LSL clock
    """

    quality: Quality

    def __init__(
        self,
        decoder: Decoder | None,
        labels: Sequence[str | None],
        units: Sequence[str | None],
        sfreq: float,
        options: ReadOptions,
        types: Sequence[str | None] = (),
        is_replay: bool = False,
    ) -> None:
        header = Header.of(len(labels), labels, types, units)
        if decoder is not None:
            options = replace(
                options,
                channel_names=options.channel_names or decoder.reading.get("channel_names"),
                expected_channels=(*decoder.channels, *decoder.eog),
                expected_sfreq=decoder.sfreq,
            )
        names = options.channel_names
        if names is not None and not isinstance(names, Mapping) and len(names) == len(labels):
            header = header._replace(labels=list(map(str, names)))
            options = replace(options, channel_names=None)
        self._header, self._sfreq = header, options.sfreq or sfreq
        self._options = replace(options, sfreq=self._sfreq) if is_replay else options
        self._doubts_rate = not is_replay
        self._head = np.empty((len(header.labels), 0)), np.empty(0)
        self._judged_at = 0
        self._lateness = deque[float](maxlen=_ARRIVALS_KEPT)
        self._is_on_other_clock: bool | None = None
        self.layout: Recording | None = None
        self.clock_offset = 0.0

    @property
    def hindrance(self) -> str:
        """Why samples that came are not passed on; empty if they are."""
        if self.layout is not None:
            holds = self._timeline.is_holding
            return "The time stamps jumped: samples are late or lost." if holds else ""
        if self._judged_at:
            return "Every EEG channel is flat or NaN. Is the headset on, and connected to its app?"
        return "Checking the stream's channels, unit and rate."

    def faults(self) -> dict[str, str]:
        """The channels that look broken in the last seconds, each with the reason."""
        return {} if self.layout is None else self.quality.faults

    def __call__(
        self,
        samples: np.ndarray,
        stamps: np.ndarray,
        now: float | None = None,
        is_last: bool = False,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Samples (channels, times) and their stamps on the LSL clock, on which it is ``now``."""
        if len(stamps) and now is not None:
            self._follow_clock(now - stamps[-1])
        if self.layout is None:
            samples, stamps = np.c_[self._head[0], samples], np.r_[self._head[1], stamps]
            if not self._settle(samples, stamps):
                kept = round(_LONGEST_HELD * self._sfreq)
                self._judged_at -= max(len(stamps) - kept, 0) * bool(self._judged_at)
                self._head = samples[:, -kept:], stamps[-kept:]
                return samples[:, :0], stamps[:0]
            del self._head
        x, stamps = self._timeline(samples * self._scale, stamps, is_last)
        if self._doubts_rate and (rate := self._timeline.rate):
            self._doubts_rate = False
            if abs(rate / self._sfreq - 1) > 2.5 * SAME_RATE:
                _note(
                    f"The stream is read at {self._sfreq:g} Hz, but about {rate:.0f} samples come "
                    "in a second. If none are lost, set data.sfreq."
                )
        self.quality.add(x)
        return x, stamps + self.clock_offset

    def _follow_clock(self, lateness: float) -> None:
        """Of another clock, all that is known is that no sample arrives before it is taken."""
        if self._is_on_other_clock is None:
            self._is_on_other_clock = abs(lateness) > OTHER_CLOCK
            if self._is_on_other_clock:
                _note(
                    "The stream is stamped by another clock than LSL's, such as Unix time. Its "
                    "stamps are moved to the LSL clock by when its samples arrive."
                )
        if self._is_on_other_clock:
            self._lateness.append(lateness)
            self.clock_offset = min(self._lateness)

    def _is_rate_clear(self, stamps: np.ndarray) -> bool:
        sfreq = self._sfreq
        return (
            sfreq in (self._options.sfreq, self._options.expected_sfreq)
            or len(stamps) >= _JUDGED_FOR_RATE * sfreq
            or is_even(stamps, sfreq)
            or abs(measured_rate(stamps, sfreq) / sfreq - 1) < SAME_RATE / 2
        )

    def _settle(self, samples: np.ndarray, stamps: np.ndarray) -> bool:
        """Judge the channels, the unit and the rate, if these first samples allow it."""
        judged, options, notices = round(_JUDGED * self._sfreq), self._options, list[str]()
        if len(stamps) < max(judged, self._judged_at + judged // 4, 3):
            return False
        if not self._is_rate_clear(stamps):
            return False
        sfreq = believed_rate(self._sfreq, stamps, options, notices)
        found = described(self._header, samples[:, -judged:], sfreq, options, notices)
        signal = found.recording.signal * found.scale
        layout = cleaned(replace(found.recording, signal=signal), found.unit, options)
        eeg = signal[[kind == "eeg" for kind in layout.kinds]] if layout.names("eeg") else signal
        if np.isnan(typical_step(eeg[:, : judged // 2])):
            self._judged_at = len(stamps)
            return False
        for notice in (*notices, *layout.notices):
            _note(notice.removesuffix(" data.channels overrides."))
        self._scale = found.scale * unit_factor(eeg, found.unit, options, [])
        self._sfreq, self._timeline = sfreq, Timeline(len(samples), sfreq)
        wanted = own_names(layout, options.expected_channels or layout.names("eeg"))
        watched = present(wanted, layout.channels)
        self.quality = Quality(watched, channel_rows(layout, watched), sfreq)
        self.layout = replace(layout, signal=layout.signal[:, :0])
        return True
