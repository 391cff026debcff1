from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torchbci as tb
from tests.live.decoders import MODELS, chances, decoder, planted_run
from tests.live.network import Network, Stream, sent
from torchbci.cli.main import main

NAMES = {"l": "left", "r": "right", ".": "none", "i": "Idle"}
NO_REST = {"classes": ("left", "right")}


def issued(answers, classes=("left", "right", "Idle"), **timing):
    """A letter for each quarter of a second; a space is a gap. The decoder's epoch is 2 s."""
    sliding = tb.Sliding(decoder())
    sliding.decoder = replace(decoder(), classes=classes)
    commands = tb.Commands(sliding, **timing)
    given = (
        " " if letter == " " else commands(tb.Decision(k / 4, NAMES[letter], {})) or "."
        for k, letter in enumerate(answers)
    )
    return "".join(name[0] for name in given)


@pytest.mark.parametrize(
    ("answers", "timing", "expected"),
    [
        (".llrr.r.iiii", {}, ".l.r..r....."),
        ("llllllllllil", {}, "l..........l"),
        ("llllllllll", NO_REST, "l.......l."),
        (".ll.lllrrr", {"dwell": 0.5}, "......l..r"),
        ("lr.l.rrr", {"pause": 1.5}, "l.....r."),
        ("llllllllllllll", NO_REST | {"pause": 3}, "l...........l."),
        ("ll         lll", {"dwell": 0.5}, "..         ..l"),
        ("lrlr", {"rest": "left"}, ".r.r"),
    ],
)
def test_commands_follow_the_answers(answers, timing, expected):
    assert issued(answers, **timing) == expected


@pytest.mark.parametrize(
    ("timing", "cause"), [({"dwell": -1}, "dwell must"), ({"rest": "lft"}, "mean left")]
)
def test_bad_settings_are_named(timing, cause):
    with pytest.raises(tb.InputError, match=cause):
        issued("", **timing)


def test_commands_go_to_a_stream_of_their_own(tmp_path, monkeypatch):
    decoder().save(tmp_path / "model")
    network = Network(monkeypatch, Stream(sent(planted_run(1).signal, size=25)))
    settings = ["stream=eeg", "threshold=0.7", "dwell=0.5", "pause=3", "rest=left"]
    main(["live", f"model={tmp_path}/model", f"out={tmp_path}", *settings])
    log = pd.read_csv(tmp_path / "decisions.csv")
    commands = log.dropna()
    stamps, names = zip(*network.pushed["torchbci_commands"], strict=True)
    assert names == ("right",) * len(commands) and len(commands) > 2
    np.testing.assert_allclose(stamps, commands["lsl_time"])
    assert commands["time"].diff().min() >= 3
    assert all((log["predicted"][k - 2 : k + 1] == "right").all() for k in commands.index)


@pytest.mark.parametrize("name", ["zero_phase", "causal", "aligned"])
def test_another_decoder_takes_over_without_a_pause(name):
    signal, old = planted_run(1).signal[:, :1500], decoder(name)
    trials = old.trials(planted_run(2))
    new = replace(old, model=MODELS[name]().fit(trials.signals(), trials.y))
    sliding = tb.Sliding(old)
    before = chances(sliding(signal[:, :1010]))
    sliding.use(new)
    after, expected = chances(sliding(signal[:, 1010:])), chances(tb.Sliding(new)(signal))
    assert [*before, *after] == [*expected]
    assert after == pytest.approx({time: expected[time] for time in after}, abs=1e-4)
    with pytest.raises(tb.InputError, match="in its window"):
        sliding.use(replace(new, window=(0, 1)))
