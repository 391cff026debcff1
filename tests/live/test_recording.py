"""``torchbci record``, and files that can be read whatever happens."""

import errno
import shlex
from collections import Counter
from pathlib import Path

import mne
import numpy as np
import pytest

import torchbci as tb
from tests.helpers import noise_recording, refusal
from tests.live.decoders import decoder
from tests.live.network import START, UNIX, Network, Stream, markers, sent
from torchbci.cli.main import main
from torchbci.data.readers.options import ReadOptions
from torchbci.data.reading import read_file
from torchbci.live import fif
from torchbci.live.calibration import cue_order

SIGNAL = noise_recording(70).signal
RECORD = ["record", "stream=eeg", "out=day1_raw.fif"]
SHORT = ["classes=[left,right]", "trials=2", "trial_seconds=2", "pause=1", "check=3"]
CUES = [(3.0 + 5 * k, ["cue: left", "cue: right", "rest"][k % 3]) for k in range(9)]

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stored(file="day1_raw.fif"):
    """As MNE reads it: the signal in microvolts, and the annotations."""
    raw = mne.io.read_raw_fif(file, verbose="warning")
    onsets = raw.annotations.onset.round(3).tolist()
    return raw.get_data() * 1e6, list(zip(onsets, raw.annotations.description, strict=True))


def test_the_order_is_random_and_balanced_from_the_start():
    orders = [cue_order("abc", 7, np.random.default_rng(seed)) for seed in range(5)]
    assert len({*map(tuple, orders)}) == 5
    for order in orders:
        assert Counter(order) == dict.fromkeys("abc", 7)
        assert Counter(order[:12]) == dict.fromkeys("abc", 4)


@pytest.mark.parametrize("sending", [{}, {"size": 50, "stamping": "sending", "clock": UNIX}])
def test_cues_are_shown_sent_and_stored_on_their_samples(sending, monkeypatch, capsys):
    network = Network(monkeypatch, Stream(sent(SIGNAL, **sending)))
    assert main([*RECORD, *SHORT]) == 0
    signal, cues = stored()
    first = np.abs(SIGNAL[0] - signal[0, 0]).argmin()
    np.testing.assert_allclose(signal, SIGNAL[:, first : first + signal.shape[1]], atol=1e-4)
    stamps, names = zip(*network.pushed["torchbci_cues"], strict=True)
    assert names[1::2] == ("pause",) * 4 and [name for _, name in cues] == [*names[::2]]
    onsets = np.array(stamps[::2]) - START - first / 100
    np.testing.assert_allclose([onset for onset, _ in cues], onsets, atol=0.011)
    assert (np.diff(stamps) > 0.99).all()

    shown = capsys.readouterr().out
    assert "All channels look fine" in shown and "<<<  LEFT" in shown and "Trial 4 of 4" in shown
    assert shlex.split(shown.splitlines()[-1]) == [
        *["torchbci", "train", "data=files", "data.root=day1_raw.fif"],
        "data.events={left:left,right:right}",
        *["data.trial_seconds=2", "epoch.tmax=1.5", "protocol.folds=2"],
        *["pipeline=auto", "online=0.25", "out=day1"],
    ]


def test_a_trial_that_a_gap_spoils_is_repeated(monkeypatch):
    Network(monkeypatch, Stream(sent(SIGNAL, lost=np.arange(700, 750))))
    assert main([*RECORD, *SHORT]) == 0
    recordings = tb.data.read("day1_raw.fif", {"left": "left", "right": "right"})
    trials = tb.data.make_trials(recordings, (0, 2))
    assert trials.y.bincount().tolist() == [2, 2] and trials.dropped == {"gap in the signal": 1}


def test_a_broken_signal_is_not_recorded_unless_asked(monkeypatch, capsys):
    broken = SIGNAL * [[0], [0], [1]]
    Network(monkeypatch, Stream(sent(broken)))
    assert "C3 (flat), Cz (flat)" in refusal(capsys, *RECORD, *SHORT)
    assert not Path("day1_raw.fif").exists()
    Network(monkeypatch, Stream(sent(broken)))
    assert main([*RECORD, *SHORT, "check=0"]) == 0


@pytest.mark.parametrize(("signals", "own"), [(0, 0), (UNIX, 0), (0, UNIX), (UNIX, UNIX)])
def test_another_programs_markers_are_stored_on_any_clock(signals, own, monkeypatch, capsys):
    chunks = sent(SIGNAL, size=10, stamping="sending", clock=signals)
    Network(monkeypatch, Stream(chunks), markers(CUES, clock=own))
    assert main([*RECORD, "markers=cues"]) == 0
    onsets, codes = zip(*stored()[1], strict=True)
    assert codes == tuple(code for _, code in CUES)
    # On a clock of its own, a marker is timed by its arrival.
    np.testing.assert_allclose(onsets, [at for at, _ in CUES], atol=0.1 * (own > signals))
    events = "data.events={left:'cue: left',right:'cue: right',rest:rest}"
    assert events in shlex.split(capsys.readouterr().out.splitlines()[-1])


def test_a_lost_stream_leaves_a_gap_or_ends_the_recording(monkeypatch, capsys):
    again = Stream(sent(SIGNAL[:, 550:900], start=START + 9), appears=START + 9)
    Network(monkeypatch, Stream(sent(SIGNAL[:, :550])), again, markers([(1, "a"), (99, "b")]))
    assert "No stream that answers" in refusal(capsys, *RECORD, "markers=cues")
    signal, cues = stored()
    np.testing.assert_allclose(np.delete(signal, range(550, 650), 1), SIGNAL[:, :900], atol=1e-4)
    assert np.isnan(signal[:, 550:650]).all() and cues == [(1, "a"), (5.5, "BAD_ACQ_SKIP")]


def test_ctrl_c_keeps_all_and_prints_the_train_command(monkeypatch, capsys):
    def interrupt(now):
        if now > 33.5:
            raise KeyboardInterrupt

    Network(monkeypatch, Stream(sent(SIGNAL, size=10)), markers(CUES), on_time=interrupt)
    assert main([*RECORD, "markers=cues"]) == 130
    np.testing.assert_allclose(stored()[0], SIGNAL[:, :3350], atol=1e-4)
    assert "torchbci train" in capsys.readouterr().out


def test_live_keeps_the_signal_and_starts_a_file_for_other_channels(monkeypatch):
    decoder().save("model")
    wider = sent(np.r_[SIGNAL[:, :400], SIGNAL[:1, 400:800]], start=START + 9)
    again = Stream(wider, labels=("C3", "Cz", "C4", "a long name, with µ"), appears=START + 9)
    Network(monkeypatch, Stream(sent(SIGNAL[:, :550])), again, markers([(1, "左"), (10, "b")]))
    main(["live", "model=model", "stream=eeg", "markers=cues", "update=0", "record=true", "out=."])
    signal, cues = stored("live_raw.fif")
    np.testing.assert_allclose(signal, SIGNAL[:, :550], atol=1e-4)
    assert cues == [(1, "左")] and stored("live_2_raw.fif")[1] == [(1, "b")]
    assert read_file("live_2_raw.fif", ReadOptions())[0].channels == again.labels


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("out=old_raw.fif", "never replaced"),
        ("out=day1.edf", "FIF"),
        ("classes=[left,Left]", "different names"),
        ("trials=0", "trials must"),
        ("pause=soon", "pause must"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_recorded(setting, cause, monkeypatch, capsys):
    Path("old_raw.fif").touch()
    Network(monkeypatch, Stream(sent(SIGNAL[:, :10])))
    assert cause in refusal(capsys, *RECORD, setting)


class Failing:
    """A file whose write number ``at`` stops half-way, as on a full disk or at a kill."""

    def __init__(self, file, writes, at):
        self.file, self.writes, self.at = file, writes, at

    def __enter__(self):
        self.seek, self.flush = self.file.seek, self.file.flush
        return self

    def __exit__(self, *_):
        self.file.close()

    def write(self, content):
        self.writes.append(content)
        if len(self.writes) == self.at:
            # The four bytes of a link are written in one piece, into room that the file has.
            self.file.write(content[: len(content) // 8 * 4])
            raise OSError(errno.ENOSPC, "No space left on device")
        self.file.write(content)


@pytest.mark.parametrize("at", range(1, 23))
def test_the_file_can_be_read_wherever_writing_stops(at, monkeypatch):
    file, opened, writes = fif.GrowingFif(Path("day1_raw.fif"), noise_recording()), Path.open, []
    file.append(SIGNAL[:, :100] * 1e-6)
    cues = []
    with monkeypatch.context() as patch, pytest.raises(OSError, match="disk or your quota"):
        patch.setattr(Path, "open", lambda *given: Failing(opened(*given), writes, at))
        for second in range(1, 7):
            file.annotate([(onset, 0, "cue" * 30) for onset in range(second)])
            cues.append((second - 1, "cue" * 30))
            file.append(SIGNAL[:, 100 * second : 100 * (second + 1)] * 1e-6)
    signal, found = stored()
    np.testing.assert_allclose(signal, SIGNAL[:, : file.samples], atol=1e-4)
    assert found == cues


def test_a_recording_goes_on_in_a_second_file_at_the_formats_limit(monkeypatch):
    monkeypatch.setattr(fif, "_LARGEST_FILE", 40_000)
    Network(monkeypatch, Stream(sent(SIGNAL, size=50)), markers(CUES))
    assert main([*RECORD, "markers=cues"]) == 0
    (first, early), (second, late) = stored(), stored("day1_2_raw.fif")
    np.testing.assert_allclose(np.c_[first, second][:, :4500], SIGNAL[:, :4500], atol=1e-4)
    assert [*early, *((at + first.shape[1] / 100, code) for at, code in late)] == CUES
