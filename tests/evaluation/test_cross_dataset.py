import json

import numpy as np
import pytest
import torch

import torchbci as tb
from tests.helpers import SMALL, refusal, train
from torchbci.data.pooling import joined

FEW = {"sessions": 1, "runs": 1, "trials_per_class": 6, "trial_seconds": 4}

pytestmark = pytest.mark.filterwarnings("ignore:Subject")


def test_the_other_data_alone_train_by_shared_names_at_the_lower_rate(tmp_path):
    source = tb.data.Simulated(n_subjects=2, n_classes=3, sfreq=100, seed=5, **FEW)
    source = source.select(["Pz", "C4", "C3", "FCz"])
    tested = tb.data.Simulated(n_subjects=2, **FEW).select(["C3", "Cz", "C4", "Pz"])
    protocol, epoch = tb.CrossDataset(source), {"tmin": 1.0}
    results = tb.evaluate("tangent_lr", tested, protocol, epoch=epoch, out=tmp_path, report=False)

    layout = {"tmin": 1.0, "channels": ["C3", "C4", "Pz"], "sfreq": 100}
    pool = joined([source.trials(k, **layout).of_classes(["left", "right"]) for k in (1, 2)])
    model = tb.make_pipeline("tangent_lr").fit(pool.signals(), pool.y)
    expected = torch.cat([model(tested.trials(k, **layout).signals()) for k in (1, 2)])
    scores = [[*json.loads(text).values()] for text in results.predictions["scores"]]
    np.testing.assert_allclose(scores, expected, atol=1e-4)
    decoder = tb.load(tmp_path / "models/tangent_lr_everyone")
    np.testing.assert_allclose(decoder.scores(tested.trials(1, **layout)), expected[:12], atol=1e-4)


def test_the_command_calibrates_updates_and_resumes(tmp_path, capsys):
    source = ["data@protocol.train=simulated", "protocol.train.seed=5", "protocol.train.runs=1"]
    keys = ["protocol.train.n_subjects=1", "protocol.calibration=2", "protocol.update=20"]
    command = [*SMALL, "protocol=cross_dataset", *source, *keys]
    table = train(tmp_path, *command)
    assert table[["n_train", "n_test"]].to_numpy().tolist() == [[48 + 4, 40 - 4]]
    assert "share the classes left, right" in capsys.readouterr().out
    assert train(tmp_path, *command).equals(table)
    unplaced = ["train", f"out={tmp_path}/b", "protocol=cross_dataset"]
    assert "protocol.train.root=PATH" in refusal(capsys, *unplaced)


def test_what_the_data_sets_do_not_share_is_named_and_shared_runs_are_refused():
    data = tb.data.Simulated(n_subjects=1, **FEW)
    other = tb.data.Simulated(n_subjects=1, n_classes=3, seed=5, **FEW)
    for mine, source, message in (
        (data.select(["C3"]), other.select(["C4"]), "share no channel name"),
        (data, other.trials(1).of_classes(["left", "feet"]), "share two class names"),
        (data, data, "is the same run as"),
    ):
        with pytest.raises(tb.InputError, match=message):
            tb.evaluate("csp_lda", mine, tb.CrossDataset(source))
