import mne
import numpy as np
import pytest
import torch
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP as RiemannCSP
from scipy.linalg import eigh

import torchbci as tb
from tests.helpers import accuracy, assert_same_directions, mixed, planted


def decoder(**options):
    return tb.Pipeline(tb.CSP(**{"n_filters": 4} | options), tb.LogVariance(), tb.LDA())


def test_defaults_are_the_papers_equations(path):
    x, y = planted()
    x = mixed(x)
    trial = np.array([np.cov(t) / np.trace(np.cov(t)) for t in x.numpy()])
    first, second = trial[y == 0].mean(0), trial[y == 1].mean(0)
    values, vectors = eigh(first, first + second)
    csp = tb.CSP(4).fit(x, y)
    np.testing.assert_allclose(csp.eigenvalues, values[[7, 0, 6, 1]])
    np.testing.assert_allclose(csp.filters.abs(), np.abs(vectors.T[[7, 0, 6, 1]]), atol=1e-7)


@pytest.mark.parametrize(("order", "theirs"), [("distance", "mutual_info"), ("ends", "alternate")])
def test_equals_mne(order, theirs, path):
    x, y = planted()
    x = mixed(x - x.mean(-1, keepdim=True))
    with mne.use_log_level("error"):
        peer = mne.decoding.CSP(6, cov_est="epoch", component_order=theirs).fit(
            x.numpy(), y.numpy()
        )
    csp = tb.CSP(6, order=order, normalize=False).fit(x, y)
    assert_same_directions(csp.filters, peer.filters_[:6])
    assert_same_directions(csp.patterns, peer.patterns_[:6])


def test_equals_pyriemann(path):
    x, y = planted()
    x = mixed(x)
    covariances = Covariances("oas").transform(x.numpy())
    peer = RiemannCSP(6).fit(covariances, y.numpy())
    options = {"order": "distance", "normalize": False}
    assert_same_directions(tb.CSP(6, shrinkage="oas", **options).fit(x, y).filters, peer.filters_)
    csp = tb.CSP(6, **options).fit(covariances, y)
    features = torch.nn.Sequential(tb.Covariance("oas"), csp, tb.LogVariance())(x)
    np.testing.assert_allclose(features, peer.transform(covariances), atol=1e-8)


def average_referenced(x):
    return x - x.mean(-2, keepdim=True)


def interpolated(x):
    x[:, 4] = (x[:, 3] + x[:, 5]) / 2
    return x


def flat(x):
    x[:, 6] = 3
    return x


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shrinkage", [None, "oas"])
@pytest.mark.parametrize("damage", [average_referenced, interpolated, flat])
def test_fits_in_the_signals_own_rank(damage, shrinkage, dtype, path):
    for seed in range(20):
        x, y = planted(seed=seed, dtype=dtype)
        model = decoder(shrinkage=0.1 if shrinkage is None and seed % 2 else shrinkage)
        if shrinkage == "oas":
            x[:, 7] *= 2  # OAS would shrink white noise all the way
        x = damage(x)
        model.fit(x, y)
        new = damage(planted(seed=100 + seed, dtype=dtype)[0])
        assert model[:2](new).isfinite().all()
        assert accuracy(model, x, y) >= 0.95
    with pytest.raises(tb.InputError, match="rank 7"):
        tb.CSP(8, shrinkage=shrinkage).fit(x, y)
    assert len(tb.CSP(8, allow_fewer=True).fit(x, y).filters) == 7


def test_fewer_samples_than_channels(path):
    for seed in range(20):
        x, y = planted(times=6, seed=seed, dtype=torch.float32, gain=4)
        assert accuracy(decoder().fit(x, y), x, y) >= 0.85
    with pytest.raises(tb.InputError, match="rank 4"):
        tb.CSP(6).fit(x[:2, :, :3], y[:2])


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize(
    "steps",
    [
        lambda: [tb.CSP(4), tb.LogVariance(), tb.LDA()],
        lambda: [tb.CSP(4, normalize=False, shrinkage="oas"), tb.Variance(), tb.LDA("auto")],
        lambda: [tb.Covariance("oas"), tb.CSP(2), tb.Variance(), tb.Standardize(), tb.SVM()],
    ],
)
def test_units_do_not_matter(steps, scale):
    x, y = planted(dtype=torch.float32, gain=1.1)
    x, new = mixed(x), mixed(planted(seed=1, dtype=torch.float32, gain=1.1)[0])
    expected = tb.Pipeline(*steps()).fit(x, y).predict(new)
    assert tb.Pipeline(*steps()).fit(x * scale, y).predict(new * scale).equal(expected)


def two_flat_channels():
    x, y = planted()
    x[:, 5:7] = 0
    return x, y


def equal_eigenvalues():
    x = torch.linalg.qr(torch.randn(40, 200, 8).double()).Q.mT.contiguous()
    y = torch.arange(40) % 2
    x[:, 0] *= 1 + y[:, None] * torch.rand(40, 1)
    return x, y


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("data", [two_flat_channels, equal_eigenvalues])
def test_gradients_stay_finite(data, dtype):
    x, y = data()
    x = x.to(dtype).requires_grad_()
    model = decoder(center=False).fit(x, y, differentiable=True)
    torch.nn.functional.cross_entropy(model(x), y).backward()
    assert x.grad.isfinite().all() and x.grad.abs().sum() > 0


@pytest.mark.parametrize("options", [{}, {"shrinkage": "oas"}, {"order": "distance"}])
@pytest.mark.parametrize("reference", [lambda x: x, average_referenced])
def test_gradcheck_through_the_csp_and_lda_solves(options, reference):
    x, y = planted(10, 4, 12)
    x, new = mixed(x), planted(3, 4, 12, seed=1)[0]

    def scores(x):
        return decoder(n_filters=2, **options).fit(reference(x), y, differentiable=True)(new)

    assert torch.autograd.gradcheck(scores, x.requires_grad_(), fast_mode=True)


def test_an_ordinary_fit_keeps_no_graph():
    x, y = planted()
    assert not tb.CSP().fit(x.requires_grad_(), y).filters.requires_grad


def test_one_vs_rest_equals_two_class_csp_for_each_class():
    x, y = planted(60, classes=3)
    filters = tb.CSP(2).fit(mixed(x), y).filters.unflatten(0, (3, 2))
    for label in range(3):
        torch.testing.assert_close(filters[label], tb.CSP(2).fit(mixed(x), y != label).filters)


def test_joint_diagonalisation_finds_the_filters_of_pyriemann_and_the_true_sources():
    x, y = planted(80, times=1000, classes=4)
    covariances = tb.Covariance()(mixed(x))
    ours = tb.CSP(3, normalize=False, multiclass="joint").fit(covariances, y).filters
    assert_same_directions(ours, RiemannCSP(3).fit(covariances.numpy(), y.numpy()).filters_, 1e-3)
    assert tb.functional.separation_index(ours @ mixed(torch.eye(8).double())) < 0.1


def test_fbcsp_equals_csp_in_each_band():
    x, y = planted()
    bands = [(4, 12), (12, 30)]
    ours = tb.Pipeline(tb.FilterBank(bands, sfreq=100), tb.FBCSP(4)).fit(x, y)(x)
    each = [tb.Pipeline(tb.BandPass(*band, 100), tb.CSP(4)).fit(x, y)(x) for band in bands]
    torch.testing.assert_close(ours, torch.cat(each, -2))
