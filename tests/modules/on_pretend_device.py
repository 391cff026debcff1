"""Every step and the search on the pretend device. test_devices.py runs this in a new process."""

from copy import deepcopy

import pytest
import torch
from torch.testing import assert_close

import torchbci as tb
from tests.helpers import fold_weights, planted
from tests.modules.cases import CASES, TRIALS
from tests.pretend_device import pretending
from torchbci.core.runs import Runs
from torchbci.functional import linalg
from torchbci.training.trained import Trained

both_kinds = pytest.mark.parametrize("float64", [True, False], ids=["as CUDA", "as MPS"])


def assert_near(actual, expected, device, tolerance=1e-2):
    assert actual.device == device
    assert_close(actual.cpu(), expected, rtol=0, atol=tolerance * expected.abs().max().item())


MISTAKES = {
    "sum": lambda local, remote: remote + local,
    "index": lambda local, remote: local[remote.long()],
    "float64": lambda local, remote: remote.double(),
    "copy": lambda local, remote: remote.to("cpu", torch.float64),
    "backward": lambda local, remote: local.double().requires_grad_().to(remote).sum().backward(),
}


@pytest.mark.parametrize("mistake", MISTAKES.values(), ids=MISTAKES)
def test_the_device_refuses_what_a_gpu_refuses(mistake):
    with pretending(float64=False) as device:
        local, remote = torch.ones(2), torch.ones(2, device=device)
        assert (remote[torch.tensor([0])] * torch.tensor(2.0)).tolist() == [2]
    with pytest.raises(AssertionError, match="device"), pretending(float64=False):
        mistake(local, remote)


def output_and_gradient(step, x, fit=None):
    x = x.clone().requires_grad_()
    out = (step if fit is None else step.fit(x, *fit, differentiable=True))(x)
    (out + 1).sin().sum().backward()
    return out.detach(), x.grad


@both_kinds
@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_a_step_forwards_and_backwards(case, float64):
    x, y = case.data()
    # Labels and weights come from the host, as they do from a user.
    x, fit = x.float(), (y, fold_weights(TRIALS, 2))
    local = case.make().fit(x, *fit)
    with pretending(float64) as device:
        # Lightning knows no such accelerator, so what it trains is moved once it is fitted.
        is_trained = any(isinstance(part, Trained) for part in local.modules())
        step = deepcopy(local).to(device) if is_trained else case.make().fit(x.to(device), *fit)
        fit = fit if case.differentiable_fit else None
        out, grad = output_and_gradient(step, x.to(device), fit)
        step = deepcopy(step).unfreeze().to(device)
        output_and_gradient(step, x.to(device))
        assert all(p.grad is None or p.grad.device == device for p in step.parameters())
    expected, expected_grad = output_and_gradient(local, x, fit)
    with pretending(float64):
        assert_near(out, expected, device)
        assert_near(grad, expected_grad, device, 1e-2 if float64 else 0.1)


@both_kinds
@pytest.mark.parametrize("name", ["best_window", "window_lda", "asf_lda", "fbcsp"])
def test_searches_on_continuous_runs(name, float64):
    x, y = planted(24, 6, 100, dtype=torch.float32, gain=1.2)
    segments = tuple(run.transpose(0, 1).flatten(1)[None] for run in x.split(6))
    runs = Runs(segments, tuple((k // 6, k % 6 * 100) for k in range(24)), 100, 100.0)

    def scores(runs):
        model = tb.make_pipeline(name, 100.0, 0, 1).fit(runs, y)
        return model.search.scores if hasattr(model, "search") else model(runs)

    expected = scores(runs)
    with pretending(float64) as device:
        actual = scores(runs.map(lambda segment: segment.to(device))).cpu()
    assert torch.isclose(actual, expected, rtol=1e-2, atol=1e-3).float().mean() > 0.9


def test_eigenproblems_reach_the_device_in_batches_that_it_can_take(monkeypatch):
    matrices, seen, solve = tb.Covariance()(planted(25, 3)[0]), [], torch.linalg.eigh
    expected = torch.linalg.eigvalsh(matrices)
    monkeypatch.setattr(linalg, "_DEVICE_BATCH", 10)
    monkeypatch.setattr(torch.linalg, "eigh", lambda m: seen.append((len(m), m.is_cpu)) or solve(m))
    with pretending() as device:
        for count in (25, 2):
            assert_near(
                linalg.eigh(matrices[:count].to(device))[0], expected[:count], device, 1e-12
            )
    assert seen == [(10, False), (10, False), (5, False), (2, True)]
