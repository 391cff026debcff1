"""What files leave unsaid: which channels are EEG, the unit, and where the gaps are."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchbci.channels import channel_key, find_channels
from torchbci.data.readers.options import MICROVOLTS, ReadOptions
from torchbci.data.recording import ChannelKind, Recording

MARKER_NAME = re.compile(
    r"^sti\b|^sti\d|stim|trig|status|marker|mrk|event|label|class|target|^y$|cue"
)
TIME_NAME = re.compile(r"time|^t\b|^sec|^zeit|^ms$")
_EOG_NAME = re.compile(r"eog|^[hv]eo|^(lo|io|so)\d$|^[lr]oc$")
_OTHER_NAME = re.compile(
    r"ecg|ekg|emg|sample|index|^idx|count|^unnamed|^acc|gyro|^mag|aux|resp|gsr|^eda|temp|ppg|batt"
    r"|^other|analog|digital|packet|trial|epoch|^run|session|subject|^id$|^exg\d$|date|quality|^cq"
    r"|^hr$|pulse|heart|^chin|spo2|^(pow|eq|mot|pm|mc)\.|interpolated"
)
_SHORTEST_GAP = 8
# From one sample to the next, EEG moves by about this much.
_PLAUSIBLE_STEP = (0.02, 2000.0)
_TYPICAL_STEP = 5.0


def kind_by_name(name: str) -> ChannelKind:
    """Recognise EOG, and heart, muscle, marker, time and bookkeeping channels."""
    key = channel_key(name)
    if _EOG_NAME.search(key):
        return "eog"
    return "other" if any(p.search(key) for p in (MARKER_NAME, TIME_NAME, _OTHER_NAME)) else "eeg"


def is_bookkeeping(row: np.ndarray) -> bool:
    """Whether a channel varies like a marker, a counter or a clock, and not like a voltage."""
    finite = np.isfinite(row)
    steps = np.diff(row[finite])
    if finite.any() and finite.mean() < 0.1:
        return True
    if len(steps) < 20 or not steps.any():
        return False
    return bool((steps >= 0).all() or (steps[1:] == steps[:-1]).mean() > 0.9)


def typical_step(rows: np.ndarray) -> float:
    """A measure of amplitude that offsets, drift and artifacts do not move; NaN if all is flat."""
    stride = max(rows.size // 100_000, 1)
    steps = np.abs(rows[..., 1::stride] - rows[..., :-1:stride])
    steps = steps[np.isfinite(steps) & (steps > 0)]
    return float(np.median(steps)) if steps.size else np.nan


def channel_kinds(
    names: Sequence[str], stated: Sequence[ChannelKind], rows: np.ndarray, options: ReadOptions
) -> tuple[ChannelKind, ...]:
    """Overrule a file that calls everything EEG. The user's ``channels`` and ``eog`` come last."""
    kinds = [
        kind_by_name(n) if kind == "eeg" else kind for n, kind in zip(names, stated, strict=True)
    ]
    eeg = [index for index, kind in enumerate(kinds) if kind == "eeg"]
    if len(odd := [index for index in eeg if is_bookkeeping(rows[index])]) < len(eeg):
        kinds = ["other" if index in odd else kind for index, kind in enumerate(kinds)]
    asked: dict[ChannelKind, Sequence[str] | None] = {"eog": options.eog, "eeg": options.channels}
    for chosen, wanted in asked.items():
        if wanted is not None:
            at = find_channels(list(map(str, wanted)), names, "The recording")
            kinds = [
                chosen if i in at else "other" if k == chosen else k for i, k in enumerate(kinds)
            ]
    return tuple(kinds)


def unit_factor(eeg: np.ndarray, assumed: str, options: ReadOptions, notices: list[str]) -> float:
    """The factor to microvolts: by the user's unit, else the assumed one if that is plausible."""
    unit, step = options.unit or assumed, typical_step(eeg)
    if np.isnan(step) or _PLAUSIBLE_STEP[0] <= step * MICROVOLTS[unit] <= _PLAUSIBLE_STEP[1]:
        return MICROVOLTS[unit]
    likely = min(("V", "mV", "uV"), key=lambda u: abs(np.log(step * MICROVOLTS[u] / _TYPICAL_STEP)))
    used = options.unit or likely
    mend = f"read as {used}" if used != unit else "check the unit"
    notices.append(f"Amplitudes are implausible for EEG in {unit}: {mend}. data.unit overrides.")
    return MICROVOLTS[used]


def _mark_gaps(signal: np.ndarray, eeg: np.ndarray) -> None:
    """Turn into NaN the stretches in which all EEG sits at its minimum, or at zero."""
    rows = signal[eeg]
    lowest = np.fmin.reduce(rows, -1, keepdims=True, initial=np.inf)
    if not (np.fmax.reduce(rows, -1, keepdims=True, initial=-np.inf) > lowest).any():
        return
    dead = np.r_[False, (rows == lowest).all(0) | ~rows.any(0), False]
    for start, stop in np.flatnonzero(np.diff(dead)).reshape(-1, 2):
        if stop - start >= _SHORTEST_GAP:
            signal[eeg, start:stop] = np.nan


def cleaned(recording: Recording, assumed_unit: str, options: ReadOptions) -> Recording:
    """Settle the channels' kinds, convert to microvolts and mark the gaps."""
    notices = list(recording.notices)
    kinds = channel_kinds(recording.channels, recording.kinds, recording.signal, options)
    eeg = np.array([kind == "eeg" for kind in kinds], bool)
    names = np.array(recording.channels, object)
    if not eeg.all() and options.channels is None:
        notices.append(f"Not taken for EEG: {', '.join(names[~eeg])}. data.channels overrides.")
    names[eeg] = options.named(list(names[eeg]))
    factor = unit_factor(recording.signal[eeg], assumed_unit, options, notices)
    with np.errstate(over="ignore", invalid="ignore"):
        signal = (recording.signal * factor).astype(np.float32)
    _mark_gaps(signal, eeg)
    return replace(
        recording, signal=signal, channels=tuple(names), kinds=kinds, notices=tuple(notices)
    )


def suspect_channels(recording: Recording, signal: np.ndarray) -> dict[str, str]:
    """The EEG channels that look broken in ``signal``, each with the reason."""
    rows = {
        n: row
        for n, kind, row in zip(recording.channels, recording.kinds, signal, strict=True)
        if kind == "eeg"
    }
    steps = {name: typical_step(row) for name, row in rows.items()}
    usual = float(np.median([step for step in steps.values() if step > 0] or [np.nan]))
    suspects, seen = {}, dict[bytes, str]()
    for name, row in rows.items():
        if np.isnan(steps[name]):
            suspects[name] = "flat"
        elif (twin := seen.setdefault(row.tobytes(), name)) != name:
            suspects[name] = f"a copy of {twin}"
        elif np.isin(row, [np.nanmin(row), np.nanmax(row)]).mean() > 0.05:
            suspects[name] = "clipped"
        elif not 0.1 < steps[name] / usual < 10:
            suspects[name] = f"{steps[name] / usual:.3g} times the usual amplitude"
    return suspects
