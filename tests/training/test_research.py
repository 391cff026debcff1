"""A researcher's own input, loss, outputs and LightningModule."""

import copy
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch
import yaml
from lightning.pytorch import Trainer
from torch import nn
from torch.nn.functional import cross_entropy
from torch.testing import assert_close

import torchbci as tb
from tests.helpers import accuracy, fold_weights, planted, train
from tests.training import research_nets
from tests.training.nets import Tiny
from tests.training.research_nets import Lit, focal, mlp
from torchbci.cli.main import main

X, Y = planted(dtype=torch.float32, gain=2)
NEW = planted(seed=1, dtype=torch.float32, gain=2)
QUICK = {"max_epochs": 2}
PEOPLE = {"n_subjects": 3, "sessions": 2, "runs": 1, "trials_per_class": 4, "trial_seconds": 4}


class BandPower(nn.Module):
    def __init__(self, n_bands, n_chans, n_outputs):
        super().__init__()
        self.head = nn.Linear(n_bands * n_chans, n_outputs)

    def forward(self, x):
        return self.head(x.var(-1).log().flatten(1))


KINDS = {
    "features": lambda: (tb.Covariance("oas"), tb.TangentSpace()),
    "covariances": lambda: (tb.Covariance("oas"),),
    "bands": lambda: (tb.FilterBank([(4, 20), (20, 45)], sfreq=100),),
}


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_input_trains_in_any_unit_and_reloads(kind):
    def model():
        trainer = {"max_epochs": 15, "learning_rate": 0.02, "loss": focal}
        return tb.Pipeline(
            *KINDS[kind](), tb.Network(BandPower if kind == "bands" else mlp, trainer=trainer)
        )

    fitted, fresh = model().fit(X, Y), model()
    assert accuracy(fitted, *NEW) > 0.9
    assert_close(model().fit(X * 1e-6, Y)(X * 1e-6), fitted(X), rtol=0, atol=0.02)
    fresh.load_state_dict(fitted.state_dict())
    assert_close(fresh(X), fitted(X))
    assert_close(copy.deepcopy(fitted)(X), fitted(X))


def test_leading_axes_of_features_are_not_taken_for_signals():
    model = tb.Pipeline(tb.CSP(2), tb.LogVariance(), tb.Network(mlp, trainer=QUICK))
    weights = fold_weights(40, 2)
    alone = copy.deepcopy(model).fit(X[weights[1] > 0], Y[weights[1] > 0])(X)
    assert_close(model.fit(X, Y, weights)(X)[1], alone, rtol=0, atol=1e-3)
    assert tb.Network(mlp, trainer=QUICK).fit(X.var(-1), Y)(X.var(-1)).shape == (40, 2)


def test_whitened_covariances_stay_positive_definite():
    covariances = tb.Covariance()(X)
    member = tb.Network(mlp, trainer={"max_epochs": 0}).fit(covariances, Y).members[0]
    given = member.prepare(covariances)
    assert torch.linalg.eigvalsh(given).min() > 0
    assert_close(given.mean(0), torch.eye(8), rtol=0, atol=1e-4)


def trained_tiny():
    return tb.Network(Tiny, trainer=QUICK).fit(X, Y).members[0].network


@pytest.mark.parametrize("as_function", [False, True])
def test_a_trained_module_gets_its_input_as_it_is(as_function):
    module, x = trained_tiny(), 30 * X + 5
    given = (lambda: copy.deepcopy(module)) if as_function else module
    step = tb.Network(given, trainer={"max_epochs": 0}).fit(x, Y)
    assert_close(step(x), module(x))
    assert not torch.allclose(step.with_settings({"scale": True}).fit(x, Y)(x), module(x))


def test_a_module_that_never_met_data_is_scaled():
    step = tb.Network(Tiny(8, 2), trainer=QUICK)
    assert_close(copy.deepcopy(step).fit(X * 1e3, Y)(X * 1e3), step.fit(X, Y)(X), rtol=0, atol=1e-3)


class Pair(Tiny):
    def forward(self, x):
        scores = super().forward(x)
        return (scores, -scores) if self.training else scores


@pytest.mark.parametrize(
    "loss",
    [cross_entropy, nn.CrossEntropyLoss(), "CrossEntropyLoss", "torch.nn.functional.cross_entropy"],
    ids=["function", "module", "name", "dotted name"],
)
def test_every_spelling_of_a_loss_gives_the_default_result(loss):
    expected = tb.Network(Tiny, trainer=QUICK).fit(X, Y)(X)
    assert_close(tb.Network(Pair, trainer=QUICK | {"loss": loss}).fit(X, Y)(X), expected)


@pytest.mark.parametrize(
    "make",
    [
        lambda trainer: tb.Network(Tiny, trainer=trainer),
        lambda trainer: tb.FineTune(tb.make_pipeline("csp_lda", 100), trainer),
        lambda trainer: tb.TrainFrontEnd(tb.make_pipeline("csp_lda", 100), trainer),
    ],
    ids=["Network", "FineTune", "TrainFrontEnd"],
)
def test_an_own_loss_is_what_is_lowered(make):
    def seven(scores, y):
        return 0 * scores.sum() + 7

    [curves] = make({"max_epochs": 1, "patience": 0, "loss": seven}).fit(X, Y).curves
    assert curves.train_loss[1] == pytest.approx(7)


def test_a_losss_parameters_train_on_a_copy():
    class Offset(nn.Module):
        def __init__(self):
            super().__init__()
            self.offset = nn.Parameter(torch.tensor(5.0))

        def forward(self, scores, y):
            return 0 * scores.sum() + self.offset

    loss = Offset()
    [curves] = tb.Network(Tiny, trainer=QUICK | {"loss": loss}).fit(X, Y).curves
    assert curves.train_loss[2] < curves.train_loss[1] and loss.offset == 5


def test_a_loss_that_cannot_be_called_is_named():
    with pytest.raises(tb.InputError, match="trainer.loss is called with the network's output"):
        tb.Network(Tiny, trainer=QUICK | {"loss": lambda scores: scores.sum()}).fit(X, Y)


@pytest.mark.parametrize("augmentations", [None, ["SegmentationReconstruction"]])
def test_a_forward_is_told_the_truth_about_training_trials_only(augmentations):
    data, seen = tb.data.Simulated(**PEOPLE), []
    people = [data.trials(subject) for subject in (1, 2, 3)]
    # A trial's first sample tells it, also after its later segments have been replaced.
    truth = {
        float(x[0, 0]): (int(y), person, session)
        for person, trials in enumerate(people)
        for x, y, session in zip(trials.epochs(), trials.y, trials.groups("session"), strict=True)
    }

    class Spy(Tiny):
        def forward(self, x, y, subject=None, session=None):
            assert self.training == (y is not None)
            if self.training:
                told = zip(x[:, 0, 0], y, subject, session, strict=True)
                seen.extend((truth[float(first)], tuple(map(int, rest))) for first, *rest in told)
            return super().forward(x)

    step = tb.Network(Spy, trainer=QUICK | {"augmentations": augmentations}, scale=False)
    tb.evaluate(step, tb.data.Simulated(subjects=[1], **PEOPLE), tb.LeaveOneSubjectOut(pool="all"))
    assert len(seen) >= 64
    for (label, person, day), told in seen:
        assert person > 0 and told == (label, person - 1, 2 * (person - 1) + day)


def test_a_fit_outside_a_study_says_that_it_knows_no_subjects():
    trainer = QUICK | {"loss": research_nets.adversarial_loss}
    with pytest.warns(UserWarning, match="told 0 for all"):
        tb.Network(research_nets.Adversarial, trainer=trainer).fit(X, Y)


def test_a_running_csp_learns_from_the_labels_of_its_batches():
    class Net(nn.Module):
        def __init__(self, n_chans, n_outputs):
            super().__init__()
            self.csp, self.head = tb.RunningCSP(n_chans, 2), nn.Linear(2, n_outputs)

        def forward(self, x, y=None):
            return self.head(self.csp(x, y).var(-1).log())

    step = tb.Network(Net, trainer={"max_epochs": 20, "learning_rate": 0.05}).fit(X, Y)
    assert step.members[0].network.csp.batch_counts.tolist() == [60, 60]
    assert accuracy(step, *NEW) > 0.9


def test_a_lightning_module_trains_as_under_its_own_trainer():
    torch.manual_seed(0)
    start = Lit(8, 2)
    trainer = {"max_epochs": 3, "batch_size": 40}
    ours = tb.Network(start, trainer=trainer).fit(X, Y)
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(X, Y), 40)
    Trainer(max_epochs=3, accelerator="cpu", **quiet).fit(start, loader)
    assert_close(ours(X), start(X), rtol=0, atol=1e-2)
    assert ours.curves[0].train_loss[1:].isfinite().all()
    with pytest.warns(UserWarning, match="does not use trainer.learning_rate"):
        tb.Network(Lit, trainer=QUICK | {"learning_rate": 1}).fit(X, Y)


def test_a_validation_step_gets_held_out_training_trials():
    sizes = []

    class Validating(Lit):
        def validation_step(self, batch, index):
            sizes.append(len(batch[1]))
            self.log("val_loss", 1.0)

    stopping = {"type": "EarlyStopping", "monitor": "val_loss", "patience": 2}
    step = tb.Network(Validating, trainer={"max_epochs": 9, "callbacks": [stopping]}).fit(X, Y)
    assert sizes == [10] * 3 and step.epochs == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "more"),
    [("Adversarial", ["trainer.loss=papers.stopping_loss"]), ("StoppingLit", [])],
)
def test_across_subjects_from_the_command_line_with_a_stop(name, more, tmp_path, monkeypatch):
    shutil.copy(research_nets.__file__, tmp_path / "papers.py")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "papers", raising=False)
    data = [f"data.{key}={value}" for key, value in PEOPLE.items()]
    study = [
        *data,
        *more,
        "protocol=leave_one_subject_out",
        "pipeline=network",
        "pipeline.name=own",
    ]
    study += [f"pipeline.steps.network.name=papers.{name}", "trainer.max_epochs=20"]
    study += ["trainer.checkpoint_every=1"]

    def calls():
        return len(Path("calls").read_text())

    train(tmp_path / "whole", *study)
    whole = calls()
    Path("stop").write_text(str(whole + whole // 3))
    assert main(["train", "out=stopped", "report=false", *study]) == 143
    train(tmp_path / "stopped", *study)
    assert calls() < 2.2 * whole
    first, second = (pd.read_csv(f"{out}/predictions.csv") for out in ("whole", "stopped"))
    pd.testing.assert_frame_equal(first, second, atol=1e-4)
    predict = ["predict", "model=stopped/models/own_everyone", "data=simulated", *data, "out=new"]
    assert main([*predict, f"trust=[papers.{name}]"]) == 0
    assert len(pd.read_csv("new/predictions.csv")) == 48


@pytest.mark.parametrize(
    "callback",
    [{"type": "StochasticWeightAveraging", "swa_lrs": 0.01}, {"type": "WeightAveraging"}],
    ids=lambda callback: callback["type"],
)
def test_weight_averaging_takes_effect(callback):
    pytest.importorskip("lightning", "2.6")
    trainer = {"max_epochs": 10, "learning_rate": 0.03}
    step = tb.Network(Tiny, trainer=trainer | {"callbacks": [callback]}).fit(X, Y)
    assert step.epochs == 10 and step.curves[0].train_loss[1:].isfinite().all()
    assert not torch.allclose(step(X), tb.Network(Tiny, trainer=trainer).fit(X, Y)(X), atol=1e-2)
    assert accuracy(step, *NEW) > 0.9


def test_a_studys_folder_keeps_checkpoints_settings_and_held_out_scores(tmp_path):
    step = tb.Network(Tiny, trainer=QUICK | {"callbacks": ["ModelCheckpoint"], "logger": "csv"})
    trials = tb.data.Simulated(**PEOPLE).trials(1)
    with pytest.warns(UserWarning, match="No step of this study uses trainer.max_epochs"):
        results = tb.evaluate(
            {"a": step}, trials, tb.KFold(2), out=tmp_path, report=False, trainer={"max_epochs": 3}
        )
    for fold, row in results.folds.iterrows():
        [run] = tmp_path.glob(f"logs/*fold-{fold}")
        assert len(list(run.glob("checkpoints/*.ckpt"))) == 1
        settings = yaml.safe_load((run / "version_0/hparams.yaml").read_text())
        assert (settings["max_epochs"], settings["fold"], settings["seed"]) == (2, fold, 0)
        logged = pd.read_csv(run / "version_0/metrics.csv")
        assert logged["train_loss"].count() == 2
        assert logged["test_roc_auc"].dropna().item() == pytest.approx(row["roc_auc"])


def test_an_assigned_trainer_takes_effect():
    step = tb.Network(Tiny, trainer=QUICK)
    step.trainer = {"max_epochs": 3}
    assert step.fit(X, Y).epochs == 3


def test_batch_norm_never_gets_a_last_batch_of_one():
    step = tb.Network(Tiny, trainer={"max_epochs": 1, "batch_size": 3}).fit(X[:7], Y[:7])
    assert step(X).isfinite().all()


@pytest.mark.slow
def test_two_processes_train_a_network_with_an_unused_head():
    trainer = {"max_epochs": 15, "learning_rate": 0.03, "devices": 2}
    step = tb.Network(research_nets.Adversarial, trainer=trainer).fit(X, Y)
    assert accuracy(step, *NEW) > 0.9 and step.epochs == 15


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["features", "covariances"])
def test_an_mlp_with_an_own_loss_decodes_hands_against_feet(kind, real_data):
    data = tb.data.EEGMMI(real_data / "eegmmidb", subjects=[1], task="hands_feet")
    network = tb.Network(mlp, trainer={"loss": focal})
    model = tb.Pipeline(tb.BandPass(8, 30), *KINDS[kind](), network)
    true = tb.evaluate(model, data).folds["accuracy"].mean()
    runs = (tb.evaluate(model, data, shuffle_labels=True, seed=seed) for seed in range(3))
    shuffled = pd.concat(results.folds for results in runs)["accuracy"].mean()
    print(f"{kind}: {true:.3f}, shuffled {shuffled:.3f}")
    assert true >= 0.8 and abs(shuffled - 0.5) < 0.13


@pytest.mark.parametrize(
    "step",
    [
        tb.BandPass(8, 30, 100),
        tb.FilterBank([(8, 13), (13, 30)], sfreq=100),
        tb.KaiserBandPass(8, 30, 100, order=20),
        tb.Resample(50, 100),
    ],
    ids=lambda step: type(step).__name__,
)
def test_a_layer_may_work_in_place_after_a_filter(step):
    def gradient(inplace):
        x = X.clone().requires_grad_()
        nn.ELU(inplace=inplace)(step(x)).sum().backward()
        return x.grad

    assert_close(gradient(True), gradient(False))
