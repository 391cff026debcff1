"""Every step under each of torch's transforms: the right result, or the error in `RAISES`."""

import shutil
from contextlib import contextmanager
from copy import deepcopy
from functools import cache, partial

import pytest
import torch
from torch import func
from torch.autograd import forward_ad
from torch.testing import assert_close

import torchbci as tb
from tests.helpers import fold_weights, mixed, planted
from tests.modules.cases import CASES, TRIALS, Case

pytestmark = pytest.mark.filterwarnings(
    "ignore::torch.jit.TracerWarning",
    "ignore:.*torch.jit",
    "ignore:There is a performance drop",
    "ignore:.*learns from rest",
)

# An older compiler follows less of Python, and must give the same results in pieces.
ONE_GRAPH = torch.__version__ >= "2.14"

PIPELINES = ("csp_lda", "fbcsp", "tangent_lr", "ensemble", "window_lda", "best_window", "asf_lda")


def named(name):
    def data():
        x, y = planted(TRIALS, 6, 100)
        return mixed(x), y

    return Case(lambda: tb.make_pipeline(name, 100.0, 0.0, 1.0), data)


STEPS = CASES | {name: named(name) for name in PIPELINES}
FITS = [name for name, case in CASES.items() if case.differentiable_fit]

# What does not work, by transform and step, with the words of its error. docs/transforms.md says
# the same.
RAISES = {
    # Tracing reads every attribute of a module, and braindecode's raise when they are not set.
    ("trace", "Network"): "not specified",
    # A loop over the trials is recorded for one number of them.
    ("trace", "Recentre"): "Expected 3 elements",
    ("export", "Recentre"): "Constraints violated",
}


def every(names, quick=None):
    """All names as parameters; with ``quick``, the others are slow."""
    marks = {name: () if quick is None or name in quick else pytest.mark.slow for name in names}
    return pytest.mark.parametrize("name", [pytest.param(n, marks=marks[n]) for n in names])


@contextmanager
def right_or_listed(transform, name):
    if (message := RAISES.get((transform, name))) is None:
        yield
    else:
        with pytest.raises(Exception, match=message):
            yield


@cache
def fitted(name):
    torch.manual_seed(0)
    x, y = STEPS[name].data()
    return STEPS[name].make().fit(x, y).double().eval(), x


def assert_near(actual, expected, tolerance=1e-9):
    size = expected.abs().max().item() if expected.numel() else 0
    assert_close(actual, expected, rtol=0, atol=tolerance * max(size, 1e-3))


def difference(function, x, direction, step=1e-6):
    return (function(x + step * direction) - function(x - step * direction)) / (2 * step)


def loss_of(function):
    """A scalar with curvature, to which every output matters."""

    def loss(x):
        out = function(x).flatten()
        return (out * torch.linspace(1, 2, len(out), dtype=out.dtype)).div(30).sin().sum()

    return loss


def gradient(loss, x, create_graph=False):
    x = x if create_graph else x.detach().requires_grad_()
    return torch.autograd.grad(loss(x), x, create_graph=create_graph)[0]


def check_derivatives(function, x):
    """Each way to a first and a second derivative, against differences of plain calls."""
    loss, direction = loss_of(function), torch.randn_like(x)
    slope = difference(function, x, direction)
    with forward_ad.dual_level():
        dual = function(forward_ad.make_dual(x, direction))
        assert_near(forward_ad.unpack_dual(dual).tangent, slope, 1e-5)
    assert_near(func.jvp(function, (x,), (direction,))[1], slope, 1e-5)
    assert_near(func.grad(loss)(x), gradient(loss, x), 1e-7)

    def along(function):
        return lambda x: func.jvp(function, (x,), (direction,))[1]

    bend = difference(lambda x: gradient(loss, x), x, direction)
    twice = gradient(lambda x: (gradient(loss, x, True) * direction).sum(), x)
    assert_near(twice, bend, 1e-4)
    assert_near(along(func.grad(loss))(x), twice, 1e-6)
    assert_near(along(along(loss))(x), (twice * direction).sum(), 1e-6)


def refitting(name):
    """The output on two trials, as a function of the training trials."""
    x, y = CASES[name].data()
    weight = fold_weights(TRIALS, 2)
    return lambda v: CASES[name].make().fit(v, y, weight, differentiable=True)(x[:2]), x


@every(STEPS)
def test_first_and_second_derivatives(name):
    step, x = fitted(name)
    with right_or_listed("derivatives", name):
        check_derivatives(step, x[:2].clone())


@every(STEPS)
def test_vmap_and_gradients_for_each_sample(name):
    step, x = fitted(name)
    batches, loss = x[:6].unflatten(0, (3, 2)), loss_of(step)
    with right_or_listed("vmap", name):
        assert_near(func.vmap(step)(batches), torch.stack([step(part) for part in batches]))
        expected = torch.stack([gradient(loss, part) for part in batches])
        assert_near(func.vmap(func.grad(loss))(batches), expected, 1e-7)


def check_recorded(recorded, step, x):
    """On other trials than those it was recorded with, and another number of them."""
    for trials in (x[5:10], x[-1:]):
        assert_near(recorded(trials), step(trials))
    assert_near(gradient(loss_of(recorded), x[5:10]), gradient(loss_of(step), x[5:10]), 1e-7)


@every(STEPS)
def test_trace(name):
    step, x = fitted(name)
    with right_or_listed("trace", name):
        traced = torch.jit.trace(step, x[:3], check_trace=False)
        with torch.jit.optimized_execution(False):
            check_recorded(traced, step, x)
            for other in (x[:2, ..., :-7], torch.cat([x[:2], x[2:4], x[4:6]], -1)):
                try:
                    expected, actual = step(other), traced(other)
                except (RuntimeError, tb.InputError):
                    continue
                assert_near(actual, expected)


@every(STEPS, quick=["csp_lda", "tangent_lr", "AdaptiveSpatialFilter"])
def test_export_with_any_number_of_trials(name):
    step, x = fitted(name)
    with right_or_listed("export", name):
        shapes = [{0: torch.export.Dim("trials")}]
        program = torch.export.export(step, (x[:3].clone(),), dynamic_shapes=shapes)
        check_recorded(program.module(), step, x)


# The other named pipelines are made of the same steps, and each costs seconds.
@every([*CASES, "csp_lda", "asf_lda"], quick=["CSP"])
def test_compile_as_one_graph(name):
    step, x = fitted(name)
    torch.compiler.reset()
    with right_or_listed("compile", name):
        compiled = torch.compile(step, backend="aot_eager", fullgraph=ONE_GRAPH)
        new = x[5:10].clone().requires_grad_()
        assert_near(compiled(new), step(new))
        assert_near(gradient(loss_of(compiled), new), gradient(loss_of(step), new), 1e-7)


@every(FITS)
def test_derivatives_through_the_fit(name):
    with right_or_listed("derivatives of the fit", name):
        check_derivatives(*refitting(name))


@every(FITS)
def test_vmap_over_training_sets(name):
    function, x = refitting(name)
    sets = torch.stack([x, x.roll(1, -1) + 0.1 * x.flip(-1)])
    with right_or_listed("vmap of the fit", name):
        assert_near(func.vmap(function)(sets), torch.stack(list(map(function, sets))), 1e-7)


@every(FITS)
def test_a_plain_fit_passes_no_tangent(name):
    x, y = CASES[name].data()
    with forward_ad.dual_level():
        step = CASES[name].make().fit(forward_ad.make_dual(x, torch.randn_like(x)), y)
        assert forward_ad.unpack_dual(step(x)).tangent is None


class Refitting(torch.nn.Module):
    def __init__(self, name):
        super().__init__()
        self.forward, self.example = refitting(name)


@every(FITS)
def test_a_fit_refuses_to_be_recorded(name):
    module = Refitting(name)
    with pytest.raises(tb.InputError, match="cannot be traced or exported"):
        torch.jit.trace(module.forward, module.example)
    with pytest.raises(tb.InputError, match="cannot be traced or exported"):
        torch.export.export(module, (module.example,))


@every(["CSP-oas", "LogisticRegression"], quick=[])
def test_a_fit_compiles_in_pieces(name):
    function, x = refitting(name)
    torch.compiler.reset()
    compiled = torch.compile(function, backend="aot_eager")
    assert_near(gradient(loss_of(compiled), x), gradient(loss_of(function), x), 1e-7)


@every(["Pipeline", "FilterBank", "tangent_lr", "AdaptiveSpatialFilter"])
def test_each_trials_gradients_of_the_parameters(name):
    step, x = fitted(name)
    step = deepcopy(step).unfreeze().double()
    parameters = dict(step.named_parameters())

    def loss(parameters, trial):
        return loss_of(partial(func.functional_call, step, parameters))(trial[None])

    each = func.vmap(func.grad(loss), (None, 0))(parameters, x[:3])
    expected = torch.autograd.grad(loss(parameters, x[1]), list(parameters.values()))
    for ours, own in zip(each.values(), expected, strict=True):
        assert_near(ours[1], own, 1e-7)


def test_a_recorded_graph_never_takes_square_signals_for_covariances():
    signals, step = planted(6, 8, 8)[0], tb.LogVariance()
    covariances = tb.Covariance()(signals)
    assert_near(func.vmap(step)(signals[None])[0], step(signals))
    assert torch.jit.trace(step, covariances)(signals).isnan().all()
    exported = torch.export.export(step, (covariances,)).module()
    assert_near(exported(0 * covariances), step(0 * covariances))
    with pytest.raises(RuntimeError, match="not symmetric"):
        exported(signals)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("g++"), reason="Inductor needs a C++ compiler")
def test_inductor():
    step, x = fitted("Notch")
    torch.compiler.reset()
    with torch.no_grad():
        assert_near(torch.compile(step, fullgraph=ONE_GRAPH)(x), step(x), 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["csp_lda", "fbcsp"])
def test_onnx_runtime_gives_the_scores_of_real_trials(name, real_data):
    runtime = pytest.importorskip("onnxruntime")
    trials = tb.data.EEGMMI(real_data / "eegmmidb").trials(1)
    x = trials.epochs().as_subclass(torch.Tensor)
    first = [tb.Resample(100, 160)] if name == "csp_lda" else []
    steps = tb.make_pipeline(name, 100.0 if first else 160.0)
    model = tb.Pipeline(*first, *steps).fit(x, trials.y).eval()
    shapes = [{0: torch.export.Dim("trials")}]
    program = torch.onnx.export(model, (x[:3],), dynamo=True, dynamic_shapes=shapes, verbose=False)
    session = runtime.InferenceSession(program.model_proto.SerializeToString())
    for part in (x, x[-1:]):
        (scores,) = session.run(None, {session.get_inputs()[0].name: part.numpy()})
        assert_close(torch.from_numpy(scores), model(part), rtol=0, atol=1e-4)
