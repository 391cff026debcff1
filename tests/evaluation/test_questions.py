import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from pyriemann.channelselection import ElectrodeSelection
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from pyriemann.tangentspace import TangentSpace
from scipy import stats
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, permutation_test_score
from sklearn.pipeline import make_pipeline

import torchbci as tb
from tests.helpers import SMALL, mixed, planted, refusal, train
from torchbci.engine.scores import merits
from torchbci.evaluation.protocols import Split
from torchbci.evaluation.questions.curves import drawn_order, with_channels
from torchbci.evaluation.questions.permutations import (
    p_value,
    permuted_labels,
    strata,
)
from torchbci.evaluation.questions.refitting import mean_accuracy
from torchbci.evaluation.task import problems_of
from torchbci.functional.elimination import channel_ranking
from torchbci.results.questions import answers
from torchbci.search.scoring import accuracy

PEERS = {
    "csp_lda": make_pipeline(CSP(6), LinearDiscriminantAnalysis()),
    "tangent_lr": make_pipeline(TangentSpace(), LogisticRegression(tol=1e-10)),
}


def stratified(y, folds=5):
    return [Split(*fold) for fold in StratifiedKFold(folds).split(y, y)]


def permutation_scores(model, x, splits, labels):
    return mean_accuracy(model, x, problems_of(splits, labels, x.device))


def simulated(**settings):
    defaults = {"n_subjects": 1, "sessions": 1, "runs": 2, "trial_seconds": 4, "effect": 0.9}
    return tb.data.Simulated(**defaults | settings)


def ask(question, data, pipelines="csp_lda", protocol="leave_one_run_out", value=True):
    results = tb.evaluate(pipelines, data, protocol, **{question: value})
    return answers(question, results.records), results


@pytest.mark.parametrize("name", PEERS)
def test_equal_permutations_give_scikit_learns_scores(name):
    x, y = planted(45, gain=1.08)
    covariances, splits = Covariances("oas").transform(mixed(x).numpy()), stratified(y)
    true, null, p = permutation_test_score(
        PEERS[name], covariances, y.numpy(), cv=[s[:2] for s in splits], n_permutations=12
    )
    rng = np.random.RandomState(0)
    labels = torch.stack([y, *(y[rng.permutation(45)] for _ in range(12))])
    ours = permutation_scores(tb.make_pipeline(name)[2:], torch.tensor(covariances), splits, labels)
    np.testing.assert_allclose(ours, [true, *null])
    assert p_value(ours) == pytest.approx(p)


@pytest.mark.slow
@pytest.mark.parametrize("name", PEERS)
def test_on_noise_p_values_are_uniform(name):
    found = []
    for seed in range(60):
        x = planted(30, channels=8, times=50, gain=1, seed=seed)[0]
        y = torch.from_numpy(np.random.default_rng(seed).permutation(30) % 2)
        splits = stratified(y, 3)
        labels = permuted_labels(y, strata(np.arange(30) // 15, splits), 39, seed)
        scores = permutation_scores(tb.make_pipeline(name)[1:], x, splits, labels)
        # Ties count against the pipeline; split at random, they leave an exactly uniform value.
        above = (scores > scores[0] + 1e-9).mean()
        found.append(np.random.default_rng(seed).uniform(above, p_value(scores)))
    assert stats.kstest(found, "uniform").pvalue > 0.05


def test_labels_stay_within_their_run_and_keep_each_folds_balance():
    y, runs = torch.from_numpy(np.random.default_rng(0).permutation(45) % 2), np.arange(45) % 3
    splits = stratified(y)
    labels = permuted_labels(y, strata(runs, splits), 200, seed=0)
    assert labels[0].equal(y) and len(labels.unique(dim=0)) > 190
    for part in [*(runs == run for run in range(3)), *(split.test for split in splits)]:
        assert (labels[:, part].sum(-1) == y[part].sum()).all()
    alone = [Split(np.delete(np.arange(45), k), np.array([k])) for k in range(45)]
    assert len(set(strata(runs, alone))) == 3


def searched():
    model = tb.Pipeline(tb.Crop(sfreq=100), tb.CSP(2), tb.LogVariance(), tb.LDA())
    return tb.Pipeline(tb.GridSearch(model, {"crop.window": tb.window_grid(0, 2, 1)}, cv=3))


@pytest.mark.parametrize(
    "model",
    [
        searched(),
        tb.Pipeline(tb.CSP(2), tb.Variance(), tb.Standardize(), tb.SVM()),
        tb.Pipeline(tb.TangentSpace(), tb.Ridge()),
        tb.Pipeline(tb.CSP(2), torch.nn.AvgPool1d(2), tb.LogVariance(), tb.LDA()),
    ],
    ids=["search", "svm", "tangent", "plain module"],
)
@pytest.mark.parametrize("memory", [None, 1])
def test_a_batch_scores_as_separate_fits_do(model, memory, monkeypatch):
    if memory:
        monkeypatch.setattr("torchbci.engine.memory._HOST_BUDGET", memory)
    x, y = planted(60, gain=1.1)
    split = stratified(y, 2)[0]

    def alone(labels, train):
        predicted = model.with_settings({}).fit(x[train], labels[train]).predict(x[split.test])
        return (predicted == labels[split.test]).double().mean().item()

    labels = permuted_labels(y, np.zeros(60), 3, seed=0)
    expected = [alone(own, split.train) for own in labels]
    np.testing.assert_allclose(permutation_scores(model, x, [split], labels), expected)
    chosen = torch.arange(30) < torch.tensor([[14], [20], [30]])
    expected = [alone(y, split.train[own]) for own in chosen.numpy()]
    fewer = [Split(split.train[own], split.test) for own in chosen.numpy()]
    ours = merits(model, x, problems_of(fewer, y, x.device), scorer=accuracy)
    np.testing.assert_allclose(ours, expected)


def test_work_without_labels_is_done_once_in_a_fold(monkeypatch):
    fits = []
    for kind in (tb.TangentSpace, tb.LogisticRegression):
        monkeypatch.setattr(kind, "_fit", lambda *a, fit=kind._fit: fits.append(a[0]) or fit(*a))
    x, y = planted()
    labels = permuted_labels(y, np.zeros(40), 50, seed=0)
    permutation_scores(tb.make_pipeline("tangent_lr")[1:], x, stratified(y, 2), labels)
    assert [type(step) for step in fits] == [tb.TangentSpace, *2 * [tb.LogisticRegression]]


def test_the_command_writes_p_values_beside_the_scores(tmp_path, capsys):
    data = [*SMALL, "data.effect=0.9", "save_models=false", "pipeline=[csp_lda,tangent_lr]"]
    scores = train(tmp_path, *data, "permutations=199").groupby("pipeline")["accuracy"].mean()
    table = pd.read_csv(tmp_path / "permutations.csv")
    assert list(table) == ["dataset", "pipeline", "subject", "task", "accuracy", "p_value"]
    np.testing.assert_allclose(table["accuracy"], scores[table["pipeline"]])
    assert (table["p_value"] == 0.005).all() and "0.005" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*recentring")
@pytest.mark.parametrize(
    ("name", "adapt"),
    [
        *((name, False) for name in ("fbcsp", "asf_lda", "whole_trial", "csp_finetune")),
        ("ensemble", True),
    ],
)
def test_the_true_labels_score_as_in_the_results(name, adapt):
    data, protocol = simulated(trials_per_class=6, effect=0.5), tb.LeaveOneRunOut(adapt=adapt)
    table, results = ask("permutations", data, name, protocol, 2)
    assert table["accuracy"].item() == pytest.approx(results.folds["accuracy"].mean(), abs=1e-4)


def test_classes_in_runs_of_their_own_prove_nothing():
    trials = simulated().trials(1)
    trials = replace(trials, table=trials.table.assign(run=trials.table["label"]))
    with pytest.warns(UserWarning, match="no run mixes classes"):
        assert ask("permutations", trials, protocol="kfold", value=9)[0]["p_value"].item() == 1


def test_a_learning_curve_rises_to_the_studys_score():
    table, results = ask("learning_curve", simulated(runs=3, effect=0.7))
    assert table["trials"].tolist() == [6, 10, 20, 40, 48]
    assert table["accuracy"].iloc[-1] == pytest.approx(results.folds["accuracy"].mean())
    assert table["accuracy"].iloc[0] < table["accuracy"].iloc[-1] - 0.1
    y = np.arange(30) % 3 // 2
    assert np.bincount(y[drawn_order(y, np.random.default_rng(0)) < 9]).tolist() == [6, 3]


def test_a_point_that_cannot_be_fitted_is_left_out_with_a_notice():
    model = {"mine": tb.Pipeline(tb.BandPass(8, 30), tb.CSP(4), tb.LogVariance(), tb.LDA())}
    with pytest.warns(UserWarning, match="mine lacks 2 channels: CSP was asked for 4"):
        table, _ = ask("channel_curve", simulated(), model, value=[2, 4, 99])
    assert table["channels"].tolist() == [4, 22]


@pytest.mark.parametrize("classes", [2, 3])
def test_channels_are_ranked_as_pyriemann_eliminates_them(classes):
    x, y = planted(classes=classes)
    covariances = Covariances().transform(mixed(x).numpy())
    peer = ElectrodeSelection(3, {"mean": "euclid", "distance": "riemann"}).fit(
        covariances, y.numpy()
    )
    assert sorted(channel_ranking(torch.tensor(peer.covmeans_))[:3]) == peer.subelec_


def test_many_channels_are_all_ranked_and_the_informative_one_first():
    x, y = planted(channels=50, gain=3)
    ranking = channel_ranking(torch.stack([tb.Covariance()(x[y == k]).mean(0) for k in (0, 1)]))
    assert ranking[0] == 0 and sorted(ranking) == list(range(50))


def test_the_chosen_channels_lie_over_the_hand_areas_and_ignore_test_labels():
    trials = simulated().trials(1)
    table, results = ask("channel_curve", trials, value=[4])
    assert table["accuracy"][0] > 0.8
    assert table["accuracy"][1] == pytest.approx(results.folds["accuracy"].mean())
    assert all({"C3", "C4"} & set(own) for own in table["chosen"][0])

    labels = trials.table["label"].to_numpy().copy()
    labels[:24] = np.random.default_rng(0).permutation(labels[:24])
    shuffled = replace(trials, table=trials.table.assign(label=labels))
    chosen = ask("channel_curve", shuffled, value=[4])[0]["chosen"][0]
    assert chosen[0] == table["chosen"][0][0] and chosen[1] != table["chosen"][0][1]


def test_the_maps_show_the_planted_effect_where_it_is(tmp_path):
    tb.evaluate(
        "csp_lda", simulated(runs=3), time_frequency=True, erd=True, out=tmp_path, report=False
    )
    cells = pd.read_csv(tmp_path / "time_frequency.csv")
    best = cells.loc[cells["accuracy"].idxmax()]
    assert best["accuracy"] > 0.8 and 1.25 <= best["time"] <= 2.75 and 8 <= best["frequency"] <= 14
    assert cells.query("time < 0")["accuracy"].mean() == pytest.approx(0.5, abs=0.04)
    mu = pd.read_csv(tmp_path / "erd.csv").query("frequency == 10 and 1.5 <= time <= 2.5")
    change = mu.groupby(["class", "channel"])["change"].mean()
    assert max(change["left", "C4"], change["right", "C3"]) < -40
    assert min(change["left", "C3"], change["right", "C4"]) > -25


def test_erd_of_other_channels_and_of_trials_without_a_baseline():
    trials = with_channels(simulated().trials(1), [0, 1])
    pieces, starts = trials.runs.epochs().split(1), tuple((k, 0) for k in range(len(trials)))
    cut = replace(trials, runs=replace(trials.runs, segments=pieces, starts=starts, rests=()))
    with pytest.warns(UserWarning, match="mapped at Fp1, Fp2|their own mean") as said:
        table, _ = ask("erd", cut)
    assert len(said) == 2 and table["time"].min() == 0.75
    assert np.log1p(table["change"] / 100).mean() == pytest.approx(0, abs=0.001)


def test_merged_runs_keep_their_answers_apart(tmp_path):
    for count in (2, 4):
        options = [
            f"pipeline.steps.csp.n_filters={count}",
            "channel_curve=[3]",
            "save_models=false",
        ]
        train(tmp_path / str(count), *SMALL, *options)
    results = tb.Results(tmp_path)
    assert set(answers("channel_curve", results.records)["pipeline"]) == set(
        results.folds["pipeline"]
    )
    assert np.shape(json.loads(pd.read_csv(tmp_path / "2/channel_curve.csv")["chosen"][0])) == (
        5,
        3,
    )


@pytest.mark.parametrize(
    "mistake",
    ["permutations=-1", "permutations=true", "permutations=1000000", "learning_curve=10", "erd=C3"],
)
def test_wrong_values_are_refused_by_name(mistake, tmp_path, capsys):
    assert mistake.partition("=")[0] in refusal(capsys, "train", f"out={tmp_path}", mistake)
