import numpy as np
import pytest
from sklearn import metrics

import torchbci as tb
from tests.helpers import noise_recording
from torchbci.data import make_trials
from torchbci.evaluation.arguments import make_protocol
from torchbci.evaluation.metrics import score_metrics


def split(window=(0.5, 3.5), sessions="abc", **protocol):
    recordings = [noise_recording(session=s, run=run) for s in sessions for run in "12"]
    folds = make_protocol(protocol).split(make_trials(recordings, window), "1", seed=0)
    return [(train.table, test.table) for train, test in folds]


@pytest.mark.parametrize(
    ("protocol", "count"),
    [
        ({"name": "kfold", "folds": 4}, 4),
        ({"name": "kfold", "shuffle": True}, 5),
        ({"name": "leave_one_run_out"}, 6),
    ],
)
def test_each_trial_is_tested_once_and_trains_otherwise(protocol, count):
    folds = split(**protocol)
    assert len(folds) == count
    assert sorted(trial for _, test in folds for trial in test.index) == list(range(60))
    assert all(sorted([*train.index, *test.index]) == list(range(60)) for train, test in folds)


def test_holdout_tests_the_last_sessions():
    [(train, test)] = split(name="holdout_session", test_sessions=2, sessions=["9", "10", "11"])
    assert (set(train["session"]), set(test["session"])) == ({"9"}, {"10", "11"})
    with pytest.raises(tb.InputError, match="found 1. Use protocol=leave_one_run_out"):
        split(name="holdout_session", sessions="a")


def test_circular_blocks_move_round_each_class():
    folds = split(name="circular_block", sessions="a")
    left = [(train.index[train["label"] == "left"] // 2).tolist() for train, _ in folds]
    assert len(left) == 7
    assert (left[0], left[-1]) == ([0, 1, 2, 3, 4, 5, 6], [0, 1, 2, 3, 4, 8, 9])


def test_trials_that_overlap_a_test_trial_do_not_train():
    for train, test in split(window=(0, 6), name="kfold", folds=4):
        pairs = train.merge(test, on=["session", "run"])
        assert ((pairs["onset_x"] - pairs["onset_y"]).abs() >= 6).all()


@pytest.mark.parametrize("classes", [2, 4])
def test_metrics_equal_scikit_learns(classes):
    rng = np.random.default_rng(0)
    y = rng.integers(0, classes, 80)
    scores = rng.normal(size=(80, classes)) + np.eye(classes)[y]
    probability = np.exp(scores) / np.exp(scores).sum(-1, keepdims=True)
    area = metrics.roc_auc_score(
        y, probability[:, 1] if classes == 2 else probability, multi_class="ovr"
    )
    assert score_metrics(scores, y) == pytest.approx(
        {
            "accuracy": metrics.accuracy_score(y, scores.argmax(-1)),
            "kappa": metrics.cohen_kappa_score(y, scores.argmax(-1)),
            "roc_auc": area,
            "balanced_accuracy": metrics.balanced_accuracy_score(y, scores.argmax(-1)),
        }
    )


def test_one_tested_class_has_no_auc():
    assert score_metrics(np.eye(2)[[0, 0]], np.zeros(2, int))["roc_auc"] is None


def test_each_session_is_tested_by_a_model_of_the_others():
    folds = split(name="leave_one_session_out")
    sessions = [("".join(a["session"].unique()), "".join(b["session"].unique())) for a, b in folds]
    assert sessions == [("bc", "a"), ("ac", "b"), ("ab", "c")]


def test_the_first_trials_train_and_all_later_ones_are_tested():
    [(train, test)] = split(name="first_trials", count=13)
    assert (train.index.tolist(), test.index.tolist()) == ([*range(13)], [*range(13, 60)])
    with pytest.raises(tb.InputError, match="no training trial of right. Raise protocol.count"):
        split(window=(0, 6), name="first_trials", count=2)
