import builtins

import numpy as np
import pandas as pd
import pytest
import torch

import torchbci as tb
from tests.helpers import SMALL, accuracy, planted, train
from torchbci.training.run import Run

HOLDOUT = [*SMALL, "protocol=holdout_session"]


def band_planted(seed):
    """Class 1 is stronger at 20 to 24 Hz, under loud bands that tell nothing."""
    generator = torch.Generator().manual_seed(seed)
    x, y = torch.randn(160, 3, 200, generator=generator), torch.arange(160) % 2

    def band(low, high):
        return tb.BandPass(low, high, 100)(torch.randn(160, 3, 200, generator=generator))

    x[:, 0] += 2 * band(20, 24)[:, 0] * y[:, None]
    for low, high in ((6, 14), (30, 40)):
        x += 3 * band(low, high) * torch.rand(160, 3, 1, generator=generator)
    return x, y


def test_a_front_end_learns_the_planted_band_through_the_fit():
    pipeline = tb.Pipeline(tb.BandPass(8, 36, 100), tb.CSP(2), tb.LogVariance(), tb.LDA())
    model = tb.TrainFrontEnd(pipeline).fit(*band_planted(0))
    low, high = model.members[0].bandpass.edges
    assert 15 < low < 22 < high < 29
    assert accuracy(pipeline.fit(*band_planted(0)), *band_planted(1)) < 0.75
    assert accuracy(model, *band_planted(1)) > 0.9


def test_fine_tuning_starts_from_the_closed_form_scores(tmp_path):
    train(tmp_path / "closed", *HOLDOUT)
    train(tmp_path / "start", *HOLDOUT, "pipeline=csp_finetune", "trainer.max_epochs=0")
    train(
        tmp_path / "tuned",
        *HOLDOUT,
        "pipeline=csp_finetune",
        "trainer.max_epochs=2",
        "trainer.patience=0",
    )
    closed, start, tuned = (
        tb.load(next((tmp_path / name / "models").iterdir()))
        .predict(planted(4, 22, 384)[0])
        .filter(like="score_")
        for name in ("closed", "start", "tuned")
    )
    np.testing.assert_allclose(start, closed, rtol=1e-4)
    assert not np.allclose(tuned, closed, rtol=1e-3)


def test_early_stopping_sees_only_training_trials(monkeypatch):
    x, y = planted(dtype=torch.float32)
    x[:, 0, 0] = torch.arange(40)
    runs, finish = [], Run.finish

    def recorded(run, *arguments):
        parts = run.stage.train, run.stage.validation
        trials = [None if part is None else set(part.x[:, 0, 0].tolist()) for part in parts]
        curves = finish(run, *arguments)
        runs.append((*trials, run.stage.epochs, curves.best_epoch))
        return curves

    monkeypatch.setattr(Run, "finish", recorded)
    model = tb.Network(trainer={"max_epochs": 6, "patience": 3}).fit(x, y, torch.arange(40) < 32)
    (inner, validation, _, best), (final, none, epochs, _) = runs
    assert inner | validation == final == set(range(32)) and len(validation) == 8
    assert not inner & validation and none is None and epochs == best == model.epochs


def test_training_leaves_the_callers_random_numbers_alone():
    x, y = planted(dtype=torch.float32)
    state = torch.get_rng_state()
    tb.Network(trainer={"max_epochs": 1}).fit(x, y)
    assert torch.get_rng_state().equal(state)


@pytest.mark.parametrize("pipeline", ["eegnet", "shallow", "csp_eegnet"])
def test_networks_beat_chance_on_simulated_data(pipeline, tmp_path):
    data = ["data.n_subjects=1", "data.effect=0.8", "data.trial_seconds=4", "save_models=false"]
    results = train(
        tmp_path, f"pipeline={pipeline}", *data, "protocol=holdout_session", "trainer.max_epochs=30"
    )
    assert results["accuracy"].item() > 0.7


@pytest.mark.parametrize(
    "pipeline",
    [
        "eegnet",
        "network",
        "csp_eegnet",
        "csp_finetune",
        "learned_band",
        "ensemble",
        "fbcsp",
        "tangent_lr",
        "best_window",
    ],
)
def test_saved_decoders_reload_and_predict_the_same(pipeline, tmp_path, monkeypatch):
    kept, save = [], tb.Decoder.save
    monkeypatch.setattr(
        tb.Decoder, "save", lambda self, *a, **k: kept.append(self) or save(self, *a, **k)
    )
    train(tmp_path, f"pipeline={pipeline}", *HOLDOUT, "trainer.max_epochs=2")
    recordings = tb.data.Simulated(runs=1, sessions=1, trials_per_class=3, seed=5).recordings("1")
    loaded = tb.load(next((tmp_path / "models").iterdir()))
    pd.testing.assert_frame_equal(loaded.predict(recordings), kept[0].predict(recordings))


def test_the_logger_writes_into_the_output_folder(tmp_path):
    options = [
        "trainer.logger=csv",
        "trainer.max_epochs=2",
        "trainer.patience=2",
        "trainer.precision=bf16-mixed",
    ]
    train(tmp_path, "pipeline=shallow", *HOLDOUT, *options)
    run = tmp_path / "logs/shallow_subject-1_left_right_fold-0_validation"
    assert {"train_loss", "validation_loss"} <= set(pd.read_csv(run / "version_0/metrics.csv"))


def test_a_torchaudio_that_does_not_match_is_named(monkeypatch):
    real_import = builtins.__import__

    def failing(name, *arguments):
        if name.startswith("braindecode"):
            raise OSError("libcudart.so: cannot open shared object file")
        return real_import(name, *arguments)

    monkeypatch.setattr(builtins, "__import__", failing)
    with pytest.raises(tb.InputError, match="torchaudio, whose build does not match torch"):
        tb.Network()


def test_an_unknown_network_gets_the_nearest_names():
    with pytest.raises(tb.InputError, match="Did you mean EEGNet"):
        tb.Network("EEGNetv4")
