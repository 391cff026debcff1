"""Every shipped pipeline and a sweep on the pretend device, for modules/test_devices.py."""

from contextlib import contextmanager
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from lightning.pytorch import Trainer
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy

import torchbci as tb
from tests.pretend_device import pretending
from torchbci.engine.devices import DeviceChoice
from torchbci.engine.solving import _Solver

SHIPPED = sorted(path.stem for path in (Path(__file__).parents[2] / "conf/pipeline").glob("*.yaml"))
DATA = tb.data.Simulated(
    n_subjects=1,
    runs=1,
    trials_per_class=10,
    sfreq=100,
    trial_seconds=2,
    pause_seconds=0.2,
    active=(0, 2),
)
both_kinds = pytest.mark.parametrize("float64", [True, False], ids=["as CUDA", "as MPS"])


class Pretended(CPUAccelerator):
    def setup_device(self, device):
        pass


@contextmanager
def studying_on_the_device(float64):
    """Lightning knows no such accelerator, and is given one."""

    def trainer(accelerator, strategy, **settings):
        assert accelerator == device.type
        return Trainer(accelerator=Pretended(), strategy=SingleDeviceStrategy(device), **settings)

    def noted(solver, flow):
        places.add(flow.x.device)
        return scores_of(solver, flow)

    places, scores_of = set(), _Solver._test_scores
    with (
        pretending(float64) as device,
        patch("torchbci.evaluation.runner.explain_device", lambda *_: DeviceChoice(device, "")),
        patch("torchbci.training.lightning_trainer.Trainer", trainer),
        patch.object(_Solver, "_test_scores", noted),
    ):
        yield
    assert places == {device}


def study(name, **options):
    trainer = {"steps": 2} if name == "eegnet_batched" else {"max_epochs": 1}
    options |= {"epoch": {"span": "trial"}, "trainer": trainer, "device": "cpu"}
    return tb.evaluate(name, DATA, "holdout_session", **options)


def held_out(results):
    return np.concatenate([fold["scores"] for fold in results.records[0]["folds"]])


@cache
def on_the_cpu(name):
    return held_out(study(name))


@both_kinds
@pytest.mark.parametrize("name", SHIPPED)
def test_a_shipped_pipeline(name, float64):
    expected = on_the_cpu(name)
    with studying_on_the_device(float64):
        found = held_out(study(name))
    assert found.shape == expected.shape and np.isfinite(found).all()
    # A search may break a tie the other way.
    assert (found.argmax(-1) == expected.argmax(-1)).mean() >= 0.9


@both_kinds
def test_a_sweep(float64):
    sweep = {"csp.n_filters": [2, 4], "bandpass.low": [6, 8, 10]}
    expected = study("csp_lda", sweep=sweep).sweep
    with studying_on_the_device(float64):
        found = study("csp_lda", sweep=sweep).sweep
    np.testing.assert_allclose(found["accuracy"], expected["accuracy"], atol=0.03)
