"""The fastest peers that we know how to write with NumPy, SciPy, libsvm and Numba.

They share what a skilled user would: running sums over the windows, all folds in one product, and
libsvm without scikit-learn's checks. ``tests`` marks each fold's test trials, (folds, trials).
"""

import numba
import numpy as np
import sklearn
from pyriemann.tangentspace import TangentSpace
from scipy.linalg import lapack
from sklearn.linear_model import LogisticRegression
from sklearn.svm import _libsvm


def window_covariances(x, windows):
    """Each window's covariances and length, as differences of running sums."""
    edges, index = np.unique(windows, return_inverse=True)
    products = np.zeros((len(edges), *x.shape[:2], x.shape[1]))
    sums = np.zeros(products.shape[:-1])
    for at in range(1, len(edges)):
        block = x[..., edges[at - 1] : edges[at]].astype(float)
        np.add(products[at - 1], block @ block.mT, out=products[at])
        np.add(sums[at - 1], block.sum(-1), out=sums[at])
    for first, last in index.reshape(-1, 2):
        length = edges[last] - edges[first]
        mean, covariances = (sums[last] - sums[first]) / length, products[last] - products[first]
        covariances /= length
        covariances -= mean[:, :, None] * mean[:, None, :]
        yield covariances, length


def class_shares(y, tests):
    """Weights that average each class's training trials: (2, folds, trials)."""
    member = np.stack([~tests & (y == label) for label in (0, 1)])
    return member / member.sum(-1, keepdims=True)


def class_means(shares, covariances):
    flat = shares.reshape(-1, len(covariances)) @ covariances.reshape(len(covariances), -1)
    return flat.reshape(*shares.shape[:2], *covariances.shape[1:])


def filter_variances(filters, covariances):
    """Of filters (folds, K, C) in one product: (folds, trials, K)."""
    outer = np.einsum("fki,fkj->fkij", filters, filters).reshape(-1, covariances[0].size)
    flat = covariances.reshape(len(covariances), -1) @ outer.T
    return flat.reshape(len(covariances), *filters.shape[:2]).swapaxes(0, 1)


def svm_search(windows, x, y, tests, sigmas):
    """Two CSP filters, variance, standardising and an RBF SVM: (windows, sigmas, folds)."""
    _libsvm.set_verbosity_wrap(0)
    shares, scores = class_shares(y, tests), np.empty((len(windows), len(sigmas), len(tests)))
    labels = [(y[~test].astype(float), y[test]) for test in tests]
    for own, (covariances, _) in zip(scores, window_covariances(x, windows), strict=True):
        left, right = class_means(shares / np.einsum("tii->t", covariances), covariances)
        whitener = np.linalg.inv(np.linalg.cholesky(left + right))
        vectors = np.linalg.eigh(whitener @ left @ whitener.mT).eigenvectors
        features = filter_variances(vectors.mT[:, [-1, 0]] @ whitener, covariances)
        for fold, (points, test) in enumerate(zip(features, tests, strict=True)):
            known, truth = labels[fold]
            centre, scale = points[~test].mean(0), points[~test].std(0)
            seen, unseen = (points[~test] - centre) / scale, (points[test] - centre) / scale
            for at, gamma in enumerate((0.5 / sigmas**2).tolist()):
                machine = _libsvm.fit(seen, known, kernel="rbf", gamma=gamma)[:7]
                answers = _libsvm.predict(unseen, *machine, kernel="rbf", gamma=gamma)
                own[at, fold] = np.count_nonzero(answers == truth) / len(truth)
    return scores


def shrink_by_oas(covariances, length):
    size, flat = covariances.shape[-1], covariances.reshape(len(covariances), -1)
    trace, squares = flat[:, :: size + 1].sum(-1), np.vecdot(flat, flat)
    amount = ((squares + trace**2) / ((length + 1) * (squares - trace**2 / size))).clip(max=1)
    flat *= 1 - amount[:, None]
    flat[:, :: size + 1] += (amount * trace / size)[:, None]


def lda_search(windows, x, y, tests):
    """OAS covariances, six CSP filters, log variance and LDA: (windows, folds)."""
    shares, scores = class_shares(y, tests), []
    counts, filters = (shares > 0).sum(-1), np.empty((len(tests), 6, x.shape[1]))
    for covariances, length in window_covariances(x, windows):
        shrink_by_oas(covariances, length)
        for fold, (left, right) in enumerate(zip(*class_means(shares, covariances), strict=True)):
            values, vectors, _ = lapack.dsygvd(left.T, (left + right).T, overwrite_b=True)
            filters[fold] = vectors.T[np.abs(values - 0.5).argsort()[-6:]]
        features = np.log(filter_variances(filters, covariances), order="C")
        means = shares.swapaxes(0, 1) @ features
        residuals = np.where(tests[..., None], 0, features - means[:, y])
        within = residuals.mT @ residuals / counts.sum(0)[:, None, None]
        direction = np.linalg.solve(within, (means[:, 1] - means[:, 0])[..., None])
        odds = (features - means.mean(1, keepdims=True)) @ direction
        answers = odds[..., 0] > np.log(counts[0] / counts[1])[:, None]
        scores.append(((answers == y) & tests).sum(-1) / tests.sum(-1))
    return np.array(scores)


def tangent_permutations(labellings, covariances, tests):
    """Tangent space and logistic regression, in the training trials' span: (labellings, folds)."""
    scores = np.empty((len(labellings), len(tests)))
    regression = LogisticRegression(tol=1e-8)
    for fold, test in enumerate(tests):
        vectors = TangentSpace().fit(covariances[~test]).transform(covariances)
        points = vectors @ np.linalg.qr(vectors[~test].T).Q
        seen, unseen = points[~test], points[test]
        with sklearn.config_context(assume_finite=True, skip_parameter_validation=True):
            for own, y in zip(scores, labellings, strict=True):
                regression.fit(seen, y[~test])
                odds = unseen @ regression.coef_[0] + regression.intercept_
                own[fold] = np.mean((odds > 0) == y[test])
    return scores


@numba.njit(parallel=True, fastmath=True)
def nlms(x, references, steps, taps=3, gamma=0.01):
    """One canceller for each step and channel, normalised jointly: (steps, channels, times)."""
    channels, times = x.shape
    out = np.empty((len(steps), channels, times))
    for channel in numba.prange(channels):
        # With time first, the last samples of all references lie together.
        used = np.flatnonzero(references[channel])
        inputs = np.zeros((times + taps - 1, len(used)))
        inputs[taps - 1 :] = x[used].T
        flat, width = inputs.ravel(), taps * len(used)
        for at, step in enumerate(steps):
            weights = np.zeros(width)
            for t in range(times):
                recent, estimate, power = flat[t * len(used) :], 0.0, gamma
                for k in range(width):
                    estimate += weights[k] * recent[k]
                    power += recent[k] * recent[k]
                out[at, channel, t] = error = x[channel, t] - estimate
                rate = step * error / power
                for k in range(width):
                    weights[k] += rate * recent[k]
    return out
