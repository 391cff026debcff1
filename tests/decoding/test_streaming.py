from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchbci as tb
from tests.helpers import mixed, noise_recording, planted

SIGNAL = mixed(planted(1, 4, 700, seed=1)[0])
FRONTS = {
    "asf": lambda: [tb.AdaptiveSpatialFilter(0.01)],
    "csp": lambda: [
        tb.Notch(25, 100, causal=True),
        tb.BandPass(8, 30, 100, causal=True),
        tb.CSP(2),
    ],
    "fir": lambda: [tb.AverageReference(), tb.KaiserBandPass(8, 30, 100, 40, causal=True)],
    "bank": lambda: [tb.FilterBank([(4, 12), (12, 30)], sfreq=100, causal=True), tb.FBCSP(2)],
}


def sample_wise(*front):
    return tb.Pipeline(*front, tb.SlidingLogPower(0.3, sfreq=100), tb.SampleWise(tb.LDA()))


@cache
def fitted(front):
    x, y = planted(12, 4)
    return sample_wise(*FRONTS[front]()).fit(mixed(x), y)


@pytest.mark.parametrize("front", FRONTS)
@settings(max_examples=15, deadline=None, derandomize=True)
@given(cuts=st.lists(st.integers(0, 700), max_size=12).map(sorted), kernels=st.booleans())
def test_chunked_output_equals_offline_output(front, cuts, kernels):
    stream, chunks = tb.Stream(fitted(front)), SIGNAL[0].tensor_split(cuts, -1)
    if kernels:
        out = list(map(stream, chunks))
    else:
        with tb.functional.tensor_path():
            out = list(map(stream, chunks))
    torch.testing.assert_close(torch.cat(out), fitted(front)(SIGNAL)[0], atol=1e-7, rtol=0)


def test_a_tuned_decoder_streams_the_scores_of_its_evaluation():
    recording = noise_recording()
    trials = tb.data.make_trials([recording], (0.5, 2.5))
    search = tb.GridSearch(
        sample_wise(tb.AdaptiveSpatialFilter()), {"adaptivespatialfilter.step": [0.001, 0.01]}
    )
    decoder = tb.Decoder.of(search.fit(trials.signals(), trials.y), trials)
    scores = decoder.stream(["c4", "Cz", "C3"])(recording.signal[::-1].astype(np.float32))
    torch.testing.assert_close(scores[650:850], search(trials.signals())[1])


def test_steps_that_need_the_future_are_named():
    x, y = planted(12, 4)
    with pytest.raises(tb.InputError, match="'bandpass' .* zero-phase"):
        tb.Stream(sample_wise(tb.BandPass(8, 30, 100)).fit(x, y))
    with pytest.raises(tb.InputError, match="'logvariance' .* whole trials"):
        tb.Stream(tb.Pipeline(tb.LogVariance(), tb.LDA()).fit(x, y))


def test_a_refused_chunk_leaves_the_state_alone():
    stream = tb.Stream(fitted("asf"))
    stream(SIGNAL[0, :, :100])
    for bad, cause in ((SIGNAL[0] * torch.nan, "NaN"), (SIGNAL[0, :3], "4 channels")):
        with pytest.raises(tb.InputError, match=cause):
            stream(bad)
    torch.testing.assert_close(stream(SIGNAL[0, :, 100:]), fitted("asf")(SIGNAL)[0, 100:])
