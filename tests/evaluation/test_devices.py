"""A study on the pretend device, which needs a process of its own."""

import subprocess
import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest

import torchbci as tb
from torchbci.engine.devices import DeviceChoice


def study_on_the_pretend_device():
    from tests.pretend_device import pretending

    data = tb.data.Simulated(sessions=1, runs=1, trials_per_class=5, trial_seconds=4)
    filtered, transform = [], tb.BandPass._transform_runs
    fitted, fit = [], tb.LDA._fit

    def run():
        protocol = tb.LeaveOneSubjectOut(calibration=1)
        records = tb.evaluate("csp_lda", data, protocol, on_subject=id).records
        return [record["folds"][0]["scores"] for record in records], records[0]["notices"]

    def filter_noted(step, runs):
        filtered.append((runs.device.type, len(runs)))
        return transform(step, runs)

    expected, _ = run()
    with (
        pretending() as device,
        patch("torchbci.evaluation.runner.explain_device", lambda *_: DeviceChoice(device, "")),
        patch.object(tb.BandPass, "_transform_runs", filter_noted),
        patch.object(
            tb.LDA, "_fit", lambda s, x, *r: fitted.append(x.device.type) or fit(s, x, *r)
        ),
    ):
        for budget, place in ((2**30, "pretend"), (1000, "cpu")):
            with patch("torchbci.evaluation.prepared.default_budget", return_value=budget):
                scores, notices = run()
            np.testing.assert_allclose(scores, expected, atol=1e-2)
            assert filtered == [("pretend", 10)] * 3, "one subject at a time"
            assert set(fitted) == {place}
            assert any("the CPU does it" in notice for notice in notices) == (place == "cpu")
            filtered.clear()
            fitted.clear()


@pytest.mark.slow
def test_a_pool_is_never_on_the_device_whole_and_too_much_is_fitted_on_the_cpu():
    command = [sys.executable, "-m", "tests.evaluation.test_devices"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":
    study_on_the_pretend_device()
