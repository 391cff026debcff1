import numpy as np
import pytest

import torchbci as tb
from torchbci.evaluation.metrics import score_metrics
from torchbci.results.tables import bits_per_minute, fold_table


def bit_rate(y, predicted):
    classes = list("abc")[: max(y) + 1]
    fold = {
        "task": "t",
        "params": {},
        **score_metrics(np.eye(len(classes))[predicted], np.array(y)),
    }
    return fold_table([{"window": [0, 4], "tasks": {"t": classes}, "folds": [fold]}])["itr"][0]


@pytest.mark.parametrize(
    ("y", "predicted"),
    [
        ([0] * 8 + [1] * 2, [0] * 10),
        ([0, 1] + [2] * 10, [2] * 12),
        ([0] * 16 + [1] * 4, [0, 0, 0, 1] * 5),
    ],
)
def test_answers_that_ignore_the_trial_carry_no_bits(y, predicted):
    assert bit_rate(y, predicted) == 0


def test_equal_classes_have_wolpaws_rate():
    assert bit_rate([0] * 5 + [1] * 5, [0] * 6 + [1] * 4) == bits_per_minute(0.9, 2, 4)


@pytest.mark.slow
def test_moabb_finds_the_chance_level_in_our_table(moabb_home):
    chance_level = pytest.importorskip("moabb.analysis.chance_level")
    data = tb.data.Simulated(n_subjects=1, n_classes=3, trials_per_class=5, runs=1, sessions=1)
    table = tb.evaluate("csp_lda", data).to_moabb()
    assert table[["samples_test", "n_classes"]].values.tolist() == [[3, 3]]
    assert chance_level.chance_by_chance(table)["simulated"]["theoretical"] == 1 / 3
