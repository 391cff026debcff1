"""What files leave unsaid: which channels are EEG, the unit, and where the gaps are."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from torchbci.channels import channel_key, is_numbered_cap, present
from torchbci.data.readers.options import ReadOptions
from torchbci.data.readers.roles import (
    is_bookkeeping,
    kind_by_name,
    sensors,
    strangers,
    typical_step,
)
from torchbci.data.readers.units import stray_factors, unit_factor
from torchbci.data.recording import ChannelKind, Recording, channel_rows, own_names
from torchbci.data.usable import BAD, signal_faults
from torchbci.errors import InputError
from torchbci.text import printable

_MOST_NAMES_SHOWN = 40
_SHORTEST_GAP = 8


def _kinds(recording: Recording, options: ReadOptions, vouched: bool) -> tuple[ChannelKind, ...]:
    """Overrule a file that calls everything EEG. The user's ``channels`` and ``eog`` come last."""
    names, rows = recording.channels, recording.signal
    stated = zip(names, recording.kinds, strict=True)
    kinds = [kind_by_name(name) if kind == "eeg" else kind for name, kind in stated]
    eeg = [index for index, kind in enumerate(kinds) if kind == "eeg"]
    if len(odd := {index for index in eeg if is_bookkeeping(rows[index])}) < len(eeg):
        if not vouched:
            odd |= sensors(names, rows, [index for index in eeg if index not in odd])
        if options.channel_names is None:
            foreign = strangers([names[index] for index in eeg if index not in odd])[0]
            odd |= {index for index in eeg if names[index] in foreign}
        kinds = ["other" if index in odd else kind for index, kind in enumerate(kinds)]
    asked: dict[ChannelKind, Sequence[str] | None] = {"eog": options.eog, "eeg": options.channels}
    for chosen, wanted in asked.items():
        if wanted is not None:
            if options.usual_channels is not None:
                # These are a decoder's channels, and it decides what follows if some are absent.
                wanted = present(own_names(recording, wanted), names)
            kinds = with_kind(kinds, chosen, channel_rows(recording, wanted, "The recording"))
    return tuple(kinds)


def with_kind(
    kinds: Sequence[ChannelKind], kind: ChannelKind, rows: list[int]
) -> list[ChannelKind]:
    """Make these rows, and no others, of one kind."""
    return [kind if i in rows else "other" if own == kind else own for i, own in enumerate(kinds)]


def renamed(recording: Recording, options: ReadOptions) -> tuple[str, ...]:
    """Apply ``channel_names``. A list follows ``channels``, or else the order of the file's EEG."""
    if (names := options.channel_names) is None:
        return recording.channels
    if not isinstance(names, Mapping):
        if len(names) != len(eeg := recording.names("eeg")):
            raise InputError(
                f"It has {len(eeg)} EEG channels but data.channel_names has {len(names)}."
            )
        names = dict(zip(options.channels or eeg, names, strict=True))
    keys = map(channel_key, own_names(recording, names))
    by_key = dict(zip(keys, map(str, names.values()), strict=True))
    return tuple(by_key.get(channel_key(name), name) for name in recording.channels)


def _mark_gaps(signal: np.ndarray, eeg: np.ndarray) -> None:
    """Turn into NaN the stretches in which all EEG sits at its minimum, or at one shared value."""
    rows = signal[eeg]
    lowest = np.fmin.reduce(rows, -1, keepdims=True, initial=np.inf)
    if not (np.fmax.reduce(rows, -1, keepdims=True, initial=-np.inf) > lowest).any():
        return
    held = np.diff(rows[0]) == 0
    filler = (rows == rows[0]).all(0) & (np.r_[held, False] | np.r_[False, held])
    dead = np.r_[
        False, (rows == lowest).all(0) | (filler if len(rows) > 1 else rows[0] == 0), False
    ]
    for start, stop in np.flatnonzero(np.diff(dead)).reshape(-1, 2):
        if stop - start >= _SHORTEST_GAP:
            signal[eeg, start:stop] = np.nan


def _name_notices(eeg: Sequence[str], options: ReadOptions) -> list[str]:
    if is_numbered_cap(eeg) and present(["C3", "C4", "F3", "F4"], eeg):
        return [
            "The channels' names count a cap's sockets, as on BioSemi's caps, so C3 and C4 are not "
            "taken for 10-05 positions. data.channel_names can give those."
        ]
    if options.channels is None and (doubtful := strangers(eeg)[1]):
        return [
            f"Taken for EEG without a 10-05 name: {', '.join(doubtful[:_MOST_NAMES_SHOWN])}. "
            "data.channels overrides."
        ]
    return []


def cleaned(
    recording: Recording, assumed_unit: str, options: ReadOptions, vouched: bool = False
) -> Recording:
    """Settle the channels' kinds, convert to microvolts and mark the gaps.

    Args:
        vouched: no motion sensor or the like can stand among the channels that are called EEG
    """
    notices = list(recording.notices)
    recording = replace(recording, kinds=_kinds(recording, options, vouched))
    eeg = np.array([kind == "eeg" for kind in recording.kinds], bool)
    unused = zip(recording.channels, eeg, strict=True)
    others = [name for name, is_eeg in unused if not (is_eeg or name in recording.bads)]
    if others and options.channels is None:
        shown = others[:_MOST_NAMES_SHOWN] + ["..."] * (len(others) > _MOST_NAMES_SHOWN)
        notices.append(f"Not taken for EEG: {', '.join(shown)}. data.channels overrides.")
    rows, factors = recording.signal[eeg], np.ones((len(eeg), 1))
    factors[eeg, 0] = stray_factors(rows, recording.names("eeg"), notices)
    rows = rows * factors[eeg] if (factors != 1).any() else rows
    factors *= unit_factor(rows, assumed_unit, options, notices)
    signal = np.empty(recording.signal.shape, np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        np.multiply(recording.signal, factors, out=signal, casting="unsafe")
    _mark_gaps(signal, eeg)
    channels = tuple(map(printable, renamed(recording, options)))
    notices += _name_notices(list(np.array(channels, object)[eeg]), options)
    pairs = zip(recording.channels, channels, strict=True)
    bads = tuple(new for old, new in pairs if old in recording.bads)
    return replace(recording, signal=signal, channels=channels, notices=tuple(notices), bads=bads)


def suspect_channels(recording: Recording, signal: np.ndarray) -> dict[str, str]:
    """The EEG channels that look broken in ``signal``, each with the reason."""
    rows = {
        n: row
        for n, kind, row in zip(recording.channels, recording.kinds, signal, strict=True)
        if kind == "eeg"
    }
    steps = {name: typical_step(row) for name, row in rows.items()}
    usual = float(np.median([step for step in steps.values() if step > 0] or [np.nan]))
    suspects, seen = dict.fromkeys(recording.bads, BAD), dict[bytes, str]()
    faults = dict(zip(recording.channels, signal_faults(signal), strict=True))
    for name, row in rows.items():
        if faults[name] or np.isnan(steps[name]):
            suspects[name] = faults[name] or "flat"
        elif (twin := seen.setdefault(row.tobytes(), name)) != name:
            suspects[name] = f"a copy of {twin}"
        elif np.isin(row, [np.nanmin(row), np.nanmax(row)]).mean() > 0.05:
            suspects[name] = "clipped"
        elif not 0.1 < steps[name] / usual < 10:
            suspects[name] = f"{steps[name] / usual:.3g} times the usual amplitude"
    return suspects
