"""The decisions and commands that a live session would make of recordings."""

import warnings
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from torchbci.channels import present
from torchbci.data.readers.clock import CATCH_UP_SECONDS
from torchbci.data.readers.streams import SAME_RATE
from torchbci.data.recording import Recording, channel_rows
from torchbci.data.usable import channel_faults, is_dead
from torchbci.decoding.decoder import Decoder
from torchbci.decoding.filling import fills
from torchbci.errors import InputError
from torchbci.live.commands import Commands
from torchbci.live.sliding import Sliding, as_row
from torchbci.live.timeline import LONGEST_FILL, SHORTEST_GAP


def _lost_samples(recording: Recording) -> np.ndarray:
    """For each sample that a file's time stamps show to be lost, the row that follows it."""
    if recording.stamps is None or recording.signal.shape[1] < 2:
        return np.empty(0, int)
    steps = np.diff(recording.stamps)
    # A reader keeps no room for a pause. It makes NaN of the sample before.
    is_pause = (steps > SHORTEST_GAP + 1 / recording.sfreq) & np.isnan(recording.signal[0, :-1])
    rows, period = np.flatnonzero(is_pause) + 1, float(np.median(steps))
    if not (len(rows) and period > 0):
        return np.empty(0, int)
    if abs(period * recording.sfreq - 1) < SAME_RATE / 2:
        period = 1 / recording.sfreq
    # Stamps were steadied by their neighbours, so those at a stretch's very edge are the worst.
    leads = np.split(recording.stamps - period * np.arange(len(recording.stamps)), rows)
    span = round(2 * CATCH_UP_SECONDS * recording.sfreq)
    pauses = np.array([np.median(b[:span]) - np.median(a[-span:]) for a, b in pairwise(leads)])
    return np.repeat(
        rows, ((pauses / period).clip(0, LONGEST_FILL * recording.sfreq)).round().astype(int)
    )


def decision_table(
    decoder: Decoder,
    recordings: Sequence[Recording],
    pace: Mapping[str, Any],
    timing: Mapping[str, Any],
    missing: str = "refuse",
) -> pd.DataFrame:
    """A row for each decision in one subject's runs. Each session adapts on its own.

    Args:
        pace: the settings of `Sliding`
        timing: those of `Commands`
        missing: as for `Sliding`; "fill" also estimates what a run cannot supply at all
    """
    if not (fill := fills(missing)):
        decoder._require_channels(recordings)
        bads = [name for recording in recordings for name in recording.bads]
        if marked := present([*decoder.channels, *decoder.eog], bads):
            warnings.warn(f"Used, although they are marked bad: {', '.join(marked)}.", stacklevel=2)
    sessions: dict[str, Sliding] = {}
    rows = []
    for recording in recordings:
        if recording.session not in sessions:
            sessions[recording.session] = Sliding(decoder, **pace, missing=missing)
        sliding, sfreq = sessions[recording.session], recording.sfreq
        is_filled = fill and not is_dead([recording], decoder.channels)
        faults = channel_faults([recording], decoder.channels) if is_filled else {}
        sliding.start(names := decoder._filler.others(faults), sfreq)
        commands, lost = Commands(sliding, **timing), _lost_samples(recording)
        own = channel_rows(recording, names)
        filled = lost + np.arange(len(lost))
        for decision in sliding(np.insert(recording.signal[own], lost, np.nan, 1)):
            # Times count the file's samples, as those of its cues do.
            time = decision.time - np.searchsorted(filled, decision.time * sfreq - 0.5) / sfreq
            row = as_row(decision._replace(time=round(float(recording.origin + time), 9)))
            place = {"session": recording.session, "run": recording.run}
            rows.append(place | row | {"command": commands(decision)})
    if not rows:
        raise InputError(
            f"No decision was made: the decoder needs {decoder.window[1] - decoder.window[0]:g} s "
            f"of signal without a gap, and decides every {pace['every']:g} s."
        )
    return pd.DataFrame(rows)
