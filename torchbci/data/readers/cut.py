"""Trials that a file stores already cut. Each becomes a recording, so that no filter joins two."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from torchbci.data.events import code_text
from torchbci.data.limits import check_size
from torchbci.data.readers.options import ReadOptions
from torchbci.data.readers.quality import cleaned
from torchbci.data.recording import ChannelKind, Recording, all_eeg
from torchbci.errors import InputError

Starts = float | Sequence[float] | np.ndarray


def as_trials(parts: Sequence[Recording], tmin: Starts) -> list[Recording]:
    """Put a cue in each, and give all the span that nearly all have: the rest will be dropped.

    ``tmin`` is the time from the cue of the first sample, for all trials or for each.
    """
    starts = np.broadcast_to(np.asarray(tmin, float), len(parts))
    seconds = np.array([part.signal.shape[1] / part.sfreq for part in parts])
    extent = (
        float(starts.max()),
        float((starts + seconds)[seconds >= 0.9 * np.median(seconds)].min()),
    )
    return [
        replace(part, onsets=(-start,), extent=extent, stamps=None)
        for part, start in zip(parts, starts.tolist(), strict=True)
    ]


def parted(
    whole: Recording,
    starts: np.ndarray,
    labels: Sequence[str | None],
    tmin: Starts,
    places: np.ndarray | None = None,
) -> list[Recording]:
    """Part trials that stand one after another. ``places`` are their first samples in their run."""
    signals = np.split(whole.signal, starts[1:], -1)
    origins = (starts if places is None else places) / whole.sfreq
    parts = [
        replace(whole, signal=signal, onsets=(0.0,), labels=(label,), origin=float(origin))
        for signal, label, origin in zip(signals, labels, origins, strict=True)
    ]
    return as_trials(parts, tmin)


def _lengths(x: np.ndarray) -> np.ndarray:
    """Each trial's samples. Where most trials end in NaN, that is padding and not a gap."""
    if np.isnan(x[..., -1]).all(1).mean() < 0.5:
        return np.full(len(x), x.shape[2])
    return x.shape[2] - np.isnan(x).all(1)[:, ::-1].argmin(1)


def cut_trials(
    x: np.ndarray,
    labels: Sequence[str | None],
    sfreq: float,
    tmin: Starts,
    channels: Sequence[str],
    kinds: Sequence[ChannelKind] | None,
    unit: str,
    options: ReadOptions,
    places: np.ndarray | None = None,
    bads: Sequence[str] = (),
) -> list[Recording]:
    """A recording for each trial of ``x (trials, channels, times)``."""
    if not x.size:
        raise InputError(f"It holds no samples: the signal's shape is {x.shape}.")
    check_size(x.shape[1], len(x) * x.shape[2])
    kinds = kinds or all_eeg(len(channels))
    lengths = _lengths(x)
    trials = [trial[:, :length] for trial, length in zip(x, lengths, strict=True)]
    whole = Recording(
        np.concatenate(trials, -1, dtype=np.float64), sfreq, tuple(channels), tuple(kinds)
    )
    whole = cleaned(replace(whole, bads=tuple(bads)), unit, options, vouched=True)
    return parted(whole, np.cumsum(lengths) - lengths, labels, tmin, places)


def with_subjects(trials: Sequence[Recording], subjects: Iterable[object]) -> list[Recording]:
    """Say whose each trial is."""
    return [replace(t, subject=code_text(s)) for t, s in zip(trials, subjects, strict=True)]
