from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LinearRegression

import torchbci as tb
from tests.data import writers as w
from tests.helpers import noise_recording, refusal, train
from torchbci.cli.main import main

NAMES = ("FC3", "C3", "CP3", "Cz", "FC4", "C4", "CP4", "Pz")
WINDOW = (0.5, 3.5)


def run(seed):
    """Three sources under eight electrodes. The first is stronger in the trials of one class."""
    rng = np.random.default_rng(seed)
    onsets, sources = 2.0 + 4 * np.arange(20), rng.normal(0, 10, (3, 8500))
    for onset in onsets[::2].astype(int) * 100:
        sources[0, onset : onset + 400] *= 2
    signal = np.random.default_rng(0).normal(size=(8, 3)) @ sources + rng.normal(size=(8, 8500))
    cues = {"onsets": tuple(onsets), "labels": ("left", "right") * 10}
    return noise_recording(channels=NAMES, signal=signal, **cues)


def without(recording, *names):
    rows = [at for at, name in enumerate(recording.channels) if name not in names]
    kept = tuple(recording.channels[at] for at in rows)
    return replace(
        recording, signal=recording.signal[rows], channels=kept, kinds=("eeg",) * len(kept)
    )


def spoiled(recording, value):
    signal = recording.signal.copy()
    signal[1] = value
    return replace(recording, signal=signal)


@pytest.fixture(scope="module")
def decoder(tmp_path_factory):
    trials, folder = tb.data.make_trials([run(1)], WINDOW), tmp_path_factory.mktemp("decoder")
    tb.Decoder.of(tb.make_pipeline("csp_lda").fit(trials.signals(), trials.y), trials).save(folder)
    return tb.load(folder)


@pytest.mark.parametrize(
    ("reason", "lose"),
    [
        ("absent", lambda r: without(r, "C3")),
        ("flat", lambda r: spoiled(r, 3.0)),
        ("NaN", lambda r: spoiled(r, np.nan)),
        ("marked bad", lambda r: replace(spoiled(r, 1e4 * r.signal[0]), bads=("C3",))),
    ],
)
def test_a_lost_channel_is_refused_or_estimated_as_by_least_squares(decoder, reason, lose):
    whole = run(2)
    with pytest.raises(tb.InputError, match=f"C3 .{reason}.*missing=fill"):
        decoder.predict(lose(whole))
    with pytest.warns(UserWarning, match=f"Estimated from the other channels: C3 .{reason}"):
        table = decoder.predict(lose(whole), missing="fill")
    assert table["predicted"].tolist() == table["label"].tolist()

    peer = LinearRegression().fit(without(run(1), "C3").signal.T, run(1).signal[1])
    best = peer.predict(without(whole, "C3").signal.T) - whole.signal[1]
    filled = decoder.trials(lose(whole), missing="fill").runs.segments[0][0].numpy()
    assert (filled[1] - whole.signal[1]).std() < 1.05 * best.std()
    np.testing.assert_allclose(np.delete(filled, 1, 0), without(whole, "C3").signal, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:Estimated")
def test_each_run_has_its_own_losses_and_cut_trials_are_filled_alike(decoder):
    runs = [without(run(2), "C3", "Pz"), run(3), spoiled(run(4), 0.0)]
    together = decoder.trials(runs, missing="fill")
    apart = [tb.data.make_trials([r], WINDOW, channels=r.channels[::-1]) for r in runs]
    expected = torch.cat([decoder.trials(own, missing="fill").epochs() for own in apart])
    torch.testing.assert_close(together.epochs(), expected, atol=1e-3, rtol=0)
    assert together.epochs()[20:40].equal(decoder.trials(run(3)).epochs())
    assert len(decoder.update(runs[0], missing="fill").memory) == 40


@pytest.mark.parametrize("value", [0.0, np.nan])
@pytest.mark.parametrize("absent", [(), ("Pz",)])
def test_a_channel_that_fails_on_the_way_is_named_or_estimated(decoder, value, absent):
    whole = run(2)
    whole.signal[:] += 3000 * np.arange(1, 9)[:, None]
    signal = whole.signal.copy()
    signal[1, 1130:5170], signal[5, 4000:] = value, value
    failing = replace(whole, signal=signal)
    with pytest.warns(UserWarning) as said:
        decoder.predict(failing)
    assert "part of run 1: C3, C4. missing=fill" in str(said[-1].message)

    trials = decoder.trials(without(failing, *absent), missing="fill")
    assert len(trials) == 20 and "C3, C4 (for part of run 1)" in str(trials.notices)
    throughout = decoder.trials(without(whole, "C3", "C4", *absent), missing="fill")
    ours, usual, true = (
        tb.BandPass(8, 30)(own.signals()).epochs()
        for own in (trials, throughout, decoder.trials(whole))
    )
    # The worst sample would show any ringing where an estimate begins or ends.
    assert (ours - true).abs().max() < 1.2 * (usual - true).abs().max()


def test_a_coarse_channel_and_a_run_without_cues_need_no_estimate(decoder):
    coarse = replace(run(2), signal=run(2).signal[:, ::2].repeat(2, 1))
    other = noise_recording(channels=("A", "B", "C"), onsets=(), labels=(), run="2")
    assert "Estimated" not in str(decoder.trials([coarse, other], missing="fill").notices)


def test_a_stream_estimates_the_channels_that_it_lacks():
    trials, lacking = tb.data.make_trials([run(1)], WINDOW), without(run(2), "C3")
    model = tb.Pipeline(tb.SlidingLogPower(0.3), tb.SampleWise(tb.LDA()))
    decoder = tb.Decoder.of(model.fit(trials.signals(), trials.y), trials)
    with pytest.raises(tb.InputError, match="lacks the channels C3.*missing=fill"):
        decoder.stream(lacking.channels)
    with pytest.warns(UserWarning, match="Estimated from the other channels: C3"):
        stream = decoder.stream(lacking.channels[::-1], missing="fill")
    whole = decoder.trials(lacking, missing="fill").runs.segments[0][0]
    scores = stream(lacking.signal[::-1].astype(np.float32))
    torch.testing.assert_close(scores, decoder.stream()(whole), atol=1e-2, rtol=1e-3)


@pytest.mark.parametrize(
    ("sfreq", "end"), [(100, 0.2), (12, 3), (25, 3), (32, 3), (50, 3), (60, 3)]
)
def test_a_short_or_slow_epoch_still_makes_a_decoder(sfreq, end, tmp_path):
    trials = tb.data.make_trials([run(1)], (0, end), sfreq=sfreq)
    model = tb.Pipeline(tb.LogVariance(), tb.LDA(0.5)).fit(trials.signals(), trials.y)
    tb.Decoder.of(model, trials).save(tmp_path)
    filled = tb.load(tmp_path).trials(without(run(1), "C3"), missing="fill").epochs()
    assert (filled - trials.epochs())[:, 1].std() < 0.3 * trials.epochs()[:, 1].std()


def test_an_older_decoder_uses_mnes_splines(decoder):
    raw = w.raw(run(2).signal, NAMES)
    older = replace(decoder, covariance=None)
    ours = older.trials(raw.copy().drop_channels("C3"), missing="fill", events=w.EVENTS)
    raw.set_montage("colin27_1005").info["bads"] = ["C3"]
    expected = raw.interpolate_bads(origin=(0, 0, 0.04), verbose="error").get_data() * 1e6
    np.testing.assert_allclose(ours.runs.segments[0][0], expected, atol=1e-3)

    unnamed = replace(older, channels=tuple("abcdefgh"))
    with pytest.raises(tb.InputError, match="Cannot estimate b.*no 10-05 positions"):
        unnamed.predict(replace(spoiled(run(2), 0), channels=unnamed.channels), missing="fill")


def test_too_many_losses_and_a_wrong_choice_are_refused(decoder):
    with pytest.raises(tb.InputError, match="5 of the decoder's 8 channels"):
        decoder.predict(without(run(2), *NAMES[:5]), missing="fill")
    with pytest.raises(tb.InputError, match="missing"):
        decoder.predict(run(2), missing="zero")


def test_the_command_fills_a_channel_that_training_asked_for_by_name(tmp_path, capsys):
    w.table().to_csv(tmp_path / "day1.csv", index=False)
    w.table().drop(columns="Pz").to_csv(tmp_path / "day2.csv", index=False)
    reading = ["data=files", "data.events={left:769,right:770}", "data.channels=[C3,Cz,C4,Pz]"]
    train(tmp_path / "out", *reading, f"data.root={tmp_path}/day1.csv", "protocol.folds=2")
    model, new = tmp_path / "out/models/csp_lda_day1", tmp_path / "new"
    command = ["predict", f"model={model}", f"data.root={tmp_path}/day2.csv", f"out={new}"]
    assert "missing=fill" in refusal(capsys, *command)
    assert main([*command, "missing=fill"]) == 0
    assert "Estimated from the other channels: Pz (absent" in capsys.readouterr().out
    assert pd.read_csv(new / "predictions.csv")["predicted"].tolist() == w.LABELS


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated")
@pytest.mark.parametrize("name", ["auto", "csp_lda", "tangent_lr"])
def test_three_lost_channels_cost_at_most_one_real_trial_in_ten(name, real_data):
    runs = tb.data.EEGMMI(real_data / "eegmmidb", task="hands_feet").recordings("S001")
    runs = [run for run in runs if not run.baseline]
    lost = dict.fromkeys([("C3", "Cz", "C4"), ("C3", "CP3", "C1"), ("C3", "T7", "Fp1")], 0)
    for test in runs:
        trials = tb.data.make_trials([run for run in runs if run is not test], WINDOW)
        decoder = tb.Decoder.of(tb.make_pipeline(name).fit(trials.signals(), trials.y), trials)
        whole = decoder.predict(test).eval("predicted == label").sum()
        for names in lost:
            table = decoder.predict(without(test, *names), missing="fill")
            lost[names] += whole - table.eval("predicted == label").sum()
    assert max(lost.values()) <= 4.5
