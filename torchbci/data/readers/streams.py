"""What an LSL stream holds. These rules judge a live stream and LabRecorder's file of it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchbci.channels import present
from torchbci.data.readers.clock import usual_rate
from torchbci.data.readers.delimited import Table
from torchbci.data.readers.layouts import Layout, recognise
from torchbci.data.readers.options import MICROVOLTS, ReadOptions
from torchbci.data.readers.units import voltage_unit
from torchbci.data.recording import ChannelKind, Recording

# Rates that differ by less than this share are taken for the same, as on a cheap clock.
SAME_RATE = 0.02

_KINDS: dict[str, ChannelKind] = {"": "eeg", "eeg": "eeg", "exg": "eeg", "eog": "eog"}
# mne-lsl states a unit as its power of ten.
_POWERS = {"0": "V", "-3": "mV", "-6": "uV", "-9": "nV"}
_LONGEST_BURST = 1.5
# Lost packets do not explain a rate below this share of the stated one.
_FAR_LOWER = 0.7


class Header(NamedTuple):
    """Each channel's label, type and unit as the stream states them; "" where it does not."""

    labels: list[str]
    types: list[str]
    units: list[str]

    @classmethod
    def of(cls, count: int, *listed: Sequence[str | None] | None) -> "Header":
        """From lists that may be absent, or describe too few channels or too many."""
        padded = ([*(own or ()), *[""] * count][:count] for own in listed)
        return cls(*([(text or "").strip() for text in own] for own in padded))

    @property
    def names(self) -> list[str]:
        """The labels. One that is absent or repeated gets the channel's number, as in ch3."""
        return [
            label if label and self.labels.count(label) == 1 else f"{label or 'ch'}{number}"
            for number, label in enumerate(self.labels, 1)
        ]


class Described(NamedTuple):
    """A stream's samples with their channels' names and kinds.

    Attributes:
        recording: not yet in microvolts
        unit: that of the first EEG channel
        scale: (channels, 1), which brings each channel to that unit
    """

    recording: Recording
    layout: Layout
    unit: str
    scale: np.ndarray


def _unit(stated: str) -> str | None:
    return _POWERS.get(stated) or voltage_unit(stated)


def _decoders_names(header: Header, names: list[str], options: ReadOptions) -> list[str] | None:
    """A stream with no labels and as many channels as the decoder is taken to have those."""
    expected = list(options.expected_channels or ())
    is_unnamed = not any(header.labels) and options.channel_names is None
    fits = len(expected) == len(names) and present(expected, names) != expected
    return expected if is_unnamed and fits else None


def described(
    header: Header, signal: np.ndarray, sfreq: float, options: ReadOptions, notices: list[str]
) -> Described:
    """Name the rows of a signal by the header, or by the shape of a known device's samples."""
    frame = pd.DataFrame(signal.T, columns=header.names, copy=False)
    layout, names = recognise(Table(frame, has_header=any(header.labels)))
    kinds = [_KINDS.get(kind.casefold(), "other") for kind in header.types]
    # Some programs write the electrode's material, or the stream's name, as the type.
    kinds = kinds if "eeg" in kinds else ["eeg"] * len(kinds)
    unit = _unit(header.units[kinds.index("eeg")]) or "uV"
    units = [unit if options.unit else _unit(stated) or unit for stated in header.units]
    if layout.eeg is not None:
        kinds = ["eeg" if layout.is_channel(name) else "other" for name in names]
    if expected := _decoders_names(header, names, options):
        names = expected
        notices.append(
            f"The stream does not name its channels. They are taken to be {', '.join(names)}."
        )
    scale = np.array([[MICROVOLTS[own] / MICROVOLTS[unit]] for own in units])
    # Decoders and commands of earlier releases know a channel by its number where labels lack.
    numbered = enumerate(names, 1) if not all(header.labels) else ()
    aliases = tuple((f"{stem}{k}", name) for k, name in numbered for stem in ("", "ch"))
    recording = Recording(
        signal, sfreq, tuple(names), tuple(kinds), layout=layout.name, aliases=aliases
    )
    return Described(recording, layout, unit, scale)


def uneven_steps(stamps: np.ndarray, sfreq: float) -> np.ndarray:
    """The samples after which the stamps leave their usual pace, as at the end of a burst."""
    steps = np.diff(stamps)
    return np.flatnonzero(np.abs(steps - np.median(steps)) > 0.5 / sfreq)


def measured_rate(stamps: np.ndarray, sfreq: float) -> float:
    """The samples that come in a second, whatever the bursts and a few gaps; else ``sfreq``."""
    if len(stamps) < 3:
        return sfreq
    # Only the last sample of a burst has a stamp near its true time.
    rows = uneven_steps(stamps, sfreq)
    if len(rows) < 3 or np.median(np.diff(rows)) > _LONGEST_BURST * sfreq:
        rows = np.arange(len(stamps))
    lag = int(np.clip(len(rows) // 4, 1, 10 * sfreq + 1))
    early, late = rows[:-lag], rows[lag:]
    period = float(np.median((stamps[late] - stamps[early]) / (late - early)))
    return 1 / period if period > 0 else sfreq


def believed_rate(
    stated: float, stamps: np.ndarray, options: ReadOptions, notices: list[str]
) -> float:
    """The stated rate, unless the stamps run at the decoder's, or at a usual and far lower one.

    A stated rate that the decoder shares stands: samples may be lost, or played at another speed.
    """
    expected = options.expected_sfreq
    if options.sfreq or not stated or (expected and abs(stated / expected - 1) <= SAME_RATE):
        return stated
    measured = measured_rate(stamps, stated)
    usual = usual_rate(measured, SAME_RATE / 2) if measured < _FAR_LOWER * stated else None
    errors = {rate: abs(measured / rate - 1) for rate in (expected, usual) if rate}
    rate = min(errors, key=errors.__getitem__, default=None)
    if rate is None or errors[rate] > min(1.5 * SAME_RATE, abs(stated / rate - 1) / 3):
        return stated
    notices.append(
        f"The stream states {stated:g} Hz, but its time stamps run at {measured:.0f} Hz: read at "
        f"{rate:g} Hz. data.sfreq overrides."
    )
    return rate
