"""The verdict: what it says of planted effects, of noise and of real EEG."""

import json
import shlex
from dataclasses import replace
from html import unescape
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import butter, sosfiltfilt
from scipy.stats import binomtest
from statsmodels.stats.contingency_tables import mcnemar

import torchbci as tb
from tests.helpers import SMALL, noise_recording, train
from torchbci.cli.main import main

FIXTURES = Path(__file__).parents[1] / "fixtures"
NAMES = ["AF7", "AF8", "Fz", "C3", "Cz", "C4", "T8", "Pz"]
ALTERNATING = np.arange(40) % 2


def signals(channels=("C3",), band=(9, 12), y=ALTERNATING, gain=3.0, seed=0):
    """Correlated noise, plus a rhythm at some channels in the trials of class 1."""
    rng = np.random.default_rng(seed)
    x = (np.eye(len(NAMES)) + 0.4) @ rng.normal(0, 10, (len(y), len(NAMES), 256))
    sos = butter(4, band, "bandpass", fs=128, output="sos")
    rhythm = gain * y[:, None] * sosfiltfilt(sos, rng.normal(0, 10, (len(y), 256)))
    x[:, [NAMES.index(name) for name in channels]] += rhythm[:, None]
    return x


def trials_of(x, y=ALTERNATING):
    recordings = tb.data.read(x, labels=y, sfreq=128, channel_names=NAMES, unit="uV")
    return tb.data.make_trials(recordings, (0, 2))


def verdict_of(data, pipelines="csp_lda", **settings):
    return tb.verdict(tb.evaluate(pipelines, data, tb.KFold(4), **settings))


def kinds(verdict):
    return [doubt["kind"] for doubt in verdict.doubts]


def test_terminal_and_report_warn_of_the_eyes_and_the_next_command_settles_it(tmp_path, capsys):
    out, file = tmp_path / "out", tmp_path / "day 1.npz"
    np.savez(file, x=signals(["AF7", "AF8"]), y=ALTERNATING, ch_names=NAMES)
    train(out, "data=files", f"data.root={file}", "data.sfreq=128", report=True)
    stored, shown = json.loads((out / "verdict.json").read_text()), capsys.readouterr().out
    assert stored["outcome"] == "suspect" and "eye movements" in stored["lines"][0]
    [decoder] = stored["decoders"]
    assert tb.load(decoder) and f"Decoder: {decoder}" in stored["lines"]
    top = unescape((out / "report.html").read_text().partition("<h2>")[0]).replace("<code>", "")
    assert all(line in shown and line in top for line in stored["lines"])

    assert main([*shlex.split(stored["next_command"])[1:], "report=false"]) == 0
    assert "Verdict: not above chance" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("channels", "band", "gain", "expected"),
    [
        (["AF7", "AF8"], (1, 4), 3, ["eyes"]),
        (["AF7", "AF8"], (1, 60), 1, ["eyes"]),
        (["AF8"], (9, 12), 2.5, ["eyes"]),
        (["T8"], (20, 60), 1, ["muscles"]),
        (["C3"], (9, 12), 3, []),
        (["C3"], (1, 60), 1.5, []),
        (["C3", "Cz", "Fz"], (15, 25), 5, []),
    ],
)
def test_a_planted_source_is_named_for_its_place_and_band(channels, band, gain, expected):
    verdict = verdict_of(trials_of(signals(channels, band, gain=gain)))
    assert kinds(verdict) == expected
    assert (verdict.outcome == "works") == (not expected)


def test_a_gaze_that_follows_the_cue_is_named():
    x = signals(gain=0)
    x[:, :2] += (20 * (2 * ALTERNATING - 1))[:, None, None] * np.array([[1], [-1]])
    assert kinds(verdict_of(trials_of(x))) == ["eyes"]


@pytest.mark.slow
def test_noise_is_not_above_chance():
    settings = {"n_subjects": 1, "sessions": 1, "runs": 2, "trial_seconds": 4, "effect": 0}
    found = [verdict_of(tb.data.Simulated(**settings, seed=seed)) for seed in range(20)]
    assert sum("not above chance" in verdict.lines[0] for verdict in found) >= 19
    assert sum(not verdict.doubts for verdict in found) >= 19


@pytest.mark.slow
@pytest.mark.parametrize("pipeline", ["csp_lda", "auto"])
def test_hands_against_feet_works_without_a_doubt(pipeline, real_data):
    data = {"name": "eegmmi", "root": real_data / "eegmmidb", "task": "hands_feet", "subjects": [1]}
    assert tb.verdict(tb.evaluate(pipeline, data)).lines[0] == "Verdict: the decoder works."


def test_interval_and_test_are_scipys():
    y = np.array([0, 1, 1, 0, 1] * 8)
    score = verdict_of(trials_of(signals(y=y, gain=2.5), y)).score
    hits = round(40 * score["accuracy"])
    assert score["guessing"] == 0.6 and hits > 24
    assert score["p"] == pytest.approx(binomtest(hits, 40, 0.6, "greater").pvalue)
    interval = binomtest(hits, 40).proportion_ci(method="wilson")
    assert (score["low"], score["high"]) == pytest.approx(interval)
    below, at = (binomtest(round(40 * score["needed"]) - k, 40, 0.6, "greater") for k in (1, 0))
    assert at.pvalue < 0.001 < below.pvalue


@pytest.mark.parametrize(("count", "test"), [(10, "binomial"), (99, "permutation")])
def test_enough_permutations_decide(count, test):
    score = verdict_of(trials_of(signals()), permutations=count).score
    assert score["test"] == test and score["above_chance"]


def test_people_are_counted():
    data = {name: trials_of(signals(gain=gain)) for name, gain in {"a": 3, "b": 0, "c": 3}.items()}
    verdict = verdict_of(data)
    assert [own["usable"] for own in verdict.subjects] == [True, False, True]
    assert verdict.lines[0] == "Verdict: the decoder works for 2 of 3 people."


@pytest.mark.parametrize(
    ("y", "kind"),
    [
        (np.arange(40) // 20, "blocks"),
        (np.arange(40) // 10 % 2, "blocks"),
        (np.array([0, 1, 0, 0] * 10), "unequal"),
    ],
)
def test_the_order_and_sizes_of_classes_are_doubted(y, kind):
    assert kinds(verdict_of(trials_of(signals(y=y), y))) == [kind]


def test_overlapping_and_dropped_trials_are_counted():
    cues = {"onsets": tuple(2.0 + 2 * np.arange(30)), "labels": ("left", "right") * 15}
    recording = noise_recording(70, **cues)
    apart, overlapping = (verdict_of(tb.data.make_trials([recording], (0, end))) for end in (2, 3))
    assert not apart.doubts and overlapping.score["needed"] > apart.score["needed"]
    [doubt] = overlapping.doubts
    assert doubt["kind"] == "overlap" and doubt["text"].startswith("30 of 30")
    short = replace(recording, signal=recording.signal[:, :5000])
    [doubt] = verdict_of(tb.data.make_trials([short], (0, 2))).doubts
    assert doubt["kind"] == "dropped" and doubt["text"].startswith("6 of 30")


@pytest.mark.parametrize(("count", "kind"), [(12, "overlap"), (4, "leak")])
def test_stored_windows_of_one_trial_are_no_evidence(count, kind):
    long = np.random.default_rng(0).normal(0, 10, (count, len(NAMES), 400))
    x = np.stack([long[..., start : start + 256] for start in range(0, 144, 12)], 1)
    y = np.repeat(np.arange(count) % 2, x.shape[1])
    verdict = verdict_of(trials_of(x.reshape(-1, len(NAMES), 256), y))
    assert kind in kinds(verdict) and verdict.outcome in ("chance", "leak")


def test_one_persons_pipelines_are_compared_by_mcnemars_test():
    def in_band(low, high):
        return tb.Pipeline(tb.BandPass(low, high), tb.CSP(2), tb.LogVariance(), tb.LDA())

    pipelines = {"mu": in_band(8, 13), "wide": in_band(8, 20), "gamma": in_band(40, 50)}
    results = tb.evaluate(pipelines, trials_of(signals()), tb.KFold(4))
    verdict, table = tb.verdict(results), results.predictions
    pairs = {(pair["better"], pair["worse"]): pair for pair in verdict.differences}
    assert not pairs["mu", "wide"]["supported"] and pairs["mu", "gamma"]["supported"]
    hits = table.assign(hit=table["label"] == table["predicted"]).pivot(
        index="trial", columns="pipeline", values="hit"
    )
    counts = np.histogram2d(hits["mu"].astype(int), hits["gamma"].astype(int), [[0, 1, 2]] * 2)[0]
    assert pairs["mu", "gamma"]["p"] == pytest.approx(3 * mcnemar(counts).pvalue)
    assert "mu beats gamma" in str(verdict) and "no difference between mu and wide" in str(verdict)


@pytest.mark.slow
def test_seeds_are_not_more_trials_and_online_leads_to_the_live_command(tmp_path):
    data = tb.data.Simulated(n_subjects=1, sessions=1, runs=2, trial_seconds=4, effect=0.9)
    verdict = verdict_of(data, seeds=2, online=0.5, out=tmp_path, report=False)
    assert verdict.score["trials"] == 48
    assert verdict.next_command.startswith(f"torchbci live model={verdict.decoders[0]} ")


def test_without_a_report_there_is_still_a_verdict(tmp_path, capsys):
    train(tmp_path, *SMALL, "shuffle_labels=true", "save_models=false")
    assert "as it should be with shuffled labels" in capsys.readouterr().out
    assert json.loads((tmp_path / "verdict.json").read_text())["outcome"] == "chance"
    assert not (tmp_path / "figures").exists()


def test_a_folder_that_lacks_a_subject_keeps_no_earlier_verdict(tmp_path):
    def stop(outcome):
        raise KeyboardInterrupt

    data = {"a": trials_of(signals())}
    tb.evaluate("csp_lda", data, out=tmp_path, report=False)
    with pytest.raises(KeyboardInterrupt):
        tb.evaluate("csp_lda", data | {"b": data["a"]}, out=tmp_path, on_subject=stop)
    assert not (tmp_path / "verdict.json").exists()


@pytest.mark.parametrize("folder", ["v1", "0.1.0/study", "0.2.0/study"])
def test_released_folders_get_a_verdict_and_methods(folder):
    results = tb.Results(FIXTURES / folder)
    verdict = tb.verdict(results)
    assert verdict.score["accuracy"] == pytest.approx(results.by_subject().mean().max())
    assert tb.load(verdict.decoders[0]) and "not checked" in str(verdict)
    assert "band-pass of order 4 from 8 to 32 Hz" in tb.methods(results).text
