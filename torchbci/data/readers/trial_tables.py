"""Tables of trials that are already cut: one after another, or a row for each."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchbci.channels import channel_key, find_channels
from torchbci.data.events import code_text
from torchbci.data.limits import MOST_CHANNELS
from torchbci.data.readers.array_signals import LATEST_START
from torchbci.data.readers.clock import PAUSE, Clock
from torchbci.data.readers.cut import cut_trials, with_subjects
from torchbci.data.readers.delimited import Table
from torchbci.data.readers.markers import changes_rarely
from torchbci.data.readers.options import ReadOptions
from torchbci.data.readers.roles import MARKER_NAME, SUBJECT_NAME
from torchbci.data.readers.table_markers import cells_of
from torchbci.data.recording import Recording, noted
from torchbci.errors import InputError

# C3_t17, C3.17 and X17; or t17_C3.
_SAMPLE_NAMES = (
    re.compile(
        r"(?P<channel>.*?)(?:[\s_.:-]+(?:t|s|time|sample)?_?)?(?P<sample>\d+)", re.IGNORECASE
    ),
    re.compile(r"(?:t|s|time|sample)?_?(?P<sample>\d+)[\s_.:-]+(?P<channel>.+)", re.IGNORECASE),
)
_FEWEST_SAMPLES = 32
_FEWEST_LATE_EPOCHS = 4


def _labels(cells: Iterable[object]) -> list[str | None]:
    return [code_text(cell) or None for cell in cells]


class Epochs(NamedTuple):
    """The first row and the label of each epoch, and the time from the cue at which all start."""

    starts: np.ndarray
    labels: list[str | None]
    first_time: float


def find_epochs(clock: Clock | None, marker: pd.Series | None, notices: list[str]) -> Epochs | None:
    """Epochs, if the clock starts anew for each and their labels stand on every row."""
    if clock is None:
        return None
    starts = np.r_[0, np.flatnonzero(np.diff(clock.times) < -PAUSE) + 1]
    first, near = float(np.percentile(clock.times[starts], 50, method="lower")), 1.5 / clock.rate
    is_from_cue = first <= near or (first <= LATEST_START and len(starts) >= _FEWEST_LATE_EPOCHS)
    if len(starts) < 2 or not (is_from_cue and np.allclose(clock.times[starts], first, 0, near)):
        return None
    cells = np.full(len(clock.times), "") if marker is None else cells_of(marker)
    usual = [Counter(own.tolist()).most_common(1)[0] for own in np.split(cells, starts[1:])]
    labels, odd = _labels(label for label, _ in usual), len(cells) - sum(n for _, n in usual)
    # Other markers are pulses at the cues, between rows that are empty or zero.
    if odd and (odd > len(cells) / 100 or set(labels) <= {None, "0"}):
        return None
    notices += [f"Overruled {odd} label(s) that differ from the rest of their epoch."] * bool(odd)
    # A clock may give the first sample the time of one sample.
    return Epochs(starts, labels, 0.0 if 0 < first <= near else first)


def _sample_columns(names: Sequence[str]) -> dict[str, list[str]]:
    """Each channel's columns in the order of time, if all channels have the same samples."""
    for pattern in _SAMPLE_NAMES:
        found: dict[str, dict[int, str]] = {}
        for match in filter(None, (pattern.fullmatch(name[:100]) for name in names)):
            found.setdefault(match["channel"], {})[int(match["sample"])] = match[0]
        found = {name: own for name, own in found.items() if len(own) >= _FEWEST_SAMPLES}
        if len({frozenset(own) for own in found.values()}) == 1:
            return {name or "ch1": [own[k] for k in sorted(own)] for name, own in found.items()}
    return {}


def from_trial_rows(table: Table, options: ReadOptions) -> list[Recording] | None:
    """A row for each trial, with columns such as C3_t1; None if the rows are samples."""
    frame = table.frame
    channels = _sample_columns(list(frame.columns)) if table.has_header else {}
    used = [name for own in channels.values() for name in own]
    others = list(frame.columns.drop(used))
    if options.label_columns and channels:
        marked = [others[k] for k in find_channels(options.label_columns, others, "The table")]
    else:
        marked = [name for name in others if MARKER_NAME.search(channel_key(name))]
    # Electrodes called A1 to D32 look alike, but their recordings are long and their labels last.
    is_wide = frame.shape[1] > MOST_CHANNELS
    varies = any(not changes_rarely(cells_of(frame[name])) for name in marked)
    if not (channels and (is_wide or varies or len(frame) < len(used))):
        if is_wide:
            raise InputError(
                f"It has {frame.shape[1]:,} columns, and the limit is {MOST_CHANNELS:,} channels. "
                "Give each sample a row; or each trial, with columns named as C3_t1, C3_t2."
            )
        return None
    if len(marked) > 1:
        raise InputError(
            f"Any of {', '.join(marked[:6])} could hold the labels. Set data.label_column."
        )
    x = frame[used].to_numpy(float).reshape(len(frame), len(channels), -1)
    labels = _labels(cells_of(frame[marked[0]]) if marked else [""] * len(x))
    trials = cut_trials(
        x, labels, options.rate(None, []), options.tmin or 0.0, list(channels), None, "uV", options
    )
    trials = [noted(replace(t, layout="a row for each trial"), *table.notices) for t in trials]
    subjects = [name for name in others if SUBJECT_NAME.search(channel_key(name))]
    return with_subjects(trials, cells_of(frame[subjects[0]])) if subjects else trials
