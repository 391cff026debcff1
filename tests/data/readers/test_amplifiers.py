import struct

import mne
import numpy as np
import pytest

import torchbci as tb
from tests.data import programs as p
from tests.data import writers as w
from torchbci.data import make_trials, read
from torchbci.data.events import code_counts
from torchbci.data.readers.options import ReadOptions
from torchbci.data.reading import read_file

EEG = {name: (row, 100) for name, row in zip(w.NAMES, w.signal(), strict=True)}
TEXTS = {"left": "cue, left", "right": "cue, right"}


def gaps(recording):
    return np.flatnonzero(np.isnan(recording.signal[0])).tolist()


def test_channels_at_other_rates_leave_the_eeg_and_the_markers_alone(tmp_path):
    others = {"EMG": (np.tile(p.noise(1, 9)[0], 4), 400), "Marker": (p.markers()[::10], 10)}
    p.write_edf(tmp_path / "a.edf", EEG | others)
    p.assert_the_cues(*read(tmp_path / "a.edf", p.EVENTS))


def test_two_marker_channels_are_not_merged_and_a_voltage_is_none(tmp_path):
    others = {
        "Marker": (p.markers(), 100),
        "Response event": (np.roll(p.markers(), 70), 100),
        "Trigger": (np.random.default_rng(0).integers(1, 4, p.SAMPLES), 100),
    }
    p.write_edf(tmp_path / "a.edf", EEG | others)
    with pytest.raises(tb.InputError, match="Any of Marker, Response event could"):
        read(tmp_path / "a.edf", p.EVENTS)
    p.assert_the_cues(*read(tmp_path / "a.edf", p.EVENTS, label_column="marker"))
    assert len(read(tmp_path / "a.edf", p.EVENTS, label_column=list(others)[:2])[0].onsets) == 24


@pytest.mark.parametrize("first", [1, 65281])
def test_biosemi_codes_answer_with_or_without_their_high_byte_and_a_pause_is_a_gap(first, tmp_path):
    status = p.markers().astype(int) + 0xFF00 + 0x10000 * (p.ROWS % 3300 < 100)
    p.write_edf(tmp_path / "a.bdf", EEG | {"Status": (status, 100)}, "bdf")
    (recording,) = read(tmp_path / "a.bdf", {"left": first, "right": first + 1})
    assert list(recording.labels) == w.LABELS and gaps(recording) == [3300]


def test_a_new_segment_of_brainvision_is_a_gap(tmp_path):
    w.raw().export(tmp_path / "a.vhdr", verbose="error")
    with (tmp_path / "a.vmrk").open("a") as file:
        file.write("Mk99=New Segment,,801,1,0,20200101100500000000\n")
    trials = make_trials(read(tmp_path / "a.eeg", w.EVENTS), (0.5, 3.5))
    assert trials.dropped == {"gap in the signal": 1}


def test_an_event_past_the_end_costs_a_notice(tmp_path):
    events = [*zip(w.CUES, w.CODES, strict=True), (7000, 32770)]
    w.write_gdf(tmp_path / "a.gdf", w.signal(), 100, w.NAMES, events)
    (recording,) = read(tmp_path / "a.gdf", w.EVENTS)
    p.assert_the_cues(recording)
    assert "Skipped 1 event(s) outside the recording." in recording.notices


@pytest.mark.parametrize("state", ["StimulusCode", "TargetCode"])
def test_bci2000_applies_gains_offsets_and_names(state, tmp_path):
    p.write_bci2000(tmp_path / "a.dat", state)
    (recording,) = read(tmp_path / "a.dat", p.EVENTS)
    p.assert_the_cues(recording)
    assert list(recording.channels) == w.NAMES


def write_egi(path):
    head = struct.pack(">i6hi5hih", 4, 2020, 1, 1, 1, 1, 1, 0, 100, 4, 1, 0, 0, p.SAMPLES, 2)
    rows = np.vstack([w.signal(), p.markers() == 1, p.markers() == 2])
    path.write_bytes(head + b"leftrght" + rows.T.astype(">f4").tobytes())


def write_persyst(path):
    (w.signal().T * 100).round().astype("<i2").tofile(path.with_suffix(".dat"))
    lines = ["[FileInfo]", "File=a.dat", "SamplingRate=100", "Calibration=0.01", "WaveformCount=4"]
    lines += ["DataType=0", "[Patient]", "Sex=m", "Hand=r", "BirthDate=-", "TestDate=01/23/2019"]
    lines += ["TestTime=10:00:00", "[ChannelMap]", *(f"{n}={k}" for k, n in enumerate(w.NAMES, 1))]
    cues = (f"{at / 100},0,0,0,{code}" for at, code in zip(w.CUES, p.CODES, strict=True))
    path.write_text("\n".join([*lines, "[Comments]", *cues, ""]))


@pytest.mark.parametrize(
    ("name", "write", "events"),
    [("a.raw", write_egi, {"left": "left", "right": "rght"}), ("a.lay", write_persyst, p.EVENTS)],
)
def test_further_formats_of_mne_in_a_folder(name, write, events, tmp_path):
    write(tmp_path / name)
    dataset = tb.data.Files(tmp_path, events=events)
    p.assert_the_cues(*dataset.recordings(tmp_path.name))


def test_xdf_joins_the_right_markers_by_time_across_a_pause(tmp_path):
    stamps = 1000 + p.ROWS / 99.2 + 30 * (p.ROWS >= 3150)
    keys = p.xdf_stream(3, "keys", "Markers", 0, stamps[[5, 50]], ["a", "b"])
    motion = p.xdf_stream(4, "head", "Accelerometer", 10, stamps[::10], p.noise(6, 1).T[::10])
    p.write_xdf(tmp_path / "a.xdf", keys, motion, stamps=stamps)
    (recording,) = read(tmp_path / "a.xdf", TEXTS)
    assert (recording.sfreq, gaps(recording)) == (100, [3149])
    recording.signal[:, 3149] = w.signal()[:, 3149]
    p.assert_the_cues(recording)
    assert read(tmp_path / "a.xdf", {"x": "a"}, label_column="keys")[0].onsets == (0.05,)


def test_xdf_with_two_like_streams_needs_a_choice_and_sensors_need_no_names(tmp_path):
    stamps = 1000 + p.ROWS / 100
    p.write_xdf(tmp_path / "a.xdf", p.xdf_stream(3, "twin", "EEG", 100, stamps, w.signal(seed=1).T))
    with pytest.raises(tb.InputError, match="amp, twin could be the EEG. Set data.stream"):
        read(tmp_path / "a.xdf", TEXTS)
    p.assert_the_cues(*read(tmp_path / "a.xdf", TEXTS, stream="amp"))
    values = np.transpose(p.unicorn_columns())
    p.write_xdf(tmp_path / "b.xdf", p.xdf_stream(3, "UN-1", "EEG", 100, stamps, values))
    p.assert_the_cues(*read(tmp_path / "b.xdf", TEXTS), 8)


@pytest.mark.parametrize(("signal", "side"), [(1000, "after"), (3.4e9, "before")])
def test_xdf_markers_on_another_clock_are_counted_and_explained(signal, side, tmp_path):
    unix = p.xdf_stream(3, "game", "Markers", 0, p.UNIX + w.CUES / 100, w.LABELS)
    p.write_xdf(tmp_path / "a.xdf", unix, stamps=signal + p.ROWS / 100)
    with pytest.raises(tb.InputError, match=rf"12 event\(s\) outside.*{side}.*Unix time"):
        read(tmp_path / "a.xdf", {"left": "left", "right": "right"})


def test_a_truncated_xdf_keeps_its_whole_chunks(tmp_path):
    p.write_xdf(tmp_path / "a.xdf")
    with (tmp_path / "a.xdf").open("ab") as file:
        file.write(p.xdf_stream(3, "late", "Markers", 0, np.ones(2), ["a", "b"])[:-3])
    (recording,) = read(tmp_path / "a.xdf", TEXTS)
    p.assert_the_cues(recording)
    assert "truncated" in recording.notices[0]


@pytest.mark.parametrize(
    ("name", "channels", "sfreq", "codes", "pauses"),
    [
        ("bci2000.dat", 64, 160, {"1": 8, "2": 7}, []),
        ("neuroscan.cnt", 128, 400, {"7": 3, "109": 2}, []),
        ("enobio.nedf", 33, 500, {}, []),
        ("test_CA_208_start_stop.vhdr", 88, 1000, {}, [3827, 7655]),
        ("openbci_v6_sample.txt", 25, 250, {}, []),
        ("minimal.xdf", 3, 10, {"Hello": 2}, []),
        ("empty_streams.xdf", 1, 1, {}, []),
        ("clock_resets.xdf", 8, 100, {"XXX": 33}, None),
    ],
)
def test_real_files(name, channels, sfreq, codes, pauses, real_data):
    (recording,) = read_file(real_data / "formats" / name, ReadOptions())
    assert (len(recording.channels), recording.sfreq) == (channels, sfreq)
    assert codes.items() <= code_counts([recording]).items()
    assert gaps(recording) == pauses if pauses is not None else 12875 in gaps(recording)


@pytest.mark.skipif(not hasattr(mne.io, "read_raw_bci2k"), reason="needs MNE's BCI2000 reader")
def test_the_real_bci2000_file_is_mnes_counts_times_its_gains(real_data):
    path = real_data / "formats/bci2000.dat"
    (recording,) = read(path, p.EVENTS)
    counts = mne.io.read_raw_bci2k(path, preload=True, verbose="error").get_data()
    assert recording.onsets[0] == pytest.approx(4.2)
    np.testing.assert_allclose(recording.signal[0], (counts[0] - 43) * 0.01617, atol=1e-4)
