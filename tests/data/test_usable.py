"""Absent, bad, NaN and flat channels."""

from dataclasses import replace

import numpy as np
import pytest

import torchbci as tb
from tests.data import writers as w
from tests.helpers import noise_recording
from torchbci.data import make_trials, read

WINDOW = (0.5, 3.5)
FAULTS = ["absent", "marked bad", "NaN", "flat"]


def spoilt(fault, seed=0):
    x = w.signal(seed=seed)
    x[1] = {"NaN": np.nan, "flat": -187_500.0}.get(fault, x[1])
    raw = w.raw(x)
    raw.info["bads"] = ["Cz"] * (fault == "marked bad")
    return raw.drop_channels(["Cz"] * (fault == "absent"))


@pytest.mark.parametrize("at", range(3))
@pytest.mark.parametrize("fault", FAULTS)
def test_a_channel_that_one_run_cannot_supply_is_left_out_of_all(fault, at):
    raws = [spoilt(fault if k == at else None, k) for k in range(3)]
    runs = [replace(read(raw, w.EVENTS)[0], run=f"r{k}") for k, raw in enumerate(raws)]
    trials = make_trials(runs, WINDOW)
    assert (trials.channels, len(trials)) == (("C3", "C4", "Pz"), 36)
    assert trials.notices == (f"Left out of all runs, as {fault} in run r{at}: Cz.",)


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_stored_trials_are_judged_by_their_run(value):
    x = w.epochs()
    x[:, 2], x[3, 0] = value, 0.0
    trials = make_trials(read(x, labels=w.LABELS, sfreq=100), (0, 3))
    assert (trials.channels, len(trials)) == (("ch1", "ch2", "ch4"), 12)


@pytest.mark.parametrize("value", [0.0, np.nan])
def test_a_run_without_signal_or_cues_costs_no_channel(value):
    dead = noise_recording(signal=np.full((3, 5000), value), run="2")
    idle = noise_recording(channels=("C3",), onsets=(), labels=(), run="3")
    trials = make_trials([dead, idle, noise_recording()], WINDOW)
    assert (len(trials.channels), trials.dropped) == (3, {"no signal in their run": 10})


def test_an_eye_channel_of_nan_costs_no_trial():
    recording = noise_recording(channels=("C3", "C4", "VEOG"), kinds=("eeg", "eeg", "eog"))
    recording.signal[2] = np.nan
    trials = make_trials([recording], WINDOW)
    assert (len(trials), trials.eog, trials.notices) == (10, (), ("Left out NaN channels: VEOG.",))


def test_the_channel_behind_a_gap_is_named():
    recording = noise_recording()
    recording.signal[1, 2500:] = np.nan
    assert "NaN in Cz" in make_trials([recording], WINDOW).notices[0]


def test_a_bad_channel_that_is_asked_for_is_used_and_named():
    trials = make_trials(read(spoilt("marked bad"), w.EVENTS, channels=["C3", "Cz"]), WINDOW)
    assert trials.channels == ("C3", "Cz")
    assert trials.notices == ("Used, as they were asked for by name: Cz (marked bad in run 1).",)


def test_runs_that_share_no_channel_are_refused():
    runs = [noise_recording(), noise_recording(channels=("O1", "O2", "Oz"), run="2")]
    with pytest.raises(tb.InputError, match="absent in run 2: C3, Cz, C4"):
        make_trials(runs, WINDOW)


@pytest.mark.parametrize("reading", [{}, {"channels": w.NAMES}])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_decoder_refuses_a_run_without_one_of_its_channels(fault, reading):
    trials = make_trials(read(w.raw(), w.EVENTS), WINDOW)
    model = tb.Pipeline(tb.LogVariance(), tb.LDA()).fit(trials.signals(), trials.y)
    decoder = tb.Decoder.of(model, trials, {"events": w.EVENTS, **reading})
    with pytest.raises(tb.InputError, match=rf"Cz \({fault} in run 1\).*missing=fill"):
        decoder.predict(spoilt(fault))


def decoder_of(source, **reading):
    trials = make_trials(read(source, w.EVENTS), WINDOW)
    model = tb.Pipeline(tb.LogVariance(), tb.LDA()).fit(trials.signals(), trials.y)
    return tb.Decoder.of(model, trials, {"events": w.EVENTS, **reading})


def test_an_older_decoder_warns_of_a_bad_mark():
    older = replace(decoder_of(w.raw()), covariance=None)
    with pytest.warns(UserWarning, match="Cz .marked bad"):
        assert older.predict(spoilt("marked bad"))["predicted"].tolist() == w.LABELS


@pytest.mark.parametrize(
    ("key", "axis", "start"),
    [
        ("time", np.tile(np.arange(500) / 100 - 1, (12, 1)), -50),
        ("t", np.arange(500) * 10 - 1000, -50),
        ("times", np.arange(500) / 100 - 1, 50),
    ],
)
def test_an_older_decoder_keeps_its_time_zero(key, axis, start, tmp_path):
    file, decoder = tmp_path / "cut.npz", decoder_of(w.raw(), format=".npz", channel_names=w.NAMES)
    np.savez(file, X=w.epochs(start=-100, stop=400), y=w.CODES, sfreq=100, **{key: axis})
    np.testing.assert_allclose(decoder.trials(file).epochs(), w.epochs(), atol=0.01)
    older = replace(decoder, covariance=None).trials(file)
    np.testing.assert_allclose(older.epochs(), w.epochs(start=start, stop=start + 300), atol=0.01)


def test_predict_warns_of_a_guessed_unit_and_not_of_the_usual(recwarn):
    decoder = decoder_of(w.raw())
    decoder.predict(w.raw(w.signal(5), [*w.NAMES, "ECG"]))
    assert not recwarn
    with pytest.warns(UserWarning, match="implausible for EEG in V: read as uV"):
        decoder.predict(w.raw(w.signal() * 1e6))
