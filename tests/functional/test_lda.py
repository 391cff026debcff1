"""LDA's compiled statistics, which only large batches of problems reach."""

import pytest
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from torch.testing import assert_close

import torchbci as tb
from tests.helpers import blobs
from torchbci.functional import lda, tensor_path


@pytest.fixture(autouse=True)
def always_compiled(monkeypatch):
    monkeypatch.setattr(lda, "_WORTH_A_KERNEL", 0)


@pytest.mark.parametrize(("trials", "features", "classes"), [(61, 1, 2), (64, 6, 2), (45, 9, 4)])
def test_each_fold_is_scikit_learns(trials, features, classes):
    x, y = blobs(trials, features, classes)
    folds = torch.arange(trials) % 7 != torch.arange(7).unsqueeze(-1)
    for scores, own in zip(tb.LDA().fit(x, y, folds)(x), folds, strict=True):
        peer = LinearDiscriminantAnalysis("lsqr").fit(x[own].numpy(), y[own].numpy())
        assert_close(scores.softmax(-1).numpy(), peer.predict_proba(x.numpy()))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_weights_offsets_and_constant_features_are_as_on_the_tensor_path(dtype):
    x, y = blobs(53, 5, 3)
    x = torch.stack([x, x + 100]).to(dtype).unsqueeze(1)
    x[..., 2] = 7.3
    weight = torch.rand(4, 53) * (torch.rand(4, 53) > 0.2)
    with tensor_path():
        expected = tb.LDA(0.1).fit(x, y, weight).state_dict()
    found = tb.LDA(0.1).fit(x, y, weight).state_dict()
    for name in tb.LDA.fitted:
        assert_close(found[name], expected[name])


def test_a_trial_without_weight_changes_no_bit():
    x, y = blobs(40)
    weight, other = torch.arange(40) >= 5, x.clone()
    other[:5] = 1e30
    assert torch.equal(*(tb.LDA().fit(own, y, weight).coefficients for own in (x, other)))
