"""Playing recordings as an LSL stream."""

import time
from collections.abc import Sequence

import numpy as np

from torchbci.channels import find_channels, present
from torchbci.data.recording import Recording
from torchbci.errors import InputError
from torchbci.live import lsl
from torchbci.live.conditioning import LONGEST_BRIDGE

_CHUNK_SECONDS = 0.02
# LSL discards what a client has not yet read when the source goes.
_LINGER_SECONDS = 2.0
_TYPES = {"eeg": "eeg", "eog": "eog", "other": "misc"}


def one_signal(recordings: Sequence[Recording]) -> Recording:
    """The runs in a row, in the channels that all have, with a gap that no window bridges."""
    first = recordings[0]
    if len(recordings) == 1:
        return first
    if len(rates := {recording.sfreq for recording in recordings}) > 1:
        raise InputError(f"A stream has one rate, but these runs have {sorted(rates)} Hz.")
    names = list(first.channels)
    for recording in recordings:
        names = present(names, recording.channels)
    gap = np.full((len(names), round(4 * LONGEST_BRIDGE * first.sfreq)), np.nan, np.float32)
    signals = [r.signal[find_channels(names, r.channels, f"Run {r.run}")] for r in recordings]
    signal = np.concatenate([part for own in signals for part in (gap, own)][1:], 1)
    kinds = tuple(first.kinds[first.channels.index(name)] for name in names)
    return Recording(signal, first.sfreq, tuple(names), kinds)


def replay(recording: Recording, name: str, speed: float) -> None:
    """Wait for a client, so that it misses nothing, and then send each sample at its time."""
    types, clock = [_TYPES[kind] for kind in recording.kinds], lsl.now
    outlet = lsl.open_outlet(name, "EEG", recording.sfreq, recording.channels, types, "microvolts")
    rate, count = recording.sfreq * speed, recording.signal.shape[1]
    print(
        f"The stream {name!r} has {len(types)} channels at {recording.sfreq:g} Hz. It starts when "
        "a program opens it.",
        flush=True,
    )
    while not outlet.wait_for_consumers(0.2):
        pass
    print(f"Playing for {count / rate:.0f} s.", flush=True)
    start, size = clock(), max(round(_CHUNK_SECONDS * rate), 2)
    for samples in np.array_split(np.arange(count), max(count // size, 1)):
        stamps = start + samples / rate
        time.sleep(max(stamps[-1] - clock(), 0))
        outlet.push_chunk(np.ascontiguousarray(recording.signal[:, samples].T, np.float32), stamps)
    time.sleep(_LINGER_SECONDS)
