"""The one rule for channels that cannot be used: absent, marked bad, all NaN or flat in a run.

Training leaves such a channel out of all runs. A decoder that needs it refuses the recording.
"""

from collections.abc import Sequence

import numpy as np

from torchbci.channels import channel_key, locate
from torchbci.core.info import shown
from torchbci.data.recording import ChannelKind, Recording, own_names
from torchbci.errors import InputError

ABSENT, BAD, NAN, FLAT = "absent", "marked bad", "NaN", "flat"

# A channel with a smaller share of the samples that the best one has counts as NaN.
_LEAST_FINITE = 0.1
_MOST_RUNS_SHOWN = 5
_FIRST_LOOK = 64


def signal_faults(rows: np.ndarray) -> list[str | None]:
    """For each row of (channels, times): `NAN`, `FLAT`, or None where it can be used."""
    faults: list[str | None] = [None] * len(rows)
    # Most channels show that they are alive in a few samples, which spares a pass over them.
    look = rows[:, :: max(rows.shape[1] // _FIRST_LOOK, 1)].astype(float)
    varies = np.fmax.reduce(look, 1, initial=-np.inf) > np.fmin.reduce(look, 1, initial=np.inf)
    is_alive = varies & (2 * np.isfinite(look).sum(1) > look.shape[1])
    if not len(doubtful := np.flatnonzero(~is_alive)):
        return faults
    finite = np.isfinite(rows[doubtful])
    counts = finite.sum(1)
    most = counts.max(initial=0) if len(doubtful) == len(rows) else rows.shape[1]
    for row, is_finite, count in zip(doubtful, finite, counts, strict=True):
        if count <= _LEAST_FINITE * most:
            faults[row] = NAN
        elif not np.ptp(rows[row, is_finite]):
            faults[row] = FLAT
    return faults


def channel_faults(run: Sequence[Recording], names: Sequence[str]) -> dict[str, str]:
    """Those of the named channels that a run cannot supply, each with the reason.

    Args:
        run: one recording, or the stored trials of one run, as `runs_of` gives them
    """
    faults: dict[str, str] = {}
    alive: set[str] = set()
    layout, rows = None, dict[str, int]()
    for part in run:
        if layout != (layout := (part.channels, part.aliases, part.bads)):
            found = locate(own_names(part, names), part.channels, f"Run {part.run}")
            rows = {name: row for name, row in zip(names, found, strict=True) if row is not None}
            faults |= {name: BAD for name, row in rows.items() if part.channels[row] in part.bads}
            faults |= {name: ABSENT for name in names if name not in rows}
            alive -= {name for name, why in faults.items() if why in (ABSENT, BAD)}
        if len(alive) == len(names):
            continue
        # Among stored trials, a channel is alive once one of them shows it to be.
        unsure = [
            name for name in rows if name not in alive and faults.get(name) not in (ABSENT, BAD)
        ]
        seen = signal_faults(part.signal) if unsure else []
        for name in unsure:
            if why := seen[rows[name]]:
                faults.setdefault(name, why)
            else:
                alive.add(name)
    return {name: faults[name] for name in names if name in faults and name not in alive}


def runs_of(recordings: Sequence[Recording]) -> list[list[Recording]]:
    """Each continuous recording by itself, and trials that were stored already cut by their run."""
    runs: dict[object, list[Recording]] = {}
    for index, recording in enumerate(recordings):
        key = (recording.session, recording.run) if recording.extent else index
        runs.setdefault(key, []).append(recording)
    # Where each trial has a file of its own, its session is its run.
    joined: dict[object, list[Recording]] = {}
    for own, parts in runs.items():
        is_lone_trial = len(parts) == 1 and parts[0].extent
        joined.setdefault(parts[0].session if is_lone_trial else own, []).extend(parts)
    return list(joined.values())


def _run_names(runs: Sequence[Sequence[Recording]]) -> list[str]:
    has_sessions = len({run[0].session for run in runs}) > 1
    return [run[0].run + f" of session {run[0].session}" * has_sessions for run in runs]


def _in_runs(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_RUNS_SHOWN} more" * (len(names) > _MOST_RUNS_SHOWN)
    return f"in run{'s' * (len(names) > 1)} {', '.join(names[:_MOST_RUNS_SHOWN])}{more}"


def _grouped(
    faults: Sequence[dict[str, str]], run_names: Sequence[str]
) -> dict[tuple[str, tuple[str, ...]], list[str]]:
    """The channels by their reason and the runs in which it holds."""
    places: dict[tuple[str, str], list[str]] = {}
    for own, run in zip(faults, run_names, strict=True):
        for name, why in own.items():
            places.setdefault((name, why), []).append(run)
    groups: dict[tuple[str, tuple[str, ...]], list[str]] = {}
    for (name, why), runs in places.items():
        groups.setdefault((why, tuple(runs)), []).append(name)
    return groups


def fault_text(recordings: Sequence[Recording], names: Sequence[str]) -> str:
    """Such as "C3 (flat in run 2)"; empty if all runs can supply all the named channels."""
    runs = runs_of(recordings)
    groups = _grouped([channel_faults(run, names) for run in runs], _run_names(runs))
    return "; ".join(
        f"{', '.join(own)} ({why} {_in_runs(at)})" for (why, at), own in groups.items()
    )


def _candidates(runs: Sequence[Sequence[Recording]], kind: ChannelKind) -> list[str]:
    """The channels that are of this kind in some run, in the order and spelling of the first."""
    names: list[str] = []
    for own in dict.fromkeys(part.names(kind) for run in runs for part in run):
        found = locate(own, names, "The first run") if names else [None] * len(own)
        names += [name for name, row in zip(own, found, strict=True) if row is None]
    return names


def _training_faults(run: Sequence[Recording], names: Sequence[str]) -> dict[str, str]:
    """A bad mark yields to ``data.channels``, and a channel must look like EEG or EOG too."""
    faults, first = channel_faults(run, names), run[0]
    rows = locate(own_names(first, names), first.channels, f"Run {first.run}")
    for name, row in zip(names, rows, strict=True):
        if row is not None and first.kinds[row] == "other":
            faults.setdefault(name, "not taken for EEG")
        elif row is not None and faults.get(name) == BAD:
            del faults[name]
            if why := signal_faults(first.signal[[row]])[0]:
                faults[name] = why
    return faults


def is_dead(run: Sequence[Recording], names: Sequence[str]) -> bool:
    """Whether a run holds no signal at all in these channels."""
    reasons = [*channel_faults(run, names).values()]
    return len(reasons) == len(names) and bool({NAN, FLAT} & {*reasons})


def require_channels(recordings: Sequence[Recording], names: Sequence[str]) -> None:
    """Raise unless each run that has a signal can supply all of a decoder's channels."""
    alive = [part for run in runs_of(recordings) if not is_dead(run, names) for part in run]
    if faults := fault_text(alive, names):
        raise InputError(
            f"The recording lacks the channels {faults}, which the decoder needs. It has "
            f"{shown(alive[0].channels)}. missing=fill estimates them from the other channels."
        )


def usable_channels(
    recordings: Sequence[Recording], notices: list[str]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The EEG and the EOG channels that every run can supply. A notice names the others."""
    runs = sorted(runs_of(recordings), key=lambda run: run[0].baseline)
    # A run that gives no trial costs no channel.
    runs = [run for run in runs if run[0].onsets or run[0].baseline] or runs
    runs = [run for run in runs if not is_dead(run, run[0].names("eeg"))] or runs
    eeg = _candidates(runs, "eeg")
    taken = set(map(channel_key, eeg))
    eog = [name for name in _candidates(runs, "eog") if channel_key(name) not in taken]
    marked = dict.fromkeys(name for run in runs for name in run[0].bads)
    taken |= set(map(channel_key, eog))
    names = [*eeg, *eog, *(name for name in marked if channel_key(name) not in taken)]

    faults = [_training_faults(run, names) for run in runs]
    lost = {name for own in faults for name in own}
    said = [
        f"Left out {why.removeprefix('marked ')} channels: {', '.join(own)}."
        if len(at) == len(runs)
        else f"Left out of all runs, as {why} {_in_runs(at)}: {', '.join(own)}."
        for (why, at), own in _grouped(faults, _run_names(runs)).items()
    ]
    if lost >= set(eeg):
        first = runs[0][0]
        found = " ".join(said) or f"Run {first.run} has {shown(first.channels)}."
        found = " ".join([found, *(notice for notice in first.notices if "type EEG" in notice)])
        raise InputError(
            f"There is no EEG channel that varies in every run. {found} "
            "data.channels names those to use."
        )
    notices += said
    return tuple(n for n in eeg if n not in lost), tuple(n for n in eog if n not in lost)
