"""A search's scores, splitters and averaging, against scikit-learn."""

import json

import numpy as np
import pytest
import torch
from sklearn import metrics
from sklearn import model_selection as selection
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from torch.testing import assert_close

import torchbci as tb
from tests.helpers import blobs, planted
from torchbci.search.scoring import accuracy, roc_auc
from torchbci.specs.building import build, describe

SHRINKAGES = [0.1, 0.9]
GROUPS = np.arange(60) // 10


def both(cv, scoring="accuracy", theirs="accuracy", classes=3, groups=None):
    x, y = blobs(classes=classes)
    grid = {"lda.shrinkage": SHRINKAGES}
    search = tb.GridSearch(tb.Pipeline(tb.LDA()), grid, cv, scoring=scoring, groups=groups)
    peers = [LinearDiscriminantAnalysis("lsqr", shrinkage) for shrinkage in SHRINKAGES]
    expected = [
        selection.cross_val_score(peer, x.numpy(), y.numpy(), groups=groups, cv=cv, scoring=theirs)
        for peer in peers
    ]
    return search.fit(x, y), np.array(expected)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("balanced_accuracy", "balanced_accuracy"),
        ("kappa", metrics.make_scorer(metrics.cohen_kappa_score)),
        ("roc_auc", "roc_auc_ovr"),
        ("neg_log_loss", "neg_log_loss"),
        ("log_loss", "neg_log_loss"),
    ],
)
def test_scores_equal_scikit_learns(ours, theirs, classes):
    search, expected = both(4, ours, theirs, classes)
    np.testing.assert_allclose(search.scores, expected, atol=1e-8)
    assert search.best_score == pytest.approx(expected.mean(1).max())


@pytest.mark.parametrize("classes", [2, 3])
def test_equal_scores_count_for_the_first_class_as_in_predict(classes):
    scores, y = torch.randint(2, (50, classes)).float(), torch.arange(50) % classes
    assert accuracy(scores, y, torch.ones(50)) == (scores.argmax(-1) == y).float().mean()


def test_roc_auc_weighs_trials_and_halves_ties():
    scores, y = torch.randint(3, (50, 2)).double(), torch.arange(50) % 2
    weight = torch.rand(50).double() * (torch.arange(50) > 5)
    expected = metrics.roc_auc_score(y, scores.diff()[:, 0], sample_weight=weight)
    assert float(roc_auc(scores, y, weight)) == pytest.approx(expected)


@pytest.mark.parametrize(
    "cv",
    [
        selection.StratifiedShuffleSplit(3, train_size=0.5, test_size=0.2, random_state=0),
        selection.RepeatedStratifiedKFold(n_splits=2, n_repeats=2, random_state=0),
        selection.TimeSeriesSplit(3),
        selection.LeaveOneGroupOut(),
        list(selection.KFold(3).split(GROUPS)),
    ],
    ids=lambda cv: type(cv).__name__,
)
@pytest.mark.filterwarnings("ignore:The groups parameter")
def test_splitters_give_their_own_folds_and_can_be_stored(cv):
    search, expected = both(cv, groups=GROUPS)
    np.testing.assert_allclose(search.scores, expected, atol=1e-8)
    stored = build(json.loads(json.dumps(describe(search))), {})
    assert_close(stored.fit(*blobs(classes=3)).scores, search.scores)


def test_what_cannot_be_scored_is_named():
    model, (x, y) = tb.Pipeline(tb.LDA()), blobs()
    with pytest.raises(tb.InputError, match="Did you mean roc_auc"):
        tb.GridSearch(model, {}, scoring="rocauc")
    with pytest.raises(tb.InputError, match="two classes among each fold"):
        tb.GridSearch(model, {}, selection.LeaveOneOut(), scoring="roc_auc").fit(x, y)
    with pytest.raises(tb.InputError, match="GroupKFold cannot split.*groups"):
        tb.GridSearch(model, {}, selection.GroupKFold(3)).fit(x, y)
    with pytest.raises(tb.InputError, match="trains and tests on the same trial"):
        tb.GridSearch(model, {}, [(range(40), range(30, 60))]).fit(x, y)


def test_an_averaged_search_is_the_mean_of_its_best_points():
    x, y = planted(gain=1.1)
    model = tb.Pipeline(tb.Crop(sfreq=100), tb.CSP(2), tb.LogVariance(), tb.LDA())
    windows = tb.window_grid(0, 2, 0.5)
    search = tb.AveragedSearch(model, {"crop.window": windows}, top=3).fit(x, y)
    best = search.scores.mean(-1).round(decimals=6).argsort(descending=True, stable=True)[:3]
    members = [model.with_settings({"crop.window": windows[at]}).fit(x, y) for at in best]
    assert_close(search(x).exp(), sum(member(x).softmax(-1) for member in members) / 3)
    assert search.best_params == search.top_params[0] == {"crop.window": search.best.crop.window}
