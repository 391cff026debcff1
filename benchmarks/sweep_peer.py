"""The usual sweep with MNE and pyRiemann: ``python sweep_peer.py ROOT GRID_JSON STRIDE``.

It reads each subject once, and prints each point's mean accuracy and the seconds of its loop.
"""

import json
import sys
import time
from itertools import product
from pathlib import Path

import mne
import numpy as np
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from threadpoolctl import threadpool_limits


def accuracy(runs, n_filters, low, high):
    trials, labels = [], []
    for raw in runs:
        butterworth = {"order": 4, "ftype": "butter"}
        filtered = raw.copy().filter(low, high, method="iir", iir_params=butterworth)
        events, _ = mne.events_from_annotations(raw, {"T1": 1, "T2": 2})
        last = 3.5 - 1 / raw.info["sfreq"]
        epochs = mne.Epochs(filtered, events, tmin=0.5, tmax=last, baseline=None, preload=True)
        trials.append(epochs.get_data() * 1e6)
        labels.append(epochs.events[:, 2])
    covariances = Covariances("oas").transform(np.concatenate(trials))
    model = make_pipeline(CSP(n_filters), LinearDiscriminantAnalysis())
    return cross_val_score(model, covariances, np.concatenate(labels), cv=StratifiedKFold(5)).mean()


def main(root, grid, stride):
    mne.set_log_level("error")
    subjects = [
        [
            mne.io.read_raw_edf(Path(root, f"S{s:03}", f"S{s:03}R{run:02}.edf"), preload=True)
            for run in (4, 8, 12)
        ]
        for s in (1, 2, 3, 4)
    ]
    start = time.perf_counter()
    # Matrices this small are faster on one thread.
    with threadpool_limits(1):
        points = list(product(*json.loads(grid).values()))[:: int(stride)]
        scores = [np.mean([accuracy(runs, *point) for runs in subjects]) for point in points]
    print(json.dumps({"scores": scores, "seconds": time.perf_counter() - start}))


if __name__ == "__main__":
    main(*sys.argv[1:])
