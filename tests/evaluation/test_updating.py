import json
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchbci as tb
from tests.decoding.test_update import MODELS, tiny
from tests.helpers import SMALL, noise_recording, refusal, train
from torchbci.evaluation.protocols import Split
from torchbci.evaluation.updating import _later_blocks, learning_order

MOTOR = ["C3", "Cz", "C4", "Pz"]
FEW = {"runs": 1, "trials_per_class": 8, "trial_seconds": 4}


@pytest.fixture(scope="module")
def trials():
    return tb.data.Simulated(**FEW).select(MOTOR).trials(1)


def answers(pipeline, trials, protocol, **settings):
    table = tb.evaluate(pipeline, trials, protocol, **settings).predictions
    return np.array([[*json.loads(text).values()] for text in table["scores"]])


def relabelled(trials, positions):
    labels = trials.table["label"].to_numpy(copy=True)
    labels[positions] = np.where(labels[positions] == "left", "right", "left")
    return replace(trials, table=trials.table.assign(label=labels))


@pytest.mark.parametrize("name", ["auto", "csp_lda", "primed", "network"])
def test_a_label_changes_no_answer_up_to_the_end_of_its_block(name, trials):
    pipeline, protocol = MODELS.get(name, lambda: name)(), tb.HoldoutSession(update=5)
    expected = answers(pipeline, trials, protocol)
    for k in (0, 5, 9):
        changed, end = answers(pipeline, relabelled(trials, [16 + k]), protocol), k // 5 * 5 + 5
        assert (changed[:end] == expected[:end]).all() and (changed[end:] != expected[end:]).all()


@pytest.mark.parametrize("update", [0, 5])
def test_without_labels_no_label_changes_any_answer(update, trials, tmp_path):
    protocol = tb.FirstTrials(10, labels=False, update=update)
    expected = answers("primed", trials, protocol, out=tmp_path / "a", report=False)
    one_class_first = relabelled(trials, np.flatnonzero(trials.y[:20] == 0))
    assert (answers("primed", one_class_first, protocol) == expected).all()
    assert (answers("primed", relabelled(trials, slice(None)), protocol) == expected).all()
    assert (expected.argmax(-1) == trials.y[10:].numpy()).mean() > 0.7

    decoder = tb.load(tmp_path / "a/models/primed_1")
    unlabelled = tb.make_pipeline("primed", classes=trials.classes).fit(trials.signals())
    torch.testing.assert_close(decoder.scores(trials), unlabelled(trials.signals()))
    assert (decoder.update(trials.select([0, 1, 2])).memory.y >= 0).sum() == 3


def by_a_saved_decoder(model, train, test, size, folder):
    tb.Decoder.of(model.fit(train.signals(), train.y), train).save(folder, overwrite=True)
    for start in range(0, len(test), size):
        decoder, block = tb.load(folder, trust=[tiny]), test.select(slice(start, start + size))
        yield decoder.scores(block).numpy()
        decoder.update(block).save(folder, overwrite=True)


@pytest.mark.parametrize(
    ("name", "protocol"),
    [
        ("auto", tb.HoldoutSession(update=6)),
        ("auto", tb.KFold(2, update=6)),
        ("primed", tb.FirstTrials(16, update=6)),
        ("adapting", tb.LeaveOneSessionOut(update=6)),
        ("search", tb.HoldoutSession(update=6)),
        ("network", tb.HoldoutSession(update=6)),
        *(
            pytest.param(name, tb.HoldoutSession(update=6), marks=pytest.mark.slow)
            for name in ("rest", "fine-tuned", "stack", "asf_lda", "window_lda")
        ),
    ],
)
def test_an_update_through_a_saved_decoder_equals_the_protocols(
    name, protocol, trials, tmp_path, monkeypatch
):
    # With so little room, the oldest trials are forgotten on the way.
    monkeypatch.setattr("torchbci.decoding.kept_trials._MOST", 24)
    make = MODELS.get(name, lambda: tb.make_pipeline(name, classes=trials.classes))
    expected = [
        scores
        for train, test in protocol.split(trials, "1", 0)
        for scores in by_a_saved_decoder(make(), train, test, protocol.update, tmp_path)
    ]
    np.testing.assert_allclose(
        answers(make(), trials, protocol), np.vstack(expected), atol=1e-3, rtol=1e-3
    )


def test_updating_learns_a_changed_effect_and_shuffled_labels_give_chance():
    y = np.random.default_rng(0).integers(0, 2, 440)
    x = np.random.default_rng(1).normal(0, 10, (440, 3, 100))
    # After the calibration, the effect moves to another channel.
    x[np.flatnonzero(y), (np.flatnonzero(y) >= 40).astype(int)] *= 2
    trials = tb.data.make_trials(tb.data.read(x, labels=y, sfreq=100), (0, 1))

    def accuracy(update, shuffle):
        protocol = tb.FirstTrials(40, update=update)
        return tb.evaluate("auto", trials, protocol, shuffle_labels=shuffle).folds["accuracy"][0]

    assert accuracy(0, shuffle=False) < 0.7 and accuracy(20, shuffle=False) > 0.9
    # 400 guesses have a standard error of 0.025.
    assert abs(accuracy(20, shuffle=True) - 0.5) < 0.06


def test_a_trial_that_overlaps_an_unanswered_one_is_not_learned_yet():
    trials = tb.data.make_trials([noise_recording()], (0, 6))
    blocks = _later_blocks(trials, Split(np.arange(2), np.arange(3, 10)), 3)
    assert [(known, test.tolist()) for known, test in blocks] == [(4, [5, 6, 7]), (7, [8])]


def test_in_a_pool_each_persons_last_trials_and_the_calibration_are_the_newest(trials):
    pool = replace(trials, table=trials.table.assign(subject=np.repeat([*"abcd"], 8)))
    train = np.array([0, 1, 2, 8, 9, 16, 17])
    split = Split(train, np.array([10]), calibration=np.isin(train, [8, 9]))
    assert learning_order(pool, split).tolist() == [0, 1, 16, 2, 17, 8, 9]


def test_updated_scores_are_marked_and_plotted(tmp_path):
    protocol = ["protocol=holdout_session", "protocol.update=8"]
    table = train(tmp_path, *SMALL, *protocol, report=True)
    assert json.loads(table["params"][0]) == {"updated_after_every": 8}
    page, results = (tmp_path / "report.html").read_text("utf-8"), tb.Results(tmp_path)
    assert "The scores are updated" in page and "Accuracy over the day" in page
    hits = results.predictions.eval("label == predicted").to_numpy()
    curve = tb.report.accuracy_over_the_day(results).axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(curve, np.convolve(hits, np.ones(6) / 6, "valid"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["protocol.update=-1"], "protocol.update"),
        (
            ["protocol.update=5", "permutations=10"],
            "permutations= does not go with protocol.update",
        ),
        (["protocol=first_trials", "protocol.labels=false"], "csp_lda needs labels"),
        (["protocol=first_trials", "protocol.count=40"], "leaves no test trial"),
        (["protocol=leave_one_session_out", "data.sessions=1"], "needs two sessions"),
    ],
)
def test_what_cannot_work_is_refused(arguments, message, tmp_path, capsys):
    assert message in refusal(capsys, "train", f"out={tmp_path}", *SMALL, *arguments)


def test_primed_finds_the_hands_in_their_pair_and_is_auto_in_the_others():
    data = tb.data.Simulated(n_subjects=1, n_classes=3, **FEW).select(MOTOR)
    with pytest.warns(UserWarning, match="and feet are the two hands"):
        results = tb.evaluate(["auto", "primed"], data, tb.FirstTrials(15), tasks="pairs")
    scores = results.predictions.pivot(index=["task", "trial"], columns="pipeline", values="scores")
    same = scores.eval("auto == primed").groupby("task").all().to_dict()
    assert same == {"left_right": False, "left_feet": True, "right_feet": True}


def iv_2b(real_data):
    names = {"channel_names": ["C3", "Cz", "C4"], "events": {"left": 1, "right": 2}}
    return tb.data.Files(real_data / "bci4_2b_epochs", sfreq=250, **names)


@pytest.mark.slow
def test_updating_gains_on_later_real_days(real_data):
    results = tb.evaluate("auto", iv_2b(real_data), tb.HoldoutSession(2, update=10))
    assert results.folds["accuracy"].mean() >= 0.745


@pytest.mark.slow
def test_primed_decodes_real_people_without_labels(real_data):
    people = tb.data.EEGMMI(real_data / "eegmmidb"), iv_2b(real_data).select(sessions=[4])
    results = [tb.evaluate("primed", data, tb.FirstTrials(10, labels=False)) for data in people]
    assert np.mean([own.folds["accuracy"] for own in results]) >= 0.67


def test_without_labels_the_fits_behind_a_live_setting_see_none(trials, monkeypatch):
    seen, members = [], tb.PrimedEnsemble._members
    monkeypatch.setattr(
        tb.PrimedEnsemble, "_members", lambda *given: (seen.append(given[1]), members(*given))[1]
    )
    tb.evaluate("primed", trials.select(slice(14)), tb.FirstTrials(12, labels=False), online=4)
    assert len(seen) > 1 and all((y == -1).all() for y in seen)
