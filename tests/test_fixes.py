"""torchbci without each of the private names that it uses."""

import subprocess
import sys
from contextlib import nullcontext

import mne
import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.autograd import forward_ad

import torchbci as tb
from tests.functional.test_backend import TRANSFORMS, Probe
from tests.helpers import planted
from torchbci import fixes
from torchbci.data.readers import amplifiers
from torchbci.functional import backend, derivatives
from torchbci.kernels import jit
from torchbci.kernels.failure import KernelError

TORCH_NAMES = [
    "torch._C._get_dispatch_mode",
    "torch._C._TorchDispatchModeKey",
    "torch._C._are_functorch_transforms_active",
    "torch._C._functorch.is_legacy_batchedtensor",
    "torch._subclasses.FakeTensor",
    "torch._assert_async",
    "torch.autograd.forward_ad._set_fwd_grad_enabled",
]


@pytest.fixture
def hide(monkeypatch):
    """torch itself needs its names, so one is gone only while torchbci looks for it."""

    def hide(name):
        with monkeypatch.context() as patch:
            patch.delattr(name)
            internals = fixes.torch_internals()
        monkeypatch.setattr(backend, "_internals", internals)
        monkeypatch.setattr(derivatives, "_no_forward_mode", internals.no_forward_mode)

    return hide


@pytest.mark.parametrize("name", TORCH_NAMES)
def test_without_a_name_of_torch_fits_and_transforms_are_the_same(name, hide):
    x, y = planted()
    model = tb.Pipeline(tb.BandPass(8, 30, 100), tb.CSP(2), tb.LogVariance(), tb.LDA())
    expected = model.fit(x, y)(x)
    hide(name)
    assert torch.equal(model.fit(x, y)(x), expected)
    assert Probe()(torch.ones(2)).tolist() == [0, 0]
    for transform in ("vmap", "grad", "jvp", "make_fx"):
        assert TRANSFORMS[transform](Probe(), torch.ones(2)).tolist() == [2, 2]
    assert not backend.is_concrete(FakeTensorMode().from_tensor(torch.ones(2)))
    assert not backend.is_concrete(torch.ones(2, device="meta"))
    with FakeTensorMode():
        assert not backend.is_concrete()

    seen, x = [], torch.ones(2, requires_grad=True)
    (out := 2 * x).register_hook(lambda grad: seen.append(backend.is_concrete(grad)))
    torch.autograd.grad(out, x, torch.eye(2), is_grads_batched=True)
    assert seen == [False]


def test_what_has_no_fallback_is_refused(hide):
    x, y = planted()
    hide("torch._assert_async")
    with pytest.raises(tb.InputError, match="this version of torch"):
        backend.expect(torch.ones((), device="meta") > 0, "")
    hide("torch.autograd.forward_ad._set_fwd_grad_enabled")
    with forward_ad.dual_level(), pytest.raises(tb.InputError, match="forward-mode"):
        tb.CSP(2).fit(forward_ad.make_dual(x, x), y)


@pytest.mark.parametrize("library", [None, "no such library", "libm.so.6"])
def test_without_openmp_there_is_no_region(library, monkeypatch):
    monkeypatch.setattr(torch._C, "__file__", library)
    assert fixes.openmp_region() is None


def doubled(x):
    return 2 * x


@pytest.mark.parametrize(
    ("name", "works"),
    [
        ("numba.core.event.install_listener", True),
        ("numba.core.event.Listener", True),
        ("numba.core.compiler.Compiler", True),
        ("numba.core.dispatcher.Dispatcher.stats", True),
        ("numba.core.cpu.CPUTargetOptions", True),
        ("numba.core.dispatcher.Dispatcher.compile", False),
    ],
)
def test_without_a_name_of_numba_a_kernel_works_or_gives_way(name, works, monkeypatch, tmp_path):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(doubled, "__qualname__", "doubled")
    jit.kernel(doubled)(1)
    if "event" in name or "Compiler" in name:
        # Numba itself needs these while it compiles.
        find = fixes._find
        monkeypatch.setattr(
            fixes, "_find", lambda n: None if n.replace(":", ".") == name else find(n)
        )
    else:
        monkeypatch.delattr(name)
    assert fixes.known_options(no_such_option=True) == {}
    with nullcontext() if works else pytest.raises(KernelError), jit.as_kernel_error():
        assert jit.kernel(doubled)(1.5) == 3


@pytest.mark.slow
@pytest.mark.parametrize("module", ["numba", "numba.core.cgutils"])
def test_without_numba_the_tensor_path_takes_over(module):
    program = f"""
import sys
if "." in "{module}":
    import numba
    del numba.core.cgutils
sys.modules["{module}"] = None
import torchbci as tb
trials = tb.data.Simulated(trials_per_class=10).trials(1)
model = tb.make_pipeline("csp_lda").fit(trials.signals(), trials.y)
assert (model.predict(trials.signals()) == trials.y).float().mean() > 0.8
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0 and done.stderr.count("tensor path takes over") == 1, done.stderr


def test_without_mnes_header_a_file_is_read_and_says_what_is_unknown(tmp_path, monkeypatch):
    signal = 1e-5 * np.random.default_rng(0).normal(size=(3, 2000))
    raw = mne.io.RawArray(signal, mne.create_info(["C3", "Cz", "C4"], 100, "eeg"), verbose=False)
    raw.set_annotations(mne.Annotations([2, 9], 0, ["left", "right"]))
    raw.export(path := tmp_path / "run.edf", verbose=False)
    open_raw, classes = amplifiers._open_raw, {"left": "left", "right": "right"}

    def without_header(*arguments, **options):
        raw = open_raw(*arguments, **options).load_data()
        del raw._raw_extras
        return raw

    expected = tb.data.read(path, classes)
    monkeypatch.setattr(amplifiers, "_open_raw", without_header)
    found = tb.data.read(path, classes)
    np.testing.assert_array_equal(found[0].signal, expected[0].signal)
    assert any("own rate" in notice for notice in found[0].notices)
    with pytest.raises(tb.InputError, match="Leave data.unit out"):
        tb.data.read(path, classes, unit="uV")


def test_without_mnes_first_rate_events_count_at_the_epochs_rate():
    info = mne.create_info(["C3"], 100, "eeg")
    epochs = mne.EpochsArray(np.zeros((2, 1, 50)), info, verbose=False)
    assert fixes.event_rate(epochs.decimate(2, verbose="error")) == 100
    del epochs._raw_sfreq
    assert fixes.event_rate(epochs) == 50
