"""``sweep=``, ``seeds=``, and what a finished folder computes when it is asked for more."""

import json
import shutil
from itertools import product

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import torchbci as tb
from tests.engine.test_engine import simulated
from torchbci.evaluation import sweeping
from torchbci.results.seeds import seed_table

GRID = {"csp.n_filters": [2, 4], "bandpass.low": [6, 12], "lda.shrinkage": [0.0, 0.5]}
TRIALS = simulated()


def run(pipeline="csp_lda", data=TRIALS, **keys):
    keys = {"report": False, "on_subject": id} | keys
    return tb.evaluate(pipeline, data, "leave_one_run_out", **keys)


def counted(monkeypatch, owner, method="_fit"):
    calls, original = [], getattr(owner, method)
    monkeypatch.setattr(owner, method, lambda *a: calls.append(a[0]) or original(*a))
    return calls


class Tiny(nn.Module):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.head = nn.Linear(n_chans, n_outputs)

    def forward(self, x):
        return self.head(x.var(-1).log())


def test_each_point_scores_as_its_own_study_and_the_folds_are_a_nested_search(tmp_path):
    results, model = run(sweep=GRID, out=tmp_path), tb.make_pipeline("csp_lda")
    points = [dict(zip(GRID, values, strict=True)) for values in product(*GRID.values())]
    alone = run({str(k): model.with_settings(point) for k, point in enumerate(points)})
    table = pd.read_csv(tmp_path / "sweep.csv")
    assert table[list(GRID)].to_dict("records") == points
    np.testing.assert_allclose(table["accuracy"], alone.by_subject().iloc[0])

    nested = run({"search": tb.GridSearch(model, GRID, cv=3)})
    for column in ("params", "accuracy"):
        assert results.folds[column].tolist() == nested.folds[column].tolist()
    np.testing.assert_allclose(results.folds["inner_accuracy"], nested.folds["inner_accuracy"])
    saved, best = tb.load(tmp_path / "models/csp_lda_1").model, points[table["accuracy"].argmax()]
    assert (saved.csp.n_filters, saved.bandpass.low, saved.lda.shrinkage) == tuple(best.values())


def test_a_bad_point_stops_no_other():
    words = run(sweep={"covariance.shrinkage": ["bogus", "oas"], "bandpass.low": [None, 8]})
    assert words.sweep["accuracy"].notna().tolist() == [False, False, False, True]
    results = run(sweep={"bandpass.low": [50, 8], "bandpass.high": [30, 99]})
    assert results.sweep["accuracy"].notna().tolist() == [False, False, True, False]
    assert "3 of 4 points" in results.records[0]["notices"][0]
    assert (
        results.folds["accuracy"].tolist()
        == run(sweep={"bandpass.high": [30]}).folds["accuracy"].tolist()
    )


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"sweep": {"csp.n_filter": [2]}}, "Did you mean csp.n_filters"),
        ({"sweep": {"csp.n_filters": 2}}, "list of values"),
        ({"sweep": [2, 4]}, "must map settings"),
        ({"sweep": {"shrinkage": [0.1]}}, "covariance.shrinkage or"),
        ({"sweep": {"bandpass.high": [99]}}, "1 of 1 points"),
        ({"sweep": GRID, "permutations": 9}, "does not go with sweep"),
        ({"seeds": 0}, "seeds must be"),
    ],
)
def test_mistakes_are_named(keys, cause):
    with pytest.raises(tb.InputError, match=cause):
        run(**keys)


def test_a_key_finds_its_step_inside_a_search_and_leaves_other_pipelines_alone():
    search = tb.GridSearch(tb.make_pipeline("csp_lda"), {"lda.shrinkage": [0.1, 0.9]}, cv=2)
    results = run({"a": search, "b": "tangent_lr"}, sweep={"csp": {"n_filters": [2, 4]}})
    assert results.sweep[["pipeline", "csp.n_filters"]].values.tolist() == [["a", 2], ["a", 4]]
    assert [*json.loads(results.folds["params"][0])] == ["csp.n_filters", "lda.shrinkage"]


def test_a_grown_sweep_computes_only_its_new_points(tmp_path, monkeypatch):
    run(sweep={"bandpass.low": [6, 8]}, out=tmp_path)
    scored = counted(monkeypatch, sweeping._Tolerant, "receive")
    grown = run(sweep={"bandpass.low": [6, 8, 10]}, out=tmp_path)
    assert len(scored) == 1 and scored[0].merit[:2].eq(0).all() and grown.complete
    fresh = run(sweep={"bandpass.low": [6, 8, 10]})
    pd.testing.assert_frame_equal(grown.sweep, fresh.sweep)
    pd.testing.assert_frame_equal(grown.folds, fresh.folds)
    with pytest.raises(tb.InputError, match="differs in sweep"):
        run(sweep={"bandpass.high": [30]}, out=tmp_path)


def test_a_stopped_sweep_keeps_its_points(tmp_path, monkeypatch):
    sweep, receive, blocks = {"csp.n_filters": [2, 4, 6]}, sweeping._Tolerant.receive, []

    def stopping(self, solved):
        blocks.append(solved.block[0])
        if len(blocks) == 3:
            raise KeyboardInterrupt
        receive(self, solved)

    monkeypatch.setattr(sweeping._Tolerant, "receive", stopping)
    with pytest.raises(KeyboardInterrupt):
        run(sweep=sweep, out=tmp_path)
    resumed = run(sweep=sweep, out=tmp_path)
    assert blocks[3:] == [range(2, 3)]
    pd.testing.assert_frame_equal(resumed.sweep, run(sweep=sweep).sweep)


class Gain(tb.Step):
    """Declares nothing, so the folds are the outer loop of all that follows it."""

    def __init__(self, function=abs):
        super().__init__()
        self.function = function

    def _transform(self, x):
        return self.function(x)


def stop_in(monkeypatch, call):
    calls, fit = [], tb.LDA._fit

    def stopping(*arguments):
        calls.append(arguments)
        if len(calls) == call:
            raise KeyboardInterrupt
        fit(*arguments)

    monkeypatch.setattr(tb.LDA, "_fit", stopping)
    return calls


def test_a_stop_keeps_finished_folds_and_lends_them_to_no_other_key(tmp_path, monkeypatch):
    model = tb.Pipeline(Gain(), tb.LogVariance(), tb.KeepFirst(8), tb.LDA(0.5))
    sweep, keys = {"keepfirst.count": [1, 2]}, {"out": tmp_path, "save_models": False}
    calls = stop_in(monkeypatch, 0)
    whole = run(model, sweep=sweep)
    total, calls = len(calls), stop_in(monkeypatch, 9)
    with pytest.raises(KeyboardInterrupt):
        run(model, sweep=sweep, **keys)
    other = {"lda.shrinkage": [1, 2]}
    copied = shutil.copytree(tmp_path, tmp_path.with_name(f"{tmp_path.name}-copy"))
    pd.testing.assert_frame_equal(run(model, sweep=sweep, **keys).sweep, whole.sweep)
    assert len(calls) == total + 1
    resumed = run(model, sweep=other, **keys | {"out": copied})
    pd.testing.assert_frame_equal(resumed.sweep, run(model, sweep=other).sweep)


def test_swept_code_is_told_apart_and_may_grow_but_not_change(tmp_path):
    model = tb.Pipeline(Gain(), tb.LogVariance(), tb.LDA(0.5))
    functions = [lambda x: x, lambda x: x[..., :1, :], lambda x: x[..., 2:5, :]]

    def swept(some, **keys):
        return run(model, sweep={"gain.function": some}, save_models=False, **keys).sweep

    alone = [swept([function])["accuracy"].item() for function in functions]
    assert (
        swept(functions[:2], out=tmp_path)["accuracy"].tolist() == alone[:2]
        and alone[0] != alone[1]
    )
    assert swept(functions, out=tmp_path)["accuracy"].tolist() == alone
    assert not (tmp_path / "outdated").exists()
    assert swept(functions[::-1], out=tmp_path)["accuracy"].tolist() == alone[::-1]


def test_a_swept_step_gets_the_studys_seeds_and_trainer(monkeypatch):
    started = counted(monkeypatch, tb.Network, "_start")
    recipe = {"steps": {"head": {"type": "Network", "name": "EEGNet"}}}
    sweep = {"head": [{"type": "Network", "name": Tiny}]}
    run(recipe, sweep=sweep, seed=7, seeds=2, trainer={"max_epochs": 1})
    assert {(step.seed, step.trainer["max_epochs"]) for step in started} == {(7, 1), (8, 1)}


def test_a_finished_folder_takes_a_new_question_and_refits_nothing_else(tmp_path, monkeypatch):
    run(out=tmp_path, erd=True)
    files = [*tmp_path.glob("models/*/*")]
    before = [file.stat().st_mtime_ns for file in files]
    fits = counted(monkeypatch, tb.LDA)
    asked = run(out=tmp_path, permutations=9)
    assert len(fits) == 1 and fits[0].coefficients.shape[:2] == (10, 3), "labellings and folds"
    assert before == [file.stat().st_mtime_ns for file in files]
    fresh = run(permutations=9, erd=True)
    for key in ("permutations", "erd", "folds"):
        assert asked.records[0][key] == fresh.records[0][key]
    assert len(pd.read_csv(tmp_path / "permutations.csv")) == 1 and (tmp_path / "erd.csv").exists()
    fits.clear()
    assert run(out=tmp_path, permutations=9).complete and not fits


def test_a_folder_that_was_stopped_in_a_new_question_says_so(tmp_path, monkeypatch):
    run(out=tmp_path, permutations=4)

    def stop(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(tb.LDA, "_fit", stop)
        run(out=tmp_path, permutations=9)
    assert not tb.Results(tmp_path).complete and (tmp_path / "INCOMPLETE").exists()
    resumed = run(out=tmp_path).records[0]["permutations"]
    assert resumed == run(permutations=9).records[0]["permutations"]


def test_a_folder_does_not_answer_for_other_weights_even_through_another_subject(tmp_path):
    def tuned(labels):
        start = tb.make_pipeline("csp_lda").fit(TRIALS.signals(), labels)
        return {"a": tb.FineTune(start, {"max_epochs": 0}, pretrained=True)}

    def subject(name):
        data = tb.data.Simulated([name], sessions=1, trials_per_class=6, trial_seconds=4)
        return data.select(channels=TRIALS.channels)

    run(tuned(TRIALS.y), subject(1), out=tmp_path, save_models=False)
    results = run(tuned(1 - TRIALS.y), subject(2), out=tmp_path, save_models=False)
    assert results.folds["subject"].unique().tolist() == ["2"]
    assert len([*tmp_path.glob("outdated/1_*")]) == 1


def test_seeds_give_a_row_each_and_do_not_count_as_subjects():
    def network(seed):
        return tb.Network(Tiny, trainer={"max_epochs": 2}, seed=seed)

    results = run({"net": network(5), "csp": "csp_lda"}, seeds=3)
    folds = results.folds.set_index(["pipeline", "seed", "fold"]).sort_index()
    assert len(folds.loc["net"]) == 9 and len(folds.loc["csp"]) == 3
    last = [f["scores"] for f in results.records[0]["folds"] if f["seed"] == 2]
    alone = [fold["scores"] for fold in run({"net": network(7)}).records[0]["folds"]]
    torch.testing.assert_close(last, alone, rtol=1e-3, atol=1e-3)
    assert results.subjects["trials"].tolist() == [36, 36] and len(results.by_subject()) == 1
    by_seed = folds.loc["net"]["accuracy"].groupby("seed").mean()
    expected = [3, by_seed.mean(), by_seed.std()]
    assert seed_table(results).loc["net", ["seeds", "mean", "SD"]].tolist() == pytest.approx(
        expected
    )
