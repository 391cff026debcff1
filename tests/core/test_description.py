"""Rate, origin, channel names and unit travel with the signal; no mismatch passes in silence."""

import re
import warnings
from importlib.resources import files

import mne
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchbci as tb
from tests.helpers import epochs_of, mixed, planted
from tests.modules.cases import CASES, NAMES
from torchbci.core.info import SignalInfo
from torchbci.core.signals import with_info
from torchbci.specs.building import build
from torchbci.specs.recipes import build_models, pipeline_spec, shipped_recipe

ORDER = [2, 0, 3, 1]
PIPELINES = sorted(
    f.name.removesuffix(".yaml") for f in (files("torchbci.conf") / "pipeline").iterdir()
)


@pytest.fixture(scope="module")
def data():
    return tb.data.Simulated(runs=1, sessions=1, trials_per_class=8, trial_seconds=4)


def described(x, sfreq=100.0, tmin=0.0, channels=NAMES):
    tmax = tmin + x.shape[-1] / sfreq
    return with_info(x, SignalInfo(sfreq, tmin, tmax, tuple(channels), (), "uV"))


def right_or_refused(model, x, expected, named):
    """The result for the proper input, or an error that names the cause."""
    try:
        with warnings.catch_warnings(action="ignore"):
            out = model(x)
    except tb.InputError as error:
        assert re.search(named, str(error))
        return
    assert_close(out, expected, rtol=1e-3, atol=1e-3 * float(expected.abs().max()))


def assert_mismatches_are_handled(model, x, sfreq, names):
    """``model`` was fitted to ``x``, which starts at the cue."""
    expected = model(described(x, sfreq, 0, names))
    order = [*ORDER, *range(len(ORDER), len(names))]
    right_or_refused(model, described(x, 2 * sfreq, 0, names), expected, "Hz|sfreq")
    swapped = described(x[..., order, :], sfreq, 0, [names[at].lower() for at in order])
    right_or_refused(model, swapped, expected, "channels")
    earlier = described(torch.cat([x.flip(-1), x], -1), sfreq, -x.shape[-1] / sfreq, names)
    right_or_refused(model, earlier, expected, "tmin")
    for unit in (x * 1e-6, x * 1e-3, described(x * 1e6, sfreq, 0, names)):
        right_or_refused(model, unit, expected, "unit")
    with pytest.raises(tb.InputError, match="lacks the channels"):
        model(described(x[..., 1:, :], sfreq, 0, names[1:]))


def as_model(step):
    """The step inside a classifier of signals."""
    before = {
        tb.Kind.FEATURES: [tb.LogVariance()],
        tb.Kind.BANDS: [tb.FilterBank([(4, 12), (12, 30)])],
    }.get(step.takes[0], [])
    start = tb.Pipeline(*before, step)
    if isinstance(step, tb.BandCovariances):
        return tb.Pipeline(step, tb.MotorEnsemble())
    after = {
        tb.Kind.SCORES: [],
        tb.Kind.FEATURES: [tb.LDA("auto")],
        tb.Kind.BANDS: [tb.FBCSP(2), tb.LogVariance(), tb.LDA("auto")],
        tb.Kind.SAMPLE_SCORES: [],
    }.get(start.gives, [tb.LogVariance(), tb.LDA("auto")])
    return tb.Pipeline(*start, *after)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", CASES)
def test_every_step_meets_a_wrong_rate_origin_order_and_unit(name):
    x, y = planted(24, 4, 64)
    x, model = 10 * mixed(x), as_model(CASES[name].make())
    model.fit(described(x), y)
    if model.gives is tb.Kind.SAMPLE_SCORES:
        model = _LastSamples(model, x.shape[-1])
    assert_mismatches_are_handled(model, x, 100.0, NAMES)


class _LastSamples:
    """A sample-wise model answers for every sample that it is given, so earlier ones are cut."""

    def __init__(self, model, count):
        self.model, self.count = model, count

    def __call__(self, x):
        return self.model(tb.Crop((0, self.count / 100))(x) if tb.info_of(x).tmin else x)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", PIPELINES)
def test_every_named_pipeline_meets_a_wrong_rate_origin_order_and_unit(name):
    x, y = planted(24, 4, 200)
    x = 10 * mixed(x)
    model = build(pipeline_spec(shipped_recipe(name)), {"trainer": {"max_epochs": 1}})
    model.fit(described(x), y)
    if model.gives is tb.Kind.SAMPLE_SCORES:
        model = _LastSamples(model, x.shape[-1])
    assert_mismatches_are_handled(model, x, 100.0, NAMES)
    with pytest.raises(tb.InputError, match="sfreq=500.*sfreq=100"):
        tb.make_pipeline(name, 500).fit(described(x), y)


@pytest.mark.parametrize(
    ("step", "both"),
    [
        (tb.BandPass(8, 30, 500), "sfreq=500.*sfreq=128"),
        (tb.FilterBank(sfreq=500), "sfreq=500.*sfreq=128"),
        (tb.Resample(64, 500), "sfreq=500.*sfreq=128"),
        (tb.Crop((1, 2), tmin=0), "tmin=0.*tmin=0.5"),
        (tb.PickChannels(["C3"], ["C4", "C3"]), r"channels=\[C4, C3\].*22 in all"),
    ],
)
def test_a_setting_that_contradicts_the_input_states_both(step, both, data):
    with pytest.raises(tb.InputError, match=both):
        step(data.trials(1).signals())


def test_a_plain_tensor_needs_the_rate():
    with pytest.raises(tb.InputError, match="BandPass needs sfreq"):
        tb.BandPass(8, 30)(torch.randn(2, 3, 100))
    with pytest.raises(tb.InputError, match="sfreq=160.*sfreq=80"):
        tb.Pipeline(tb.Resample(80, 160), tb.BandPass(8, 30, 160))(torch.randn(2, 3, 200))


@pytest.mark.parametrize("container", [tb.Pipeline, nn.Sequential])
def test_the_description_passes_resampling_crops_and_picks(container, data):
    trials = data.trials(1, tmin=-1, tmax=4)
    epochs = epochs_of(trials.epochs(), trials.sfreq, trials.channels, tmin=-1)
    steps = tb.Resample(64), tb.Crop((0, 3)), tb.PickChannels(["C4", "Cz", "C3"])
    later = tb.BandPass(8, 30), tb.Crop((1, 2)), tb.PickChannels(["c3"])
    out = container(*steps, *later)(epochs)

    row = trials.epochs().double()[:, [trials.channels.index("C3")]]
    filtered = tb.BandPass(8, 30, 64)(tb.functional.resample(row, 1, 2)[..., 64:256])
    assert_close(out, filtered[..., 64:128])
    assert tb.info_of(out) == (64, 1, 2, ("C3",), (), "uV")


def test_steps_without_settings_equal_those_with_them_and_remember(data):
    trials = data.trials(1)
    told = tb.make_pipeline("fbcsp", trials.sfreq).fit(trials.signals(), trials.y)
    model = tb.make_pipeline("fbcsp").fit(trials.signals(), trials.y)
    loaded = tb.make_pipeline("fbcsp")
    loaded.load_state_dict(model.state_dict())
    for other in (model, loaded, tb.Pipeline(model[:2], model[2:])):
        assert_close(other(trials.epochs()), told(trials.epochs()))
    assert model.bank.sfreq == 128 and model.bank.settings()["sfreq"] is None

    slower = tb.Resample(100)(trials.signals())
    with pytest.raises(tb.InputError, match="fitted to 128 Hz.*100 Hz"):
        loaded(slower)
    assert model.fit(slower, trials.y).bank.sfreq == 100


def test_a_step_that_was_never_fitted_serves_any_rate(data):
    band, signals = tb.BandPass(8, 30), data.trials(1).signals()
    for rate in (128, 80):
        x = tb.Resample(rate)(signals)
        assert_close(band(x).epochs(), tb.BandPass(8, 30, rate)(x).epochs())
    assert band.sfreq is None


def test_a_failed_fit_keeps_the_old_description():
    x, y = planted(24, 4, 64)
    csp = tb.CSP(2).fit(described(x), y)
    with pytest.raises(tb.InputError):
        csp.fit(described(x, channels=NAMES[::-1]), y * 0)
    assert csp.fitted_to.channels == tuple(NAMES)


def test_a_window_counts_from_the_cue_unless_it_fits_only_from_the_start(data):
    trials = data.trials(1, tmin=-1, tmax=3)
    x = trials.epochs()
    assert_close(tb.Crop((1, 2), sfreq=128)(trials.signals()), x[..., 256:384])
    with pytest.warns(UserWarning, match="counted from their start"):
        late = tb.Crop((2, 4), sfreq=128)(trials.signals())
    assert_close(late, x[..., 256:])
    assert tb.info_of(late)[1:3] == (1, 3)
    with pytest.raises(tb.InputError, match="within the trials, -1 to 3"):
        tb.Crop((-1, 4))(trials.signals())


def test_a_crop_fitted_to_plain_tensors_keeps_counting_from_the_start(data):
    trials = data.trials(1)
    model = tb.Pipeline(tb.Crop((1, 2), sfreq=128), tb.LogVariance(), tb.LDA("auto"))
    model.fit(trials.epochs(), trials.y)
    assert_close(model(trials.signals()), model(trials.epochs()))


def test_a_search_reports_its_window_in_seconds_from_the_cue():
    x, y = planted(60, 4, 400, gain=1)
    x[y == 1, 0, 200:300] *= 1.5
    model = tb.Pipeline(tb.Crop(), tb.CSP(2), tb.LogVariance(), tb.LDA())
    for windows in (tb.window_grid(step=1), tb.window_grid(-1, 3, step=1)):
        search = tb.GridSearch(model, {"crop.window": windows}, scoring="neg_log_loss")
        assert search.fit(described(x, tmin=-1), y).best_params == {"crop.window": (1, 2)}
    with pytest.raises(tb.InputError, match="must hold.*within the trials"):
        tb.GridSearch(model, {"crop.window": [(-1, 0), (3, 4)]}).fit(described(x, tmin=-1), y)
    with pytest.raises(tb.InputError, match="Give tmax"):
        tb.make_pipeline("window_lda", 100).fit(x, y)


def test_a_searched_rate_reaches_the_later_steps_of_a_configured_pipeline(data):
    def scores(targets):
        steps = {"resample": {"type": "Resample", "target": 128}}
        steps |= shipped_recipe("csp_lda")["steps"]
        search = {"cv": 2, "scoring": "neg_log_loss", "grid": {"resample": {"target": targets}}}
        spec = pipeline_spec({"steps": steps, "search": search})
        model = build_models({"model": spec}, trials, {})["model"]
        return model.fit(trials.signals(), trials.y).search.scores

    trials = data.trials(1)
    by_hand = tb.Pipeline(tb.Resample(80, 128), tb.make_pipeline("csp_lda", 80))
    expected = tb.GridSearch(by_hand, {}, 2, scoring="neg_log_loss").fit(trials.signals(), trials.y)
    assert_close(scores([128, 80])[1], expected.scores, rtol=1e-3, atol=1e-3)


def test_trials_that_do_not_cover_the_fitted_span_get_a_warning(data):
    model = tb.make_pipeline("csp_lda").fit(data.trials(1).signals(), data.trials(1).y)
    with pytest.warns(UserWarning, match="started at 0.5 s.*start at 1 s"):
        model(data.trials(1, tmin=1, tmax=3).signals())


def test_a_module_that_changes_an_axis_drops_its_description():
    class Decimate(tb.Step):
        def _transform(self, x):
            return x[..., ::2]

    x = described(planted(4, 4, 200)[0])
    for halving in (Decimate(), nn.AvgPool1d(2)):
        assert tb.Pipeline(halving, tb.BandPass(8, 20, 50))(x).shape == (4, 4, 100)
        with pytest.raises(tb.InputError, match="needs sfreq"):
            tb.Pipeline(halving, tb.BandPass(8, 20))(x)
    mixing = tb.Pipeline(nn.Conv1d(4, 3, 1).double(), tb.BandPass(8, 30))(x)
    assert tb.info_of(mixing)[:4] == (100, 0, 2, None)


def test_epochs_give_their_good_eeg_and_on_request_their_eog():
    x = planted(6, 5, 100)[0]
    info = mne.create_info([*NAMES, "EOG"], 100, ["eeg"] * 4 + ["eog"])
    info["bads"] = ["Cz"]
    epochs = mne.EpochsArray(x.numpy() * 1e-6, info, verbose="error")
    assert_close(tb.Crop()(epochs), x[:, [0, 2, 3]])
    cleaning = tb.RemoveOcular(tb.ICA("whiten"), eog=["EOG"]).fit(epochs)
    assert cleaning.filters.shape == (3, 4) and tb.info_of(cleaning(epochs)).eog == ()
    with pytest.raises(tb.InputError, match="Cut it into mne.Epochs"):
        tb.Crop()(mne.io.RawArray(x[0].numpy(), info, verbose="error"))


def test_volts_and_epochs_mix_either_way():
    x, y = planted()
    epochs = epochs_of(10 * x, 100)
    for fitted, later in ((epochs, epochs.get_data()), (epochs.get_data(), epochs)):
        model = tb.make_pipeline("csp_lda", 100).fit(fitted, y)
        with pytest.warns(UserWarning, match="another unit"):
            assert_close(model(later), model(fitted))


def test_another_unit_is_converted_with_a_gradient_too():
    x, y = planted()
    model = tb.make_pipeline("csp_lda", 100).fit(epochs_of(10 * x, 100), y)
    microvolts, volts = (10 * x).requires_grad_(), (1e-5 * x).requires_grad_()
    with pytest.warns(UserWarning, match="another unit"):
        assert_close(scores := model(volts), expected := model(microvolts))
    (scores[:, 0] + expected[:, 0]).sum().backward()
    assert_close(volts.grad * 1e-6, microvolts.grad)
    saliency = torch.func.vmap(torch.func.grad(lambda trial: model(trial[None])[0, 0]))
    with pytest.warns(UserWarning, match="another unit"):
        assert_close(saliency(volts.detach()), volts.grad)


def test_loading_part_of_a_state_keeps_what_the_other_steps_remember(data):
    trials = data.trials(1)
    model = tb.make_pipeline("csp_lda").fit(trials.signals(), trials.y)
    expected = model(trials.epochs())
    model.load_state_dict({"lda.bias": model.lda.bias + 1}, strict=False)
    assert_close(model(trials.epochs()), expected + 1)
