import subprocess
import sys

import pytest
import torch
from sklearn.base import clone

import torchbci as tb
from tests.helpers import accuracy, noise_recording, planted


def test_import_is_light():
    heavy = "{'torch', 'mne', 'lightning', 'braindecode', 'matplotlib', 'numba'}"
    code = f"import sys, torchbci; assert not {heavy} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_steps_are_found_by_name_position_and_slice():
    model = tb.Pipeline(tb.CSP(4), tb.CSP(2), tb.LogVariance(), head=tb.LDA())
    assert list(model.settings()) == ["csp", "csp_1", "logvariance", "head"]
    assert model["head"] is model[-1] is model.head is model[2:][1]


def test_steps_that_do_not_fit_together_are_named():
    with pytest.raises(tb.InputError, match="'lda' takes features"):
        tb.Pipeline(tb.Covariance(), tb.CSP(), tb.LDA())


def test_arrays_and_plain_torch_modules_work():
    x, y = planted()
    model = tb.Pipeline(torch.nn.Identity(), tb.CSP(), tb.LogVariance(), tb.LDA())
    assert accuracy(model.fit(x.numpy()[..., ::-1], y.tolist()), x.numpy(), y) == 1


def test_other_channels_are_named():
    x, y = planted()
    with pytest.raises(tb.InputError, match="8 channels, got 7"):
        tb.CSP().fit(x, y)(x[:, :7])


def test_filters_see_the_continuous_run_and_later_steps_the_trials():
    recording = noise_recording()
    trials = tb.data.make_trials([recording], (0.5, 2.5))
    filtered = tb.BandPass(8, 30, 100)(recording.signal)
    expected = torch.stack([filtered[:, 250 + 400 * k : 450 + 400 * k].var(-1) for k in range(10)])
    model = tb.Pipeline(tb.BandPass(8, 30, 100), tb.Variance())
    torch.testing.assert_close(model(trials.signals()), expected.float())


def test_fine_tuning_lowers_the_loss_and_moves_the_band():
    x, y = planted(gain=1.1)
    model = tb.Pipeline(tb.BandPass(8, 30, 100), tb.CSP(2), tb.LogVariance(), tb.LDA())
    optimizer = torch.optim.Adam(model.fit(x, y).unfreeze().parameters(), 1e-2)
    losses = []
    for _ in range(10):
        optimizer.zero_grad()
        losses.append(torch.nn.functional.cross_entropy(model(x), y))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.9 * losses[0]
    assert abs(model.bandpass.edges[1] - 30) > 0.1


def test_a_flat_training_trial_is_named():
    x, y = planted()
    x[3] = 0
    with pytest.warns(UserWarning, match=r"trials \[3\] are flat"):
        tb.make_pipeline("ensemble", 100).fit(x, y)


@pytest.mark.parametrize(
    "step", [tb.AverageReference(), tb.PickChannels(["c", "a"], [*"abcdefgh"])]
)
def test_channel_steps_take_covariances(step):
    x = planted()[0]
    torch.testing.assert_close(step(tb.Covariance()(x)), tb.Covariance()(step(x)))


def test_nan_in_an_unused_trial_reaches_no_gradient():
    x, y = planted()
    x[0] = torch.nan
    model = tb.Pipeline(tb.AdaptiveSpatialFilter(), tb.CSP(2), tb.LogVariance(), tb.LDA())
    model.fit(x.requires_grad_(), y, torch.arange(40) > 0, differentiable=True)
    model(x[1:])[:, 0].square().sum().backward()
    assert x.grad.isfinite().all()


def test_a_plain_module_does_not_mix_trials_in_a_fit():
    x, y = planted(dtype=torch.float32)
    weight = torch.arange(40) >= 10
    centres = [
        tb.Pipeline(tb.LogVariance(), torch.nn.BatchNorm1d(8), tb.LDA())
        .fit(own, y, weight)
        .lda.centre
        for own in (x, torch.cat([10 * x[:10], x[10:]]))
    ]
    assert centres[0].equal(centres[1])


def test_a_clone_is_unfitted_at_every_depth():
    x, y = planted()
    inner = tb.Pipeline(tb.CSP(2), tb.LogVariance(), tb.LDA())
    layer = torch.nn.Conv1d(8, 8, 1).double()
    model = tb.Pipeline(tb.BandPass(8, 30, 100), layer, tb.RejectArtifacts(inner)).fit(x, y)
    twin = clone(model)
    assert list(twin.state_dict()) == ["conv1d.weight", "conv1d.bias"]
    assert not {*map(id, twin.modules())} & {*map(id, model.modules())}
    assert torch.equal(twin.fit(x, y)(x), model(x))
    assert not clone(tb.SampleWise(tb.LDA()).fit(x, y)).state_dict()


def test_a_clone_keeps_pretrained_weights():
    pretrained = tb.Pipeline(tb.CSP(2), tb.LogVariance(), tb.LDA()).fit(*planted())
    twin = clone(tb.Pipeline(tb.FineTune(pretrained, pretrained=True)))
    assert torch.equal(twin.finetune.pipeline.csp.filters, pretrained.csp.filters)
