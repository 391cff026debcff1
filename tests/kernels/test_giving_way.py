"""A kernel that cannot be compiled, and a stop while one is."""

import ctypes
import signal
import warnings

import numba
import pytest
import torch

import torchbci as tb
from tests.helpers import planted
from torchbci.functional import backend, lda, moments, tensor_path
from torchbci.kernels import cpu, jit
from torchbci.kernels.failure import KernelError
from torchbci.stopping import Stopped, stopping_on


def fitted(*steps, classes=2):
    x, y = planted(24, 4, classes=classes)
    folds = torch.arange(24) // 3 != torch.arange(8).unsqueeze(-1)
    return tb.Pipeline(*steps).fit_transform(x, y, folds)


def classical():
    return fitted(tb.BandPass(8, 30, 100), tb.CSP(2), tb.LogVariance(), tb.SVM())


def searched(step=0.25):
    steps = tb.Crop(sfreq=100), tb.Covariance("oas"), tb.CSP(2), tb.LogVariance(), tb.LDA()
    search = tb.GridSearch(tb.Pipeline(*steps), {"crop.window": tb.window_grid(0, 2, step)})
    return search.fit(*planted(24, 4)).scores


def notched():
    return fitted(tb.Notch(25, 100))


def gradient():
    x = planted(4, 2)[0].requires_grad_()
    return torch.autograd.grad(tb.BandPass(8, 30, 100)(x).square().sum(), x)[0]


def filtered_entropy():
    x = planted(4, 2)[0]
    return tb.functional.entropy(moments.Moments.of_signals(x).filtered(x[0, :, :2]))


JOBS = {
    "covariance.trial_moments": classical,
    "discriminant.statistics": searched,
    "eigen.solve": classical,
    "factor.all_definite": classical,
    "smo.solve": classical,
    "quadratic.quadratic_forms": lambda: searched(step=1),
    "bandpass.filter_both_ways": classical,
    "windows.block_sums": searched,
    "windows.square_sums": searched,
    "windows.mix": searched,
    "windows.quadratic_forms": searched,
    "iir.filter_sections": lambda: fitted(tb.BandPass(8, 30, 100, causal=True)),
    "iir.filter_gradients": gradient,
    "entropy.filtered_entropy": filtered_entropy,
    "nlms.adapt": lambda: fitted(tb.AdaptiveSpatialFilter()),
    "jacobi.diagonalize": lambda: fitted(tb.CSP(2, multiclass="joint"), classes=3),
}


@pytest.mark.parametrize(("name", "job"), [*JOBS.items(), ("iir.filter_sections", notched)])
def test_the_tensor_path_takes_over_with_one_notice(name, job, monkeypatch):
    def broken(*arguments, **options):
        raise KernelError("LLVM ERROR")

    monkeypatch.setattr(moments, "_WORTH_A_KERNEL", 0)
    monkeypatch.setattr(lda, "_WORTH_A_KERNEL", 0)
    monkeypatch.setattr(backend, "_kernel_fault", None)
    with tensor_path():
        expected = job()
    module, function = name.split(".")
    monkeypatch.setattr(getattr(cpu, module), function, broken)
    with warnings.catch_warnings(record=True, action="always") as warned:
        for _ in range(2):
            torch.testing.assert_close(job(), expected, atol=1e-4, rtol=1e-4)
    assert ["LLVM ERROR" in str(warning.message) for warning in warned] == [True]


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def test_what_numba_raises_becomes_one_error(own_cache):
    with pytest.raises(KernelError, match="TypingError"):
        jit.kernel(lambda x: x.no_such_attribute)(1)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_in_a_callback_of_the_compiler_stops_the_run(number, own_cache, monkeypatch):
    def signalled_compiler(*_):
        ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(number))()
        return compile_extra(*_)

    compile_extra = numba.core.compiler.CompilerBase.compile_extra
    monkeypatch.setattr(numba.core.compiler.CompilerBase, "compile_extra", signalled_compiler)
    with stopping_on(number), pytest.raises(Stopped) as stop:
        jit.kernel(lambda x: x + 1)(1)
    assert stop.value.code == 128 + number
