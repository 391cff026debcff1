"""What every step promises: `tb.check_step`, and what only built-in steps must do."""

import io
import json
from copy import deepcopy

import pytest
import torch
from torch.testing import assert_close

import torchbci as tb
from tests.helpers import fold_weights
from tests.modules.cases import CASES, TRIALS
from torchbci.contract import batching
from torchbci.contract.examples import Example
from torchbci.contract.probe import Probe
from torchbci.core.walk import is_batchable
from torchbci.functional import precision, tensor_path
from torchbci.specs.building import build, describe

every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def assert_near(actual, expected, tolerance):
    assert_close(actual, expected, rtol=0, atol=tolerance * max(expected.abs().max().item(), 1))


def test_every_public_step_has_a_case():
    public = {name: getattr(tb, name) for name in tb.__all__}
    steps = {n for n, v in public.items() if isinstance(v, type) and issubclass(v, tb.Step)}
    assert steps - {"Step"} == {name.partition("-")[0] for name in CASES}


@every_case
def test_the_public_check_passes(case):
    tb.check_step(case.make(), *case.data(), tolerance=case.tolerance)


@pytest.mark.slow
@every_case
def test_the_public_check_needs_no_data(case):
    tb.check_step(case.make())


@pytest.mark.parametrize("name", [name for name in CASES if not is_batchable(CASES[name].make())])
def test_a_step_that_loops_over_its_problems_keeps_them_apart(name):
    x, y = CASES[name].data()
    probe = Probe(CASES[name].make(), Example(tb.Kind.SIGNALS, x, y), CASES[name].tolerance)
    batching.trials_stay_apart(probe)
    batching.problems_are_independent(probe)


@every_case
@pytest.mark.parametrize("garbage", [1e15, torch.nan])
def test_zero_weight_trials_are_unseen(case, garbage):
    x, y = case.data()
    weight = fold_weights(TRIALS)[1]
    changed_x, changed_y = x.clone(), y.clone()
    changed_x[weight == 0] = garbage * torch.randn_like(x)[weight == 0]
    changed_y[weight == 0] = 99
    expected, changed = case.make().fit(x, y, weight), case.make().fit(changed_x, changed_y, weight)
    assert_close(changed.state_dict(), expected.state_dict(), rtol=0, atol=0)
    assert_close(changed(x), expected(x), rtol=0, atol=0)


@every_case
def test_gradcheck_in_the_input(case):
    x, y = case.data()
    step = case.make().fit(x, y).double()
    assert torch.autograd.gradcheck(step, x[:2].clone().requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("name", [name for name in CASES if CASES[name].differentiable_fit])
def test_gradcheck_through_the_fit(name):
    x, y = CASES[name].data()
    step, new = CASES[name].make(), x[:2].clone()

    def output(x):
        return step.fit(x, y, fold_weights(TRIALS), differentiable=True)(new)

    assert torch.autograd.gradcheck(output, x.requires_grad_(), fast_mode=True)
    assert_close(deepcopy(step)(new), step(new))


@every_case
def test_settings_and_state_rebuild_the_step(case):
    x, y = case.data()
    step = case.make().fit(x, y, fold_weights(TRIALS))
    fresh = build(json.loads(json.dumps(describe(step))), {})
    fresh.load_state_dict(step.state_dict())
    assert_close(fresh(x), step(x), rtol=0, atol=0)
    assert_close(torch.nn.Sequential(deepcopy(step))(x), step(x), rtol=0, atol=0)


@every_case
def test_float32_follows_float64(case, device):
    x, y = case.data()
    expected = case.make().fit(x, y)
    x32 = x.float().to(device)
    out = case.make().fit(x32, y)(x32)
    assert (out.dtype, out.device, expected(x).dtype) == (torch.float32, x32.device, torch.float64)
    assert_near(out.cpu().double(), expected(x), max(1e-3, case.tolerance))
    assert_near(deepcopy(expected).float().to(device)(x32).cpu().double(), expected(x), 1e-3)


@every_case
def test_unfreezing_starts_from_the_fit(case):
    x, y = case.data()
    step = case.make().fit(x, y)
    expected = step(x)
    assert_near(step.unfreeze()(x), expected, 1e-7)
    if parameters := list(step.parameters()):
        step(x).square().sum().backward()
        assert all(parameter.grad.isfinite().all() for parameter in parameters)
    fresh = case.make()
    fresh.load_state_dict(step.state_dict())
    assert_near(fresh(x), expected, 1e-7)


@every_case
def test_no_tensor_is_made_on_the_default_device(case, path):
    x, y = case.data()
    weight, expected = fold_weights(TRIALS), case.make().fit(x, y, fold_weights(TRIALS))(x)
    with torch.device("meta"):
        out = case.make().fit(x, y, weight)(x)
    assert_close(out, expected)


@every_case
def test_autocast_changes_nothing(case):
    x, y = case.data()
    expected = case.make().fit(x.float(), y)(x.float())
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(case.make().fit(x.float(), y)(x.float()), expected)


@every_case
def test_a_device_without_float64(case, monkeypatch):
    x, y = case.data()
    expected = case.make().fit(x, y)(x)
    monkeypatch.setattr(precision, "_WITHOUT_FLOAT64", {"cpu"})
    with tensor_path():
        out = case.make().fit(x.float(), y)(x.float())
    assert_near(out.double(), expected, max(5e-3, case.tolerance))


@every_case
def test_use_before_fit_and_nan_in_training_are_named(case):
    x, y = case.data()
    if not case.make().learns:
        assert case.make()(x).isfinite().all()
        return
    if not case.make().state_dict():
        with pytest.raises(tb.InputError, match="not fitted"):
            case.make()(x)
    x[5].view(-1)[1] = torch.nan
    with pytest.raises(tb.InputError, match="NaN"):
        case.make().fit(x, y)


@every_case
@pytest.mark.parametrize("trials", [1, 600])
def test_nan_input_is_named_at_any_batch_size(case, trials):
    x, y = case.data()
    step = case.make().fit(x, y)
    broken = x[torch.arange(trials) % TRIALS].clone()
    broken[-1] = torch.nan
    with pytest.raises(
        tb.InputError, match=rf"NaN or infinite values in the trials \[{trials - 1}\]"
    ):
        step(broken)


@every_case
def test_a_checkpoint_restores_tensors_and_parameters(case):
    x, y = case.data()
    step = case.make().fit(x, y).unfreeze()
    torch.save(step.state_dict(), file := io.BytesIO())
    fresh = case.make()
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    assert list(dict(fresh.named_parameters())) == list(dict(step.named_parameters()))
    assert_close(fresh.state_dict(), step.state_dict(), rtol=0, atol=0)
    assert_close(fresh(x), step(x), rtol=0, atol=0)
