"""Each test that looks for a leak fails when that leak is planted. See also test_noise.py."""

from functools import partial

import numpy as np
import pytest
import torch

import torchbci as tb
from tests.cli import test_experiments, test_train
from tests.core import test_layers, test_weights_and_units
from tests.data import test_overlaps
from tests.data.readers import test_formats
from tests.engine import test_engine
from tests.evaluation import (
    test_evaluate,
    test_online,
    test_protocols,
    test_questions,
    test_updating,
)
from tests.leaks import assert_noticed, planting, training_on_test_trials
from tests.modules import test_contract
from tests.modules.cases import CASES
from tests.search import test_grid_search
from tests.training import test_batches, test_pretraining, test_trained
from torchbci.core import pipeline, step
from torchbci.core.per_problem import PerProblem
from torchbci.data import overlaps
from torchbci.evaluation import online, protocols, sweeping, updating
from torchbci.evaluation.questions import curves

pytestmark = pytest.mark.filterwarnings("ignore")


def weight_for_every_trial():
    """A step that loops over its problems trains each on all the trials."""

    def leaky(honest, self, x, y, weight, place):
        return honest(self, x, y, torch.ones_like(weight), place)

    return planting(PerProblem, "_problems", leaky)


def overlaps_ignored():
    return planting(protocols, "overlapping", lambda honest, trials, test: test)


def channels_ranked_on_all_trials():
    def leaky(honest, trials, splits):
        return honest(trials, [split._replace(train=np.arange(len(trials))) for split in splits])

    return planting(curves, "_rankings", leaky)


def choosing_on_test_trials(module):
    """The inner folds of an outer fold hold its test trials too."""

    def leaky(honest, task, split):
        return honest(task, split._replace(train=np.union1d(split.train, split.test)))

    return planting(module, "inner_splits", leaky)


def statistics_updated_first():
    def leaky(honest, self, x, y):
        honest(self, x, y)
        return honest(self, x)

    return planting(tb.RunningCSP, "forward", leaky)


def weights_hidden_from_plain_modules():
    def leaky(honest, module, x, weight, differentiable):
        return honest(module, x, None, differentiable)

    return planting(pipeline, "apply_in_fit", leaky)


def one_label_too_early():
    def leaky(honest, *arguments):
        return (block._replace(known=block.known + 1) for block in honest(*arguments))

    return planting(updating, "_later_blocks", leaky)


LEAKS = {
    "calibration": (
        training_on_test_trials,
        test_evaluate.test_calibration_never_reads_the_labels_of_the_tested_trials,
    ),
    "inside a search": (
        training_on_test_trials,
        test_grid_search.test_noise_scores_chance_inside_and_outside_the_search,
    ),
    "outside a search": (
        weight_for_every_trial,
        test_grid_search.test_noise_scores_chance_inside_and_outside_the_search,
    ),
    "stack": (
        training_on_test_trials,
        test_pretraining.test_a_stack_is_unsure_and_at_chance_on_noise,
    ),
    "overlapping trials": (
        overlaps_ignored,
        test_protocols.test_trials_that_overlap_a_test_trial_do_not_train,
    ),
    "overlapping epochs": (
        overlaps_ignored,
        test_formats.test_overlapping_epochs_of_a_file_never_train_beside_their_test_twins,
    ),
    "channel ranking": (
        channels_ranked_on_all_trials,
        test_questions.test_the_chosen_channels_lie_over_the_hand_areas_and_ignore_test_labels,
    ),
    "a sweep's choice": (
        partial(choosing_on_test_trials, sweeping),
        test_engine.test_a_folds_test_trials_never_change_its_choice,
    ),
    "the live setting": (
        partial(choosing_on_test_trials, online),
        test_online.test_the_recommended_setting_owes_nothing_to_the_test_trials,
    ),
    "a batch of folds": (
        training_on_test_trials,
        partial(test_engine.test_a_folds_test_trials_never_change_its_fit, "csp_lda"),
    ),
    "a step that declares nothing": (
        training_on_test_trials,
        partial(
            test_engine.test_a_step_that_declares_nothing_never_meets_a_test_trial_in_fit,
            tb.Step,
            "folds",
        ),
    ),
    "a batch of networks": (
        weight_for_every_trial,
        partial(test_batches.test_a_folds_test_trials_change_nothing_in_its_member, "grouped"),
    ),
    "running statistics": (
        statistics_updated_first,
        test_layers.test_running_csp_hides_a_batchs_labels_from_it_and_passes_gradients,
    ),
}


@pytest.mark.parametrize("name", LEAKS)
def test_a_planted_leak_is_noticed(name):
    leak, test = LEAKS[name]
    assert_noticed(leak(), test)


def test_in_a_command(tmp_path, monkeypatch):
    test = test_train.test_test_labels_cannot_change_predictions
    assert_noticed(training_on_test_trials(), test, tmp_path, monkeypatch)


@pytest.mark.slow
def test_in_an_experiment_with_shuffled_labels(tmp_path, capsys):
    test = test_experiments.test_experiment_learns_and_with_shuffled_labels_does_not
    arguments = "rest_reference", [], 0.5, "feature x head", tmp_path, capsys
    assert_noticed(training_on_test_trials(), test, *arguments)


def test_among_stored_windows(tmp_path):
    each_alone = planting(overlaps, "_groups", lambda honest, trials, links: np.arange(len(trials)))
    test = test_overlaps.test_windows_of_noise_score_at_chance_with_a_doubt
    assert_noticed(each_alone, test, tmp_path)


def test_in_early_stopping(monkeypatch):
    test = test_trained.test_early_stopping_sees_only_training_trials
    assert_noticed(weight_for_every_trial(), test, monkeypatch)


def test_in_a_batch_norm():
    test = test_weights_and_units.test_batch_norm_shows_a_fit_no_trial_of_weight_zero
    assert_noticed(weights_hidden_from_plain_modules(), test, True, ())


@pytest.mark.parametrize("name", ["CSP", "LDA", "TangentSpace", "MotorEnsemble"])
def test_in_a_steps_weights(name):
    leak = planting(step, "checked_weight", lambda honest, *given: honest(*given) + 1e-6)
    assert_noticed(leak, test_contract.test_the_public_check_passes, CASES[name])


@pytest.mark.parametrize("leak", [training_on_test_trials, one_label_too_early])
def test_in_updates(leak):
    trials = tb.data.Simulated(**test_updating.FEW).select(test_updating.MOTOR).trials(1)
    test = test_updating.test_a_label_changes_no_answer_up_to_the_end_of_its_block
    assert_noticed(leak(), test, "csp_lda", trials)
