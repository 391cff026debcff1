"""Files to results.csv with MNE and pyRiemann: ``python -m benchmarks.peer_script ROOT FILE``."""

import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import sklearn
from joblib import Parallel, delayed
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import StratifiedKFold

WINDOWS = [(32 * start, 32 * end) for start in range(20) for end in range(start + 1, 21)]


def load(folder):
    mne.set_log_level("error")
    runs = []
    for run in (4, 8, 12):
        raw = mne.io.read_raw_edf(folder / f"{folder.name}R{run:02d}.edf", preload=True)
        raw.filter(8, 32, method="iir", iir_params={"order": 4, "ftype": "butter"})
        events = mne.events_from_annotations(raw, {"T1": 0, "T2": 1})[0]
        epochs = mne.Epochs(raw, events, tmin=0, tmax=4 - 1 / 160, baseline=None, preload=True)
        runs.append((epochs.get_data(units="uV"), epochs.events[:, 2], np.full(len(epochs), run)))
    return [np.concatenate(part) for part in zip(*runs, strict=True)]


def accuracy(covariances, y, train, test):
    features = CSP(6).fit(covariances[train], y[train]).transform(covariances)
    return np.mean(
        LinearDiscriminantAnalysis().fit(features[train], y[train]).predict(features[test])
        == y[test]
    )


def subject_rows(folder):
    """Covariances are computed once for each window, and serve all outer and inner folds."""
    x, y, run = load(folder)
    outer = [(np.flatnonzero(run != own), np.flatnonzero(run == own)) for own in np.unique(run)]
    inner = [[(t[a], t[b]) for a, b in StratifiedKFold(10).split(t, y[t])] for t, _ in outer]
    scores = []
    with sklearn.config_context(assume_finite=True, skip_parameter_validation=True):
        for start, end in WINDOWS:
            covariances = Covariances("oas").transform(x[..., start:end])
            scores.append([np.mean([accuracy(covariances, y, *f) for f in own]) for own in inner])
    best = [WINDOWS[index] for index in np.round(scores, 9).argmax(0)]
    return [
        (folder.name, accuracy(Covariances("oas").transform(x[..., start:end]), y, *fold))
        for (start, end), fold in zip(best, outer, strict=True)
    ]


if __name__ == "__main__":
    folders = sorted(Path(sys.argv[1]).glob("S*"))[:4]
    rows = [row for own in Parallel(-1)(map(delayed(subject_rows), folders)) for row in own]
    pd.DataFrame(rows, columns=["subject", "accuracy"]).to_csv(sys.argv[2], index=False)
