"""braindecode's data sets and models, spd-learn's networks, and a user's own Trainer."""

import copy
from importlib.resources import files

import mne
import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchbci as tb
from tests.helpers import planted
from tests.training.research_nets import Lit
from torchbci.specs.designed_inputs import DESIGNS
from torchbci.specs.recipes import build_models, pipeline_spec, shipped_recipe
from torchbci.training import augmentation

NAMES = ["C3", "Cz", "C4"]


@pytest.fixture(scope="module")
def trials():
    return tb.data.Simulated(runs=1, sessions=1, trials_per_class=4, trial_seconds=4).trials(1)


def recordings_of_braindecode():
    from braindecode.datasets import BaseConcatDataset, RawDataset

    parts = []
    for seed, (subject, session) in enumerate([(1, "0train"), (1, "1test"), (2, "0train")]):
        signal = np.random.default_rng(seed).normal(0, 1e-5, (3, 2500))
        raw = mne.io.RawArray(signal, mne.create_info(NAMES, 100, "eeg"), verbose="error")
        raw.set_annotations(mne.Annotations([2, 8, 14, 20], 3, ["right", "left", "left", "right"]))
        parts.append(RawDataset(raw, {"subject": subject, "session": session, "run": "0"}))
    return BaseConcatDataset(parts)


def test_braindecodes_windows_and_recordings_give_the_same_trials():
    from braindecode.preprocessing import create_windows_from_events

    continuous = recordings_of_braindecode()
    windows = create_windows_from_events(continuous, -50, mapping={"left": 0, "right": 1})
    expected = torch.from_numpy(np.stack([x for x, *_ in windows])) * 1e6
    for source, events in ((windows, None), (continuous, {"left": "left", "right": "right"})):
        recordings = tb.data.read(source, events)
        assert {(r.subject, r.session, r.run) for r in recordings} == {
            ("1", "0train", "0"),
            ("1", "1test", "0"),
            ("2", "0train", "0"),
        }
        own = tb.data.make_trials([r for r in recordings if r.subject == "1"], (-0.5, 3))
        assert own.table["label"].tolist() == ["right", "left", "left", "right"] * 2
        assert_close(own.epochs().float(), expected[:8], rtol=0, atol=1e-3)
    crops = create_windows_from_events(continuous, 0, 0, 100, 100)
    with pytest.raises(tb.InputError, match="several crops of each trial"):
        tb.data.read(crops)


def test_windows_from_arrays_do_not_count_as_overlapping():
    from braindecode.datasets import create_from_X_y

    x, y = planted(12, 3, 300)
    recordings = tb.data.read(create_from_X_y(1e-5 * x.numpy(), y.numpy(), False, 100, NAMES))
    own = tb.data.make_trials(recordings, (0, 3))
    assert own.y.equal(y) and [len(train) for train, _ in tb.KFold(2).split(own, "1", 0)] == [6, 6]


def test_trials_go_out_as_a_torch_dataset(trials):
    [(x, y, session)] = torch.utils.data.DataLoader(trials.to_torch("session"), 8)
    assert x.equal(trials.epochs().float()) and y.equal(trials.y) and not session.any()


def test_data_modules_hold_the_protocols_folds_for_an_own_trainer():
    from lightning.pytorch import Trainer

    data = tb.data.Simulated(n_subjects=2, sessions=1, runs=1, trial_seconds=4, effect=0.8)
    steps = tb.Pipeline(tb.BandPass(8, 30), tb.CSP(2))
    folds = list(tb.data_modules(data, tb.KFold(2), steps, validation_share=0.2))
    assert [(fold.subject, fold.fold) for fold in folds] == [("1", 0), ("1", 1), ("2", 0), ("2", 1)]
    (_, (train, test)), fold = tb.KFold(2).split(data.trials(2), "2", 0), folds[-1]
    rows = {name: {*part.table.index} for name, part in fold.trials.items()}
    assert rows["test"] == {*test.table.index} and not rows["train"] & rows["validation"]
    assert rows["train"] | rows["validation"] == {*train.table.index}
    expected = copy.deepcopy(steps).fit(fold.trials["train"].signals(), fold.trials["train"].y)
    [(x, _)] = fold.test_dataloader()
    assert_close(x, expected.transform(test.signals()).float())
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    across = next(tb.data_modules(data, "leave_one_subject_out"))
    assert {*across.trials["train"].table["subject"]} == {"2"}
    (trainer := Trainer(max_epochs=1, **quiet)).fit(Lit(22, 2), across)
    assert trainer.global_step == 2


def network_pipeline(name, trials, **trainer):
    recipe = shipped_recipe("network")
    recipe["steps"]["network"]["name"] = name
    return build_models({"a": pipeline_spec(recipe)}, trials, {"trainer": trainer})["a"]


def test_the_designed_rates_are_those_that_braindecode_lists(trials):
    listed = pd.read_csv(files("braindecode.models") / "summary.csv", index_col=0)
    rates = listed["Sampling Frequency (Hz)"]
    assert all(rates.get(name, design.target) == design.target for name, design in DESIGNS.items())
    assert {*listed.index[listed["Application"] == "Motor Imagery"]} <= {*DESIGNS}
    model = network_pipeline("ShallowFBCSPNet", trials)
    assert (model.bandpass.low, model.bandpass.high, model.resample.target) == (4, 38, 250)
    own = network_pipeline("tests.training.nets.Tiny", trials)
    assert [*own.settings()] == ["bandpass", "network"] and own.bandpass.low == 8


@pytest.mark.parametrize("name", ["SPDNet", "TSMNet", "Green"])
def test_spd_learns_networks_train_copy_save_and_load(name, trials, tmp_path):
    network = getattr(pytest.importorskip("spd_learn.models"), name)
    options = {"input_type": "cov", "subspacedim": 4} if name == "SPDNet" else {}
    steps = [tb.BandPass(8, 30), tb.Resample(64), *[tb.Covariance("oas")] * (name == "SPDNet")]
    model = tb.Pipeline(*steps, tb.Network(network, options, trainer={"max_epochs": 2}))
    scores = model.fit(trials.signals(), trials.y).transform(trials.signals())
    assert_close(copy.deepcopy(model).transform(trials.signals()), scores)
    tb.Decoder.of(model, trials).save(tmp_path)
    assert_close(tb.load(tmp_path, trust=[network]).scores(trials), scores)


def test_augmentations_leave_a_device_without_float64():
    from tests.pretend_device import pretending
    from torchbci.training.options import TrainerOptions
    from torchbci.training.samples import Samples

    x, y = planted(8, dtype=torch.float32)
    parts = TrainerOptions(1, 1, augmentations={"type": "FTSurrogate", "probability": 1})
    change = augmentation.Augmentation(parts.parts("augmentations"), Samples(x, y, y), False)
    with pretending(float64=False) as device:
        out = change(Samples(x, y, torch.ones(8)).to(device)).x
        assert out.device == device
        out = out.cpu()
    assert not out.equal(x)
    assert_close(torch.fft.rfft(out).abs(), torch.fft.rfft(x).abs(), rtol=0, atol=1e-3)
