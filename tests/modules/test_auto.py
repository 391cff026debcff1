import pytest
import torch
from torch.testing import assert_close

import torchbci as tb
from tests.helpers import accuracy, fold_weights, mixed, planted
from torchbci.core.signals import with_info
from torchbci.functional import evidence, view_shares


def auto(sfreq=100):
    return tb.make_pipeline("auto", sfreq)


def test_band_covariances_are_those_of_a_filter_bank_in_any_order_of_trials(monkeypatch):
    trials, bands = tb.data.Simulated(runs=2, sessions=1).trials(1), [(8, 13), (13, 30)]
    runs = trials.signals().select([30, 2, 31, 5])
    expected = tb.functional.covariance(tb.FilterBank(bands)(runs).epochs())
    assert_close(tb.BandCovariances(bands)(runs), expected)
    monkeypatch.setattr("torchbci.modules.band_covariances._MOST_FILTERED_VALUES", 1)
    assert_close(tb.BandCovariances(bands)(runs), expected)
    assert tb.info_of(tb.BandCovariances(bands)(runs)).channels == trials.channels


@pytest.mark.parametrize(
    ("channels", "classes", "sfreq"), [(1, 2, 100), (3, 3, 50), (4, 4, 64), (32, 2, 128)]
)
def test_any_shape_and_rate(channels, classes, sfreq):
    x, y = planted(40 * classes, channels, 2 * sfreq, classes, dtype=torch.float32, gain=2)
    half = len(y) // 2
    assert accuracy(auto(sfreq).fit(x[:half], y[:half]), x[half:], y[half:]) > 0.9


def test_dead_copied_and_referenced_channels_and_gains_do_no_harm():
    x, y = planted(80, 6, gain=2)
    expected = auto().fit(x[:40], y[:40])(x)
    scaled = x * torch.logspace(-6, -5, 6)[:, None]
    assert_close(auto().fit(scaled[:40], y[:40])(scaled), expected, atol=0.1, rtol=0)
    x = torch.cat([tb.AverageReference()(x), x[:, :1], 0 * x[:, :1] + 7], 1).float()
    assert accuracy(auto().fit(x[:40], y[:40]), x[40:], y[40:]) > 0.9
    with pytest.raises(tb.InputError, match="flat"):
        auto().fit(0 * x, y)


def test_flat_and_wild_trials_barely_change_the_fit_and_get_no_confidence():
    x, y = planted(140, 6)
    x, spoiled = mixed(x), mixed(x)
    spoiled[0] = 0
    spoiled[1] *= 1e5
    spoiled[2, 3] *= 1e3
    spoiled[3, :, 90:95] += 1e4
    clean, model = auto().fit(x[4:40], y[4:40]), auto().fit(spoiled[:40], y[:40])
    assert (model(x[40:]) - clean(x[40:])).square().mean() < 0.05 * clean(x).square().mean()
    assert model(spoiled[:4]).softmax(-1).max() < 0.75


def test_the_motor_view_favours_the_motor_cortex_but_the_labels_can_overrule_it():
    x, y = planted(60, 8, gain=1.6)
    others = ("Fp1", "Fp2", "O2", "T8", "C4", "Cz", "AUX")
    shares = {}
    for name in ("C3", "O1"):
        head = auto().fit(with_info(x, tb.SignalInfo(channels=(name, *others))), y).head
        assert head.importance.sum(0).argmax() == 0
        shares[name] = head.view_shares[0].sum()
    assert shares["C3"] > 0.6 > 0.3 > shares["O1"]


def test_probabilities_are_calibrated_over_people_and_noise_scores_chance():
    people = [planted(140, 3, seed=k, gain=1 + 0.02 * max(k - 9, 0)) for k in range(24)]
    x, y = auto()[0](torch.stack([x for x, _ in people])), people[0][1]
    probabilities = tb.MotorEnsemble().fit(x[:, :40], y[:40])(x[:, 40:]).softmax(-1)
    confidence, predicted = probabilities.max(-1)
    right = (predicted == y[40:]).double()
    assert abs(confidence.mean() - right.mean()) < 0.04
    assert right[confidence > 0.9].mean() > 0.9
    assert abs(right[:10].mean() - 0.5) < 0.04 and confidence[:10].mean() < 0.62


def test_a_rare_class_is_neither_wild_nor_expected():
    x, y = planted(400, 3, gain=4)
    keep = (y == 0) | (torch.arange(400) % 16 == 1)
    assert accuracy(auto().fit(x[keep], y[keep]), x, y) == 1
    noise = planted(400, 3, gain=1)[0]
    assert auto().fit(noise[keep], y[keep])(noise[~keep]).softmax(-1)[:, 0].mean() > 0.75


def test_many_trials_are_solved_as_few_are(monkeypatch):
    x, y = planted(90, 4, classes=3)
    weight = fold_weights(90)
    expected = auto().fit(x, y, weight)(x)
    monkeypatch.setattr(evidence, "_MOST_TRIALS", 60)
    assert_close(auto().fit(x, y, weight)(x), expected, atol=5e-3, rtol=0)
    monkeypatch.setattr(evidence, "_MOST_TRIALS", 30)
    assert (auto().fit(x, y, weight).predict(x) == y)[weight == 0].double().mean() > 0.9


def test_auto_recentres_before_it_judges_a_trial():
    x, y = planted(160, 4, gain=1.8)
    later = x[60:] * x.new_tensor([3, 0.2, 1, 1])[:, None]
    assert accuracy(auto().fit(x[:60], y[:60]), later, y[60:]) < 0.6
    probabilities = tb.adapting(auto()).fit(x[:60], y[:60])(later).softmax(-1)
    assert probabilities.gather(1, y[60:, None])[50:].mean() > 0.85


@pytest.mark.parametrize("step", [tb.FBCSP, tb.BandEnsemble])
def test_band_covariances_do_not_pass_for_signals(step):
    with pytest.raises(tb.InputError, match="signals of a FilterBank"):
        tb.Pipeline(tb.BandCovariances(sfreq=100), step()).fit(*planted())


def test_as_many_samples_as_channels_are_still_signals():
    x, y = planted(40, 8, 8)
    bands = torch.stack([x, x.diff(prepend=x[..., :1])], 1)
    covariances = tb.functional.covariance(bands)
    expected = tb.MotorEnsemble().fit(covariances, y)(covariances)
    assert_close(tb.MotorEnsemble().fit(bands, y)(bands), expected)


@pytest.mark.parametrize("classes", [2, 3])
def test_solving_for_the_features_equals_solving_for_the_trials(classes, monkeypatch):
    x, y = planted(90, 3, classes=classes, gain=1.1)
    weight = fold_weights(90) * torch.rand(90)
    by_features = auto().fit(x, y, weight)
    monkeypatch.setattr(view_shares, "_ByFeatures", view_shares._ByTrials)
    assert_close(by_features.state_dict(), auto().fit(x, y, weight).state_dict())
