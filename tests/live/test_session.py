"""The parts of a live session, with no LSL."""

import sys
import time

import numpy as np
import pytest

import torchbci as tb
from tests.helpers import noise_recording
from tests.live.decoders import decoder, planted_run
from torchbci.cli import live, record, replay
from torchbci.live.display import decision_lines, fault_lines
from torchbci.live.quality import Quality
from torchbci.live.replay import one_signal
from torchbci.live.session import timely_decisions
from torchbci.live.sliding import Decision, Sliding

SIGNAL = planted_run(seed=1).signal[:, :1000].astype(float)


def test_faulty_channels_are_named():
    signal, quality = SIGNAL.copy(), Quality(["C3", "Cz", "C4"], [0, 1, 2], 100)
    quality.add(signal)
    assert not fault_lines(quality.faults)
    signal[0], signal[1], signal[2, -5:] = 7, signal[1].clip(max=5), np.nan
    quality.add(signal)
    [line] = fault_lines(quality.faults)
    assert "C3 (flat), Cz (saturated), C4 (NaN)" in line


def test_bars_show_the_probabilities_and_the_delay():
    left, right, last = decision_lines(Decision(3, "right", {"left": 0.2, "right": 0.8}), 0.012)
    assert (left.count("█"), right.count("█")) == (6, 24)
    assert last == "3.00 s: right, delay 12 ms"


def test_a_backlog_is_decoded_in_full_while_there_is_time_and_else_only_at_its_end():
    signal = SIGNAL[:, :990]
    every = Sliding(decoder())(signal)
    unhurried = list(timely_decisions(Sliding(decoder()), signal, budget=1e6))
    assert unhurried == [(decision, round(decision.time * 100) - 1) for decision in every]
    assert list(timely_decisions(Sliding(decoder()), signal, budget=0)) == unhurried[-1:]


def test_a_decoder_slower_than_its_pace_does_not_fall_ever_further_behind(monkeypatch):
    now, taken, delays, sliding = 0.0, 0, [], Sliding(decoder())
    signal = np.tile(SIGNAL, 6)
    monkeypatch.setattr(time, "monotonic", lambda: now)
    while now < 55:
        now += 0.02
        chunk, taken = signal[:, taken : int(now * 100)], int(now * 100)
        for decision, _ in timely_decisions(sliding, chunk):
            now += 0.6
            delays.append(now - decision.time)
    assert len(delays) > 50 and max(delays) < 2.5


def test_runs_are_replayed_with_a_gap_between_them():
    first, second = noise_recording(5), noise_recording(5, channels=("C4", "C3", "Cz"), seed=1)
    joined = one_signal([first, second])
    np.testing.assert_array_equal(joined.signal[:, -500:], second.signal[[1, 2, 0]])
    assert not [d for d in Sliding(decoder())(joined.signal) if 5.25 < d.time < 8]


def test_a_data_set_is_replayed_in_place_of_a_file(monkeypatch):
    played = []
    monkeypatch.setattr("torchbci.live.lsl.library", lambda: None)
    monkeypatch.setattr("torchbci.live.replay.replay", lambda *given: played.append(given))
    replay.run(["data=simulated", "data.runs=1", "data.sessions=1"])
    [(recording, name, speed)] = played
    expected = one_signal(tb.data.Simulated(runs=1, sessions=1).recordings(1))
    assert (name, speed) == ("simulated", 1)
    np.testing.assert_array_equal(recording.signal, expected.signal)


@pytest.mark.parametrize("command", [live, record, replay])
def test_the_missing_extra_is_named(command, monkeypatch):
    monkeypatch.setitem(sys.modules, "mne_lsl", None)
    with pytest.raises(tb.InputError, match=r"torchbci\[live\]"):
        command.run(["stream=EEG"])
