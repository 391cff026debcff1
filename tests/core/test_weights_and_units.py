"""Trial weights, units and missing rest, for steps that once mishandled them."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchbci as tb
from tests.helpers import mixed, planted


@pytest.mark.parametrize("name", ["ensemble", "csp_lda", "tangent_lr", "fbcsp"])
def test_a_class_that_weighs_more_is_predicted_more(name):
    y = (torch.arange(100) % 10 == 0).long()
    x, new = torch.randn(2, 100, 4, 100)
    x[y == 1, 0] *= 1.15
    new[::2, 0] *= 1.15
    margins = [
        tb.make_pipeline(name, 100).fit(x, y, torch.where(y == 1, weight, 1.0))(new).diff()
        for weight in (1.0, 9.0)
    ]
    assert (margins[1] > 0).float().mean() >= (margins[0] > 0).float().mean()
    assert margins[1].median() > margins[0].median()


@pytest.mark.parametrize("differentiable", [False, True])
@pytest.mark.parametrize("folds", [(), (2,)])
def test_batch_norm_shows_a_fit_no_trial_of_weight_zero(differentiable, folds):
    x, y = planted(dtype=torch.float32)
    weight = (torch.arange(40) % 5 != 0).repeat(*folds, 1)
    other = x.clone()
    other[::5, 3] *= 100

    def fitted(x):
        model = tb.Pipeline(nn.BatchNorm1d(8), tb.CSP(2))
        return model.fit(x, y, weight, differentiable=differentiable).state_dict()

    assert_close(fitted(x), fitted(other), rtol=0, atol=0)
    assert fitted(x)["batchnorm1d.num_batches_tracked"] == differentiable


def test_batch_norm_without_running_statistics_is_refused_beside_held_out_trials():
    x, y = planted(dtype=torch.float32)
    steps = nn.BatchNorm1d(8, track_running_stats=False), tb.LogVariance(), tb.LDA()
    with pytest.raises(tb.InputError, match="track_running_stats"):
        tb.Pipeline(*steps).fit(x, y, torch.arange(40) > 3)
    # A search gives such a module the training and the test trials apart.
    model, fold = tb.Pipeline(*steps[:2], tb.LDA(0.1)), [range(30), range(30, 40)]
    search = tb.GridSearch(model, {"lda.shrinkage": [0.1]}, [fold], scoring="log_loss").fit(x, y)
    scores = model.fit(x[:30], y[:30]).transform(x[30:])
    assert_close(search.scores[0, 0], -nn.functional.cross_entropy(scores, y[30:]))


@pytest.mark.parametrize("unit", [1e-6, 1e-3, 1e3, 1e6])
def test_the_adaptive_filter_works_in_any_unit(unit):
    x = 5 * mixed(planted(4)[0])
    expected = tb.AdaptiveSpatialFilter(0.01).fit_transform(x)
    assert (expected - x).norm() > 0.1 * x.norm()
    assert_close(tb.AdaptiveSpatialFilter(0.01).fit_transform(x * unit) / unit, expected)


@pytest.mark.parametrize(
    "step",
    [
        tb.ICA("whiten", learn_from="rest"),
        tb.RemoveOcular(tb.ICA("whiten", learn_from="rest"), by=[0]),
        tb.Itakura(),
    ],
    ids=lambda step: type(step).__name__,
)
def test_learning_from_rest_without_rest_warns(step):
    with pytest.warns(UserWarning, match="learns from rest") as said:
        step.fit(planted()[0])
    assert len(said) == 1


def test_window_lda_in_the_whole_window_is_csp_lda_for_four_classes():
    x, y = planted(classes=4)
    search = tb.make_pipeline("window_lda", 100, 0, 2).search
    expected = tb.make_pipeline("csp_lda", 100).fit(x, y)(x)
    assert_close(search.pipeline.fit(x, y)(x), expected)


def test_nan_that_a_step_drops_does_no_harm():
    x, y = planted()
    x[:, 0], x[..., 150:] = torch.nan, torch.nan
    pick = tb.PickChannels(list("bcd"), list("abcdefgh"))
    dropping = tb.Pipeline(pick, tb.Crop((0, 1), sfreq=100), tb.LogVariance(), tb.LDA())
    assert dropping.fit(x, y)(x).isfinite().all()
    with pytest.raises(tb.InputError, match="NaN"):
        tb.Pipeline(pick, tb.Crop((0, 2), sfreq=100))(x)


def test_an_aligned_decoder_refuses_a_session_of_few_trials():
    trials = tb.data.Simulated(runs=1, sessions=1).trials(1)
    decoder = tb.Decoder.of(tb.make_pipeline("csp_lda").fit(trials.signals(), trials.y), trials)
    decoder.align = True
    assert len(decoder.predict(trials.epochs())) == len(trials)
    with pytest.raises(tb.InputError, match="whitens each session.*has 1"):
        decoder.predict(trials.epochs()[:1])
