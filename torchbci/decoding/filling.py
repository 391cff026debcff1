"""Estimating the channels that a recording has lost from those that it has: ``missing=fill``."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchbci.channels import electrode_positions, find_channels, locate
from torchbci.data.recording import Recording, all_eeg, noted, own_names
from torchbci.data.trials import Trials
from torchbci.data.usable import (
    channel_faults,
    fault_text,
    is_dead,
    require_channels,
    runs_of,
    signal_faults,
)
from torchbci.errors import InputError, check_choice
from torchbci.functional.robust import usual_covariance
from torchbci.modules.band_covariances import BandCovariances

NOTICE = "Estimated from the other channels"
LAPSES = "Flat or NaN for part of run"
ADVICE = "missing=fill estimates them from the other channels."

# The estimate is fitted where the motor rhythms are, to this many of the latest trials.
_BAND, _TRIALS = (8, 30), 40
# This share of each channel's power keeps the regression stable, as under an average reference.
_RIDGE = 1e-3
# In seconds. A channel that has no new value for so long has come loose.
_SHORTEST_LAPSE = 1.0
# The middle of the head in MNE's frame, in metres.
_CENTRE = (0.0, 0.0, 0.04)


def fills(missing: str) -> bool:
    """Whether the setting ``missing`` asks for estimates."""
    check_choice("missing", missing, ["refuse", "fill"])
    return missing == "fill"


@torch.no_grad()
def channel_covariance(trials: Trials) -> Tensor | None:
    """How the EEG channels vary together in an ordinary trial; None without a trial."""
    if not len(trials):
        return None
    x = trials.select(np.arange(len(trials))[-_TRIALS:]).epochs().cpu()
    try:
        matrices = BandCovariances([_BAND], trials.sfreq)(x)[:, 0].double()
    except InputError:
        # The epoch is too short or too slow for this filter, which the model itself may not need.
        centred = (x - x.mean(-1, keepdim=True)).double()
        matrices = centred @ centred.mT / x.shape[-1]
    return usual_covariance(matrices, matrices.new_ones(len(x)), _RIDGE)[0].float()


def _regression(covariance: np.ndarray, known: np.ndarray) -> np.ndarray:
    among = covariance[known][:, known]
    among = among + _RIDGE * np.diag(among.diagonal())
    return np.linalg.lstsq(among, covariance[known][:, ~known])[0].T


def _splines(channels: Sequence[str], known: np.ndarray) -> np.ndarray:
    """MNE's spherical splines, read off from what they make of the identity."""
    import mne

    places = electrode_positions(channels)
    placed = np.array([place is not None for place in places])
    if not placed[~known].all() or not placed[known].any():
        raise InputError(
            f"Cannot estimate {', '.join(np.array(channels)[~known])}: this decoder holds no "
            "covariance of its training signals, and the channels' names give no 10-05 positions."
        )
    names = np.arange(len(channels)).astype(str)
    positions = {name: place for name, place in zip(names.tolist(), places, strict=True) if place}
    with mne.use_log_level("error"):
        raw = mne.io.RawArray(
            np.eye(len(channels))[placed], mne.create_info([*positions], 1, "eeg")
        )
        raw.set_montage(mne.channels.make_dig_montage(positions, coord_frame="head"))
        raw.info["bads"] = lost = names[~known].tolist()
        return raw.interpolate_bads(origin=_CENTRE).get_data(lost)[:, known]


def _lapses(signal: np.ndarray, sfreq: float) -> np.ndarray:
    """Where some channels are flat or NaN for long, while at least half of them are not."""
    least, found = max(round(_SHORTEST_LAPSE * sfreq), 2), np.zeros(signal.shape, bool)
    is_still, is_equal = ~np.isfinite(signal), signal[:, 1:] == signal[:, :-1]
    is_still[:, 1:] |= is_equal
    is_still[:, :-1] |= is_equal
    for row in np.flatnonzero(is_still.sum(1) >= least):
        spans = np.flatnonzero(np.diff(is_still[row], prepend=False, append=False)).reshape(-1, 2)
        for start, stop in spans[spans[:, 1] - spans[:, 0] >= least]:
            # A coarse signal can repeat each of its values, and still be alive.
            values = signal[row, start:stop]
            changes = np.count_nonzero(np.diff(values[np.isfinite(values)]))
            found[row, start:stop] = changes * least < stop - start
    return found & (2 * found.sum(0) <= len(found))


@dataclass(frozen=True, eq=False)
class Filler:
    """Estimates a decoder's EEG channels from one another. Each sample is estimated by itself.

    Attributes:
        covariance: from `channel_covariance`. Without one, the electrodes' positions serve.
    """

    channels: tuple[str, ...]
    eog: tuple[str, ...]
    covariance: Tensor | None

    def others(self, lost: Collection[str]) -> list[str]:
        """The EEG channels that are not lost, and then the EOG channels."""
        return [*(name for name in self.channels if name not in lost), *self.eog]

    def located(self, given: Sequence[str], where: str, fill: bool) -> tuple[list[str], list[int]]:
        """The EEG channels that are not among the given rows, and the rows of the `others`."""
        found = locate(self.channels, given, where)
        absent = [name for name, at in zip(self.channels, found, strict=True) if at is None]
        try:
            return absent, find_channels(self.others(absent if fill else ()), given, where)
        except InputError as error:
            if fill or not absent:
                raise
            raise InputError(f"{error} {ADVICE}") from error

    def matrix(self, lost: Collection[str]) -> np.ndarray:
        """From the rows of the `others` to all of the decoder's: (channels + EOG, others)."""
        known = np.array([name not in lost for name in self.channels])
        if 2 * known.sum() < len(known):
            raise InputError(
                f"{(~known).sum()} of the decoder's {len(known)} channels are absent, flat or bad, "
                "and missing=fill estimates half at most. Are the channels named differently?"
            )
        matrix = np.eye(len(known) + len(self.eog), dtype=np.float32)
        matrix = np.delete(matrix, np.flatnonzero(~known), 1)
        if not known.all():
            matrix[np.flatnonzero(~known), : known.sum()] = (
                _splines(self.channels, known)
                if self.covariance is None
                else _regression(self.covariance.double().numpy(), known)
            )
        return matrix

    def _signal(self, part: Recording, lost: Collection[str]) -> np.ndarray:
        """A copy of the decoder's rows, with NaN in the lost and the absent ones."""
        names = [*self.channels, *self.eog]
        signal = np.full((len(names), part.signal.shape[1]), np.nan, np.float32)
        for at, row in enumerate(locate(own_names(part, names), part.channels, f"Run {part.run}")):
            if row is not None and names[at] not in lost:
                signal[at] = part.signal[row]
        return signal

    def _named(self, is_lost: np.ndarray) -> list[str]:
        return [self.channels[row] for row in np.flatnonzero(is_lost)]

    def _fill(self, signal: np.ndarray, is_lost: np.ndarray) -> None:
        """Estimate in place, one stretch with the same lost channels after another."""
        signal[: len(is_lost)][is_lost] = np.nan
        edges = np.flatnonzero((is_lost[:, 1:] != is_lost[:, :-1]).any(0)) + 1
        for start, stop in pairwise([0, *edges, signal.shape[1]]):
            if not len(rows := np.flatnonzero(is_lost[:, start])):
                continue
            matrix = self.matrix(self._named(is_lost[:, start]))[rows]
            estimate = matrix @ np.delete(signal[:, start:stop], rows, 0)
            # An estimate has another offset than its channel, and filters would ring at a step.
            # So it is made to meet the channel in the samples just before and after.
            around = signal[:, [max(start - 1, 0), min(stop, signal.shape[1] - 1)]]
            offsets = around[rows] - matrix @ np.delete(around, rows, 0)
            offsets = np.nan_to_num(np.where(np.isnan(offsets), offsets[:, ::-1], offsets))
            ramp = np.linspace(offsets[:, 0], offsets[:, 1], stop - start, axis=1)
            signal[rows, start:stop] = estimate + ramp

    def recordings(self, recordings: Sequence[Recording], fill: bool) -> list[Recording]:
        """The recordings, with a notice of what each run cannot supply, throughout or for a while.

        Args:
            fill: put estimates there; otherwise the signals stay as they are
        """
        cued = [recording for recording in recordings if recording.onsets or recording.baseline]
        changed = {}
        for run in runs_of(cued):
            if is_dead(run, self.channels):
                continue
            lost = channel_faults(run, self.channels)
            if lost and fill:
                require_channels(run, self.eog)
            is_gone = np.array([name in lost for name in self.channels])[:, None]
            notices = [f"{NOTICE}: {fault_text(run, self.channels)}."] if lost else []
            for part in run:
                signal = self._signal(part, lost)
                lapses = _lapses(signal[: len(self.channels)], part.sfreq) & ~is_gone
                names = ", ".join(self._named(lapses.any(1)))
                if names and not fill:
                    changed[part] = noted(part, f"{LAPSES} {part.run}: {names}. {ADVICE}")
                elif fill and (names or lost):
                    self._fill(signal, lapses | is_gone)
                    said = [f"{NOTICE}: {names} (for part of run {part.run})."] if names else []
                    changed[part] = replace(
                        noted(part, *notices, *said),
                        signal=signal,
                        channels=(*self.channels, *self.eog),
                        kinds=(*all_eeg(len(self.channels)), *["eog"] * len(self.eog)),  # type: ignore[arg-type]
                        aliases=(),
                        bads=(),
                    )
        return [changed.get(recording, recording) for recording in recordings]

    def trials(self, trials: Trials) -> Trials:
        """As `recordings`, for trials that are cut already."""
        names = [*self.channels, *self.eog]
        rows = dict(
            zip(names, locate(names, [*trials.channels, *trials.eog], "The trials"), strict=True)
        )
        if absent := [name for name in self.eog if rows[name] is None]:
            raise InputError(f"These trials lack the EOG channels {', '.join(absent)}.")
        estimated: dict[str, None] = {}

        def filled(segment: Tensor) -> Tensor:
            faults = signal_faults(segment[0].detach().cpu().numpy())
            # A stretch without any signal has nothing to estimate from, and stays flat.
            faults = [None] * len(faults) if all(faults) else faults
            lost = [name for name in self.channels if (at := rows[name]) is None or faults[at]]
            estimated.update(dict.fromkeys(lost))
            others = segment[:, [rows[name] for name in self.others(lost)]]
            return torch.from_numpy(self.matrix(lost)).to(segment) @ others

        runs = trials.runs.map(filled)
        notices = (*trials.notices, *[f"{NOTICE}: {', '.join(estimated)}."] * bool(estimated))
        return replace(trials, runs=runs, channels=self.channels, eog=self.eog, notices=notices)
