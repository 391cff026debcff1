"""The commands and their clients as separate processes, in a namespace with only loopback."""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchbci as tb
from torchbci.cli.main import main
from torchbci.data.readers.options import ReadOptions
from torchbci.data.reading import read_file

HERE = Path(__file__).parent
ISOLATED = ["unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
LSL_SETTINGS = """[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
MachineAddresses = {127.0.0.1}
ListenAddress = 127.0.0.1
[lab]
KnownPeers = {127.0.0.1}
"""


@pytest.fixture
def run_isolated(tmp_path):
    if find_spec("mne_lsl") is None:
        pytest.skip("needs the extra torchbci[live]")
    probe = [*ISOLATED, "true"]
    if not shutil.which("unshare") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("LSL runs only in a network namespace of its own, and none can be made here")
    (tmp_path / "lsl.cfg").write_text(LSL_SETTINGS)
    env = os.environ | {"LSLAPICFG": str(tmp_path / "lsl.cfg"), "PYTHONPATH": str(HERE.parents[1])}

    def run(*arguments):
        command = [*ISOLATED, sys.executable, *arguments]
        process = subprocess.Popen(command, cwd=tmp_path, env=env, start_new_session=True)
        try:
            assert process.wait(900) == 0
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)

    return run


@pytest.mark.slow
def test_live_equals_predict_and_outlasts_its_source(run_isolated, real_data, tmp_path, capfd):
    [first], [file] = (list(real_data.glob(f"eegmmidb/**/S001R{n}.edf")) for n in ("04", "12"))
    trials = tb.data.make_trials(tb.data.read(first, {"left": "T1", "right": "T2"}), (0.5, 3.5))
    model = tb.make_pipeline("tangent_lr").fit(trials.signals(), trials.y)
    tb.Decoder.of(model, trials).save(tmp_path / "model")
    settings = [f"model={tmp_path}/model", f"data.root={file}", "every=0.5", "device=cpu"]
    assert main(["predict", *settings, f"out={tmp_path}"]) == 0
    expected = pd.read_csv(tmp_path / "predictions.csv", index_col="time")

    run_isolated(HERE / "client.py", file)
    log = pd.read_csv(tmp_path / "live/decisions.csv")
    client = json.loads((tmp_path / "client.json").read_text())

    columns = ["probability_left", "probability_right"]
    np.testing.assert_allclose(log[columns], expected.loc[log["time"], columns], atol=1e-4)
    assert log["predicted"].tolist() == expected.loc[log["time"], "predicted"].tolist()
    counts = log["run"].value_counts()
    # On a machine that stalls, live rightly leaves out decisions to catch up.
    assert 30 < counts[1] < len(expected) and counts[2] >= 0.9 * len(expected)

    stamps, probabilities = zip(*client["received"], strict=True)
    np.testing.assert_allclose(probabilities, log[columns], atol=1e-6)
    np.testing.assert_allclose(stamps, log["lsl_time"], atol=1e-6, rtol=0)
    assert client["classes"] == ["left", "right"] and client["ends"] == [0, 143]
    assert "'torchbci': 2 channels" in client["listed"]
    assert "█" in (shown := capfd.readouterr().out) and "Lost 'S001R12'" in shown


@pytest.mark.slow
def test_from_a_calibration_to_the_right_commands_and_through_a_drift(run_isolated, tmp_path):
    run_isolated(HERE / "person.py", "steer")
    outcome = json.loads((tmp_path / "outcome.json").read_text())
    # For each trial: what the person imagined, and the commands that the client got meanwhile.
    before, drifted, learned = (
        np.mean([set(got) == {cue} - {"rest"} for cue, got in outcome[phase]])
        for phase in ("before", "drifted", "learned")
    )
    assert before >= 5 / 6 and drifted <= 3 / 6 and learned >= 5 / 6, outcome
    places = [line.index("O") for line in (tmp_path / "cursor.txt").read_text().split("\n")[1:]]
    assert {-2, 2} <= set(np.diff(places))

    old, new = (tb.load(tmp_path / f"day1/models/auto_day1_raw{end}") for end in ("", "_live1"))
    assert (len(old.memory), len(new.memory)) == (18, 18 + 24)
    kept = tb.data.read(tmp_path / "live/live_raw.fif", {name: name for name in old.classes})
    assert len(kept[0].onsets) == 30
    assert "Accuracy" in (said := (tmp_path / "live.log").read_text()) and "Newer decoder" in said


def assert_holds_what_was_sent(file, folder, least_seconds):
    [recording], sent = read_file(file, ReadOptions()), np.load(folder / "sent.npy")
    first = np.abs(sent - recording.signal[:, :1]).sum(0).argmin()
    count = recording.signal.shape[1]
    np.testing.assert_allclose(recording.signal, sent[:, first : first + count], atol=1e-4)
    assert count >= 100 * least_seconds and len(recording.onsets) >= 2


@pytest.mark.slow
def test_a_recording_survives_a_kill(run_isolated, tmp_path):
    run_isolated(HERE / "person.py", "kill")
    # The kill came when the third cue had been sent: after 3 s to get ready and two trials.
    assert_holds_what_was_sent(tmp_path / "day1_raw.fif", tmp_path, 3 + 2 * 3.5 - 1.5)


@pytest.mark.slow
def test_a_recording_survives_a_full_disk(run_isolated, tmp_path):
    probe = ["unshare", "--mount", "mount", "-t", "tmpfs", "small", tmp_path]
    if subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("no small file system can be mounted here")
    run_isolated(HERE / "person.py", "fill")
    said = (tmp_path / "record.log").read_text()
    assert "the disk or your quota is full" in said and "Recording: " in said
    assert "Traceback" not in said
    assert_holds_what_was_sent(tmp_path / "day1_raw.fif", tmp_path, 20)
