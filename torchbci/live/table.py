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
from torchbci.decoding.decoder import Decoder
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
) -> pd.DataFrame:
    """A row for each decision in one subject's runs. Each session adapts on its own.

    Args:
        pace: the settings of `Sliding`
        timing: those of `Commands`
    """
    names = [*decoder.channels, *decoder.eog]
    decoder._require_channels(recordings)
    if marked := present(names, [name for recording in recordings for name in recording.bads]):
        warnings.warn(f"Used, although they are marked bad: {', '.join(marked)}.", stacklevel=2)
    sessions: dict[str, Sliding] = {}
    rows = []
    for recording in recordings:
        if recording.session not in sessions:
            sessions[recording.session] = Sliding(decoder, **pace)
        sliding, sfreq = sessions[recording.session], recording.sfreq
        sliding.start(sfreq=sfreq)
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
