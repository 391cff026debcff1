"""Window searches against loops over pyRiemann, MNE and scikit-learn."""

import mne
import numpy as np
import sklearn
import torch
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import StratifiedKFold
from sklearn.svm import SVC

import torchbci as tb
from benchmarks.harness import Row, eeg_like, tensor, timed, timed_sample

SIGMAS = np.arange(1, 21) / 10
PEER = "pyRiemann + scikit-learn"


def crop(x, window, sfreq):
    return x[..., round(window[0] * sfreq) : round(window[1] * sfreq)]


def svm_scores(features, y, train, test):
    features = (features - features[train].mean(0)) / features[train].std(0)
    x_train, x_test = features[train], features[test]
    with sklearn.config_context(assume_finite=True, skip_parameter_validation=True):
        fits = (SVC(gamma=0.5 / sigma**2).fit(x_train, y[train]) for sigma in SIGMAS)
        return [np.mean(svm.predict(x_test) == y[test]) for svm in fits]


def pyriemann_svm(window, x, y, folds):
    covariances = Covariances("scm").transform(crop(x, window, 256))
    normalised = covariances / np.trace(covariances, axis1=1, axis2=2)[:, None, None]
    scores = []
    for train, test in folds:
        # pyRiemann sorts by distance from 0.5; the paper takes the two ends.
        filters = CSP(x.shape[1]).fit(normalised[train], y[train]).filters_
        first = normalised[train][y[train] == 0].mean(0)
        ends = filters[np.argsort((filters @ first * filters).sum(1))[[-1, 0]]]
        scores.append(svm_scores((ends @ covariances * ends).sum(-1), y, train, test))
    return np.transpose(scores)


def mne_svm(window, x, y, folds):
    x, scores = crop(x, window, 256), []
    mne.set_log_level("error")
    for train, test in folds:
        csp = mne.decoding.CSP(2, log=False, component_order="alternate", rank="full")
        scores.append(svm_scores(csp.fit(x[train], y[train]).transform(x), y, train, test))
    return np.transpose(scores)


def pyriemann_lda(window, x, y, folds, sfreq):
    covariances, scores = Covariances("oas").transform(crop(x, window, sfreq)), []
    with sklearn.config_context(assume_finite=True, skip_parameter_validation=True):
        for train, test in folds:
            features = CSP(6).fit(covariances[train], y[train]).transform(covariances)
            lda = LinearDiscriminantAnalysis().fit(features[train], y[train])
            scores.append(np.mean(lda.predict(features[test]) == y[test]))
    return scores


def svm_search(seconds=8, step=0.2):
    pipeline = tb.Pipeline(
        tb.Crop(sfreq=256), tb.CSP(2), tb.Variance(), tb.Standardize(), tb.SVM(kernel="rbf")
    )
    grid = {"crop.window": tb.window_grid(0, seconds, step), "svm.sigma": SIGMAS}
    return tb.GridSearch(pipeline, grid, cv=10, progress=False)


def lda_search(sfreq, seconds=4, step=0.2):
    csp = tb.CSP(6, order="distance", normalize=False)
    pipeline = tb.Pipeline(
        tb.Crop(sfreq=sfreq), tb.Covariance("oas"), csp, tb.LogVariance(), tb.LDA()
    )
    grid = {"crop.window": tb.window_grid(0, seconds, step)}
    return tb.GridSearch(pipeline, grid, cv=10, progress=False)


def agreement(search, chosen, expected):
    equal = np.isclose(search.scores.cpu()[torch.from_numpy(chosen)], expected, atol=1e-6)
    return f"{equal.mean():.2%} of fold scores equal"


def paper_search(device, sample):
    """820 windows x 10 folds x 20 sigmas with an RBF SVM, on both paths."""
    x, y = eeg_like(70, 14, 8 * 256)
    search, signals = svm_search(), tensor(x, device)
    windows, folds = search.grid["crop.window"], list(StratifiedKFold(10).split(x, y))
    peer, chosen, expected = timed_sample(pyriemann_svm, windows, sample, x, y, folds)
    slower_peer = timed_sample(mne_svm, windows, sample // 4, x, y, folds)[0]

    work = "820 windows x 10 folds x 20 sigmas, 70 trials, 14 channels, RBF SVM"
    ours = timed(lambda: search.fit(signals, y))[0]
    yield Row(work, PEER, peer, ours, agreement(search, chosen, expected))
    yield Row("the same", "MNE + scikit-learn", slower_peer, ours)
    with tb.functional.tensor_path():
        ours = timed(lambda: search.fit(signals, y), repeats=1)[0]
    yield Row("the same, tensor path alone", PEER, peer, ours, agreement(search, chosen, expected))


def lda_searches(device, sample):
    """210 windows x 10 folds with CSP + LDA, at 22 and 64 channels."""
    for trials, channels, sfreq in ((144, 22, 250), (45, 64, 160)):
        x, y = eeg_like(trials, channels, 4 * sfreq)
        search, signals = lda_search(sfreq), tensor(x, device)
        shared = x, y, list(StratifiedKFold(10).split(x, y)), sfreq
        windows = search.grid["crop.window"]
        peer, chosen, expected = timed_sample(pyriemann_lda, windows, 3 * sample, *shared)
        ours = timed(lambda: search.fit(signals, y))[0]  # noqa: B023
        work = f"210 windows x 10 folds, {trials} trials, {channels} channels, CSP + LDA"
        yield Row(work, PEER, peer, ours, agreement(search, chosen, expected))
