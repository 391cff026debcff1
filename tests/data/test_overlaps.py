"""Stored trials that share samples."""

import numpy as np
import pytest
from scipy.signal import butter, sosfilt

import torchbci as tb
from tests.helpers import noise_recording
from torchbci.data import make_trials, read
from torchbci.evaluation.protocols import CircularBlock, KFold


def noise(*shape, band=None, sfreq=100):
    x = np.random.default_rng(0).normal(0, 10, shape)
    return x if band is None else 5 * sosfilt(butter(4, band, "band", fs=sfreq, output="sos"), x)


def stored(x, y, sfreq=100):
    return make_trials(read(x, labels=y, sfreq=sfreq), (0, x.shape[-1] / sfreq))


def windows(channels=4, shifts=(0, 70, 140), change=lambda x: x):
    """Shuffled windows of twenty trials, their labels, and the trial that each is from."""
    whole = noise(20, channels, 400)
    order = np.random.default_rng(1).permutation(20 * len(shifts))
    x = np.concatenate([whole[..., at : at + 200] for at in shifts])[order]
    return change(x).astype("f4"), order % 2, order % 20


@pytest.mark.parametrize(
    "settings",
    [
        {"channels": 1},
        {"shifts": (0, 0)},
        {"shifts": (0, 140)},
        {"change": lambda x: x - x[..., :20].mean(-1, keepdims=True)},
        {"change": lambda x: (x - x.mean(-1, keepdims=True)) / x.std(-1, keepdims=True)},
    ],
)
def test_windows_of_one_trial_form_a_group(settings):
    x, y, source = windows(**settings)
    trials = stored(x, y)
    group = trials.table["group"].to_numpy()
    assert ((group[:, None] == group) == (source[:, None] == source)).all()
    assert f"Found {len(x)} stored trial(s) that overlap" in trials.notices[0]


@pytest.mark.parametrize("protocol", [KFold(4), KFold(5, shuffle=True), CircularBlock(3)])
def test_a_group_stays_on_one_side_and_none_is_wasted(protocol):
    for train, test in protocol.split(stored(*windows()[:2]), "1", 0):
        assert not {*train.table["group"]} & {*test.table["group"]}
        assert len(train) + len(test) == 60


def test_windows_of_noise_score_at_chance_with_a_doubt(tmp_path):
    x, y, _ = windows(16, shifts=(0, 20, 40, 60))
    np.savez(tmp_path / "a.npz", x=x, y=y, sfreq=100)
    with pytest.warns(UserWarning, match="share samples"):
        results = tb.evaluate("tangent_lr", tb.data.Files(tmp_path / "a.npz"))
    assert results.folds["accuracy"].mean() < 0.75
    assert "tested in groups" in str(tb.verdict(results))


def test_windows_that_were_joined_into_one_run_are_found():
    x, y, _ = windows()
    marker = np.zeros((60, 200), int)
    marker[:, 0] = y + 1
    run = read(np.hstack(x), {"a": 1, "b": 2}, labels=marker.ravel(), sfreq=100)
    assert make_trials(run, (0, 2)).table["group"].nunique() == 20


def test_a_run_that_was_exported_twice_gets_a_warning():
    whole = noise_recording()
    later = noise_recording(signal=whole.signal[:, 400:], run="2")
    assert "FAR TOO GOOD" in make_trials([whole, later], (0.5, 3.5)).notices[0]


def test_windows_that_slide_over_a_run_get_a_warning():
    x = np.lib.stride_tricks.sliding_window_view(noise(3, 6000), 200, -1)[:, ::50].swapaxes(0, 1)
    assert "FAR TOO GOOD" in stored(x, np.arange(len(x)) // 10 % 2).notices[0]


@pytest.mark.parametrize(
    ("channels", "band", "sfreq"), [(1, (8, 12), 250), (3, (8, 30), 1000), (8, None, 100)]
)
def test_separate_trials_are_not_linked(channels, band, sfreq):
    trials = stored(noise(300, channels, sfreq, band=band, sfreq=sfreq), np.arange(300) % 2, sfreq)
    assert "group" not in trials.table and not trials.notices
