import pytest
import torch

import torchbci as tb
from torchbci.cli.predict import configured_decoder
from torchbci.engine import devices


def choice(name, pipeline):
    return devices.explain_device(name, [tb.make_pipeline(pipeline, 160, 0, 4)])


@pytest.fixture
def machine(monkeypatch):
    def install(gpu, fault=None, solver_fault=None):
        monkeypatch.setattr(devices, "present_devices", lambda: [gpu, "cpu"] if gpu else ["cpu"])
        monkeypatch.setattr(devices, "device_fault", lambda device: fault)
        monkeypatch.setattr(devices, "solver_fault", lambda device: solver_fault)

    return install


@pytest.mark.parametrize(
    ("gpu", "pipeline", "expected", "reason"),
    [
        (None, "eegnet", "cpu", "no GPU"),
        ("cuda:0", "csp_lda", "cpu", "device=cuda overrides"),
        ("cuda:0", "asf_lda", "cpu", "too small"),
        ("cuda:0", "learned_band", "cpu", "too small"),
        ("cuda:0", "best_window", "cuda:0", "42,000 fits"),
        ("cuda:0", "csp_eegnet", "cuda:0", "network"),
        ("mps", "best_window", "cpu", "slow on MPS"),
        ("mps", "eegnet", "mps", "network"),
    ],
)
def test_auto_chooses_by_the_work_and_says_why(machine, gpu, pipeline, expected, reason):
    machine(gpu)
    chosen = choice("auto", pipeline)
    assert chosen.device == torch.device(expected)
    assert str(chosen).startswith(f"Device: {expected} (") and reason in str(chosen)


def test_auto_passes_over_a_gpu_that_fails(machine):
    machine("mps", fault="no Cholesky")
    chosen = choice("auto", "eegnet")
    assert chosen.device.type == "cpu" and "no Cholesky" in chosen.reason


def test_the_small_test_tells_a_working_device_from_a_broken_one():
    assert devices.device_fault("cpu") is None
    assert devices.device_fault("meta")


def test_a_named_device_is_taken_whatever_the_work(machine):
    machine("cuda:0")
    assert choice("cuda", "csp_lda").device == torch.device("cuda:0")
    with pytest.raises(tb.InputError, match="Choices: auto, cuda:0, cpu"):
        choice("mps", "csp_lda")


def test_only_an_svm_search_needs_the_fused_solver(machine):
    machine("cuda:0", solver_fault="Failed to find C compiler")
    chosen = choice("auto", "best_window")
    assert chosen.device.type == "cpu" and "C compiler" in chosen.reason
    assert (
        choice("auto", "eegnet").device.type == choice("cuda", "best_window").device.type == "cuda"
    )
    search = tb.GridSearch(tb.Pipeline(lda=tb.LDA()), {"lda.shrinkage": torch.linspace(0, 1, 5000)})
    assert devices.explain_device("auto", [search]).device.type == "cuda"


def test_a_saved_decoder_stays_on_the_cpu_if_it_gains_nothing_and_says_so(
    machine, tmp_path, capsys
):
    trials = tb.data.Simulated(runs=1, sessions=1, trials_per_class=10, trial_seconds=4).trials(1)
    model = tb.make_pipeline("best_window").fit(trials.signals(), trials.y)
    tb.Decoder.of(model, trials).save(tmp_path / "model")
    machine("cuda:0")
    configured_decoder({"model": tmp_path / "model", "device": "auto"})
    assert "Device: cpu (these fits are too small" in capsys.readouterr().out
