from dataclasses import replace

import numpy as np
import pytest
import torch

import torchbci as tb
from tests.helpers import noise_recording
from torchbci.data import make_trials

WINDOW = (0.5, 3.5)


def test_onsets_are_rounded_to_samples():
    recording = noise_recording(onsets=(1.996, 6.004), labels=("left", "right"))
    expected = np.stack([recording.signal[:, 250:550], recording.signal[:, 650:950]])
    np.testing.assert_array_equal(make_trials([recording], WINDOW).epochs(), expected.astype("f4"))


def test_a_gap_drops_the_trial_it_touches_and_does_not_spread():
    recording = noise_recording()
    recording.signal[1, 1100:1105] = np.nan
    trials = make_trials([recording], WINDOW)
    assert trials.dropped == {"gap in the signal": 1}
    assert 10 not in trials.table["onset"].tolist()
    assert tb.BandPass(8, 30, 100)(trials.signals()).epochs().isfinite().all()


def test_a_window_past_the_end_is_dropped_and_counted():
    trials = make_trials([noise_recording(seconds=41)], WINDOW)
    assert (len(trials), trials.dropped) == (9, {"window outside the recording": 1})
    with pytest.raises(tb.InputError, match="10 x window outside"):
        make_trials([noise_recording()], (0, 100))


def test_more_cues_than_labels_is_an_error():
    with pytest.raises(tb.InputError, match="120 cues but 40 labels"):
        noise_recording(onsets=tuple(range(120)), labels=("left",) * 40)


def test_channels_are_aligned_by_name_in_any_spelling():
    first = noise_recording()
    second = replace(
        first, signal=first.signal[::-1], channels=("EEG-C4", "cz.", "C3-Ref"), run="2"
    )
    epochs = make_trials([first, second], WINDOW).epochs()
    assert epochs[:10].equal(epochs[10:])
    with pytest.raises(tb.InputError, match="Run 2 lacks the channels Cz"):
        make_trials([replace(second, channels=("C4", "Pz", "C3"))], WINDOW, channels=first.channels)


def test_rates_are_joined_at_the_lowest_with_a_notice():
    def sine(sfreq):
        time = np.arange(50 * sfreq) / sfreq
        return noise_recording(sfreq=sfreq, signal=np.tile(np.sin(20 * time) + 500, (3, 1)))

    trials = make_trials([sine(160), sine(128)], WINDOW)
    assert trials.sfreq == 128 and "Resampled from 160 to 128 Hz." in trials.notices
    torch.testing.assert_close(trials.epochs()[:10], trials.epochs()[10:], atol=5e-3, rtol=0)


def test_only_varying_eeg_reaches_a_pipeline():
    recording = noise_recording(
        channels=("C3", "C4", "spare", "VEOG", "ECG"), kinds=("eeg", "eeg", "eeg", "eog", "other")
    )
    recording.signal[2] = 0
    trials = make_trials([recording], WINDOW)
    assert (trials.channels, trials.eog, trials.epochs().shape[1]) == (("C3", "C4"), ("VEOG",), 2)
    assert trials.notices == ("Left out flat channels: spare.",)


def test_a_selection_keeps_only_the_rest_of_its_own_trials():
    days = [noise_recording(session=day) for day in "12"]
    baseline = noise_recording(session="2", baseline=True, onsets=(), labels=(), seconds=20)
    trials = make_trials([*days, baseline], (0.5, 2), trial_seconds=2)
    pauses, _ = trials.select(np.arange(3)).runs.rest_epochs(torch.ones(3))
    assert len(pauses) == 6
    np.testing.assert_array_equal(pauses[2], days[0].signal[:, 400:500].astype("f4"))
    _, weight = trials.runs.rest_epochs((torch.arange(20) < 10).double())
    assert weight.tolist() == [0] * 20 + [1] * 20
