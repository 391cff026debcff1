"""The engine against the plain loop, and the roads by which a batch could leak."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchbci as tb
from tests.helpers import fold_weights, mixed, planted
from tests.modules.cases import CASES, TRIALS
from tests.operations import Counting
from torchbci.cli.configuration import choices
from torchbci.core.walk import is_batchable
from torchbci.engine.problems import Problems, one_problem
from torchbci.engine.scores import held_out_scores
from torchbci.functional import tensor_path
from torchbci.specs.recipes import shipped_recipe

CHANNELS = ["FC3", "FC4", "C3", "Cz", "C4", "CP3", "CP4", "Pz"]
SHIPPED = choices("pipeline")
QUICK = ("csp_lda", "tangent_lr", "fbcsp", "auto", "whole_trial")


def simulated(runs=3, per_class=6):
    data = tb.data.Simulated(
        n_subjects=1, sessions=1, runs=runs, trials_per_class=per_class, trial_seconds=4
    )
    return data.select(channels=CHANNELS).trials(1)


def folds_of(pipeline, trials, protocol="leave_one_run_out", **keys):
    return tb.evaluate({"a": pipeline}, trials, protocol, on_subject=id, **keys).records[0]["folds"]


def in_run(trials, run):
    return trials.groups("run") == run


def with_other_labels(trials, run):
    labels = trials.table["label"].to_numpy().copy()
    labels[in_run(trials, run)] = np.roll(labels[in_run(trials, run)], 1)
    assert (labels != trials.table["label"]).any()
    return replace(trials, table=trials.table.assign(label=labels))


def with_other_signals(trials, run):
    own = trials.runs.starts[np.flatnonzero(in_run(trials, run))[0]][0]
    segments = [part.clone() for part in trials.runs.segments]
    segments[own][..., ::2, :] *= 30
    return replace(trials, runs=replace(trials.runs, segments=tuple(segments)))


class TwoRuns(tb.Protocol):
    """The second fold tests runs 0 and 1, so run 0 shows if a change of run 1 moved its fit."""

    def test_masks(self, trials, subject, seed):
        return np.array([np.isin(trials.groups("run"), runs) for runs in ((2, 3), (0, 1))])


def as_given_relabelled_and_louder(pipeline, **keys):
    trials = simulated(runs=4)
    changed = with_other_labels(trials, 1), with_other_signals(trials, 1)
    return [folds_of(pipeline, own, TwoRuns(), **keys) for own in (trials, *changed)]


@pytest.mark.parametrize("name", [n for n, case in CASES.items() if is_batchable(case.make())])
def test_one_problem_of_a_batch_is_the_plain_fit(name):
    case = CASES[name]
    (x, y), weight = case.data(), fold_weights(TRIALS)
    view = one_problem(case.make().fit(x[None], y, weight), [1])
    alone = case.make().fit(x, y, weight[1])
    shapes = [{key: t.shape for key, t in step.named_buffers()} for step in (view, alone)]
    assert shapes[0] == shapes[1]
    assert_close(view(x), alone(x), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in SHIPPED]
)
def test_a_folds_test_trials_never_change_its_fit(name):
    recipe = shipped_recipe(name)
    if "search" in recipe:
        recipe["search"]["cv"] = 2
    first, relabelled, louder = as_given_relabelled_and_louder(recipe, trainer={"max_epochs": 2})
    assert relabelled[1]["scores"] == first[1]["scores"]
    assert relabelled[1]["params"] == louder[1]["params"] == first[1]["params"]
    assert louder[1]["scores"][:12] == first[1]["scores"][:12]
    assert louder[1]["scores"][-1] != first[1]["scores"][-1]
    assert relabelled[0]["scores"] != first[0]["scores"], "the other folds train on them"


def test_a_folds_test_trials_never_change_its_choice():
    sweep = {"csp.n_filters": [2, 4, 6], "bandpass.low": [4, 8, 12]}
    first, relabelled, louder = as_given_relabelled_and_louder("csp_lda", sweep=sweep)
    for changed in (relabelled, louder):
        assert changed[1]["params"] == first[1]["params"]
        assert changed[1]["inner_accuracy"] == first[1]["inner_accuracy"]
        assert changed[1]["scores"][:12] == first[1]["scores"][:12]
    assert relabelled[0]["inner_accuracy"] != first[0]["inner_accuracy"]


@pytest.mark.parametrize(
    "step", [tb.CSP(8, allow_fewer=True), tb.ICA("whiten")], ids=["CSP", "ICA"]
)
def test_one_folds_rank_does_not_limit_anothers(step):
    trials = simulated()
    # Only the first run has a signal on the last channel, so the first fold's rank is lower.
    segments = [segment.clone() for segment in trials.runs.segments]
    for at, segment in enumerate(segments):
        segment[..., 7, :] *= at == trials.runs.starts[0][0]
    runs = replace(trials.runs, segments=tuple(segments))
    trials = replace(trials, runs=runs)
    model = tb.Pipeline(tb.BandPass(8, 30), step, tb.LogVariance(), tb.LDA("auto"))
    by_hand = [
        deepcopy(model).fit(train.signals(), train.y)(test.signals())
        for train, test in tb.LeaveOneRunOut().split(trials, "1", 0)
    ]
    for fold, expected in zip(folds_of(model, trials), by_hand, strict=True):
        np.testing.assert_allclose(fold["scores"], expected, rtol=1e-3, atol=1e-3)


def spy(base, seen):
    class Spy(base):
        def fit(self, x, y=None, weight=None, *, differentiable=False):
            seen.append(x)
            return super().fit(x, y, weight, differentiable=differentiable)

    return Spy()


@pytest.mark.parametrize("base", [tb.Standardize, tb.Step], ids=["subclass", "own"])
@pytest.mark.parametrize("road", ["folds", "search", "stack", "sweep", "permutations", "curve"])
def test_a_step_that_declares_nothing_never_meets_a_test_trial_in_fit(base, road):
    class Passing(tb.Step):
        takes = (tb.Kind.FEATURES,)

        def _transform(self, x):
            return x

    seen, trials = [], simulated()
    model = tb.Pipeline(
        power=tb.LogVariance(), spy=spy(Passing if base is tb.Step else base, seen), lda=tb.LDA(0.5)
    )
    model = {
        "search": tb.GridSearch(model, {"lda.shrinkage": [0.1, 0.9]}, cv=2),
        "stack": tb.Stack({"one": model}, cv=2),
    }.get(road, model)
    keys = {
        "sweep": {"sweep": {"lda.shrinkage": [0.1, 0.9]}},
        "permutations": {"permutations": 3},
        "curve": {"learning_curve": [8]},
    }.get(road, {})

    class LastRuns(tb.Protocol):
        def test_masks(self, trials, subject, seed):
            return np.array([in_run(trials, 2) | in_run(trials, run) & first for run in (0, 1)])

    first = np.arange(len(trials)) % 12 < 2
    folds_of(model, trials, LastRuns(), **keys)
    never = tb.LogVariance()(trials.signals())[in_run(trials, 2)]
    assert len(seen) >= 2 and all(x.ndim == 2 for x in seen), "one problem at a time"
    assert all(torch.cdist(x.double(), never.double()).min() > 1e-3 for x in seen)


def test_ten_folds_cost_hardly_more_operations_than_two():
    trials, counts = tb.data.Simulated(sessions=1, trial_seconds=4).trials(1), []
    for folds in (2, 10):
        with tensor_path(), Counting() as count:
            folds_of("csp_lda", trials, tb.KFold(folds))
        counts.append(count.operations)
    assert counts[1] <= 1.3 * counts[0], counts


@pytest.mark.parametrize(
    ("classes", "multiclass"), [(2, "one_vs_rest"), (3, "joint"), (3, "one_vs_rest")]
)
@pytest.mark.parametrize("feature", [tb.NormalizedLogVariance, tb.LogBandPower, tb.TangentSpace])
def test_a_grid_of_filter_counts_scores_as_separate_searches_do(classes, multiclass, feature):
    x, y = planted(36, classes=classes)
    x = mixed(x) + 0.3
    model = tb.Pipeline(tb.CSP(multiclass=multiclass), feature(), tb.LDA(0.1))

    def scores(counts):
        grid = {"csp.n_filters": counts, "csp.shrinkage": [0.0, 0.2]}
        return tb.GridSearch(model, grid, cv=3, scoring="log_loss").fit(x, y).scores

    assert_close(scores([3, 2, 4]), torch.cat([scores([count]) for count in (3, 2, 4)]))


@pytest.mark.parametrize("head", [tb.LDA(), tb.KNN(3), tb.QDA(), tb.KernelRidge()], ids=str)
@pytest.mark.parametrize("counts", [(0, 0, 0), (5, 0, 8)])
def test_a_batch_of_heads_scores_unequal_and_empty_folds_as_the_loop(head, counts):
    (x, y), trial = planted(channels=3), torch.arange(40)
    test = torch.stack([(trial >= 10 * k) & (trial < 10 * k + n) for k, n in enumerate(counts)])
    pipeline = tb.Pipeline(tb.LogVariance(), head)
    [scores] = held_out_scores([pipeline], x, Problems(y, (~test).double(), test.double()))
    expected = [deepcopy(pipeline).fit(x[~own], y[~own])(x)[own] for own in test]
    assert_close(scores, torch.cat(expected))
