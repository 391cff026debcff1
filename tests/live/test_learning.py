"""A live session that is given cues: its accuracy, its updates and its memory."""

import multiprocessing
import time
from dataclasses import replace

import numpy as np
import pandas as pd
import psutil
import pytest

import torchbci as tb
from tests.helpers import noise_recording
from tests.live.decoders import MODELS, WINDOW, decoder, planted_run
from tests.live.network import Network, Stream, markers, sent
from torchbci.cli.main import main
from torchbci.decoding.kept_trials import capacity
from torchbci.live.learning import cue_codes
from torchbci.live.updater import Updater

RUN = planted_run(seed=1)
CUES = list(zip(RUN.onsets, RUN.labels, strict=True))


@pytest.fixture
def live(tmp_path, monkeypatch):
    """Runs ``live``. Simulated time stands still while an update runs."""
    monkeypatch.chdir(tmp_path)
    updaters, start = [], Updater.start
    monkeypatch.setattr(Updater, "start", lambda *given: (updaters.append(given[0]), start(*given)))

    def run(eeg, cues, *settings, on_time=lambda now: None):
        def wait(now):
            while updaters and updaters[-1].is_busy and not updaters[-1]._running.done():
                time.sleep(0.01)
            on_time(now)

        Network(monkeypatch, eeg, markers(cues), on_time=wait)
        assert (
            main(["live", "model=model", "stream=eeg", "markers=cues", "out=.", *settings]) == 130
        )
        return pd.read_csv("decisions.csv", index_col="time")

    return run


def test_markers_are_cues_by_the_codes_of_the_training_or_by_name():
    codes = cue_codes(replace(decoder(), reading={"events": {"left": 769, "right": "left"}}), None)
    assert [codes.name(code) for code in ("769", "left", "Right", "770")] == [
        *("left", "right", "right", None)
    ]


def test_the_accuracy_is_that_of_the_decisions_at_the_trials_ends(live, capsys):
    decoder().save("model")
    cues = [
        (onset, "1" if k < 3 else {"left": "1", "right": "2"}[n])
        for k, (onset, n) in enumerate(CUES)
    ]
    log = live(Stream(sent(RUN.signal, size=25)), cues, "update=0", "data.events={left:1,right:2}")
    hits = [
        log.at[at + WINDOW[1], "predicted"] == ("left", "right")[code == "2"] for at, code in cues
    ]
    assert 0.5 < np.mean(hits) < 1
    assert f"Accuracy {np.mean(hits):.2f} in 10 trials" in capsys.readouterr().err


def test_the_screen_says_when_nothing_can_be_learned(live, capsys):
    decoder().save("model", memory=False)
    live(Stream(sent(RUN.signal[:, :600], size=25)), [(1, "go"), (2, "go")])
    said = capsys.readouterr().out
    assert "cannot learn" in said and "No marker is a cue yet: go (2 x)" in said


@pytest.mark.slow
def test_decisions_after_an_update_are_those_of_the_saved_newer_decoder(live, tmp_path):
    decoder().save("model")
    stored = {file: file.read_bytes() for file in (tmp_path / "model").iterdir()}
    (tmp_path / "model_live1").mkdir()
    log = live(Stream(sent(RUN.signal, size=25)), CUES, "update=4")
    assert stored == {file: file.read_bytes() for file in (tmp_path / "model").iterdir()}
    assert [path.name for path in sorted(tmp_path.glob("*model*"))] == [
        *("model", "model_live1", "model_live2")
    ]
    newer = tb.load("model_live2")
    assert newer.memory.y.tolist() == [0, 1] * 9 and not multiprocessing.active_children()

    old, new = (
        pd.Series({d.time: d.probabilities["left"] for d in tb.Sliding(own)(RUN.signal)})
        for own in (decoder(), newer)
    )
    got = log["probability_left"]
    assert got.index.tolist() == old.index.tolist()
    # The fourth trial ends at 16.5 s, and the eighth at 32.5 s.
    np.testing.assert_allclose(got.loc[:16.5], old.loc[:16.5], atol=1e-4)
    np.testing.assert_allclose(got.loc[34:], new.loc[34:], atol=1e-4)
    whole = decoder().update(replace(RUN, onsets=RUN.onsets[:8], labels=RUN.labels[:8]))
    scores = [own.scores(own.trials(planted_run(2))) for own in (newer, whole)]
    np.testing.assert_allclose(*scores, atol=0.05)


@pytest.mark.slow
def test_an_hour_of_recording_and_learning_keeps_memory_level(live):
    names = tuple(f"E{k}" for k in range(64))
    run = noise_recording(channels=names)
    trials = tb.data.make_trials([run], WINDOW)
    tb.Decoder.of(MODELS["zero_phase"]().fit(trials.signals(), trials.y), trials).save("model")
    once, sizes = sent(run.signal, size=250), {}
    chunks = [
        (at + offset, x, stamps + offset) for offset in range(0, 3600, 50) for at, x, stamps in once
    ]

    def measure(now):
        if now > 900 and (minute := int(now // 60)) not in sizes:
            pids = [None, *(child.pid for child in multiprocessing.active_children())]
            sizes[minute] = [psutil.Process(pid).memory_info().rss / 2**20 for pid in pids]

    cues = [(at, ("left", "right")[at // 5 % 2]) for at in range(5, 3595, 5)]
    settings = "every=5", "update=40", "record=true"
    log = live(Stream(chunks, labels=names), cues, *settings, on_time=measure)
    assert log.index[-1] == 3600 and len(tb.load("model_live1").memory) == capacity(64)
    early, late = (np.median([sizes[m] for m in range(at, at + 10)], 0) for at in (20, 50))
    print(f"MB in the session and in the process that learns: {early}, and then {late}")
    # That half hour has 44 MB of samples. The allocator alone swings by 15 MB over the updates.
    assert len(late) == 2 and (late - early < 25).all()
