"""Trigger lines, kinds of marker, time axes and other clocks."""

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import torchbci as tb
from tests.data import writers as w
from tests.helpers import noise_recording
from torchbci.data import make_trials, read
from torchbci.data.readers.from_mne import from_raw
from torchbci.data.readers.options import ReadOptions


def with_trigger(values, sfreq=100, name="STI 014"):
    info = mne.create_info([*w.NAMES, name], sfreq, [*["eeg"] * 4, "stim"])
    eeg = np.random.default_rng(0).normal(0, 1e-5, (4, len(values)))
    return mne.io.RawArray(np.r_[eeg, [values]], info, verbose="error")


def wired(rng, skew):
    """Pulses whose lines rise and fall on their own, some with a button's line on top."""
    values = np.zeros(6300, int)
    for cue in w.CUES:
        code, length = rng.integers(1, 16), rng.integers(100, 300)
        lines = [bit for bit in (1, 2, 4, 8) if code & bit]
        for bit in lines:
            late = 20 * rng.integers(0, 4) if rng.random() < 0.5 else rng.integers(0, skew + 1)
            values[cue + rng.integers(0, skew + 1) : cue + length + late] |= bit
        if rng.random() < 0.5:
            values[cue + 30 : cue + rng.choice([50, 390])] |= 32
    values[: rng.choice([0, 40])] = 5
    return values


@pytest.mark.parametrize("skew", [0, 1, 2])
@pytest.mark.parametrize("seed", range(15))
def test_trigger_lines_give_the_events_of_mne(seed, skew):
    raw = with_trigger(wired(np.random.default_rng([seed, skew]), skew))
    theirs = mne.find_events(raw, min_duration=(skew + 0.5) / 100, verbose="error")
    ours = from_raw(raw, ReadOptions())
    assert [*map(int, ours.labels)] == theirs[:, 2].tolist()
    np.testing.assert_allclose(np.array(ours.onsets) * 100, theirs[:, 0])


@pytest.mark.parametrize("idle", [0, None])
def test_classes_that_follow_a_held_code_or_each_other_are_kept(idle):
    codes = [code for cue in (1, 2, 2, 1, 1, 2) for code in (idle, 3, cue) if code is not None]
    recording = read(with_trigger(np.repeat(codes, 200)), {"a": 1, "b": 2})[0]
    assert "".join(recording.labels) == "abbaab"


@pytest.mark.parametrize("column", ["marker", "trigger"])
def test_a_table_column_is_decoded_as_a_channel_is(column, tmp_path):
    values = np.zeros(6300, int)
    for cue, code in zip(w.CUES, w.CODES, strict=True):
        values[cue - 1], values[cue : cue + 400] = 1, {769: 1, 770: 5}[code]
        values[cue + 100 : cue + 130] += 64
    w.table().drop(columns="marker").assign(**{column: values}).to_csv(tmp_path / "a.csv")
    assert list(read(tmp_path / "a.csv", {"left": 1, "right": 5})[0].labels) == w.LABELS


@pytest.mark.parametrize(
    ("cue", "other"), [("Stimulus/S  {}", "Response/{}"), ("{}", "Comment/{}")]
)
def test_a_code_stands_for_one_kind_of_marker(cue, other):
    raw, codes = w.raw().set_annotations(None), w.CODES - 768
    raw.annotations.append(w.CUES / 100, 0, [cue.format(code) for code in codes])
    raw.annotations.append(w.CUES / 100 + 1, 0, [other.format(3 - code) for code in codes])
    recording = read(raw, {"left": 1, "right": 2})[0]
    assert list(recording.labels) == w.LABELS and other.format(1) in recording.notices[-1]
    named = read(raw, {"left": other.format(2), "right": other.format(1)})[0]
    assert named.onsets[0] == 3


def test_annotations_and_a_channel_that_disagree_are_not_merged():
    raw = with_trigger(np.roll(w.marker_row(), 80)).set_annotations(w.raw().annotations)
    with pytest.raises(tb.InputError, match="label_column"):
        read(raw, w.EVENTS)
    for column, first in (("annotations", 2.0), ("STI 014", 2.8)):
        recording = read(raw, w.EVENTS, label_column=column)[0]
        assert (len(recording.onsets), recording.onsets[0]) == (12, first)


def cells(arrays):
    held = np.empty(len(arrays), object)
    held[:] = arrays
    return held


def write_cut(kind, folder):
    """Trials that hold at least -1 to 4 s, but for the last kind."""
    x, time = w.signal(), np.arange(-100, 400) / 100
    if kind == "milliseconds":
        own = {"data": w.epochs(x, -100, 400), "times": time * 1000, "y": w.CODES, "srate": 100}
        savemat(folder / "a.mat", own)
    elif kind == "unequal":
        spans = [(cue, -100 - 3 * k, 400 + 7 * k) for k, cue in enumerate(w.CUES)]
        data = {
            "trial": cells([x[:, cue + a : cue + b] for cue, a, b in spans]),
            "time": cells([np.arange(a, b) / 100 for _, a, b in spans]),
        }
        savemat(folder / "a.mat", {"data": data | {"fsample": 100, "trialinfo": w.CODES}})
    elif kind == "files":
        for k, trial in enumerate(w.epochs(x, -100, 400)):
            frame = pd.DataFrame(trial.T, columns=w.NAMES).assign(time=time)
            frame.to_csv(folder / f"t{k}_class{w.CODES[k]}.csv", index=False)
    else:
        frame = pd.DataFrame(np.hstack(w.epochs(x)).T, columns=w.NAMES)
        frame = frame.assign(time=np.tile(time[150:450], 12), label=np.repeat(w.CODES, 300))
        frame.to_csv(folder / "a.csv", index=False)


@pytest.mark.parametrize("kind", ["milliseconds", "unequal", "files", "late"])
def test_a_files_time_axis_sets_time_zero(kind, tmp_path):
    write_cut(kind, tmp_path)
    dataset = tb.data.Files(tmp_path, events=w.EVENTS)
    np.testing.assert_allclose(dataset.trials(tmp_path.name).epochs(), w.epochs(), atol=1e-4)


def test_a_list_of_unequal_trials_is_read_but_not_fitted():
    trials = [w.signal()[:, cue : cue + 400 + k] for k, cue in enumerate(w.CUES)]
    found = make_trials(read(trials, labels=w.LABELS, sfreq=100), (0.5, 3.5))
    np.testing.assert_allclose(found.epochs(), w.epochs(), atol=1e-4)
    with pytest.raises(tb.InputError, match="differ in length"):
        tb.CSP(2).fit(trials, w.CODES - 769)


@pytest.mark.parametrize(("signal", "events"), [(0, 1.7e9), (5e5, 9e4)])
def test_events_on_another_clock_are_counted_and_explained(signal, events, tmp_path):
    frame = w.table().drop(columns="marker")
    frame.assign(time=frame["time"] + signal).to_csv(tmp_path / "a.csv", index=False)
    listed = pd.DataFrame({"time (s)": w.CUES / 100 + events, "code": w.CODES})
    listed.to_csv(tmp_path / "a_events.csv", index=False)
    with pytest.raises(tb.InputError, match=r"12 event\(s\) outside.*another clock"):
        read(tmp_path / "a.csv", w.EVENTS)


@pytest.mark.parametrize(("window", "count"), [((0.5, 3.5), 2), ((0, 4.5), 3), ((0, 2), 0)])
def test_epochs_that_reach_into_the_next_trial_are_counted(window, count):
    recording = noise_recording(onsets=(2, 4, 8, 11, 20), labels=tuple("ababa"))
    notices = [notice[:16] for notice in make_trials([recording], window).notices]
    assert notices == [f"Found {count} epoch(s)"] * bool(count)
