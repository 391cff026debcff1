"""One line for each step that the contract test covers."""

from collections.abc import Callable
from typing import NamedTuple

import torchbci as tb
from tests.helpers import blobs, mixed, planted

TRIALS = 24


def signals(classes=2):
    x, y = planted(TRIALS, 4, 64, classes)
    return mixed(x), y


def features(classes=3):
    return blobs(TRIALS, 3, classes)


class Case(NamedTuple):
    make: Callable
    data: Callable = signals
    # Iterative fits agree only as closely as they converge.
    tolerance: float = 1e-8
    differentiable_fit: bool = False


def csp_lda():
    return tb.Pipeline(tb.BandPass(8, 30, 100), tb.CSP(2), tb.LogVariance(), tb.LDA())


CASES = {
    "BandPass": Case(lambda: tb.BandPass(8, 30, 100)),
    "BandPass-causal": Case(lambda: tb.BandPass(8, 30, 100, causal=True)),
    "Crop": Case(lambda: tb.Crop((0.1, 0.5), sfreq=100)),
    "Covariance": Case(lambda: tb.Covariance("oas")),
    "CSP": Case(lambda: tb.CSP(2), differentiable_fit=True),
    "CSP-oas": Case(lambda: tb.CSP(3, shrinkage="oas", order="distance"), differentiable_fit=True),
    "Variance": Case(tb.Variance),
    "LogVariance": Case(tb.LogVariance),
    "Standardize": Case(tb.Standardize, features, differentiable_fit=True),
    "LDA": Case(tb.LDA, features, differentiable_fit=True),
    "LDA-auto": Case(lambda: tb.LDA("auto"), features, differentiable_fit=True),
    "SVM": Case(lambda: tb.SVM(tol=1e-9), features, 1e-6),
    "SVM-linear": Case(lambda: tb.SVM("linear", tol=1e-9), features, 1e-6),
    "Pipeline": Case(csp_lda, differentiable_fit=True),
    "GridSearch": Case(lambda: tb.GridSearch(csp_lda(), {"bandpass.low": [4, 8, 12]}, cv=3)),
}
