"""One continuous run of EEG with its cues."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from torchbci.channels import find_channels
from torchbci.errors import InputError
from torchbci.text import printable

ChannelKind = Literal["eeg", "eog", "other"]
# An event: its time in seconds, and its code.
Cue = tuple[float, str]

_DECADE = 3e8  # seconds


@dataclass(frozen=True, eq=False)
class Recording:
    """What every reader returns.

    Args:
        signal: (channels, times) in microvolts; NaN marks a gap
        sfreq: the sampling rate in hertz
        channels: the name of each row of ``signal``
        kinds: of each channel. Only "eeg" reaches a classifier.
        onsets: the cues, in seconds from the first sample
        labels: each cue's class name, or None where it is unknown
        run: the name that ``leave_one_run_out`` groups by, within a session
        session: the name that ``holdout_session`` groups by
        baseline: the whole run is rest
        extent: for a trial that was stored already cut, its span in seconds from the cue
        origin: the time of the first sample within its run, in seconds
        notices: what the user should know about this file
        subject: whose recording it is, where the file says so
        layout: the writer or format that was recognised
        aliases: pairs of another name for a channel, such as the file's own, and its name here
        stamps: each sample's time in seconds on the file's own clock, if it has one
        bads: the channels that the file marks as bad
    """

    signal: np.ndarray
    sfreq: float
    channels: tuple[str, ...]
    kinds: tuple[ChannelKind, ...]
    onsets: tuple[float, ...] = ()
    labels: tuple[str | None, ...] = ()
    run: str = "1"
    session: str = "1"
    baseline: bool = False
    extent: tuple[float, float] | None = None
    origin: float = 0.0
    notices: tuple[str, ...] = ()
    subject: str | None = None
    layout: str | None = None
    aliases: tuple[tuple[str, str], ...] = ()
    stamps: np.ndarray | None = None
    bads: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.signal.ndim != 2 or not len(self.signal) == len(self.channels) == len(self.kinds):
            raise InputError(
                f"Run {self.run} has a signal of shape {self.signal.shape}, {len(self.channels)} "
                f"channel names and {len(self.kinds)} kinds; expected (channels, times)."
            )
        if len(self.onsets) != len(self.labels):
            raise InputError(
                f"Run {self.run} has {len(self.onsets)} cues but {len(self.labels)} labels."
            )
        if not 0 < self.sfreq < np.inf:
            raise InputError(f"Run {self.run} has the sampling rate {self.sfreq} Hz.")

    def names(self, kind: ChannelKind) -> tuple[str, ...]:
        """The channels of one kind.

        Args:
            kind: "eeg", "eog" or "other"
        """
        return tuple(n for n, own in zip(self.channels, self.kinds, strict=True) if own == kind)


def all_eeg(count: int) -> tuple[ChannelKind, ...]:
    """The kinds of channels of which nothing is known yet."""
    return tuple("eeg" for _ in range(count))


def noted(recording: Recording, *notices: str) -> Recording:
    """A recording with further notices."""
    return replace(recording, notices=(*recording.notices, *notices)) if notices else recording


def _clock_notices(cues: Sequence[Cue], seconds: float) -> list[str]:
    """Events that lie further from a recording than it is long were timed by another clock."""
    far = [onset for onset, _ in cues if seconds * 1.5 < abs(onset - seconds / 2) < np.inf]
    if 2 * len(far) < len(cues) or len(far) < 2:
        return []
    clock = ", such as Unix time," if abs(far[0]) > _DECADE else ""
    side = "after" if far[0] > 0 else "before"
    return [f"Those events lie far {side} the signal: another clock{clock} seems to time them."]


def with_cues(recording: Recording, cues: Iterable[Cue]) -> Recording:
    """A recording with these events in place of its own. Those outside it cost a notice."""
    given = list(cues)
    cues = [(onset, printable(code)) for onset, code in given if not np.isnan(onset)]
    if untimed := len(given) - len(cues):
        recording = noted(recording, f"Skipped {untimed} event(s) whose time is not a number.")
    rate, samples = recording.sfreq, recording.signal.shape[1]
    inside = sorted(cue for cue in cues if -0.5 <= cue[0] * rate < samples)
    if outside := len(cues) - len(inside):
        recording = noted(recording, outside_notice(outside), *_clock_notices(cues, samples / rate))
    onsets, labels = zip(*inside, strict=True) if inside else ((), ())
    return replace(recording, onsets=tuple(map(float, onsets)), labels=labels)


def outside_notice(count: int) -> str:
    """What the user hears of events that have no sample."""
    return f"Skipped {count} event(s) outside the recording."


def cues_of(recording: Recording) -> list[Cue]:
    """The events that have a code."""
    pairs = zip(recording.onsets, recording.labels, strict=True)
    return [(onset, code) for onset, code in pairs if code is not None]


def own_names(recording: Recording, wanted: Iterable[object]) -> list[str]:
    """Channel names with the aliases among them replaced."""
    aliases = dict(recording.aliases)
    return [n if n in recording.channels else aliases.get(n, n) for n in map(str, wanted)]


def channel_rows(recording: Recording, wanted: Sequence[str], where: str = "") -> list[int]:
    """The rows of some channels, named in any spelling or by an alias."""
    where = where or f"Run {recording.run}"
    return find_channels(own_names(recording, wanted), recording.channels, where)
