"""One line for each step that the contract test covers."""

from collections.abc import Callable
from typing import NamedTuple

import torch

import torchbci as tb
from tests.helpers import blobs, mixed, planted
from torchbci.evaluation.separation import known_mixture

TRIALS = 24
NAMES = ["C3", "Cz", "C4", "Fp1"]


def signals(classes=2):
    x, y = planted(TRIALS, 4, 64, classes)
    return mixed(x), y


def features(classes=3):
    return blobs(TRIALS, 3, classes)


def three_classes():
    return signals(3)


def bands():
    x, y = signals()
    return torch.stack([x, x.diff(prepend=x[..., :1])], -3), y


def sources():
    """Mixed sources that differ in tail and in spectrum."""
    x = known_mixture(TRIALS * 128)[0][0].unflatten(-1, (TRIALS, -1)).transpose(0, 1)
    return x.contiguous(), torch.arange(TRIALS) % 2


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
    "Covariance-ledoit_wolf": Case(lambda: tb.Covariance("ledoit_wolf")),
    "CSP-ledoit_wolf": Case(lambda: tb.CSP(2, shrinkage="ledoit_wolf"), differentiable_fit=True),
    "CSP": Case(lambda: tb.CSP(2), differentiable_fit=True),
    "CSP-oas": Case(lambda: tb.CSP(3, shrinkage="oas", order="distance"), differentiable_fit=True),
    "Variance": Case(tb.Variance),
    "LogVariance": Case(tb.LogVariance),
    "Standardize": Case(tb.Standardize, features, differentiable_fit=True),
    "LDA": Case(tb.LDA, features, differentiable_fit=True),
    "LDA-auto": Case(lambda: tb.LDA("auto"), features, differentiable_fit=True),
    "SVM": Case(lambda: tb.SVM(tol=1e-9), features, 1e-6),
    "SVM-linear": Case(lambda: tb.SVM("linear", tol=1e-9), features, 1e-6),
    "KaiserBandPass": Case(lambda: tb.KaiserBandPass(8, 30, 100, order=20)),
    "Notch": Case(lambda: tb.Notch(20, 100)),
    "FilterBank": Case(lambda: tb.FilterBank([(4, 8), (8, 30)], sfreq=100)),
    "Resample": Case(lambda: tb.Resample(80, 100)),
    "AverageReference": Case(tb.AverageReference),
    "DropChannels": Case(lambda: tb.DropChannels(["c4", "O9"], NAMES)),
    "PickChannels": Case(lambda: tb.PickChannels(["c4", "C3"], NAMES)),
    "AdaptiveSpatialFilter": Case(lambda: tb.AdaptiveSpatialFilter(0.01, threshold=0.3)),
    "CSP-rest": Case(lambda: tb.CSP(2), three_classes, differentiable_fit=True),
    "CSP-joint": Case(lambda: tb.CSP(2, multiclass="joint"), three_classes),
    "RunningCSP": Case(lambda: tb.RunningCSP(4, 2)),
    "FBCSP": Case(lambda: tb.FBCSP(2), bands, differentiable_fit=True),
    **{
        f"ICA-{method}": Case(lambda method=method: tb.ICA(method), sources)
        for method in ("whiten", "fastica", "sang", "infomax", "sobi", "jade")
    },
    "RemoveOcular": Case(lambda: tb.RemoveOcular(channels=NAMES, by=[0]), sources),
    "MotorSources": Case(lambda: tb.MotorSources(tb.ICA("jade"), channels=NAMES), sources),
    "NormalizedLogVariance": Case(tb.NormalizedLogVariance),
    "LogBandPower": Case(tb.LogBandPower),
    "Energy": Case(tb.Energy),
    "Entropy": Case(tb.Entropy),
    "Synchrony-plv": Case(tb.Synchrony),
    "Synchrony-pli": Case(lambda: tb.Synchrony("pli", smooth=0.1)),
    "Synchrony-wpli": Case(lambda: tb.Synchrony("wpli")),
    "Itakura": Case(lambda: tb.Itakura(symmetric=True), differentiable_fit=True),
    "SlidingLogPower": Case(lambda: tb.SlidingLogPower(0.1, sfreq=100)),
    "SampleWise": Case(lambda: tb.SampleWise(tb.LDA()), differentiable_fit=True),
    "RangeScale": Case(tb.RangeScale, features, differentiable_fit=True),
    "KeepFirst": Case(lambda: tb.KeepFirst(2, normalize=True), features),
    "MIBIF": Case(lambda: tb.MIBIF(2, partners=False), features),
    "Ridge": Case(tb.Ridge, features, differentiable_fit=True),
    "KernelRidge": Case(tb.KernelRidge, features, differentiable_fit=True),
    "KernelRidge-scale": Case(lambda: tb.KernelRidge(sigma="scale"), features),
    "Recentre": Case(tb.Recentre, features, differentiable_fit=True),
    "QDA": Case(tb.QDA, features, differentiable_fit=True),
    "Mahalanobis": Case(lambda: tb.Mahalanobis("oas"), features, differentiable_fit=True),
    "KNN": Case(lambda: tb.KNN(3, smooth=0.5), features),
    "GaussianMixture": Case(tb.GaussianMixture, features),
    "BayesianMLP": Case(lambda: tb.BayesianMLP(max_iter=15), features, 1e-6),
    "TangentSpace": Case(lambda: tb.TangentSpace(tol=1e-13), differentiable_fit=True),
    "LogisticRegression": Case(tb.LogisticRegression, features, differentiable_fit=True),
    "LogisticRegression-wide": Case(
        tb.LogisticRegression, lambda: blobs(TRIALS, 30), differentiable_fit=True
    ),
    "FineTune": Case(lambda: tb.FineTune(csp_lda(), {"max_epochs": 1, "patience": 0})),
    "TrainFrontEnd": Case(lambda: tb.TrainFrontEnd(csp_lda(), {"max_epochs": 1})),
    # A network computes in float32.
    "Network": Case(lambda: tb.Network(trainer={"max_epochs": 1}), tolerance=1e-5),
    "BandEnsemble": Case(tb.BandEnsemble, bands),
    "Stack": Case(
        lambda: tb.Stack({"csp": csp_lda(), "power": tb.Pipeline(tb.LogVariance(), tb.LDA())}),
        tolerance=1e-5,
    ),
    "BandCovariances": Case(lambda: tb.BandCovariances([(8, 13), (13, 60), (60, 70)], 100)),
    "MotorEnsemble": Case(lambda: tb.MotorEnsemble(channels=NAMES), bands),
    "MotorEnsemble-auto": Case(lambda: tb.make_pipeline("auto", 100), three_classes),
    "PrimedEnsemble": Case(lambda: tb.PrimedEnsemble(channels=NAMES, hands=[1, 0]), bands),
    "MDM": Case(lambda: tb.MDM(tol=1e-13), three_classes, differentiable_fit=True),
    "FgMDM": Case(lambda: tb.FgMDM(tol=1e-13), three_classes, differentiable_fit=True),
    "Alignment": Case(tb.Alignment, differentiable_fit=True),
    "Alignment-riemann": Case(lambda: tb.Alignment("riemann", 1e-13), differentiable_fit=True),
    "SurfaceLaplacian": Case(lambda: tb.SurfaceLaplacian(NAMES)),
    "TimeDelays": Case(lambda: tb.TimeDelays(3, 2)),
    "RejectArtifacts": Case(
        lambda: tb.RejectArtifacts(csp_lda(), "auto", 1.5), differentiable_fit=True
    ),
    "Pipeline": Case(csp_lda, differentiable_fit=True),
    "GridSearch": Case(lambda: tb.GridSearch(csp_lda(), {"bandpass.low": [4, 8, 12]}, cv=3)),
    "AveragedSearch": Case(
        lambda: tb.AveragedSearch(csp_lda(), {"bandpass.low": [4, 8, 12]}, cv=3, top=2)
    ),
}
