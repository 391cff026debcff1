import numpy as np
import pytest
import torch
from scipy import signal

import torchbci as tb
from torchbci.functional import butterworth_bandpass, sosfilt, sosfiltfilt, tensor_path


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5, 8])
@pytest.mark.parametrize("band", [(8, 30), (0.5, 70), (11, 12)])
def test_band_pass_equals_scipy(order, band, path):
    x = torch.randn(3, 2, 333, dtype=torch.float64) + 5
    sos = signal.butter(order, band, "bandpass", fs=160, output="sos")
    for causal, reference in ((False, signal.sosfiltfilt), (True, signal.sosfilt)):
        ours = tb.BandPass(*band, sfreq=160, order=order, causal=causal)(x)
        np.testing.assert_allclose(ours, reference(sos, x), atol=1e-8)


@pytest.mark.parametrize("sfreq", [250, 1000])
def test_narrow_band_in_float32_equals_scipy_at_the_edges_too(sfreq, path):
    x = 10 * torch.randn(4, 5 * sfreq) + 30_000
    sos = signal.butter(4, (4, 8), "bandpass", fs=sfreq, output="sos")
    ours = tb.BandPass(4, 8, sfreq)(x)
    assert ours.dtype == torch.float32
    np.testing.assert_allclose(ours, signal.sosfiltfilt(sos, x.double()), atol=1e-5)


@pytest.mark.parametrize("kind", ["lowpass", "highpass"])
def test_foreign_sections_equal_scipy(kind, path):
    x = torch.randn(2, 200, dtype=torch.float64) + 3
    sos = signal.butter(3, 0.2, kind, output="sos")
    np.testing.assert_allclose(
        sosfiltfilt(x, torch.tensor(sos)), signal.sosfiltfilt(sos, x), atol=1e-10
    )


def test_state_continues_a_signal_as_in_scipy(path):
    x, sos = torch.randn(3, 300, dtype=torch.float64), butterworth_bandpass(8, 30, 160)
    first, state = sosfilt(x[:, :137], sos)
    second, state = sosfilt(x[:, 137:], sos, state)
    expected, final = signal.sosfilt(sos.numpy(), x, zi=np.zeros((4, 3, 2)))
    np.testing.assert_allclose(torch.cat([first, second], -1), expected, atol=1e-10)
    np.testing.assert_allclose(state, final.transpose(1, 0, 2), atol=1e-10)


def test_kernel_equals_tensor_path_on_a_batch_of_bands():
    x = torch.randn(5, 9, 500, dtype=torch.float64)
    step = tb.BandPass(torch.tensor([4.0, 8.0, 20.0]), 30, sfreq=160)
    with tensor_path():
        expected = step(x)
    torch.testing.assert_close(step(x), expected)
    torch.testing.assert_close(expected[1], tb.BandPass(8, 30, sfreq=160)(x))


@pytest.mark.parametrize("order", [3, 4])
def test_gradients_reach_the_signal_and_the_band_edges(order, path):
    inputs = [torch.randn(2, 80), torch.tensor(8.0), torch.tensor(30.0)]

    def filtered(x, low, high):
        return sosfiltfilt(x, butterworth_bandpass(low, high, 160, order))

    inputs = [t.double().requires_grad_() for t in inputs]
    options = {"fast_mode": True, "check_batched_grad": True}
    assert torch.autograd.gradcheck(filtered, inputs, check_forward_ad=True, **options)
    assert torch.autograd.gradgradcheck(filtered, inputs, check_fwd_over_rev=True, **options)


@pytest.mark.parametrize(("order", "times"), [(3, 13), (3, 40), (9, 131)])
@pytest.mark.parametrize("wanted", [(0,), (1,), (0, 1)])
def test_the_kernels_gradients_equal_the_tensor_paths(order, times, wanted):
    sos = [signal.butter(order, edge, "lowpass", output="sos") for edge in (0.2, 0.3, 0.5)]
    inputs = torch.randn(2, 1, 5, times).double() + 3, torch.tensor(np.array(sos))[:, None]
    leaves = [inputs[k].requires_grad_() for k in wanted]
    grad = torch.randn(2, 3, 5, times).double()
    with tensor_path():
        expected = torch.autograd.grad(sosfiltfilt(*inputs), leaves, grad)
    torch.testing.assert_close(torch.autograd.grad(sosfiltfilt(*inputs), leaves, grad), expected)


def test_first_order_sections_keep_scipys_edges_where_their_values_are_hidden():
    x = torch.randn(200, dtype=torch.float64) + 3
    designs = [signal.butter(order, 0.05, output="sos") for order in (3, 4)]
    ours = torch.func.vmap(sosfiltfilt, (None, 0))(x, torch.tensor(np.array(designs)))
    np.testing.assert_allclose(ours, [signal.sosfiltfilt(sos, x) for sos in designs], atol=1e-10)


def test_matrices_cached_in_inference_mode_serve_a_backward_pass():
    x, sos = torch.randn(2, 200), butterworth_bandpass(7.77, 30, 160)
    with tensor_path():
        with torch.inference_mode():
            sosfiltfilt(x, sos)
        sosfiltfilt(x.requires_grad_(), sos).sum().backward()
    assert x.grad.isfinite().all()


@pytest.mark.parametrize(("low", "high"), [(0, 30), (8, 80), (30, 8), ("8", 30)])
def test_impossible_bands_are_refused(low, high):
    with pytest.raises(tb.InputError, match="band"):
        tb.BandPass(low, high, sfreq=160)


def test_a_signal_shorter_than_the_padding_is_refused():
    with pytest.raises(tb.InputError, match="more than 27 samples"):
        tb.BandPass(8, 30, sfreq=160)(torch.randn(2, 27))


@pytest.mark.parametrize("function", [sosfilt, sosfiltfilt])
def test_what_is_not_second_order_sections_is_refused(function):
    with pytest.raises(tb.InputError, match="sections, 6"):
        function(torch.randn(100), torch.rand(2, 4))


@pytest.mark.parametrize("order", [1, 3, 4, 6, 9])
def test_narrow_and_wide_bands_of_any_order_equal_scipy(order):
    x = torch.randn(11, 1, 3000).double() + 1e4
    sos = tb.functional.butterworth_bandpass(
        torch.tensor([0.5, 8]), torch.tensor([2, 200]), 500, order
    )
    expected = np.stack([signal.sosfiltfilt(own, x[:, 0] - 1e4) for own in sos.numpy()], 1)
    np.testing.assert_allclose(tb.functional.sosfiltfilt(x, sos), expected, atol=1e-9)


@pytest.mark.parametrize("step", [tb.BandPass(8, 30, 100), tb.FilterBank([(8, 13)], sfreq=100)])
def test_a_layer_may_change_the_output_in_place(step, path):
    x = torch.randn(2, 3, 100, requires_grad=True)
    found, expected = (
        torch.autograd.grad(torch.nn.ELU(inplace=inplace)(step(x)).sum(), x)
        for inplace in (True, False)
    )
    torch.testing.assert_close(found, expected)
