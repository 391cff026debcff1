import warnings
from types import SimpleNamespace

import pytest
import torch

from torchbci import InputError
from torchbci.cli import device_checks, doctor
from torchbci.engine import devices
from torchbci.functional import smo_kernels
from torchbci.functional.backend import kernel_applies


@pytest.mark.slow
def test_the_report_has_versions_and_a_timed_row_for_each_check(capsys, monkeypatch, device):
    monkeypatch.setattr(doctor, "_LAST_START", 3600)
    doctor.run([f"device={device}"])
    lines = capsys.readouterr().out.splitlines()
    assert any(line.split() == ["numba", doctor._version("numba")] for line in lines)
    for name in device_checks.CHECKS:
        (row,) = (line for line in lines if line.startswith(name))
        assert row.count(" ms") == 2 and row.endswith("ok")


def test_wrong_answers_and_errors_are_all_reported(capsys, monkeypatch):
    def crash(device):
        raise RuntimeError("no kernel image")

    jobs = {
        "crash": crash,
        "drift": lambda device: torch.ones(2) + 0.01 * kernel_applies(torch.ones(1)),
        "nan": lambda device: torch.full((2,), torch.nan),
        "fine": lambda device: torch.ones(2),
    }
    monkeypatch.setattr(
        device_checks, "CHECKS", {n: device_checks.Check(j) for n, j in jobs.items()}
    )
    with pytest.raises(InputError, match=r"failed on cpu: crash, drift, nan\."):
        doctor.run(["device=cpu"])
    out = capsys.readouterr().out
    assert "no kernel image" in out and out.count("DIFFERS") == 2


@pytest.mark.parametrize(
    ("argument", "message"), [("device=tpu", "Choices"), ("fast", "only device")]
)
def test_a_wrong_argument_is_named(argument, message):
    with pytest.raises(InputError, match=message):
        doctor.run([argument])


OLD_DRIVER = "The NVIDIA driver on your system is too old (found version 11040)."


def refusing(error):
    def refuse(*_):
        raise error

    return refuse


@pytest.fixture
def one_card(monkeypatch):
    """A counted card, and one check that is done on the CPU wherever it is sent."""
    monkeypatch.setattr(devices, "present_devices", lambda: ["cuda:0", "cpu"])
    monkeypatch.setattr(
        device_checks, "CHECKS", {"one": device_checks.Check(lambda _: torch.ones(1))}
    )


@pytest.mark.parametrize("asked", ["auto", "cuda"])
def test_too_old_a_driver_is_reported_and_the_cpu_checked(asked, one_card, capsys, monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_properties", refusing(RuntimeError(OLD_DRIVER)))
    monkeypatch.setattr(devices, "device_fault", lambda _: OLD_DRIVER)
    if asked == "auto":
        doctor.run([])
    else:
        with pytest.raises(InputError, match="starting cuda:0"):
            doctor.run(["device=cuda"])
    out = capsys.readouterr().out
    assert f"cuda:0        FAILED: RuntimeError: {OLD_DRIVER}" in out
    assert "Device: cpu" in out and out.endswith("ok\n")


def test_a_driver_that_only_warns_is_reported(capsys, monkeypatch):
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    monkeypatch.setattr(torch.cuda, "is_available", lambda: warnings.warn(OLD_DRIVER, stacklevel=1))
    doctor._describe_machine()
    assert f"not available\n  warning: {OLD_DRIVER}" in capsys.readouterr().out


def test_a_triton_that_cannot_compile_is_reported(one_card, capsys, monkeypatch):
    card = SimpleNamespace(name="A100", major=8, minor=0, total_memory=40 * 2**30)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: card)
    monkeypatch.setattr(devices, "device_fault", lambda _: None)
    monkeypatch.setattr(smo_kernels, "_check_fused", refusing(RuntimeError("No C compiler")))
    monkeypatch.setattr(devices, "fused_solver_fault", smo_kernels.fused_solver_fault.__wrapped__)
    doctor.run([])
    out = capsys.readouterr().out
    assert "A100, sm_80, 40 GB" in out and "fused solver  FAILED: RuntimeError: No C comp" in out
