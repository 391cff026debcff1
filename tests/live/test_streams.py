"""Streams as real apps send them: live, from LabRecorder's file, and against the plain signal."""

import numpy as np
import pandas as pd
import pytest

import torchbci as tb
from tests.data.programs import xdf_stream
from tests.helpers import refusal
from tests.live.decoders import decoder, planted_run
from tests.live.network import START, UNIX, Network, Stream, sent
from torchbci.cli.main import main
from torchbci.data.readers.options import ReadOptions
from torchbci.live.intake import Intake
from torchbci.live.timeline import Timeline

SIGNAL = planted_run(seed=1).signal[:, :2000]
BURSTS = {"size": 50, "stamping": "sending"}
# How the app sends, and what its header says.
KINDS = {
    "smooth": ({}, {}),
    "bursts with true stamps": ({"size": 50}, {}),
    "bursts stamped at sending": (BURSTS, {}),
    "late bursts": (BURSTS | {"jitter": 0.2}, {}),
    "late backdated bursts": ({"size": 50, "stamping": "backdated", "jitter": 0.2}, {}),
    "jitter": ({"size": 1, "stamping": "sending", "jitter": 0.08}, {}),
    "unix time": (BURSTS | {"clock": UNIX}, {}),
    "a rate stated too high": ({}, {"sfreq": 250}),
    "a rate stated too low, in bursts": (BURSTS, {"sfreq": 96}),
    "no labels": ({}, {"labels": ()}),
}


@pytest.fixture
def live(tmp_path, monkeypatch):
    decoder().save(tmp_path / "model")

    def run(*streams, settings=("stream=eeg",)):
        run.network = Network(monkeypatch, *streams)
        assert main(["live", f"model={tmp_path}/model", f"out={tmp_path}/live", *settings]) == 130
        log = tmp_path / "live/decisions.csv"
        return pd.read_csv(log) if log.exists() else None

    return run


def from_file(stream, folder):
    _, values, stamps = zip(*stream.chunks, strict=True)
    fields = stream.sfreq, np.concatenate(stamps), np.concatenate(values), stream.labels
    (folder / "eeg.xdf").write_bytes(b"XDF:" + xdf_stream(1, "eeg", "EEG", *fields))
    settings = [f"model={folder}/model", f"data.root={folder}/eeg.xdf", f"out={folder}/file"]
    assert main(["predict", *settings, "every=0.25"]) == 0
    return pd.read_csv(folder / "file/predictions.csv")


def assert_decisions_of(signal, table, is_timed=True):
    expected = tb.Sliding(decoder())(signal)
    if is_timed:
        assert table["time"].tolist() == [decision.time for decision in expected]
    chances = [decision.probabilities["left"] for decision in expected]
    np.testing.assert_allclose(table["probability_left"], chances, atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_stream_and_its_file_give_the_decisions_of_the_signal(kind, live, tmp_path):
    signal = SIGNAL[:, :1000]
    stream = Stream(sent(signal, **KINDS[kind][0]), **KINDS[kind][1])
    log, file = live(stream), from_file(stream, tmp_path)
    assert_decisions_of(signal, log)
    assert_decisions_of(signal, file)
    assert log["command"].equals(file["command"]) and log["command"].count() > 2
    # Whatever the stamps say, a decision is timed by when its last sample was taken.
    error = log["lsl_time"] - (START + log["time"] - 0.01)
    assert error.abs().max() < 0.02 + KINDS[kind][0].get("jitter", 0)
    assert [row[0] for row in live.network.pushed["torchbci"]] == pytest.approx(log["lsl_time"])


@pytest.mark.parametrize("sending", [{}, BURSTS], ids=["smooth", "bursts"])
def test_a_true_gap_is_found(sending, live, tmp_path):
    lost, expected = np.arange(900, 1000), SIGNAL.copy()
    expected[:, lost] = np.nan
    stream = Stream(sent(SIGNAL, lost=lost, **sending))
    log, file = live(stream), from_file(stream, tmp_path)
    assert_decisions_of(expected, log)
    assert not log["time"].between(9.3, 11.9).any()
    # The file's reader gives up the last sample before a pause.
    expected[:, 899] = np.nan
    assert_decisions_of(expected, file, is_timed=False)
    assert file["time"].iloc[-1] == 19


@pytest.mark.parametrize(
    "kind", [kind for kind in KINDS if "bursts" in kind and "rate" not in kind]
)
@pytest.mark.parametrize("lost", [(), np.arange(900, 1000)], ids=["whole", "gap"])
def test_a_file_of_bursts_has_its_cues_where_they_were_given(kind, lost, tmp_path):
    _, values, stamps = zip(*sent(SIGNAL, lost=lost, **KINDS[kind][0]), strict=True)
    eeg = xdf_stream(1, "eeg", "EEG", 100, np.concatenate(stamps), np.concatenate(values))
    given = np.array([0.6, 3.1, 7.33, 12.0, 15.45, 19.2])
    cues = xdf_stream(2, "cues", "Markers", 0, START + given, ["a", "b"] * 3)
    (tmp_path / "eeg.xdf").write_bytes(b"XDF:" + eeg + cues)
    [file] = tb.data.read(tmp_path / "eeg.xdf", {"a": "a", "b": "b"})
    expected, jitter = given - (given > 9) * len(lost) / 100, KINDS[kind][0].get("jitter", 0)
    np.testing.assert_allclose(file.onsets, expected, atol=0.02 + jitter)


def passed_on(chunks, sfreq=100):
    timeline = Timeline(chunks[0][1].shape[1], sfreq)
    parts = [timeline(samples.T, stamps) for _, samples, stamps in chunks]
    return np.concatenate([x for x, _ in parts], 1), timeline


@pytest.mark.parametrize("stamping", ["sending", "backdated"])
@pytest.mark.parametrize(("size", "jitter"), [(1, 0.15), (12, 0.05), (50, 0.3), (100, 0.1)])
@pytest.mark.parametrize("true_rate", [97, 100, 103])
def test_minutes_of_jitter_hold_one_gap_and_no_other(stamping, size, jitter, true_rate):
    count, lost = 3000 if size == 1 else 12_000, np.arange(2000, 2200)
    ramp = np.arange(count)[None]
    [x], _ = passed_on(sent(ramp, true_rate, size, stamping, jitter, lost))
    gap = np.flatnonzero(np.isnan(x))
    assert gap[0] == 2000 and (np.diff(gap) == 1).all() and abs(len(gap) - 200) < 30
    assert len(x) > count - 250


def test_a_stall_that_catches_up_is_no_gap_and_a_short_loss_is_one():
    stalled = [
        (at, x, np.maximum(stamps, START + 6.5) if stamps[0] >= START + 5 else stamps)
        for at, x, stamps in sent(SIGNAL)
    ]
    np.testing.assert_array_equal(passed_on(stalled)[0], SIGNAL)
    x, _ = passed_on(sent(SIGNAL, lost=np.arange(700, 720)))
    assert np.flatnonzero(np.isnan(x[0])).tolist() == [*range(700, 720)]


def taken_in(signal, labels=("C3", "Cz", "C4"), unit=None, **options):
    count = len(signal)
    intake = Intake(
        None, [*labels, *[None] * count][:count], [unit] * count, 100, ReadOptions(**options)
    )
    parts = [intake(x.T.astype(float), stamps, at)[0] for at, x, stamps in sent(signal, size=7)]
    return np.concatenate(parts, 1), intake.layout


@pytest.mark.parametrize(("unit", "size"), [("Volts", 1e-6), ("0", 1e-6), ("mV", 1e-3), (None, 1)])
def test_samples_are_brought_to_microvolts(unit, size):
    np.testing.assert_allclose(taken_in(SIGNAL * size, unit=unit)[0], SIGNAL, rtol=1e-5)


@pytest.mark.parametrize(("unit", "size"), [("microvolts", 1e-6), ("0", 1)])
def test_a_unit_that_the_amplitudes_belie_is_mended_even_after_a_flat_start(unit, size):
    signal = SIGNAL * size
    signal[:, :300] = 0
    with pytest.warns(UserWarning, match="implausible"):
        x, _ = taken_in(signal, unit=unit)
    np.testing.assert_allclose(x[:, 300:], SIGNAL[:, 300:], rtol=1e-5)


def test_with_no_decoder_a_rate_far_below_the_stated_one_is_believed():
    intake = Intake(None, ["C3", "Cz", "C4"], [], 250, ReadOptions())
    with pytest.warns(UserWarning, match="states 250 Hz, but its time stamps run at 125 Hz"):
        for _, x, stamps in sent(np.tile(SIGNAL, 2), 125, **BURSTS):
            intake(x.T, stamps)
    assert intake.layout.sfreq == 125


def unicorn():
    """Eight channels of EEG, six of motion, the battery, a counter and a flag."""
    rng, count = np.random.default_rng(0), 1000
    flags = np.array([np.full(count, 90), np.arange(count), np.ones(count)])
    return np.r_[rng.normal(0, 10, (8, count)), rng.normal(0, 0.01, (6, count)), flags]


@pytest.mark.filterwarnings("ignore:(Not t|T)aken for EEG")
@pytest.mark.parametrize(
    ("signal", "labels", "eeg"),
    [
        (SIGNAL, (), ["ch1", "ch2", "ch3"]),
        (SIGNAL, ("EEG", "EEG", "C4"), ["EEG1", "EEG2", "C4"]),
        (SIGNAL, ("C3", "Cz"), ["C3", "Cz", "ch3"]),
        (unicorn(), (), [f"EEG {k}" for k in range(1, 9)]),
    ],
)
def test_channels_have_the_names_that_they_have_in_a_file(signal, labels, eeg, tmp_path):
    stamps = START + np.arange(signal.shape[1]) / 100
    content = xdf_stream(1, "eeg", "EEG", 100, stamps, signal.T, labels)
    (tmp_path / "eeg.xdf").write_bytes(b"XDF:" + content)
    [file] = tb.data.reading.read_file(tmp_path / "eeg.xdf", ReadOptions())
    layout = taken_in(signal, labels)[1]
    assert (layout.channels, layout.kinds) == (file.channels, file.kinds)
    assert list(layout.names("eeg")) == eeg


@pytest.mark.parametrize("names", ["[C4,Fz,Cz,C3]", "{1:C4,ch3:Cz,4:C3}"])
def test_the_user_names_the_channels(names, live):
    stream = Stream(sent(SIGNAL[[2, 0, 1, 0], :500]), labels=())
    log = live(stream, settings=["stream=eeg", f"data.channel_names={names}"])
    assert_decisions_of(SIGNAL[:, :500], log)


def twins():
    mine, other = sent(SIGNAL[:, :500]), sent(np.tile(SIGNAL, 2), size=50)
    return [
        Stream(other, source_id="theirs"),
        Stream(mine, source_id="mine", hostname="home"),
        Stream(other, stype="Accelerometer", source_id="mine", hostname="home"),
    ]


@pytest.mark.parametrize("asked", ["mine", "{name:eeg,host:home}"])
def test_one_of_several_streams_of_a_name_is_chosen(asked, live):
    # The other headset is still there when this one has gone, and must not be taken for it.
    assert_decisions_of(SIGNAL[:, :500], live(*twins(), settings=[f"stream={asked}"]))


def test_an_unclear_choice_lists_the_streams(tmp_path, monkeypatch, capsys):
    decoder().save(tmp_path / "model")
    Network(monkeypatch, *twins())
    settings = f"model={tmp_path}/model", "stream=eeg", "wait=2", f"out={tmp_path}"
    message = refusal(capsys, "live", *settings)
    assert "Several streams" in message and "source id 'theirs'" in message
    assert "type 'Accelerometer'" in message


def test_a_stream_that_returns_is_a_new_run(live, capsys):
    again = Stream(sent(SIGNAL[::-1, :600], start=START + 10), appears=START + 9, source_id="new")
    again.labels = again.labels[::-1]
    log = live(Stream(sent(SIGNAL[:, :500])), again)
    assert_decisions_of(SIGNAL[:, :500], log[log["run"] == 1])
    assert_decisions_of(SIGNAL[:, :600], log[log["run"] == 2])
    assert "Lost 'eeg'" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("chunks", "cause"),
    [
        (sent(0 * SIGNAL), "Every EEG channel is flat"),
        (sent(SIGNAL * [[1], [np.nan], [1]]), "Cz (NaN)"),
        (sent(np.where(np.arange(2000) % 150 < 50, np.nan, SIGNAL)), "Samples are being lost"),
        ([*sent(SIGNAL[:, :50]), *sent(SIGNAL[:, :2], start=START + 9)], "'eeg' sends nothing"),
    ],
)
def test_the_screen_says_why_there_is_no_decision(chunks, cause, live, capsys):
    assert live(Stream(chunks)) is None
    assert cause in capsys.readouterr().out


@pytest.mark.parametrize(
    ("sending", "notice"), [({"clock": UNIX}, "Unix time"), ({"sfreq": 80}, "about 80 samples")]
)
def test_a_strange_clock_is_named(sending, notice, live, capsys):
    live(Stream(sent(SIGNAL[:, :1000], **sending)))
    assert notice in capsys.readouterr().out
