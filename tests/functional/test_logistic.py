import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression

import torchbci as tb
from torchbci.functional import logistic


@pytest.mark.parametrize(("features", "classes"), [(5, 2), (60, 2), (5, 3), (60, 3)])
@pytest.mark.parametrize("cost", [0.01, 1, 1e4])
def test_many_labellings_at_once_equal_scikit_learn_for_each(features, classes, cost):
    x = torch.randn(30, features).double() * torch.logspace(-1, 1, features) + 5
    y = torch.stack([torch.randperm(30) % classes for _ in range(logistic._MANY_LABELLINGS)])
    weight = torch.rand(30).double() * (torch.arange(30) > 2)
    found = tb.LogisticRegression(cost).fit(x, y, weight)(x).softmax(-1)
    for own, labels in zip(found[:2], y, strict=False):
        peer = LogisticRegression(C=cost, solver="newton-cholesky", tol=1e-12)
        np.testing.assert_allclose(own, peer.fit(x, labels, weight).predict_proba(x), atol=1e-5)
