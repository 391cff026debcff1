import numpy as np
import pytest
import torch
from scipy import signal

import torchbci as tb
from tests.helpers import noise_recording

X = np.random.default_rng(0).normal(size=(2, 3, 1501)) + 4


@pytest.mark.parametrize("order", [364, 51])
def test_kaiser_band_pass_equals_scipy(order):
    taps = signal.firwin(order + 1, (8, 30), window=("kaiser", 5), pass_zero=False, fs=160)
    for causal, reference in ((False, signal.filtfilt), (True, signal.lfilter)):
        ours = tb.KaiserBandPass(8, 30, 160, order, causal)(X)
        np.testing.assert_allclose(ours, reference(taps, 1, X), atol=1e-10)


@pytest.mark.parametrize(
    ("design", "kind"), [("kaiser", tb.KaiserBandPass), ("butterworth", tb.BandPass)]
)
def test_a_bank_holds_each_band_on_an_axis(design, kind):
    out = tb.FilterBank(sfreq=160, design=design)(X)
    assert out.shape == (2, 9, 3, 1501)
    torch.testing.assert_close(out[:, 2], kind(12, 16, 160)(X))


def test_notch_equals_scipy(path):
    expected = signal.filtfilt(*signal.iirnotch(50, 30, fs=250), X)
    np.testing.assert_allclose(tb.Notch(50, 250)(X), expected, atol=1e-10)


@pytest.mark.parametrize(("sfreq", "target"), [(250, 100), (128, 100), (100, 250), (160, 80)])
def test_resampling_equals_scipy(sfreq, target):
    expected = signal.resample_poly(X, target, sfreq, axis=-1, padtype="mean")
    np.testing.assert_allclose(tb.Resample(target, sfreq)(X), expected, atol=1e-10)


def test_trials_keep_their_time_when_a_run_is_resampled():
    ramp = np.tile(np.arange(5000) / 100, (3, 1))
    trials = tb.data.make_trials([noise_recording(signal=ramp)], (0.5, 2.5))
    epochs = tb.Resample(40, 100)(trials.signals()).epochs()
    assert epochs.shape == (10, 3, 80)
    np.testing.assert_allclose(epochs[:, 0, 0], trials.table["onset"] + 0.5, atol=0.01)
