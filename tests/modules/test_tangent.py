import numpy as np
import pytest
import torch
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression

import torchbci as tb
from tests.helpers import accuracy, blobs, mixed, planted
from tests.modules.test_csp import average_referenced, equal_eigenvalues, two_flat_channels


@pytest.mark.parametrize("times", [12, 200])
def test_tangent_space_equals_pyriemann(times):
    covariances = tb.Covariance()(mixed(planted(times=times)[0])).numpy()
    weight = np.random.default_rng(0).uniform(0.5, 2, 40)
    peer = TangentSpace().fit(covariances, sample_weight=weight)
    ours = tb.TangentSpace().fit(covariances, weight=weight)
    np.testing.assert_allclose(ours.mean, peer.reference_, atol=1e-5)
    np.testing.assert_allclose(ours(covariances), peer.transform(covariances), atol=1e-5)


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("features", [4, 100])
@pytest.mark.parametrize("C", [0.01, 100])
def test_logistic_regression_equals_scikit_learn(C, features, classes):
    x, y = (part.numpy() for part in blobs(90, features, classes))
    weight = np.random.default_rng(0).uniform(0.5, 2, 60)
    peer = LogisticRegression(C=C, solver="newton-cholesky", tol=1e-13).fit(x[:60], y[:60], weight)
    ours = tb.LogisticRegression(C).fit(x[:60], y[:60], weight)
    np.testing.assert_allclose(ours(x).softmax(-1), peer.predict_proba(x), atol=1e-6)


@pytest.mark.parametrize("data", [two_flat_channels, equal_eigenvalues])
def test_gradients_stay_finite(data):
    x, y = data()
    model = tb.Pipeline(tb.Covariance(center=False), tb.TangentSpace(), tb.LogisticRegression())
    scores = model.fit(x.requires_grad_(), y, differentiable=True)(x)
    torch.nn.functional.cross_entropy(scores, y).backward()
    assert x.grad.isfinite().all() and x.grad.abs().sum() > 0


def test_fits_within_the_rank():
    (x, y), new = planted(dtype=torch.float32), planted(seed=1, dtype=torch.float32)[0]
    model = tb.Pipeline(tb.Covariance(), tb.TangentSpace(), tb.LogisticRegression())
    assert accuracy(model.fit(average_referenced(x), y), average_referenced(new), y) > 0.95
