"""Units by the channel, and sensors, pictures and companion files that are no EEG."""

import mne
import numpy as np
import pytest
from scipy.io import savemat

import torchbci as tb
from tests.data import writers as w
from torchbci.data import make_trials, read

SIZES = np.array([[1], [1e3], [1e6], [1e-3]])


def trials_of(source, **options):
    return make_trials(read(source, w.EVENTS, **options), (0.5, 3.5))


def write_edf(path, x, names, units, note=b"%d"):
    """One record, with each channel's numbers in its own unit."""
    tops, count = [float(f"{1.1 * np.abs(row).max():.2g}") for row in x], len(x) + 1

    def cells(width, *values):
        texts = (v if isinstance(v, bytes) else str(v).encode() for v in values)
        return b"".join(text.ljust(width) for text in texts)

    head = cells(8, 0) + cells(80, "X X X X", "Startdate X X X X") + b"01.01.2000.00.00"
    head += cells(8, 256 * (count + 1)) + cells(44, "EDF+C") + cells(8, 1, 63) + cells(4, count)
    head += cells(16, *names, "EDF Annotations") + b" " * 80 * count + cells(8, *units, "")
    head += cells(8, *(f"{-t:g}" for t in tops), -1, *(f"{t:g}" for t in tops), 1)
    head += cells(8, *[-32767] * count, *[32767] * count) + b" " * 80 * count
    head += cells(8, *[x.shape[1]] * len(x), 200) + b" " * 32 * count
    cues = zip(w.CUES // 100, w.CODES, strict=True)
    notes = b"+0\x14\x14\0" + b"".join(b"+%d\x14%s\x14\0" % (at, note % code) for at, code in cues)
    digital = (x / np.array(tops)[:, None] * 32767).round().astype("<i2")
    path.write_bytes(head + digital.tobytes() + notes.ljust(400, b"\0"))
    return path


@pytest.mark.parametrize(
    "units",
    [["µV", "MV", "Volt", "nV"], ["microV", "mv", "v", "nanovolt"], [b"\xe6V", "mV", "V", "nv"]],
)
def test_each_channel_of_an_edf_file_has_its_own_unit(units, tmp_path):
    trials = trials_of(write_edf(tmp_path / "a.edf", w.signal() / SIZES, w.NAMES, units))
    np.testing.assert_allclose(trials.epochs(), w.epochs(), atol=0.01)
    assert not trials.notices


def test_eeg_without_a_unit_does_not_take_that_of_the_ecg(tmp_path):
    names = [*w.NAMES[:3], "ECG"]
    file = write_edf(tmp_path / "a.edf", w.signal() / 10, names, ["", "", "", "mV"])
    np.testing.assert_allclose(trials_of(file).epochs(), w.epochs()[:, :3] / 10, atol=0.01)


def test_each_channel_of_a_brainvision_file_has_its_own_unit(tmp_path):
    mne.export.export_raw(tmp_path / "a.vhdr", w.raw(), verbose="error")
    header = (tmp_path / "a.vhdr").read_text("utf-8")
    header = header.replace("Cz,,0.1,µV", "Cz,,0.1,uv").replace("C4,,0.1,µV", "C4,,100,nanovolts")
    assert "nanovolts" in header
    (tmp_path / "a.vhdr").write_text(header, "utf-8")
    np.testing.assert_allclose(trials_of(tmp_path / "a.vhdr").epochs(), w.epochs(), atol=0.01)


@pytest.mark.parametrize("place", ["names", "row"])
def test_each_column_of_a_table_has_its_own_unit(place, tmp_path):
    units = ["µV", "mV", "V", "nV"]
    header, body = w.table(w.signal() / SIZES).to_csv(index=False).split("\n", 1)
    names = ",".join(f"{name} [{unit}]" for name, unit in zip(w.NAMES, units, strict=True))
    header = f"time,{names},marker" if place == "names" else f"{header}\ns,{','.join(units)},"
    (tmp_path / "a.csv").write_text(f"{header}\n{body}", "utf-8")
    trials = trials_of(tmp_path / "a.csv", channels=w.NAMES)
    np.testing.assert_allclose(trials.epochs(), w.epochs(), atol=0.01)


@pytest.mark.parametrize("rows", [[2], [0, 1], [0, 1, 3]])
def test_volts_beside_microvolts_are_told_by_their_amplitudes(rows):
    x = w.signal()
    x[rows] *= 1e6
    trials = trials_of(w.raw(x))
    np.testing.assert_allclose(trials.epochs(), w.epochs(), atol=0.01)
    assert "millionfold" in " ".join(trials.notices)


def test_names_and_events_of_an_edf_file_in_another_encoding(tmp_path):
    names = [f"Канал {k}".encode("cp1251") for k in range(4)]
    file = write_edf(tmp_path / "a.edf", w.signal(), names, ["uV"] * 4, "код%d".encode("cp1251"))
    recording = read(file, {"left": "код769", "right": "код770"}, encoding="cp1251")[0]
    assert (list(recording.labels), recording.channels[0]) == (w.LABELS, "Канал 0")


@pytest.mark.parametrize("name", ["Griffkraft", "wrist_z", "cursor 1", "Q1", "HandVel_1", "LOC-A2"])
def test_a_movement_sensor_beside_electrodes_is_left_out(name):
    trials = trials_of(w.raw(names=["C3", "Cz", "C4", name]))
    assert trials.channels == ("C3", "Cz", "C4") and name in trials.notices[0]


def test_a_unit_tells_a_sensor_and_a_doubtful_name_is_pointed_out(tmp_path):
    file = write_edf(tmp_path / "a.edf", w.signal(), ["1", "2", "3", "4"], [*["uV"] * 3, "deg/s"])
    assert trials_of(file).channels == ("1", "2", "3")
    assert "10-05 name: X1" in trials_of(w.raw(names=["C3", "Cz", "C4", "X1"])).notices[0]


@pytest.mark.parametrize("kind", ["seeg", "misc"])
def test_channels_of_another_type_stand_in_where_none_is_eeg(kind):
    raw = w.raw().set_channel_types(dict.fromkeys(w.NAMES, kind), on_unit_change="ignore")
    trials = trials_of(raw)
    assert len(trials.channels) == 4 and kind in trials.notices[0]


@pytest.mark.parametrize(
    ("key", "shape", "top"), [("arrow", (400, 300, 4), 1), ("cueImage", (600, 500), 1)]
)
def test_a_picture_is_not_the_signal(key, shape, top, tmp_path):
    picture = np.random.default_rng(0).uniform(0, top, shape)
    savemat(tmp_path / "a.mat", {key: picture, "eeg": w.signal(), "marker": w.marker_row()})
    np.testing.assert_allclose(trials_of(tmp_path / "a.mat", sfreq=100).epochs(), w.epochs(), 1e-6)


@pytest.mark.parametrize(("name", "step"), [("day_sensors.csv", 1), ("day_ACC.csv", 100)])
def test_a_companion_file_is_no_run(name, step, tmp_path):
    w.table().to_csv(tmp_path / "day_EEG.csv", index=False)
    sensors = w.table(w.signal(seed=1)).rename(columns=dict(zip(w.NAMES, "XYZ", strict=False)))
    sensors.drop(columns="Pz")[::step].to_csv(tmp_path / name, index=False)
    trials = tb.data.Files(tmp_path, events=w.EVENTS).trials(tmp_path.name)
    assert (len(trials), len(trials.channels)) == (12, 4) and name in " ".join(trials.notices)


@pytest.mark.parametrize("place", [0, 4])
def test_a_nameless_clock_shows_where_rows_are_out_of_order(place, tmp_path):
    frame = w.table().drop(columns=["time", "marker"])
    frame.insert(place, "clock", 86_400 + np.arange(6300) * 0.01)
    order = np.r_[:2000, 4000:6300, 2000:4000]
    frame.iloc[order].to_csv(tmp_path / "a.csv", index=False, header=False)
    dataset = tb.data.Files(tmp_path / "a.csv", sfreq=100)
    dataset.needs_cues = False
    lost = np.isnan(dataset.recordings("a")[0].signal[1])
    assert np.flatnonzero(lost).tolist() == [1999, 4299]


@pytest.mark.parametrize("form", ["{}-Mastoid", "EEG {}:linked ears"])
def test_any_word_that_the_channels_share_is_their_reference(form):
    trials = trials_of(w.raw(names=map(form.format, w.NAMES)), channels=["C3", "C4"])
    assert trials.channels == (form.format("C3"), form.format("C4"))
