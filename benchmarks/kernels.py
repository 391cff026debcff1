"""What each CPU kernel is worth. One stays only if it makes some whole job a tenth faster."""

from contextlib import ExitStack
from dataclasses import dataclass
from unittest.mock import patch

import torchbci as tb
from benchmarks.feature_grid import our_scores
from benchmarks.harness import eeg_like, table_header, tensor, timed
from benchmarks.window_search import lda_search, svm_search
from torchbci.functional import (
    csp,
    diagonalization,
    iir,
    lda,
    linalg,
    moments,
    nlms,
    power,
    smo_kernels,
    tensor_path,
    window_moments,
)
from torchbci.kernels import bandpass, threads


@dataclass
class Gain:
    header = table_header("kernel", "job", "without it", "with it", "time saved")

    kernel: str
    job: str
    without: float
    with_it: float

    def __str__(self):
        times = f"{self.without:.3g} s | {self.with_it:.3g} s"
        return f"| {self.kernel} | {self.job} | {times} | {1 - self.with_it / self.without:.0%} |"


def refusing(module, *guards):
    return [patch.object(module, guard, lambda *_: None) for guard in guards]


def on_tensor_path(module, function):
    return [patch.object(module, function, tensor_path()(getattr(module, function)))]


def fitting(model, *shape, classes=2):
    x = tensor(eeg_like(*shape)[0], "cpu")
    return lambda: model.fit(x, [trial % classes for trial in range(len(x))])


def band_search():
    grid = {"bandpass.low": [6, 7, 8, 9], "bandpass.high": [24, 28, 32]}
    return tb.GridSearch(tb.make_pipeline("csp_lda", 160), grid, cv=15, progress=False)


def cases():
    """By job: a function that does it, and the patches that take each kernel away."""
    x, y = eeg_like(144, 22, 625)
    signals, csp_lda = tensor(x, "cpu"), (tb.CSP(6), tb.LogVariance(), tb.LDA())
    return {
        "RBF search of 55 windows": (
            fitting(svm_search(seconds=2), 70, 14, 512),
            {"SVM solver": refusing(smo_kernels, "kernels_allowed")},
        ),
        "22-channel LDA search": (
            fitting(lda_search(250), 144, 22, 1000),
            {"LDA's class statistics": refusing(lda, "kernel_applies")},
        ),
        "64-channel LDA search": (
            fitting(lda_search(160), 45, 64, 640),
            {
                "eigenproblems": refusing(csp, "compiled_eigenpairs"),
                "summed windows": refusing(window_moments, "kernel_applies"),
                "torch's OpenMP threads": refusing(threads, "_openmp_region"),
            },
        ),
        "RBF search of 55 windows, 64 channels": (
            fitting(svm_search(seconds=2), 45, 64, 512),
            {"rank test": on_tensor_path(linalg, "_all_definite")},
        ),
        "a search of 12 bands, 64 channels": (
            fitting(band_search(), 45, 64, 480),
            {
                "Butterworth bands": refusing(bandpass, "suits"),
                "variances of filters": on_tensor_path(moments, "_filtered_power"),
            },
        ),
        "feature grid": (
            lambda: our_scores(signals, y),
            {
                "entropy": refusing(power, "kernel_applies"),
                "IIR filter": refusing(iir, "kernel_applies", "kernels_allowed"),
            },
        ),
        "one CSP + LDA fit": (
            fitting(tb.Pipeline(*csp_lda), 45, 64, 480),
            {"covariances": refusing(moments, "kernels_allowed")},
        ),
        "the same behind the adaptive filter": (
            fitting(tb.Pipeline(tb.AdaptiveSpatialFilter(), *csp_lda), 20, 22, 480),
            {"NLMS": refusing(nlms, "kernel_applies", "kernels_allowed")},
        ),
        "a four-class fit of 22 channels": (
            fitting(
                tb.Pipeline(tb.CSP(6, multiclass="joint"), *csp_lda[1:]), 48, 22, 480, classes=4
            ),
            {
                "joint diagonalisation": [
                    *refusing(diagonalization, "kernel_applies"),
                    patch.object(diagonalization, "_HOST_ENTRIES", 0),
                ]
            },
        ),
    }


def seconds_under(patches, run):
    with ExitStack() as stack:
        for change in patches:
            stack.enter_context(change)
        return timed(run, 1, warm=False)[0]


def kernel_gains(device, sample):
    """Whole jobs on the CPU, with each compiled kernel and without it."""
    for job, (run, kernels) in cases().items():
        repeats = min(max(round(1 / timed(run, 1)[0]), 5), 30)
        for kernel, patches in kernels.items():
            # In turns, so that a change in the machine's load meets both sides.
            pairs = [(seconds_under(patches, run), seconds_under([], run)) for _ in range(repeats)]
            yield Gain(kernel, job, *map(min, zip(*pairs, strict=True)))
