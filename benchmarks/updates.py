"""The time that a decoder takes to learn from new trials, against fitting anew to all so far."""

import time

import mne
import numpy as np
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression

import torchbci as tb
from benchmarks.harness import Row, eeg_like, on_better_threads, timed

SFREQ, EPOCH, FIRST, NEW, UPDATES = 160, 480, 45, 10, 100


def peer_fit(covariances, y):
    """From the kept covariances of one band, as a script that refits after each block would."""

    def fit():
        return LogisticRegression().fit(TangentSpace().fit_transform(covariances), y)

    return timed(fit, repeats=1, warm=False)


def updates(device, sample):
    """An update of auto with ten trials of 64 channels, early and after a hundred updates."""
    x, y = eeg_like(FIRST + NEW * UPDATES, 64, EPOCH)
    names = mne.channels.make_standard_montage("biosemi64").ch_names
    recordings = tb.data.read(x, labels=y, sfreq=SFREQ, channel_names=names, unit="uV")
    trials = tb.data.make_trials(recordings, (0, 3))
    first = trials.select(slice(FIRST)).to(device)
    model = tb.make_pipeline("auto").fit(first.signals(), first.y.to(device))
    decoder, seconds = tb.Decoder.of(model, first), []
    for start in range(FIRST, len(trials), NEW):
        new, began = trials.select(slice(start, start + NEW)), time.perf_counter()
        decoder = decoder.update(new)
        seconds.append(time.perf_counter() - began)
    covariances = Covariances("oas").transform(x)
    for last in (10, 20, UPDATES):
        count, ours = FIRST + NEW * last, seconds[last - 10 : last]
        yield Row(
            f"an update of auto, {NEW} trials of 64 channels, median of {last - 9} to {last}",
            f"pyRiemann, tangent space in one band, refitted to {count} trials",
            on_better_threads(peer_fit, covariances[:count], y[:count])[0],
            np.median(ours),
            f"the slowest of the first {last} took {max(seconds[:last]):.2f} s",
        )
