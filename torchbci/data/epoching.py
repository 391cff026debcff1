"""From recordings to trials: one set of channels, one rate, and no gap inside a trial."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import pandas as pd
import torch

from torchbci.core.runs import Rest, Runs
from torchbci.data.overlaps import with_overlaps
from torchbci.data.recording import Recording, channel_rows
from torchbci.data.trials import Trials
from torchbci.data.usable import fault_text, is_dead, runs_of, usable_channels
from torchbci.errors import InputError
from torchbci.text import printable

# Only the end of a pause counts as rest: earlier, an unselected trial may still be running.
_PAUSE_SECONDS = 2.0
_OUTSIDE = "window outside the recording"
_GAP = "gap in the signal"
_DEAD = "no signal in their run"
_COUNTED = re.compile(r"(\w+ed|Found) (\d+) (.*)", re.DOTALL)


def summed_notices(recordings: Sequence[Recording]) -> list[str]:
    """Each notice once. Those like "Dropped 2 ..." are added up over the runs."""
    counts: dict[tuple[str, str], int] = {}
    seen = set()
    for index, recording in enumerate(recordings):
        # All trials that were cut from one run bear that run's notices.
        run = (recording.session, recording.run) if recording.extent else index
        for notice in recording.notices:
            if not (match := _COUNTED.fullmatch(notice)):
                counts[notice, ""] = 0
            elif (run, notice) not in seen:
                counts[match[1], match[3]] = counts.get((match[1], match[3]), 0) + int(match[2])
                seen.add((run, notice))
    return [f"{start} {count} {rest}" if rest else start for (start, rest), count in counts.items()]


def _stretches(signal: np.ndarray) -> list[tuple[int, int]]:
    """The spans in which every channel is finite."""
    if (is_finite := np.isfinite(signal)).all() and signal.size:
        return [(0, signal.shape[1])]
    finite = np.concatenate([[False], is_finite.all(0), [False]])
    return [(start, stop) for start, stop in np.flatnonzero(np.diff(finite)).reshape(-1, 2)]


def _resampled(signal: np.ndarray, ratio: float) -> torch.Tensor:
    if ratio != 1:
        from scipy.signal import resample_poly

        up, down = Fraction(ratio).limit_denominator(10_000).as_integer_ratio()
        level = signal.mean(-1, keepdims=True, dtype=np.float64)
        signal = resample_poly(signal - level, up, down, axis=-1, padtype="edge") + level
    return torch.from_numpy(np.ascontiguousarray(signal, np.float32))[None]


class _Collector:
    """Gathers segments, trials and rest from one recording after another."""

    def __init__(self, sfreq: float, window: tuple[float, float], trial_seconds: float) -> None:
        self.sfreq, self.offset = sfreq, round(window[0] * sfreq)
        self.length = round(window[1] * sfreq) - self.offset
        self.busy = round(max(trial_seconds, window[1]) * sfreq)
        self.segments: list[torch.Tensor] = []
        self.starts: list[tuple[int, int]] = []
        self.rows: list[tuple[str, str, float, str | None]] = []
        self.pauses: list[Rest] = []
        self.baselines: list[tuple[int, str]] = []
        self.dropped: Counter[str] = Counter()
        # For each epoch that holds the next cue, the samples from its own cue to that one.
        self.overruns: list[int] = []
        # The rows that are NaN where others are not.
        self.gapped: set[int] = set()

    def add(self, recording: Recording, signal: np.ndarray) -> None:
        ratio = self.sfreq / recording.sfreq
        order = np.argsort(recording.onsets, kind="stable")
        cues = np.round(np.array(recording.onsets)[order] * self.sfreq).astype(int)
        first = cues + self.offset
        placed = np.zeros(len(cues), bool)
        for start, stop in _stretches(signal):
            origin, size = round(start * ratio), math.ceil((stop - start) * ratio - 1e-6)
            inside = (first >= origin) & (first + self.length <= origin + size)
            if not (inside.any() or (recording.baseline and size >= self.length)):
                continue
            segment = len(self.segments)
            self.segments.append(_resampled(signal[:, start:stop], ratio))
            if recording.baseline:
                self.baselines.append((segment, recording.session))
            for cue in np.flatnonzero(inside):
                previous_end = cues[cue - 1] + self.busy if cue else origin
                end = int(min(cues[cue], first[cue]) - origin)
                begin = int(max(end - round(_PAUSE_SECONDS * self.sfreq), previous_end - origin, 0))
                if end > begin:
                    self.pauses.append(Rest(segment, begin, end, (len(self.rows),)))
                self.starts.append((segment, int(first[cue] - origin)))
                onset, label = recording.onsets[order[cue]], recording.labels[order[cue]]
                self.rows.append(
                    (
                        recording.session,
                        recording.run,
                        round(recording.origin + float(onset), 9),
                        label,
                    )
                )
            placed |= inside
        if len(cues) > 1:
            reaches = placed[:-1] & (cues[1:] < first[:-1] + self.length - 1)
            self.overruns += np.diff(cues)[reaches].tolist()
        if placed.all():
            return
        within = (first >= 0) & (first + self.length <= round(signal.shape[-1] * ratio))
        self.dropped.update(_GAP if inner else _OUTSIDE for inner in within[~placed])
        if within[~placed].any():
            lost = np.isnan(signal).sum(1)
            self.gapped.update(np.flatnonzero(lost > lost.min()).tolist())

    def runs(self) -> Runs:
        """Baseline runs serve as the rest of their session's trials; else the pauses do."""
        baselines = [
            Rest(segment, 0, self.segments[segment].shape[-1], owners)
            for segment, session in self.baselines
            if (owners := tuple(i for i, row in enumerate(self.rows) if row[0] == session))
        ]
        covered = {owner for rest in baselines for owner in rest.owners}
        pauses = [rest for rest in self.pauses if rest.owners[0] not in covered]
        rests = (*baselines, *pauses)
        return Runs(tuple(self.segments), tuple(self.starts), self.length, self.sfreq, rests)


def make_trials(
    recordings: Sequence[Recording],
    window: tuple[float, float],
    *,
    classes: Sequence[str] | None = None,
    channels: Sequence[str] | None = None,
    eog: Sequence[str] = (),
    sfreq: float | None = None,
    subject: str = "1",
    trial_seconds: float = 4.0,
) -> Trials:
    """Locate a trial at each cue. Those that touch a gap or an end are dropped and counted.

    Args:
        recordings: one subject's runs in recorded order, as `read` gives them
        window: start and end in seconds from the cue, end excluded
        classes: in the order of their indices; by default the sorted labels
        channels: EEG to take, by name; by default those that no run lacks, marks bad, or has
            flat or all NaN
        eog: EOG channels to take, by name; used only together with ``channels``
        sfreq: the rate in hertz to resample to; by default the lowest among the recordings
        subject: the name in the table of trials
        trial_seconds: for how many seconds after a cue the subject is not at rest
    """
    if not recordings:
        raise InputError(f"Subject {subject} has no recording.")
    notices = summed_notices(recordings)
    if len(people := {recording.subject for recording in recordings} - {None}) > 1:
        notices.append(f"The recordings are of {len(people)} subjects, which are pooled here.")
    if channels is None:
        channels, eog = usable_channels(recordings, notices)
    cued = [recording for recording in recordings if recording.onsets or recording.baseline]
    rates = {recording.sfreq for recording in cued or recordings}
    sfreq = sfreq or min(rates)
    notices += [f"Resampled from {rate:g} to {sfreq:g} Hz." for rate in sorted(rates - {sfreq})]
    span = f"{window[0]:g} to {window[1]:g} s"
    if not (window[1] - window[0]) * sfreq >= 2 or not math.isfinite(window[1] - window[0]):
        raise InputError(f"The epoch {span} must hold at least 2 samples: see epoch.tmin and tmax.")

    collector = _Collector(sfreq, window, trial_seconds)
    dead = {part for run in runs_of(recordings) if is_dead(run, channels) for part in run}
    collector.dropped.update(_DEAD for recording in dead for _ in recording.onsets)
    used = [recording for recording in cued if recording not in dead]
    for recording in used:
        collector.add(recording, recording.signal[channel_rows(recording, [*channels, *eog])])
    if faults := fault_text(used, [*channels, *eog]):
        notices.append(f"Used, as they were asked for by name: {faults}.")
    if collector.dropped[_GAP] and collector.gapped:
        names = np.array([*channels, *eog])[sorted(collector.gapped)]
        notices.append(f"Gaps come from NaN in {', '.join(names)}. data.channels can leave it out.")
    if overruns := collector.overruns:
        notices.append(
            f"Found {len(overruns)} epoch(s) that reach into the next trial, and are kept. Cues "
            f"are as little as {min(overruns) / sfreq:.3g} s apart; epoch.tmax shortens the epoch."
        )
    if not collector.rows:
        reasons = "; ".join(f"{count} x {why}" for why, count in collector.dropped.items())
        raise InputError(f"No trial is left for the epoch {span} ({reasons or 'there is no cue'}).")

    table = pd.DataFrame(collector.rows, columns=["session", "run", "onset", "label"])
    table.insert(0, "subject", subject)
    trials = Trials(
        runs=collector.runs(),
        table=table,
        classes=tuple(sorted(set(table["label"].dropna())) if classes is None else classes),
        channels=tuple(channels),
        eog=tuple(eog),
        window=window,
        dropped=dict(collector.dropped),
        notices=tuple(map(printable, dict.fromkeys(notices))),
    )
    return with_overlaps(trials, across_runs=any(recording.extent for recording in used))
