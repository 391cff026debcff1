import numpy as np
import pytest
import scipy.linalg
import torch

import torchbci as tb
from tests.helpers import fold_weights, mixed, planted
from torchbci.functional import tensor_path
from torchbci.functional.linalg import compiled_eigenpairs, null_projector
from torchbci.functional.moments import Moments


def awkward_matrices(size):
    """Random, graded, rank-deficient, diagonal, block-diagonal, repeated, huge, tiny and zero."""
    square = torch.randn(19, size, size).double()
    matrices = square @ square.mT
    basis = torch.linalg.qr(square[0]).Q
    matrices[0] = basis * torch.logspace(0, -14, size).double() @ basis.T
    matrices[1] = square[1, :, :1] @ square[1, :, :1].T
    matrices[2] = torch.diag(torch.randn(size))
    matrices[3, : size // 2, size // 2 :] = matrices[3, size // 2 :, : size // 2] = 0
    matrices[4] = basis * (torch.arange(size) % 2 + 1) @ basis.T
    matrices[5] *= 1e60
    matrices[6] *= 1e-60
    matrices[7], matrices[8], matrices[9] = 0, torch.eye(size), square[9] + square[9].T
    return matrices


@pytest.mark.parametrize("size", [2, 3, 14, 65])
def test_compiled_eigenpairs_equal_lapacks(size):
    matrices = awkward_matrices(size)
    values, rows = compiled_eigenpairs(matrices, None, size, size, "ascending")
    scale = matrices.abs().amax((-2, -1)).clamp_min(1e-300)[:, None]
    np.testing.assert_allclose(values / scale, torch.linalg.eigvalsh(matrices) / scale, atol=1e-12)
    np.testing.assert_allclose(rows @ rows.mT, torch.eye(size).expand_as(rows), atol=1e-12)
    residual = rows @ matrices - values[..., None] * rows
    np.testing.assert_allclose(residual / scale[..., None], 0, atol=1e-12)


@pytest.mark.parametrize("order", ["ends", "distance"])
@pytest.mark.parametrize("full_rank", [True, False])
def test_compiled_csp_equals_the_tensor_path(order, full_rank):
    x, y = planted(channels=11)
    x = mixed(x) if full_rank else tb.AverageReference()(mixed(x))
    compiled = tb.CSP(7, order=order).fit(x, y, fold_weights(40, 20))
    with tensor_path():
        expected = tb.CSP(7, order=order).fit(x, y, fold_weights(40, 20))
    torch.testing.assert_close(compiled.state_dict(), expected.state_dict(), atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize("which", [0, 18])
def test_one_singular_matrix_in_a_batch_is_found(which, path):
    matrices = tb.Covariance()(planted(19)[0])
    assert null_projector(matrices, 1e-11) is None
    matrices[which] = tb.Covariance()(tb.AverageReference()(planted(1)[0]))[0]
    ranks = null_projector(matrices, 1e-11).diagonal(0, -2, -1).sum(-1).round()
    assert ranks.tolist() == [float(k == which) for k in range(19)]


def test_entropy_from_moments_equals_the_signal_route(path):
    x, y = planted(gain=1.1)
    csp = tb.CSP(3).fit(x, y, fold_weights(40))
    x[0] = 0
    moments = Moments.of_signals(x[None])
    torch.testing.assert_close(
        tb.Entropy()(csp(moments)), tb.Entropy()(csp(x)), atol=1e-7, rtol=1e-9
    )


@pytest.mark.parametrize(("size", "count"), [(2, 2), (9, 7), (22, 6)])
def test_compiled_filters_are_scipys_with_their_signs_and_patterns(size, count):
    first, second = (part @ part.mT for part in torch.randn(2, 11, size, 3 * size).double())
    total = first + second
    values, filters, patterns = compiled_eigenpairs(first, total, size, count, "ascending")
    expected = [scipy.linalg.eigh(*pair) for pair in zip(first, total, strict=True)]
    rows = np.array([vectors.T[:count] for _, vectors in expected])
    rows *= np.sign(np.take_along_axis(rows, abs(rows).argmax(-1)[..., None], -1))
    np.testing.assert_allclose(values, [own[:count] for own, _ in expected], atol=1e-12)
    np.testing.assert_allclose(filters, rows, atol=1e-9)
    np.testing.assert_allclose(patterns, rows @ total.numpy(), atol=1e-8)
