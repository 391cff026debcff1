"""Small jobs whose answers must not depend on the device, for ``torchbci doctor``."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

import torchbci as tb

_RATE = 128


class Check(NamedTuple):
    """A job, and the relative difference that rounding and solvers' tolerances may leave."""

    job: Callable[[torch.device], Tensor]
    tolerance: float = 2e-3


def _trials(device: torch.device) -> tuple[Tensor, Tensor]:
    """Two seconds of noise, in which the second class is a little stronger on one channel."""
    x = torch.randn(60, 12, 2 * _RATE, generator=torch.Generator().manual_seed(0))
    x[1::2, 0] *= 1.2
    return x.to(device), torch.arange(60) % 2


def _scores(steps: Callable[[], list[tb.Step]], device: torch.device) -> Tensor:
    x, y = _trials(device)
    folds = torch.arange(60) // 6 != torch.arange(10).unsqueeze(-1)
    return tb.Pipeline(*steps()).to(device).fit_transform(x, y, folds)


def _csp_lda() -> list[tb.Step]:
    return [tb.BandPass(8, 30, _RATE), tb.CSP(2), tb.LogVariance(), tb.LDA()]


def _tangent_space() -> list[tb.Step]:
    return [tb.Covariance("oas"), tb.TangentSpace(), tb.LogisticRegression()]


def _svm_search(device: torch.device) -> Tensor:
    model = tb.Pipeline(tb.Crop(sfreq=_RATE), tb.CSP(2), tb.Variance(), tb.Standardize(), tb.SVM())
    grid = {"crop.window": tb.window_grid(0, 2, 0.2), "svm.sigma": torch.linspace(0.2, 2, 10)}
    return tb.GridSearch(model, grid, cv=10, progress=False).fit(*_trials(device)).scores


def _adaptive_filter(device: torch.device) -> Tensor:
    references = ~torch.eye(12, dtype=torch.bool)
    return tb.functional.nlms_spatial_filter(_trials(device)[0][:4], references, 0.01)


def _gradient(device: torch.device) -> Tensor:
    x, y = _trials(device)
    model = tb.Pipeline(*_csp_lda()).to(device).fit(x, y)
    return torch.autograd.grad(model(x.requires_grad_()).square().sum(), x)[0]


def _accuracies(pipeline: str, device: torch.device, **options: Any) -> Tensor:
    data = tb.data.Simulated(n_subjects=1, sessions=1, trial_seconds=4)
    results = tb.evaluate(
        pipeline, data, "leave_one_run_out", device=device, progress=False, **options
    )
    table = results.sweep if "sweep" in options else results.folds
    return torch.tensor(table["accuracy"].to_numpy())


def _sweep(device: torch.device) -> Tensor:
    bands = {"bandpass.low": [6, 7, 8, 9, 10], "bandpass.high": [24, 26, 28, 30, 32]}
    return _accuracies("csp_lda", device, sweep=bands | {"csp.n_filters": [2, 4, 6, 8]})


def _networks(device: torch.device) -> Tensor:
    return _accuracies("eegnet_batched", device, seeds=4, trainer={"steps": 40}).mean()


CHECKS = {
    "band-pass, CSP and LDA": Check(partial(_scores, _csp_lda)),
    # A trial on the boundary may fall either way, in a few of the 5,500 folds.
    "SVM search": Check(_svm_search, tolerance=2e-2),
    "tangent space": Check(partial(_scores, _tangent_space)),
    "adaptive filter": Check(_adaptive_filter),
    "gradient": Check(_gradient),
    "sweep of 100 settings": Check(_sweep, tolerance=2e-2),
    # Each device draws its own random numbers for dropout.
    "batch of 12 networks": Check(_networks, tolerance=0.25),
}
