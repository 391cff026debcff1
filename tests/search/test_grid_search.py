import numpy as np
import pytest
import torch
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV, StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from torch.testing import assert_close

import torchbci as tb
from tests.helpers import accuracy, mixed, planted
from torchbci.functional import window_moments
from torchbci.modules import svm
from torchbci.search import folds


def window_pipeline(between=(), **csp):
    return tb.Pipeline(
        tb.Crop(sfreq=100), *between, tb.CSP(2, **csp), tb.Variance(), tb.Standardize(),
        tb.SVM(tol=1e-6),
    )  # fmt: skip


GRID = {"crop.window": tb.window_grid(0, 2, 0.5), "svm.sigma": [0.5, 1.0, 2.0]}


def test_window_grid_is_ordered_by_start_then_end():
    grid = tb.window_grid(0, 8, step=0.2)
    assert grid.shape == (820, 2)
    assert grid[[0, 1, 39, 40, -1]].tolist() == [[0, 0.2], [0, 0.4], [0, 8], [0.2, 0.4], [7.8, 8]]
    assert tb.window_grid(1, 2.1, 0.5, min_length=1).tolist() == [[1, 2]]


def test_each_edge_is_rounded_from_seconds():
    kept = tb.Crop((7.4, 7.6), sfreq=256)(torch.arange(2048.0)[None, None])
    assert (kept[0, 0, 0], kept[0, 0, -1]) == (1894, 1945)


@pytest.mark.parametrize("seed", range(5))
def test_folds_equal_scikit_learns(seed):
    y = np.random.default_rng(seed).integers(0, 3, 47)
    expected = [test for _, test in StratifiedKFold(5).split(y, y)]
    assert [np.flatnonzero(t).tolist() for t in folds.stratified(y, 5)] == [*map(list, expected)]


def test_scores_and_choice_equal_scikit_learns(path):
    x, y = planted(gain=1.08)
    x = mixed(x)
    peer = GridSearchCV(
        make_pipeline(Covariances("oas"), CSP(), LinearDiscriminantAnalysis("lsqr")),
        {"csp__nfilter": [2, 4], "lineardiscriminantanalysis__shrinkage": [0.0, 0.5, 0.9]},
    ).fit(x.numpy(), y.numpy())
    csp = tb.CSP(order="distance", normalize=False)
    pipeline = tb.Pipeline(tb.Covariance("oas"), csp, tb.LogVariance(), tb.LDA())
    search = tb.GridSearch(pipeline, {"csp.n_filters": [2, 4], "lda.shrinkage": [0.0, 0.5, 0.9]})
    expected = np.stack([peer.cv_results_[f"split{k}_test_score"] for k in range(5)], -1)
    np.testing.assert_allclose(search.fit(x, y).scores.flatten(0, 1), expected)
    assert list(search.best_params.values()) == list(peer.best_params_.values())
    assert search.best_score == pytest.approx(peer.best_score_)
    assert search.predict(x).tolist() == peer.predict(x.numpy()).tolist()


def test_batched_equals_looped_over_every_kind_of_axis(path):
    x, y = planted(24, 4, gain=1.15)
    pipeline = tb.Pipeline(tb.BandPass(8, 30, 100), **window_pipeline().settings())
    grid = {
        "svm.C": [0.3, 3.0],
        "crop.window": [(0, 1), (0.5, 2)],
        "bandpass.band": [(4, 20), (10, 40)],
        "csp.shrinkage": [None, "oas"],
        "variance": [tb.Variance(), tb.LogVariance()],
    }
    fold = torch.arange(24) // 8
    scores = tb.GridSearch(pipeline, grid, cv=fold).fit(x, y).scores
    for *index, k in np.ndindex(*scores.shape):
        model = pipeline.with_settings(
            {key: grid[key][i] for key, i in zip(grid, index, strict=True)}
        )
        model.fit(x[fold != k], y[fold != k])
        assert scores[(*index, k)] == accuracy(model, x[fold == k], y[fold == k])


@pytest.mark.parametrize("csp", [{}, {"shrinkage": "oas"}, {"center": False}])
def test_covariance_route_equals_signal_route(csp, monkeypatch):
    x, y = planted(gain=1.15)
    x = mixed(x) + 0.5
    on_signals = tb.GridSearch(window_pipeline([torch.nn.Identity()], **csp), GRID).fit(x, y)
    crops = []
    cut = tb.Crop._transform
    monkeypatch.setattr(tb.Crop, "_transform", lambda self, x: crops.append(1) or cut(self, x))
    assert_close(tb.GridSearch(window_pipeline(**csp), GRID).fit(x, y).scores, on_signals.scores)
    assert len(crops) == 1, "only the refit cuts signals"


@pytest.mark.parametrize("memory", [1e5, 1e6])
def test_chunking_changes_nothing(memory):
    x, y = planted(gain=1.15)
    whole = tb.GridSearch(window_pipeline(), GRID).fit(x, y)
    assert_close(
        tb.GridSearch(window_pipeline(), GRID, memory=memory).fit(x, y).scores, whole.scores
    )


@pytest.mark.parametrize("middle", [tb.CSP(2), tb.CSP(2, center=False)])
def test_a_small_budget_reads_the_signals_once_and_stores_few_covariances(middle, monkeypatch):
    (x, y), memory, read, stored = planted(channels=24), 6e6, [], []
    pipeline = tb.Pipeline(tb.Crop(sfreq=100), middle, tb.LogVariance(), tb.LDA())
    grid = {"crop.window": tb.window_grid(0, 2, 0.25)}
    with tb.functional.tensor_path():
        expected = tb.GridSearch(pipeline, grid).fit(x, y).scores
    summing, storing = window_moments.summed_windows, window_moments._stored
    monkeypatch.setattr(window_moments, "summed_windows", lambda *a: read.append(1) or summing(*a))
    monkeypatch.setattr(window_moments, "_stored", lambda *a: stored.append(a[2]) or storing(*a))
    assert_close(tb.GridSearch(pipeline, grid, memory=memory).fit(x, y).scores, expected)
    assert len(read) == 1 and bool(stored) != middle.center
    assert all(edges[..., 0].numel() * 40 * 24 * 24 * 8 <= memory / 2 for edges in stored)


def test_a_chunk_of_svms_shrinks_with_the_pairs_of_classes(monkeypatch):
    machines, solve = {2: [], 4: []}, svm.solve_dual

    def counted(*arguments):
        solution = solve(*arguments)
        machines[classes].append(solution.bias.numel())
        return solution

    monkeypatch.setattr(svm, "solve_dual", counted)
    pipeline, grid = tb.Pipeline(tb.LogVariance(), tb.SVM()), {"svm.C": np.logspace(-2, 1, 120)}
    for classes in machines:
        tb.GridSearch(pipeline, grid, memory=1e6).fit(*planted(classes=classes))
    assert sum(machines[4]) == 6 * sum(machines[2])
    assert max(machines[4]) <= 1.5 * max(machines[2]) < 600


def test_the_last_step_scores_only_each_folds_test_trials(monkeypatch):
    (x, y), scored, transform = planted(43, gain=1.05), [], tb.LDA._transform
    monkeypatch.setattr(tb.LDA, "_transform", lambda *a: scored.append(a[1].shape) or transform(*a))
    pipeline = tb.Pipeline(tb.LogVariance(), tb.LDA())
    scores = tb.GridSearch(pipeline, {"lda.shrinkage": [0.1, 0.9]}, cv=5).fit(x, y).scores
    assert scored == [(1, 5, 9, 8)]
    features, peer = tb.LogVariance()(x).numpy(), LinearDiscriminantAnalysis("lsqr", 0.9)
    assert_close(scores[1].numpy(), cross_val_score(peer, features, y.numpy(), cv=5))


def test_finds_the_window_that_the_simulator_plants():
    trials = tb.data.Simulated(active=(4.0, 6.0)).trials(1, span="trial")
    model = tb.Pipeline(
        tb.BandPass(8, 30, 128), tb.Crop(sfreq=128), tb.CSP(2), tb.LogVariance(), tb.LDA()
    )
    search = tb.GridSearch(model, {"crop.window": tb.window_grid(0, 8, 0.2)}, cv=10)
    start, end = search.fit(trials.signals(), trials.y).best_params["crop.window"]
    assert abs(start - 4) <= 0.61 and abs(end - 6) <= 0.61


def test_noise_scores_chance_inside_and_outside_the_search():
    inner, outer = [], []
    for seed in range(6):
        x, y = planted(40, 32, 100, seed=seed, gain=1)
        search = tb.GridSearch(window_pipeline(), {"crop.window": tb.window_grid(0, 1, 0.2)})
        fold = torch.arange(40) // 10
        predicted = search.fit(x, y, fold != torch.arange(4)[:, None]).predict(x)
        inner.append(search.scores.mean().item())
        outer.append((predicted[fold, torch.arange(40)] == y).double().mean().item())
    assert abs(np.mean(inner) - 0.5) < 0.04 and abs(np.mean(outer) - 0.5) < 0.1


def test_ties_go_to_the_first_grid_point():
    x, y = planted(gain=5)
    search = tb.GridSearch(window_pipeline(), {"svm.sigma": torch.tensor([0.7, 0.6, 0.8])}).fit(
        x, y
    )
    assert (search.scores == search.scores[0]).all() and search.best_params == {"svm.sigma": 0.7}


def test_progress_bar_counts_the_fits(capsys):
    tb.GridSearch(window_pipeline(), GRID, progress=True).fit(*planted())
    shown = capsys.readouterr().err
    assert "150 fits" in shown and "100%" in shown


@pytest.mark.parametrize(
    ("grid", "cv", "message"),
    [
        ({"svm.sigm": [1]}, 5, "Did you mean sigma"),
        ({"svn.sigma": [1]}, 5, "Did you mean svm"),
        ({"svm.sigma": 1}, 5, "list of values"),
        ({"svm.sigma": [1, -1]}, 5, "sigma must be"),
        ({"crop.window": [(0, 1), (1, 2.5)]}, 5, "1 to 2.5 s"),
        ({"svm.C": range(1, 10**4), "svm.sigma": range(1, 10**4)}, 5, "the limit is"),
        ({}, 41, "40 trials into 41 folds"),
        ({}, [0, 1] * 20, "holds all 20 training trials"),
        ({}, [0, 1, 2], "cv of shape"),
    ],
)
def test_mistakes_are_named(grid, cv, message):
    with pytest.raises(tb.InputError, match=message):
        tb.GridSearch(window_pipeline(), grid, cv).fit(*planted())


def test_forms_inside_a_nested_pipeline_take_their_own_route():
    trials = tb.data.Simulated(sessions=1, runs=2, trials_per_class=6).trials(1)
    front = tb.Pipeline(first=tb.AverageReference(), feature=tb.LogVariance())
    pipeline = tb.Pipeline(front=front, head=tb.LDA("auto"))
    grid = {
        "front.first": [tb.AverageReference(), tb.BandPass(8, 10, 128)],
        "front.feature": [tb.LogVariance(), tb.Synchrony(), tb.Itakura()],
    }
    runs, y, test = trials.signals(), trials.y, torch.tensor(trials.table["run"].eq("2").tolist())
    scores = tb.GridSearch(pipeline, grid, cv=trials.table["run"]).fit(runs, y).scores
    for i, j in np.ndindex(2, 3):
        model = pipeline.with_settings(
            {key: grid[key][k] for key, k in zip(grid, (i, j), strict=True)}
        )
        assert (
            scores[i, j, 1] == (model.fit(runs, y, ~test).predict(runs) == y)[test].float().mean()
        )


def test_a_searched_setting_can_make_a_step_learn_from_rest():
    trials = tb.data.Simulated(sessions=1, runs=1).trials(1)
    pipeline = tb.Pipeline(ica=tb.ICA("whiten", 3), power=tb.LogVariance(), lda=tb.LDA())
    search = tb.GridSearch(pipeline, {"ica.learn_from": ["rest"]}).fit(trials.signals(), trials.y)
    on_rest = tb.ICA("whiten", 3, learn_from="rest")
    assert_close(search.best.ica.filters, on_rest.fit(trials.signals()).filters)
    with pytest.raises(tb.InputError, match="already cut"):
        tb.Pipeline(tb.Crop((0, 1), sfreq=128), on_rest).fit(trials.signals())


def test_pipelines_that_cannot_be_searched_are_refused():
    with pytest.raises(tb.InputError, match="must end in a classifier"):
        tb.GridSearch(window_pipeline(), {"svm": [tb.LDA(), tb.Standardize()]})
    with pytest.raises(tb.InputError, match="svm.sigma in the grid"):
        tb.GridSearch(window_pipeline().with_settings({"svm.sigma": torch.ones(5)}), {})


def test_loading_a_checkpoint_keeps_the_parameters_of_an_unfrozen_search():
    search = tb.GridSearch(window_pipeline(), GRID).fit(*planted()).unfreeze()
    parameters = list(search.parameters())
    search.load_state_dict(search.state_dict())
    assert parameters and all(a is b for a, b in zip(parameters, search.parameters(), strict=True))
