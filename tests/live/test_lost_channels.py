import numpy as np
import pandas as pd
import pytest

import torchbci as tb
from tests.data import writers as w
from tests.decoding.test_filling import NAMES, WINDOW, run, without
from tests.live.decoders import chances, decoder, planted_run
from tests.live.network import Stream, sent
from tests.live.test_streams import live  # noqa: F401
from torchbci.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore:Estimated")


@pytest.fixture(scope="module")
def eight():
    trials = tb.data.make_trials([run(1)], WINDOW)
    return tb.Decoder.of(tb.make_pipeline("csp_lda").fit(trials.signals(), trials.y), trials)


def filled(decoder, recording):
    return decoder.trials(recording, missing="fill").runs.segments[0][0, :, :2000]


def test_an_absent_channel_is_estimated_as_in_a_file(eight):
    lacking = without(run(2), "C3")
    with pytest.raises(tb.InputError, match="lacks the channels C3.*missing=fill"):
        tb.Sliding(eight, channels=lacking.channels)
    with pytest.warns(UserWarning, match="Estimated from the other channels: C3"):
        sliding = tb.Sliding(eight, channels=lacking.channels, missing="fill")
    expected = chances(tb.Sliding(eight)(filled(eight, lacking)))
    assert chances(sliding(lacking.signal[:, :2000])) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("value", [0.0, np.nan, 1e30])
def test_a_channel_that_fails_on_the_way_is_estimated_until_it_returns(eight, value):
    whole = run(2).signal[:, :2000]
    signal = whole.copy()
    signal[NAMES.index("C3"), 500:1300] = value
    with pytest.warns(UserWarning, match="flat or NaN: C3. missing=fill") as said:
        tb.Sliding(eight)(signal)
    assert len(said) == 1

    sliding = tb.Sliding(eight, missing="fill")
    ours = chances(d for chunk in np.array_split(signal, 37, 1) for d in sliding(chunk))
    estimated = chances(tb.Sliding(eight)(filled(eight, without(run(2), "C3"))))
    plain = chances(tb.Sliding(eight)(whole))
    for times, expected in (([4, 5, 19, 20], plain), ([11, 12, 13], estimated)):
        assert [ours[t] for t in times] == pytest.approx([expected[t] for t in times], abs=1e-3)


def test_the_live_command_estimates_what_its_stream_lacks(live):  # noqa: F811
    lacking = without(planted_run(seed=1), "Cz")
    stream = Stream(sent(lacking.signal[:, :2000]), labels=lacking.channels)
    log = live(stream, settings=["stream=eeg", "missing=fill"])
    expected = chances(tb.Sliding(decoder())(filled(decoder(), lacking)))
    np.testing.assert_allclose(log["probability_right"], [*expected.values()], atol=1e-4)


def test_a_file_is_filled_as_it_would_be_live(eight, tmp_path):
    lacking = without(run(2), "Pz")
    lacking.signal[1, 500:1300] = 0
    eight.save(tmp_path / "model")
    w.raw(lacking.signal, lacking.channels).save(tmp_path / "day_raw.fif", verbose="error")
    files = f"model={tmp_path}/model", f"data.root={tmp_path}/day_raw.fif", f"out={tmp_path}"
    assert main(["predict", *files, "every=1", "missing=fill"]) == 0
    sliding = tb.Sliding(eight, 1, channels=lacking.channels, missing="fill")
    table = pd.read_csv(tmp_path / "predictions.csv", index_col="time")
    expected = chances(sliding(lacking.signal))
    assert table["probability_right"].to_dict() == pytest.approx(expected, abs=1e-3)
