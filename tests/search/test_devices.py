"""What can be shown about the GPU path without a GPU."""

from collections import Counter

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchbci as tb
from tests.helpers import planted
from tests.search.test_grid_search import GRID, window_pipeline
from torchbci.engine import memory
from torchbci.functional import smo, tensor_path
from torchbci.functional.backend import path_on

# These wait for the device and bring something to the host.
SYNCHRONISING = ("_local_scalar_dense", "nonzero", "_unique2", "equal")


class Counting(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts, self.paused = Counter(), False

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if not self.paused:
            self.counts["operations"] += 1
            self.counts["synchronisations"] += function.overloadpacket.__name__ in SYNCHRONISING
        return function(*args, **(kwargs or {}))


def lda_pipeline():
    return tb.Pipeline(
        tb.Crop(sfreq=100), tb.Covariance("oas"), tb.CSP(2), tb.LogVariance(), tb.LDA()
    )


@pytest.fixture
def one_thread():
    """Threads split a CPU batch, which a GPU does not do."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


@pytest.mark.parametrize(
    ("pipeline", "setting"), [(window_pipeline, "svm.sigma"), (lda_pipeline, "lda.shrinkage")]
)
def test_work_on_the_host_does_not_grow_with_the_grid(pipeline, setting, monkeypatch, one_thread):
    x, y = planted(20, 4)

    def count(step, values):
        grid = {
            "crop.window": tb.window_grid(0, 2, step),
            setting: torch.linspace(0.3, 0.9, values),
        }
        search, mode = tb.GridSearch(pipeline(), grid, memory=1e10), Counting()

        def uncounted(*arguments):
            mode.paused = True
            try:
                return optimize(*arguments)
            finally:
                mode.paused = False

        monkeypatch.setattr(smo, "_optimize", uncounted)
        with tensor_path(), mode:
            search.fit(x, y)
        return mode.counts

    optimize = smo._optimize
    small, large = count(0.5, 2), count(0.1, 10)
    assert small == large and small["operations"] < 1300 and small["synchronisations"] < 67, small


def test_the_solvers_work_on_the_host_depends_on_its_iterations_alone():
    x, y = planted(20, 4)
    features = tb.LogVariance()(x)

    def count(copies):
        with tensor_path(), Counting() as mode:
            tb.SVM().fit(features.expand(copies, -1, -1), y)
        return mode.counts

    assert count(2) == count(500)


def test_a_search_on_the_tensor_path_makes_nothing_on_the_default_device(device):
    x, y = planted(gain=1.15, dtype=torch.float32)
    expected = tb.GridSearch(window_pipeline(), GRID).fit(x, y).scores
    with tensor_path(), torch.device("meta"):
        grid = GRID | {"crop.window": tb.window_grid(0, 2, 0.5)}
        search = tb.GridSearch(window_pipeline(), grid).fit(x.to(device), y)
    torch.testing.assert_close(search.scores, expected.to(device))


@pytest.mark.parametrize("name", ["best_window", "window_lda"])
@pytest.mark.parametrize("subject", [1, 2])
def test_float32_makes_float64s_choices_on_real_data(name, subject, real_data, device):
    trials = tb.data.EEGMMI(real_data / "eegmmidb").trials(subject, span="trial")
    single = tb.make_pipeline(name, 160, 0, 4).fit(trials.to(device).signals(), trials.y).search
    double = (
        tb.make_pipeline(name, 160, 0, 4)
        .fit(trials.signals().map(torch.Tensor.double), trials.y)
        .search
    )
    assert single.best_params == double.best_params
    assert torch.isclose(single.scores.cpu().double(), double.scores).double().mean() > 0.999


def test_chunks_shrink_after_an_out_of_memory_error(monkeypatch):
    x, y = planted(gain=1.15)
    expected = tb.GridSearch(window_pipeline(), GRID).fit(x, y).scores
    fit, refused = tb.CSP._fit, []

    def limited(self, x, y, weight):
        if x.shape[:-3].numel() * weight.shape[:-1].numel() > 10:
            refused.append(x.shape)
            raise torch.OutOfMemoryError("CUDA out of memory")
        fit(self, x, y, weight)

    monkeypatch.setattr(tb.CSP, "_fit", limited)
    torch.testing.assert_close(tb.GridSearch(window_pipeline(), GRID).fit(x, y).scores, expected)
    assert refused


@pytest.mark.parametrize(("band_pass", "fewer"), [(tb.BandPass, 3), (tb.KaiserBandPass, 1)])
def test_only_a_filter_that_runs_as_a_kernel_gets_larger_chunks(band_pass, fewer, monkeypatch):
    x, y = planted(times=600, gain=1.05)
    pipeline = tb.Pipeline(band=band_pass(8, 30, 100), power=tb.LogVariance(), lda=tb.LDA())
    # Room for one band on the tensor path.
    search = tb.GridSearch(pipeline, {"band.low": range(5, 11)}, memory=100 * x.numel())
    transform, calls = band_pass._transform, []
    monkeypatch.setattr(band_pass, "_transform", lambda *a: calls.append(1) or transform(*a))

    def chunks_and_scores():
        calls.clear()
        scores = search.fit(x, y).scores
        return len(calls) - 1, scores  # The last call refits the best band.

    compiled, scores = chunks_and_scores()
    with tensor_path():
        plain, expected = chunks_and_scores()
    assert (plain, compiled) == (6, 6 // fewer)
    torch.testing.assert_close(scores, expected)


def test_memory_is_estimated_for_the_path_of_the_device():
    band_pass, shape = tb.BandPass(8, 30, 100), torch.Size((40, 8, 200))

    def numbers(context):
        with context:
            return band_pass.workspace(shape, False)

    on_cpu, on_gpu = (numbers(path_on(torch.device(name))) for name in ("cpu", "cuda"))
    assert on_cpu < on_gpu == numbers(tensor_path())


def test_the_budget_follows_the_free_memory_of_the_device(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (7000, 16_000))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 5000)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 2000)
    assert memory.default_budget(torch.device("cuda")) == 6000


def test_no_global_torch_setting_changes():
    def settings():
        flags = torch.backends.cuda.matmul.allow_tf32, torch.backends.cudnn.allow_tf32
        return *flags, torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled()

    before = settings()
    tb.GridSearch(window_pipeline(), GRID).fit(*planted())
    assert settings() == before


def test_the_820_window_search_is_few_operations_and_bytes_with_the_fused_solver():
    pytest.importorskip("triton")
    from tests.kernels.fused_stand_in import counting_with_fused_solver

    x, y = planted(70, 14, 8 * 256, dtype=torch.float32, gain=1.05)
    steps = tb.Crop(sfreq=256), tb.CSP(2), tb.Variance(), tb.Standardize(), tb.SVM()
    grid = {"crop.window": tb.window_grid(0, 8, 0.2), "svm.sigma": torch.arange(1, 21) / 10}
    # The default budget of a card with 8 GB.
    search = tb.GridSearch(tb.Pipeline(*steps), grid, cv=10, memory=0.6 * 8e9)
    with counting_with_fused_solver() as count:
        search.fit(x, y)
    assert search.scores.shape == (820, 20, 10) and search.best_score > 0.8
    assert count.by_name["fused solver"] and count.operations <= 1100 and count.bytes <= 9e9, count
