"""The band x d x feature x head grid of Aljalal and others."""

from itertools import product

import numpy as np
import sklearn
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from scipy import signal
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import StratifiedKFold
from sklearn.svm import SVC

import torchbci as tb
from benchmarks.harness import Row, eeg_like, on_all_cores, tensor, timed

BANDS = [(8, 34), (8, 30), (8, 32), (10, 34), (8, 25)]
COUNTS = list(range(2, 23, 2))


def peer_features(sources):
    squares, variance = sources**2, sources.var(-1)
    energy, entropy = squares.sum(-1), (squares * np.log(squares)).sum(-1)
    return (
        np.log(variance / variance.sum(-1, keepdims=True)),
        energy,
        entropy,
        np.log(energy / sources.shape[-1]),
    )


def peer_scores(job, x, y):
    """Filters once for each band and share of folds, and fits CSP for each fold and d."""
    band, folds = job
    x = signal.sosfiltfilt(signal.butter(4, band, "bandpass", fs=250, output="sos"), x)
    covariances, scores = Covariances("scm").transform(x), []
    with sklearn.config_context(assume_finite=True, skip_parameter_validation=True):
        for (train, test), count in product(folds, COUNTS):
            for features in peer_features(
                CSP(count).fit(covariances[train], y[train]).filters_ @ x
            ):
                features = (features - features[train].mean(0)) / features[train].std(0)
                for head in (LinearDiscriminantAnalysis(), SVC(kernel="linear", C=0.1)):
                    predicted = head.fit(features[train], y[train]).predict(features[test])
                    scores.append(np.mean(predicted == y[test]))
    return scores


def our_scores(x, y):
    """CSP's filters are nested, so d is a batch axis of one fit."""
    features = [
        tb.Pipeline(feature, keep=tb.KeepFirst(2, normalize=isinstance(feature, tb.LogVariance)))
        for feature in (tb.LogVariance(), tb.Energy(), tb.Entropy(), tb.LogBandPower())
    ]
    heads = [tb.LDA(), tb.SVM("linear", C=0.1)]
    pipeline = tb.Pipeline(
        band=tb.BandPass(8, 30, 250),
        csp=tb.CSP(22, order="distance", normalize=False),
        feature=features[0],
        scale=tb.Standardize(),
        head=heads[0],
    )
    grid = {"band.band": BANDS, "feature.keep.count": COUNTS, "feature": features, "head": heads}
    return tb.GridSearch(pipeline, grid, cv=6, progress=False).fit(x, y).scores


def feature_grid(device, sample):
    """5 bands x 11 d x 4 features x (LDA, linear SVM) x 6 folds."""
    x, y = eeg_like(144, 22, 625)
    folds = list(StratifiedKFold(6).split(x, y))
    jobs = list(product(BANDS, (folds[:3], folds[3:])))
    on_all_cores(peer_scores, [(band, folds[:1]) for band in BANDS[:2]], x, y)
    peer, expected = timed(lambda: on_all_cores(peer_scores, jobs, x, y), 1, warm=False)
    signals = tensor(x, device)
    ours, scores = timed(lambda: our_scores(signals, y))
    equal = np.isclose(scores.cpu().movedim(-1, 1).flatten(), np.ravel(expected), atol=1e-6).mean()
    work = "5 bands x 11 d x 4 features x LDA and linear SVM x 6 folds, 144 trials, 22 channels"
    yield Row(work, "pyRiemann + scikit-learn", peer, ours, f"{equal:.2%} of fold scores equal")
