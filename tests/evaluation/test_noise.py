"""Pure noise scores chance with every pipeline and protocol, and would not if there were a leak."""

import numpy as np
import pytest

import torchbci as tb
from tests.helpers import train
from tests.leaks import assert_noticed, training_on_test_trials
from torchbci.cli.configuration import choices
from torchbci.results.questions import answers

# This protocol tests every trial with the fewest fits.
BY_SESSION = "leave_one_session_out"
PAIRS = sorted(
    {(pipeline, BY_SESSION) for pipeline in choices("pipeline")}
    | {("csp_lda", protocol) for protocol in choices("protocol")}
)
# A network must train hard enough to learn its trials by heart, or a leak would not show.
MEMORISING = ["max_epochs=6", "batch_size=10", "learning_rate=0.01", "patience=0"]


@pytest.fixture(scope="module")
def noise(tmp_path_factory):
    """Two data sets. Each subject has 40 trials of 32 channels x 100 samples, in two sessions."""
    root, rng = tmp_path_factory.mktemp("noise"), np.random.default_rng(0)
    for subject in ("tested/a", "tested/b", "tested/c", "other/d"):
        for session in "12":
            (root / subject / session).mkdir(parents=True)
            np.savez(
                root / subject / session / "run.npz",
                x=rng.normal(size=(20, 32, 100)),
                y=np.arange(20) % 2,
                fs=100,
            )
    return root


@pytest.mark.parametrize(("pipeline", "protocol"), PAIRS)
def test_noise_scores_chance(pipeline, protocol, noise, tmp_path):
    results = train(
        tmp_path,
        "data=files",
        f"data.root={noise}/tested",
        f"pipeline={pipeline}",
        f"protocol={protocol}",
        *[f"protocol.train.root={noise}/other"] * (protocol == "cross_dataset"),
        *(f"trainer.{setting}" for setting in MEMORISING),
        "save_models=false",
        "epoch.tmin=0",
    )
    tested = min(results["n_test"].sum(), 120)
    assert abs(results["accuracy"].mean() - 0.5) < 3 * 0.5 / np.sqrt(tested)


@pytest.mark.slow
@pytest.mark.parametrize(("pipeline", "protocol"), PAIRS)
def test_noise_shows_a_planted_leak(pipeline, protocol, noise, tmp_path):
    leak = training_on_test_trials()
    assert_noticed(leak, test_noise_scores_chance, pipeline, protocol, noise, tmp_path)


@pytest.mark.parametrize("curve", ["learning_curve", "channel_curve"])
def test_a_curve_on_noise_stays_at_chance(curve):
    x, y = np.random.default_rng(0).normal(0, 10, (80, 32, 100)), np.arange(80) % 2
    trials = tb.data.make_trials(tb.data.read(x, labels=y, sfreq=100), (0, 1))
    results = tb.evaluate("csp_lda", trials, tb.KFold(2), **{curve: [16]})
    assert abs(answers(curve, results.records)["accuracy"][0] - 0.5) < 3 * 0.5 / np.sqrt(80)


@pytest.mark.parametrize("curve", ["learning_curve", "channel_curve"])
def test_a_curve_on_noise_shows_a_planted_leak(curve):
    assert_noticed(training_on_test_trials(), test_a_curve_on_noise_stays_at_chance, curve)
