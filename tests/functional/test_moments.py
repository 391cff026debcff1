import numpy as np
import pytest
import torch
from pyriemann.estimation import Covariances
from sklearn.covariance import shrunk_covariance

import torchbci as tb
from tests.helpers import mixed, planted
from torchbci.functional.moments import Moments
from torchbci.functional.summed_windows import SummedWindows
from torchbci.functional.window_moments import window_moments


@pytest.mark.parametrize(("shrinkage", "estimator"), [(None, "scm"), ("oas", "oas")])
@pytest.mark.parametrize("times", [5, 200])
def test_covariance_equals_pyriemann(shrinkage, estimator, times):
    x = torch.cat([mixed(planted(times=times)[0]) + 7, planted(times=times)[0]])
    expected = Covariances(estimator).transform(x.numpy())
    np.testing.assert_allclose(tb.Covariance(shrinkage)(x), expected, atol=1e-10)


def test_fixed_shrinkage_equals_scikit_learn():
    x = mixed(planted()[0])
    expected = shrunk_covariance(tb.Covariance()(x).numpy(), 0.3)
    np.testing.assert_allclose(tb.Covariance(0.3)(x), expected)


@pytest.mark.parametrize("most", [2**23, 20_000, 1])
def test_window_moments_equal_those_of_each_slice(most, monkeypatch):
    monkeypatch.setattr("torchbci.functional.window_moments._MOST_BLOCK_VALUES", most)
    x = planted(6, 3, 300)[0]
    edges = torch.tensor([[0, 300], [0, 2], [17, 250], [249, 300], [17, 19], [17, 250]])
    moments = window_moments(x, edges)
    for index, (start, stop) in enumerate(edges):
        piece = x[..., start:stop]
        torch.testing.assert_close(moments.matrices()[index], tb.Covariance()(piece))
        torch.testing.assert_close(
            moments.matrices(False)[index], piece @ piece.mT / (stop - start)
        )


def test_an_offset_and_an_early_artifact_leave_later_windows_exact(path):
    x = planted(6, 3, 400)[0] + 1e8
    x[..., 5:20] *= 1e3
    edges = (tb.window_grid(0, 4, 0.5) * 100).long()
    late = window_moments(x, edges).mixed(torch.eye(6).double())[-1]
    torch.testing.assert_close(late, tb.Covariance()(x[..., 350:]), rtol=1e-7, atol=1e-7)


def test_oas_on_covariances_names_the_mend():
    x, y = planted()
    with pytest.raises(tb.InputError, match="number of samples"):
        tb.CSP(shrinkage="oas").fit(tb.Covariance()(x), y)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_kernel_for_large_inputs_equals_numpy(dtype):
    x = (mixed(planted(30, 13, 701)[0]) + 1000).to(dtype)
    moments = Moments.of_signals(x)
    np.testing.assert_allclose(moments.source, [np.cov(t, ddof=0) for t in x.double()], atol=1e-10)
    np.testing.assert_allclose(moments.mean, x.double().mean(-1))


@pytest.mark.parametrize("leading", [(), (7, 1), (7, 3)])
def test_filtered_power_of_many_covariances_equals_that_of_the_signals(leading, path):
    x = mixed(planted(3 * 110, 31, 40)[0]).unflatten(0, (3, -1))
    filters = torch.randn(*leading, 5, 31).double()
    expected = (filters.unsqueeze(-3) @ x).var(-1, correction=0)
    torch.testing.assert_close(Moments.of_signals(x).filtered(filters).power(), expected)


def test_the_gradient_of_large_inputs_equals_the_definitions(path):
    x = (planted(30, 13, 701)[0] + 1000).requires_grad_()
    direction = torch.randn(30, 13, 13).double()
    moments, centred = Moments.of_signals(x), x - x.mean(-1, keepdim=True)
    ours = (moments.source * direction).sum() + moments.mean.sin().sum()
    plain = (centred @ centred.mT / 701 * direction).sum() + x.mean(-1).sin().sum()
    torch.testing.assert_close(*(torch.autograd.grad(loss, x)[0] for loss in (ours, plain)))


def test_many_trials_are_converted_a_part_at_a_time(monkeypatch):
    x = planted(14)[0].unflatten(0, (2, 7))
    whole = Moments.of_signals(x)
    monkeypatch.setattr("torchbci.functional.moments._MOST_PRECISE_VALUES", 7000)
    parts = Moments.of_signals(x)
    torch.testing.assert_close((parts.source, parts.mean), (whole.source, whole.mean))


@pytest.mark.parametrize("shrinkage", ["oas", 0.3, torch.tensor([0.1, 0.6]).double()])
@pytest.mark.parametrize("own", [None, 0.2])
def test_shrinkage_that_is_left_to_later_steps_equals_that_of_the_matrices(shrinkage, own):
    x, y = planted(times=30)
    x = tb.AverageReference()(mixed(x))
    matrices = tb.Covariance(shrinkage)(x)
    moments = Moments.of_signals(x).estimated(shrinkage, center=True)
    csp, expected = (tb.CSP(3, shrinkage=own).fit(given, y) for given in (moments, matrices))
    torch.testing.assert_close(csp.filters, expected.filters)
    torch.testing.assert_close(tb.Variance()(moments), tb.Variance()(matrices))
    torch.testing.assert_close(tb.Variance()(csp(moments)), tb.Variance()(csp(matrices)))


@pytest.mark.parametrize(("trials", "channels"), [(1, 1), (11, 5), (16, 6)])
@pytest.mark.parametrize("order", ["by start", "shuffled"])
def test_windows_that_are_never_stored_equal_each_slice(trials, channels, order):
    x = torch.randn(trials, channels, 81).double() + 3
    edges = (tb.window_grid(0, 80, 10) + 1).long()
    edges = edges[torch.randperm(36)] if order == "shuffled" else edges
    # The windows lie between an axis of settings and one of folds.
    moments = window_moments(x, edges[None, :, None])
    pieces = [x[..., start:stop] for start, stop in edges]
    expected = torch.stack([tb.functional.covariance(piece) for piece in pieces])[None, :, None]
    share, filters = torch.rand(2, 1, 3, 3, trials).double(), torch.randn(2, 36, 3, 5, channels)
    variances = torch.einsum(
        "...ki,...tij,...kj->...tk", filters.double(), expected, filters.double()
    )
    assert isinstance(moments, SummedWindows) and moments.shape == expected.shape
    torch.testing.assert_close(moments.source, expected)
    torch.testing.assert_close(
        moments.stored().mean[0, :, 0], torch.stack([p.mean(-1) for p in pieces])
    )
    torch.testing.assert_close(moments.traces(), expected.diagonal(0, -2, -1).sum(-1))
    torch.testing.assert_close(moments.norms(), expected.norm(dim=(-2, -1)))
    torch.testing.assert_close(moments.filtered(filters).power(), variances)
    torch.testing.assert_close(
        moments.mixed(share), torch.einsum("...gt,...tij->...gij", share, expected)
    )
    ridge = torch.rand(36, 1, 3).double()
    ridged = moments.mixed(share) + ridge[..., None, None] * torch.eye(channels)
    torch.testing.assert_close(moments.mixed(share, ridge), ridged)
    shrunk = torch.stack([tb.functional.covariance(piece, "oas") for piece in pieces])[:, None]
    torch.testing.assert_close(
        moments.estimated("oas", center=True).filtered(filters).power(),
        torch.einsum("...ki,...tij,...kj->...tk", filters.double(), shrunk, filters.double()),
    )
