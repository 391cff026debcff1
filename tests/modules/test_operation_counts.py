"""How many operations a GPU is handed to fit a pipeline and predict with it.

Each limit is about a fifth above the count.
"""

import pytest
import torch

import torchbci as tb
from tests.helpers import mixed, planted
from tests.operations import Counting
from torchbci.core import runs as core_runs
from torchbci.core.runs import Runs
from torchbci.engine import memory
from torchbci.functional import nlms, recursion, tensor_path


def recorded(lengths, per_run, channels, classes=2):
    """Runs at 160 Hz that are mixed noise throughout, with trials of 3 s spread over each."""
    x, y = planted(len(lengths) * per_run, channels, 480, classes, dtype=torch.float32)
    segments = [torch.randn(1, channels, length) for length in lengths]
    starts = [(at, k * (n // per_run)) for at, n in enumerate(lengths) for k in range(per_run)]
    for trial, (at, start) in zip(x, starts, strict=True):
        segments[at][0, :, start : start + 480] = trial
    return Runs(tuple(map(mixed, segments)), tuple(starts), 480, 160.0), y


def count(name, runs, y):
    recursion._cached.cache_clear()
    model = tb.make_pipeline(name, 160.0, 0, 3)
    with tensor_path(), Counting() as counted:
        predicted = model.fit(runs, y).predict(runs)
    assert len(predicted) == len(y)
    return counted


@pytest.mark.parametrize(
    ("lengths", "most"), [((20_000,) * 3, 800), ((20_000, 19_680, 19_840), 1150)]
)
def test_csp_lda_on_three_runs(lengths, most):
    counted = count("csp_lda", *recorded(lengths, 15, 64))
    assert counted.operations <= most, counted


def test_csp_lda_on_trials_that_were_stored_cut():
    counted = count("csp_lda", *recorded((480,) * 120, 1, 64))
    assert counted.operations <= 750, counted


def test_csp_lda_with_four_classes():
    counted = count("csp_lda", *recorded((20_000,) * 3, 16, 64, classes=4))
    assert counted.operations <= 850, counted


@pytest.mark.slow
def test_asf_lda_with_its_search(monkeypatch):
    # A sixteenth of the channels and of each budget: the operations of 64 channels in 512 MB.
    budgets = {memory: "_HOST_BUDGET", nlms: "_SYSTEM_ENTRIES", core_runs: "_BATCH_VALUES"}
    for module, name in budgets.items():
        monkeypatch.setattr(module, name, getattr(module, name) // 16)
    counted = count("asf_lda", *recorded((20_000, 19_680, 19_840), 15, 4))
    assert counted.operations <= 30_000, counted
