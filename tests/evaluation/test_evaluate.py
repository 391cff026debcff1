import json
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.model_selection import ShuffleSplit
from torch import nn

import torchbci as tb
from tests.helpers import SMALL, train
from torchbci.evaluation.across_subjects import LeaveOneSubjectOut
from torchbci.evaluation.protocols import KFold, Protocol
from torchbci.results.tables import bits_per_minute
from torchbci.studies import evaluate


def small(subjects=1, **options):
    sizes = {"trials_per_class": 5, "runs": 2, "trial_seconds": 4}
    return tb.data.Simulated(n_subjects=subjects, **sizes | options)


def csp(*more):
    return tb.Pipeline(tb.BandPass(8, 30, 128), tb.CSP(4), tb.LogVariance(), *more, tb.LDA())


def scores_of(results, pipeline=None):
    folds = (f for r in results.records for f in r["folds"] if pipeline in (None, f["pipeline"]))
    return np.concatenate([fold["scores"] for fold in folds])


class Centred(tb.Step):
    """Learns nothing, yet lets each trial see all the others."""

    takes = (tb.Kind.SIGNALS,)

    def _transform(self, x):
        return x - x.mean(0)


def test_python_gives_the_rows_of_the_command_line_and_can_resume_its_folder(tmp_path):
    rows = train(tmp_path, *SMALL, "pipeline=[csp_lda,tangent_lr]")
    results = evaluate(["csp_lda", "tangent_lr"], small())
    assert rows["pipeline"].tolist() == ["csp_lda", "tangent_lr"] * 5
    by_pipeline = rows.sort_values(["pipeline", "fold"])
    np.testing.assert_allclose(results.folds["roc_auc"], by_pipeline["roc_auc"])
    told = []
    evaluate(["csp_lda", "tangent_lr"], small(), out=tmp_path, report=False, on_subject=told.append)
    assert [outcome.resumed for outcome in told] == [True]


@pytest.mark.parametrize(
    "model",
    [
        csp(),
        csp(nn.Tanh()),
        tb.Pipeline(Centred(), tb.CSP(2), tb.LogVariance(), tb.LDA()),
        tb.Pipeline(tb.FilterBank(sfreq=128), tb.FBCSP(2), tb.LogVariance(), tb.LDA("auto")),
        tb.GridSearch(csp(), {"csp.n_filters": [2, 4]}, cv=2),
        tb.GridSearch(csp(), {"bandpass.band": [(8, 13), (13, 30)]}, cv=2),
        tb.make_pipeline("window_lda").with_settings({"search.cv": 2}),
        tb.make_pipeline("csp_lda").fit(small(sfreq=100).trials(1).signals(), torch.arange(40) % 2),
    ],
    ids=[
        "plain",
        "torch module",
        "own step",
        "bank",
        "search",
        "searched band",
        "windows",
        "fitted",
    ],
)
def test_objects_score_as_in_a_loop_by_hand_and_stay_unfitted(model):
    trials, protocol = small().trials(1), KFold(2)
    before = list(model.state_dict())
    results = evaluate(model, trials, protocol)
    assert list(model.state_dict()) == before
    by_hand = [
        deepcopy(model).fit(train.signals(), train.y)(test.signals())
        for train, test in protocol.split(trials, "1", 0)
    ]
    np.testing.assert_allclose(scores_of(results), torch.cat(by_hand), rtol=1e-5, atol=1e-5)


def test_without_out_nothing_is_left_and_with_it_everything(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pipelines = {"mine": csp(), "squashed": csp(nn.Tanh())}
    assert "squashed" in repr(evaluate(pipelines, small(), KFold(2)))
    assert not list(tmp_path.iterdir())
    shuffled = ShuffleSplit(2, random_state=np.random.RandomState(0))
    pipelines["unstorable"] = tb.GridSearch(csp(), {"csp.n_filters": [2]}, cv=shuffled)
    with pytest.warns(UserWarning, match="No decoder of unstorable"):
        results = evaluate(pipelines, small(), KFold(2), out="out", report=False)
    assert {path.name for path in tmp_path.glob("out/models/*")} == {"mine_1", "squashed_1"}
    assert len(tb.load("out/models/mine_1").predict(small().trials(1))) == 40
    pd.testing.assert_frame_equal(tb.Results("out").folds, results.folds)


def test_a_module_with_other_weights_is_another_study(tmp_path):
    options = {"out": tmp_path, "report": False, "save_models": False}
    model = csp(nn.Linear(4, 3))
    evaluate(model, small(), KFold(2), **options)
    evaluate(deepcopy(model), small(), KFold(2), **options)
    with pytest.raises(tb.InputError, match="differs in .*linear.state"):
        evaluate(csp(nn.Linear(4, 3)), small(), KFold(2), **options)


def test_trials_of_several_subjects_equal_their_data_set():
    data, protocol = small(3), LeaveOneSubjectOut()
    expected = scores_of(evaluate("csp_lda", data, protocol))
    parts = [data.trials(subject) for subject in "123"]
    for given in (parts, dict(zip("abc", parts, strict=True))):
        np.testing.assert_array_equal(scores_of(evaluate("csp_lda", given, protocol)), expected)


def test_a_protocol_of_ones_own():
    class LastTen(Protocol):
        def test_masks(self, trials, subject, seed):
            return np.arange(len(trials))[None] >= len(trials) - 10

    results = evaluate("csp_lda", small(), LastTen())
    assert results.predictions["trial"].tolist() == list(range(30, 40))
    assert results.runs[0].config["protocol"] == {"name": "LastTen", "adapt": False, "update": 0}


def test_one_failure_is_a_warning_and_shows_in_the_results():
    good = small().trials(1)
    bad = good.select(np.arange(3))
    with pytest.warns(UserWarning, match="Subject b failed"):
        results = evaluate("csp_lda", {"a": good, "b": bad})
    assert not results.complete and "subject b" in results.gaps[0]


@pytest.mark.filterwarnings("ignore:Subject 1 failed")
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"pipelines": "csp_ld"}, "Did you mean csp_lda"),
        ({"pipelines": ["csp_lda", "csp_lda"]}, "Two pipelines"),
        ({"pipelines": nn.Linear(2, 2)}, "torchbci.Network"),
        ({"pipelines": []}, "nothing to evaluate"),
        ({"pipelines": csp()[:3]}, "must end in a classifier"),
        ({"pipelines": tb.Pipeline(*csp()[:3], nn.Tanh())}, "must end in a classifier"),
        ({"data": np.zeros((4, 2, 9))}, "must be a data set"),
        ({"data": small().trials(1), "epoch": {"tmin": 1}}, "cut already"),
        ({"protocol": "kfol"}, "Did you mean kfold"),
        ({"epoch": (1, 2)}, "epoch must map"),
    ],
)
def test_mistakes_are_named(arguments, cause):
    with pytest.raises(tb.InputError, match=cause):
        evaluate(**{"data": small()} | arguments)


@pytest.mark.parametrize("protocol", [KFold(4), LeaveOneSubjectOut()])
def test_a_filter_runs_once_for_each_subject(protocol, monkeypatch):
    filtered, transform = [], tb.BandPass._transform_runs
    monkeypatch.setattr(
        tb.BandPass, "_transform_runs", lambda s, x: filtered.append(len(x)) or transform(s, x)
    )
    evaluate(["csp_lda", "tangent_lr"], small(3, n_classes=3), protocol, tasks="pairs")
    assert filtered == [60] * 3
    filtered.clear()
    evaluate(tb.GridSearch(csp(), {"csp.n_filters": [2, 4]}, cv=2), small(2), protocol)
    assert filtered == [40] * 2, "inside a search too"


def test_calibration_trains_on_the_first_trials_of_each_class_with_more_weight():
    data = small(4)
    results = evaluate({"mine": csp()}, data, LeaveOneSubjectOut(calibration=3))
    assert results.folds[["n_train", "n_test"]].values.tolist() == [[126, 34]] * 4
    own = data.trials(4)
    first = own.table.groupby("label").head(3).index
    assert results.records[3]["folds"][0]["trials"] == own.table.index.drop(first).tolist()

    parts = [*map(data.trials, "123"), own.select(first.to_numpy())]
    x = torch.cat([tb.BandPass(8, 30, 128)(part.signals()).epochs() for part in parts])
    weight = torch.tensor([1.0] * 120 + [120 / 40] * 6)
    model = csp()[1:].fit(x, torch.cat([part.y for part in parts]), weight / weight.mean())
    test = tb.BandPass(8, 30, 128)(own.select(~own.table.index.isin(first)).signals())
    np.testing.assert_allclose(results.records[3]["folds"][0]["scores"], model(test), atol=1e-3)


def test_calibration_never_reads_the_labels_of_the_tested_trials():
    parts = {name: small(2).trials(name) for name in "12"}
    labels = parts["1"].table["label"].to_numpy().copy()
    labels[20:] = labels[20:][::-1]
    changed = parts | {"1": replace(parts["1"], table=parts["1"].table.assign(label=labels))}
    first, second = (
        evaluate("csp_lda", data, LeaveOneSubjectOut(calibration=2)).records[0]["folds"][0]
        for data in (parts, changed)
    )
    assert first["scores"] == second["scores"] and first["accuracy"] != second["accuracy"]
    with pytest.raises(tb.InputError, match="leaves no test trial"), pytest.warns(UserWarning):
        evaluate("csp_lda", parts, LeaveOneSubjectOut(calibration=20))


def test_information_transfer_rate():
    assert bits_per_minute(1, 4, 6) == 20
    assert bits_per_minute(0.9, 2, 60) == pytest.approx(0.531, abs=1e-3)
    assert bits_per_minute(0.7, 4, 60) == pytest.approx(0.643, abs=1e-3)
    assert bits_per_minute(0.1, 2, 1) == 0
    folds = evaluate("csp_lda", small(), KFold(2)).folds
    assert folds["itr"].tolist() == [bits_per_minute(p, 2, 3.5) for p in folds["accuracy"]]
    assert json.loads(folds["params"][0]) == {}


@pytest.mark.parametrize("pipeline", ["tangent_lr", tb.GridSearch(csp(), {"csp.n_filters": [2]})])
def test_adaptation_is_declared_causal_and_follows_a_change_of_gain(pipeline):
    trials = small(effect=0.9, trials_per_class=10).trials(1)
    gains = torch.logspace(-0.5, 0.5, 24)[:, None]
    first, last = trials.runs.starts[40][0], trials.runs.starts[-1][0]

    def run(adapt, last_run=1):
        segments = [x * gains if k >= first else x for k, x in enumerate(trials.runs.segments)]
        segments[last] = segments[last] * last_run
        drifted = replace(trials, runs=replace(trials.runs, segments=tuple(segments)))
        results = evaluate(pipeline, drifted, tb.HoldoutSession(adapt=adapt), on_subject=id)
        return results.records[0]["folds"][0], results.records[0]["notices"]

    (plain, _), (adapted, notices), (changed, _) = run(False), run(True), run(True, 5)
    assert adapted["accuracy"] > plain["accuracy"]
    assert adapted["params"]["adapted_to_unlabelled_test_signals"] and "recentring" in notices[0]
    np.testing.assert_allclose(adapted["scores"][:20], changed["scores"][:20], atol=1e-5)
