"""The methods paragraph follows what was run."""

import re
from copy import deepcopy

import pytest

import torchbci as tb
from tests.helpers import noise_recording
from torchbci.report.recipe_text import recipe_text
from torchbci.report.references import WORKS
from torchbci.specs.recipes import shipped_recipe

DATA = {"name": "simulated", "n_subjects": 1, "runs": 2, "trials_per_class": 3, "trial_seconds": 4}


def methods_of(pipelines="csp_lda", data=None, protocol="holdout_session", **settings):
    return tb.methods(tb.evaluate(pipelines, DATA | (data or {}), protocol, **settings))


def csp_lda(step, **changes):
    recipe = deepcopy(shipped_recipe("csp_lda"))
    recipe["steps"][step] |= changes
    return recipe


@pytest.fixture(scope="module")
def usual():
    return methods_of()


CHANGES = {
    "2 participants": {"data": {"n_subjects": 2}},
    "3 sessions": {"data": {"sessions": 3}},
    "3 channels (C3, Cz, C4)": {"data": {"channels": ["C3", "Cz", "C4"]}},
    "resampled to 100 Hz": {"data": {"resample": 100}},
    "36 trials (12 feet, 12 left, 12 right)": {"data": {"n_classes": 3}},
    "from 1 to 3.5 s": {"epoch": {"tmin": 1}},
    "from 6 to 32 Hz": {"pipelines": csp_lda("bandpass", low=6)},
    "causal Butterworth band-pass of order 2": {
        "pipelines": csp_lda("bandpass", order=2, causal=True)
    },
    "at most 4": {"pipelines": csp_lda("csp", n_filters=4)},
    "Ledoit and Wolf, 2004": {"pipelines": csp_lda("covariance", shrinkage="ledoit_wolf")},
    "McNemar's": {"pipelines": ["csp_lda", "tangent_lr"]},
    "3-fold cross-validation, with folds of consecutive": {"protocol": tb.KFold(3)},
    "2-fold cross-validation, with random": {"protocol": tb.KFold(2, shuffle=True)},
    "leave-one-run-out": {"protocol": "leave_one_run_out"},
    "adapted to the test": {"protocol": tb.HoldoutSession(adapt=True)},
    "first 2 trials of each class": {
        "protocol": tb.LeaveOneSubjectOut(calibration=2),
        "data": {"n_subjects": 2},
    },
    "after each 4 test trials": {"protocol": tb.HoldoutSession(update=4)},
    "the first 8 trials": {"protocol": tb.FirstTrials(count=8)},
    "without their labels": {"protocol": tb.FirstTrials(8, labels=False), "pipelines": "primed"},
    "leave-one-session-out": {"protocol": "leave_one_session_out"},
    "trained on torchbci's simulator": {"protocol": tb.CrossDataset(DATA | {"seed": 1})},
    "Each pair of classes": {"tasks": "pairs"},
    "30 permutations": {"permutations": 30},
    "Labels were shuffled": {"shuffle_labels": True},
    "the seed 7": {"seed": 7},
    "a sweep tried csp.n_filters = [2, 4]": {"sweep": {"csp.n_filters": [2, 4]}},
    "with 2 seeds": {"seeds": 2},
    "ERD/ERS": {"erd": True},
}


@pytest.mark.slow
@pytest.mark.parametrize("phrase", CHANGES)
def test_each_setting_changes_the_paragraph(phrase, usual):
    assert phrase in methods_of(**CHANGES[phrase]).text and phrase not in usual.text


def test_exclusions_and_own_objects_are_described():
    trials = tb.data.make_trials([noise_recording(seconds=37)], (0, 3.5))
    model = tb.Pipeline(tb.Notch(20), tb.CSP(2), tb.LogVariance(), tb.Ridge(3.0))
    text = tb.methods(tb.evaluate(model, trials, tb.KFold(2))).text
    assert "excluded 2 trials (window outside the recording: 2)" in text
    assert "frequency = 20" in text and "ridge regression (alpha = 3)" in text


def test_the_jobs_of_a_sweep_are_described_once():
    jobs = [tb.evaluate(csp_lda("csp", n_filters=n), DATA, "holdout_session") for n in (10, 2, 4)]
    text = tb.methods(tb.Results.of(jobs)).text
    assert text.count("Butterworth") == 1 and "3 variants (csp.n_filters = [2, 4, 10])" in text


def test_training_and_searches_are_described_as_they_ran():
    recipe = shipped_recipe("eegnet_augmented")
    assert "max_epochs = 60" in recipe_text(recipe, {"max_epochs": None})
    text = recipe_text(recipe, {"max_epochs": 5})
    assert "max_epochs = 5" in text and "scheduler = cosine" in text and "Lawhern" in text
    text = recipe_text(shipped_recipe("eegnet_batched"), None)
    assert "steps = " in text and "max_epochs" not in text
    assert "0.5 to 38 Hz, then resampling to 125" in recipe_text(shipped_recipe("network"), None)
    assert "20 values from 0.1 to 2" in recipe_text(shipped_recipe("best_window"), None)


def test_each_citation_has_its_bibtex_entry(usual):
    keys = re.findall(r"^@\w+\{(\w+),", usual.bibtex, re.MULTILINE)
    assert keys == ["blankertz2008", "chen2010", "wilson1927", "torchbci"]
    assert len(re.findall(r", \d{4}\)", usual.text)) == len(usual.references) == 3
    assert f"torchbci {tb.__version__}" in usual.text
    for key, work in WORKS.items():
        entry = work.bibtex(key)
        assert entry.isascii() and entry.count("{") == entry.count("}")
