"""Does the recording hold imagery, and where? Maps over time and frequency, for no one pipeline."""

import warnings
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import torch

from torchbci.channels import at_sites, find_channels
from torchbci.core.pipeline import Pipeline
from torchbci.core.values import cut
from torchbci.data.trials import Trials
from torchbci.errors import InputError
from torchbci.evaluation.notices import or_notice
from torchbci.evaluation.questions.curves import with_channels
from torchbci.evaluation.task import Task
from torchbci.functional.power import floored_log, mean_power
from torchbci.modules.csp import CSP
from torchbci.modules.features import LogVariance
from torchbci.modules.filters import BandPass
from torchbci.modules.linear import LDA
from torchbci.modules.spatial import AverageReference
from torchbci.modules.temporal import Crop
from torchbci.search.grid_search import GridSearch

_MOTOR = ("C3", "Cz", "C4")
_FEWEST_TO_AVERAGE = 16
_BEFORE_CUE = 1.5
_STEP = 0.25
# A zero-phase filter smears what follows the cue into the moments before it.
_BASELINE_END = -0.25


def _bands(sfreq: float) -> list[tuple[int, int]]:
    if not (bands := [(low, low + 4) for low in range(4, 37, 2) if low + 4 < sfreq / 2]):
        raise InputError(f"{sfreq:g} Hz is too low a sampling rate.")
    return bands


def _from_before_the_cue(trials: Trials) -> tuple[Trials, np.ndarray]:
    """Begin as early as half of the trials allow. Also gives the positions of those that do."""
    room = np.array([start for _, start in trials.runs.starts])
    wanted = max(round((trials.window[0] + _BEFORE_CUE) * trials.sfreq), 0)
    lead = min(wanted, int(np.median(room)))
    kept = np.flatnonzero(room >= lead)
    trials = trials.select(kept)
    starts = tuple((segment, start - lead) for segment, start in trials.runs.starts)
    runs = replace(trials.runs, starts=starts, length=trials.runs.length + lead).without_rest()
    first = (round(trials.window[0] * trials.sfreq) - lead) / trials.sfreq
    return replace(trials, runs=runs, window=(first, trials.window[1])), kept


def _windows(trials: Trials, seconds: float) -> list[tuple[float, float]]:
    first, last = trials.window[0], trials.window[1] - seconds
    steps = range(int(np.ceil(first / _STEP - 1e-6)), int(np.floor(last / _STEP + 1e-6)) + 1)
    if not steps:
        raise InputError(f"The trials are too short for windows of {seconds:g} s.")
    return [(step * _STEP, step * _STEP + seconds) for step in steps]


def time_frequency(task: Task) -> list[dict[str, Any]]:
    """A row for each band and second: the held-out accuracy of CSP and LDA in the outer folds."""
    with or_notice("No map of accuracy over time and frequency"):
        trials, kept = _from_before_the_cue(task.trials)
        # The folds keep apart only what lies within an epoch's length.
        windows = _windows(trials, min(1.0, float(np.diff(task.trials.window)[0])))
        bands = _bands(trials.sfreq)
        folds = [[np.flatnonzero(np.isin(kept, part)) for part in s[:2]] for s in task.splits]
        model = Pipeline(
            band=BandPass(*bands[0]),
            crop=Crop(),
            csp=CSP(4, shrinkage="oas", allow_fewer=True),
            power=LogVariance(),
            lda=LDA("auto"),
        )
        grid = {"band.band": bands, "crop.window": windows}
        x = trials.to(task.prepared.device).signals()
        search = GridSearch(model, grid, folds, progress=False).fit(x, trials.y)
        scores = search.scores.mean(-1).flatten().tolist()
        return [
            {"frequency": sum(band) / 2, "time": sum(window) / 2, "accuracy": round(score, 4)}
            for (band, window), score in zip(product(bands, windows), scores, strict=True)
        ]
    return []


def _over_the_motor_cortex(trials: Trials) -> Trials:
    trials = replace(trials, runs=trials.signals().without_rest(), eog=())
    if len(trials.channels) >= _FEWEST_TO_AVERAGE:
        # Use the average reference: a signal common to all channels hides left-right differences.
        trials = replace(trials, runs=AverageReference()(trials.runs))
    if found := at_sites(_MOTOR, trials.channels):
        return with_channels(trials, find_channels(found, trials.channels, "The recording"))
    shown = trials.channels[: len(_MOTOR)]
    warnings.warn(
        f"No channel is known to lie at C3, Cz or C4, so ERD is mapped at {', '.join(shown)}.",
        stacklevel=2,
    )
    return with_channels(trials, range(len(shown)))


def _log_band_power(trials: Trials, windows: list[tuple[float, float]]) -> torch.Tensor:
    """(trials, channels, bands, windows). A mean of logarithms resists a trial with an artifact."""
    filtered = (cut(BandPass(*band)(trials.signals())) for band in _bands(trials.sfreq))
    power = [torch.stack([mean_power(Crop(w)(x)) for w in windows], -1) for x in filtered]
    return floored_log(torch.stack(power, -2).double())


def erd(task: Task) -> list[dict[str, Any]]:
    """A row for each class, channel, band and half second: power in % above the baseline."""
    rows = []
    with or_notice("No ERD/ERS map"):
        own = task.trials.select((task.trials.table["subject"] == task.subject).to_numpy())
        trials, _ = _from_before_the_cue(_over_the_motor_cortex(own))
        windows = _windows(trials, 0.5)
        power = _log_band_power(trials, windows)
        if not any(baseline := [end <= _BASELINE_END for _, end in windows]):
            warnings.warn(
                "The trials hold too little before the cue, so ERD is relative to their own mean.",
                stacklevel=2,
            )
            baseline = [True] * len(windows)
        level = power[..., baseline].mean((0, -1)).unsqueeze(-1)
        cells = list(product(trials.channels, _bands(trials.sfreq), windows))
        for label in trials.y.unique().tolist():
            change = 100 * (power[trials.y == label].mean(0) - level).expm1()
            rows += [
                {"class": trials.classes[label], "channel": channel, "frequency": sum(band) / 2}
                | {"time": sum(window) / 2, "change": round(value, 1)}
                for (channel, band, window), value in zip(
                    cells, change.flatten().tolist(), strict=True
                )
            ]
    return rows
