import shlex
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchbci as tb
from tests.helpers import SMALL, noise_recording, train
from torchbci.cli.main import main
from torchbci.evaluation.online import online_settings
from torchbci.report.online import (
    recommended_settings,
    sliding_accuracy,
    sliding_table,
    trade_figure,
    trade_tables,
)
from torchbci.results.online import online_curves, online_table, online_trade, recommendations

WINDOW = (1.0, 2.0)
ONSETS = 6.0 + 6 * np.arange(8)


class Oracle(tb.Step):
    """Reads the answer off the last sample: C3 speaks for left, Cz for right."""

    gives = tb.Kind.SCORES

    def _transform(self, x):
        return x[..., :2, -1]


class Memory(tb.Step):
    """Is sure of "left" if a window has a sample that it was trained on, and else has no idea."""

    gives, fitted = tb.Kind.SCORES, ("seen",)

    def _fit(self, x, y, weight):
        self._store(seen=x[:, 2].flatten())

    def _transform(self, x):
        return torch.isin(x[:, 2], self.seen).any(-1, keepdim=True) * torch.tensor([9.0, 0])


def scripted():
    """Each class is signalled from 0.6 s after its cue, but the last trial's not at all."""
    run = noise_recording(54, onsets=tuple(ONSETS), labels=("left", "right") * 4)
    run.signal[:2] = [[0.1], [0.0]]
    run.signal[2] = np.arange(5400)
    for trial, cue in enumerate((100 * ONSETS[:-1]).astype(int)):
        run.signal[trial % 2, cue + 60 : cue + 200] = 9
    # In the rest before the third trial: a blip, and an answer that is held for 1.25 s.
    run.signal[0, 1610:1630] = run.signal[1, 1660:1780] = 9
    return run


def scores(model, run, **settings):
    trials = tb.data.make_trials([run], WINDOW)
    results = tb.evaluate({"model": model}, trials, {"name": "kfold", "folds": 2}, **settings)
    return results, online_table(results.records)


def test_a_scripted_decoder_gets_its_accuracy_delay_and_false_activations():
    results, table = scores(tb.Pipeline(Oracle()), scripted(), online=0.25)
    [row] = table.itertuples()
    assert (row.offline_accuracy, row.accuracy, row.detected) == (7 / 8, 7 / 8, 7 / 8)
    assert (row.delay, row.rest_seconds) == (0.75, 16)
    assert row.false_per_minute == pytest.approx(3 * 60 / 16)
    curve = online_curves(results.records)
    assert curve["time"].tolist() == [0.25 * k for k in range(9)]
    assert curve["accuracy"].tolist() == [0.5] * 3 + [7 / 8] * 6

    assert sliding_table(results).loc["model"].tolist() == [*table.iloc[0, 4:9]]
    drawn = sliding_accuracy(results).axes[0].lines[0].get_ydata()
    assert list(drawn) == curve["accuracy"].tolist()


def test_no_scored_window_holds_samples_of_a_training_trial():
    run = replace(scripted(), onsets=tuple(3 + 1.5 * np.arange(8)))
    results, table = scores(tb.Pipeline(Memory()), run, online=0.1)
    counts = np.sum([fold["online"]["counts"] for fold in results.records[0]["folds"]], 0)
    assert counts[0] < counts[-1] == 8
    assert table["detected"].item() == 0
    assert all(fold["online"]["activations"] == 0 for fold in results.records[0]["folds"])


class ThreeWay(Oracle):
    """As `Oracle`, and C4 speaks for rest."""

    def _transform(self, x):
        return x[..., [0, 2, 1], -1]


def with_rest_trials(name="rest", slip=3.0, **fields):
    """A cue every 4 s. Hands are signalled strongly from 0.6 s on; a rest holds a weaker slip."""
    labels = (name, "left", name, "right") * 6
    run = noise_recording(100, onsets=tuple(4.0 + 4 * np.arange(24)), labels=labels, **fields)
    run.signal[:] = np.arange(10_000) % 2 / 1e3
    run.signal[2] += 1
    for cue, label in zip(range(400, 10_000, 400), labels, strict=True):
        if label == name:
            run.signal[0, cue + 110 : cue + 160] += slip
        else:
            run.signal[int(label == "right"), cue + 60 : cue + 260] += 9
    return run


def held_out_day(test_day, name="rest", **settings):
    days = [with_rest_trials(name), replace(test_day, session="2")]
    trials = tb.data.make_trials(days, WINDOW, classes=("left", name, "right"))
    return tb.evaluate({"m": tb.Pipeline(ThreeWay())}, trials, "holdout_session", **settings)


@pytest.mark.parametrize(("name", "keys"), [("Idle", {}), ("relax", {"rest": "relax"})])
def test_rest_is_no_command_and_all_its_time_counts(name, keys):
    results = held_out_day(with_rest_trials(name), name, online=0.25, **keys)
    [row] = online_table(results.records).itertuples()
    # Twelve rest trials and the 2 s before the first cue. A slip reaches a probability of 0.84.
    assert (row.rest_seconds, row.detected, row.delay) == (12 * 4 + 2, 1, 0.75)
    assert row.false_per_minute == pytest.approx(12 * 60 / 50)

    trade = online_trade(results.records).set_index(["threshold", "smooth"])
    assert trade.loc[(0.8, 0), "false_per_minute"] == row.false_per_minute
    assert trade.loc[(0.9, 0), ["detected", "false_per_minute"]].tolist() == [1, 0]
    assert trade.loc[(0.8, 0.5), ["delay", "false_per_minute"]].tolist() == [1.25, 0]
    drawn = trade_figure(results).axes[0].lines[0].get_xydata()
    expected = trade.xs(0, level="smooth")[["false_per_minute", "detected"]]
    np.testing.assert_array_equal(drawn, expected)
    assert [len(table) for table in trade_tables(results).values()] == [len(trade)]


def test_a_dwell_time_costs_delay_and_spares_short_slips():
    results = held_out_day(with_rest_trials(), online={"dwell": 0.5})
    [row] = online_table(results.records).itertuples()
    assert (row.detected, row.delay, row.false_per_minute) == (1, 1.25, 0)


def test_the_recommended_setting_owes_nothing_to_the_test_trials():
    usual, worse = (
        next(recommendations(held_out_day(with_rest_trials(slip=slip), online=0.25).records[0]))
        for slip in (3.0, 9.0)
    )
    assert usual.settings == worse.settings == {"every": 0.25, "threshold": 0.85, "smooth": 0}
    assert usual.held_out == (1, 0.75, 0) and worse.held_out.false_per_minute > 14


@pytest.mark.parametrize(
    ("keys", "cause"), [({"online": 1, "rest": "lft"}, "mean left"), ({"rest": "left"}, "online=")]
)
def test_a_wrong_class_of_rest_is_named(keys, cause):
    with pytest.raises(tb.InputError, match=cause):
        held_out_day(with_rest_trials(), **keys)


def test_trials_that_were_stored_cut_are_decided_at_their_end_at_any_pace():
    x = np.random.default_rng(0).normal(0, 10, (20, 3, 200))
    trials = tb.data.make_trials(tb.data.read(x, labels=["a", "b"] * 10, sfreq=100), (0, 2))
    model = tb.Pipeline(tb.BandPass(8, 30), tb.LogVariance(), tb.LDA())
    [row] = online_table(tb.evaluate({"m": model}, trials, online=0.3).records).itertuples()
    assert row.accuracy == pytest.approx(row.offline_accuracy) and np.isnan(row.false_per_minute)


def test_train_writes_the_table(tmp_path):
    train(tmp_path, *SMALL, "data.sessions=1", "protocol.folds=2", "online=1")
    [row] = pd.read_csv(tmp_path / "online.csv").itertuples()
    assert abs(row.accuracy - row.offline_accuracy) <= 0.2 and row.rest_seconds > 100
    assert len(pd.read_csv(tmp_path / "online_trade.csv")) == 27
    [command] = recommended_settings(tb.Results(tmp_path))["command"]
    assert shlex.split(command)[1:5] == [
        *("live", f"model={tmp_path}/models/csp_lda_1", "stream=EEG", "every=1")
    ]


def test_alignment_slides_over_the_signals_as_recorded(monkeypatch):
    seen, data = [], tb.data.Simulated(n_subjects=2, runs=1, sessions=1, trials_per_class=5)
    monkeypatch.setattr(tb.Sliding, "__call__", lambda _, chunk: seen.append(chunk) or [])
    tb.evaluate("csp_lda", data, {"name": "leave_one_subject_out", "align": True}, online=1)
    np.testing.assert_array_equal(seen[0], data.trials(1).signals().segments[0][0, :, :128])


@pytest.mark.parametrize(("given", "cause"), [(-1, "every must"), ({"evry": 1}, "mean every")])
def test_bad_settings_are_named(given, cause):
    with pytest.raises(tb.InputError, match=cause):
        online_settings(given)


@pytest.mark.slow
def test_sliding_accuracy_is_near_the_offline_one_on_a_real_subject(real_data):
    file, events = real_data / "graz/sample.gdf", {"left": 769, "right": 770}
    results = tb.evaluate("csp_lda", tb.data.Files(file, events=events), online=0.25)
    [row] = online_table(results.records).itertuples()
    assert row.accuracy == pytest.approx(row.offline_accuracy, abs=0.03)
    assert online_curves(results.records)["accuracy"].iloc[0] < 0.75 < 0.9 < row.accuracy


@pytest.mark.slow
def test_false_commands_on_a_real_subject_equal_a_count_from_predict(real_data, tmp_path):
    (tmp_path / "runs").mkdir()
    files = [next(real_data.glob(f"eegmmidb/**/S001R{run:02}.edf")) for run in (6, 10, 14)]
    for file in files:
        shutil.copy(file, tmp_path / "runs")
    data = "data=files", f"data.root={tmp_path}/runs", "data.events={hands:T1,feet:T2,rest:T0}"
    train(tmp_path, *data, "pipeline=auto", "protocol=leave_one_run_out", "online=0.25")
    [row] = pd.read_csv(tmp_path / "online.csv").itertuples()

    events, at_rest, false, detected = {"hands": "T1", "feet": "T2", "rest": "T0"}, 0, 0, []
    runs = [tb.data.read(file, events)[0] for file in files]
    for file, run in zip(files, runs, strict=True):
        others = [own for own in runs if own is not run]
        trials = tb.data.make_trials(others, (0.5, 3.5), classes=[*events])
        model = tb.make_pipeline("auto").fit(trials.signals(), trials.y)
        tb.Decoder.of(model, trials).save(out := tmp_path / file.stem)
        settings = f"model={out}", f"data.root={file}", f"out={out}", "every=0.25", "threshold=0.8"
        assert main(["predict", *settings]) == 0
        table = pd.read_csv(out / "predictions.csv")
        doing = np.array(run.labels)[np.searchsorted(run.onsets, table["time"] - 1e-6) - 1]
        at_rest += (doing == "rest").sum()
        false += table["command"][doing == "rest"].count()
        for onset, label in zip(run.onsets, run.labels, strict=True):
            standing = table["predicted"][table["time"] <= onset + 3.5 + 1e-6].iloc[-1]
            detected += [standing == label] * (label != "rest")
    assert row.rest_seconds == at_rest / 4 > 150
    assert row.false_per_minute == pytest.approx(60 * false / row.rest_seconds)
    assert row.detected == pytest.approx(np.mean(detected))

    trade = pd.read_csv(tmp_path / "online_trade.csv")
    assert len(trade.query("false_per_minute <= 3 and detected >= 0.6"))
