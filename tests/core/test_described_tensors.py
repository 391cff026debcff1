"""Copies and casts keep a description, and a described tensor works wherever a plain one does."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchbci as tb
from tests.helpers import epochs_of, planted

X, Y = planted(8, 4, 300)


@pytest.fixture
def x():
    """Signals from 0.5 to 3.5 s, whose memory is not contiguous."""
    return tb.Crop((0.5, 3.5))(epochs_of(torch.cat([X[..., :50], X], -1), 100))


COPIES = {
    "clone": lambda x: x.clone(),
    "detach": lambda x: x.detach(),
    "contiguous": lambda x: x.contiguous(),
    "to": lambda x: x.to("cpu", torch.float32),
    "to-same": lambda x: x.to(x.dtype),
    "casts": lambda x: x.float().cpu().double(),
    "type": lambda x: x.type(torch.float32).type_as(X),
    "chain": lambda x: x.clone().requires_grad_().float().detach(),
    "copy": lambda x: copy.copy(x).clone(),
    "deepcopy": lambda x: copy.deepcopy(x).clone(),
    "pickle": lambda x: pickle.loads(pickle.dumps(x)),
}


@pytest.mark.parametrize("same", COPIES.values(), ids=COPIES)
def test_a_copy_keeps_the_window_in_place(same, x):
    assert tb.info_of(same(x)) == tb.info_of(x)
    assert_close(tb.Crop((1, 2), sfreq=100)(same(x)), X[..., 50:150], check_dtype=False)


def test_other_operations_give_plain_tensors(x):
    for out in (x * 2, x[..., 10:], x.flip(-1), x.mT, torch.cat([x, x]), X.float().to(x)):
        assert type(out) is torch.Tensor and tb.info_of(out) == tb.SignalInfo()
    assert type(tb.LogVariance()(x)) is torch.Tensor and x.type() == "torch.DoubleTensor"


def test_a_saved_tensor_loads_without_torchbci(x):
    torch.save(x, file := io.BytesIO())
    assert b"torchbci" not in file.getvalue()
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert_close(loaded, X)
    assert tb.info_of(loaded) == tb.info_of(x)


def test_gradients_reach_a_described_leaf_and_a_parameter(x):
    for leaf in (x.clone().requires_grad_(), nn.Parameter(x)):
        tb.Crop((1, 2))(leaf.float()).sum().backward()
        assert leaf.grad.sum((0, 1)).nonzero().flatten().tolist() == list(range(50, 150))
        twin = copy.deepcopy(leaf)
        assert twin.requires_grad and twin.data_ptr() != leaf.data_ptr()


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit")
@pytest.mark.parametrize(
    "transformed",
    [
        lambda model, x: torch.func.vmap(lambda trial: model(trial[None])[0])(x),
        lambda model, x: torch.func.vjp(model, x)[0],
        lambda model, x: torch.func.jvp(model, (x,), (x,))[0],
        lambda model, x: torch.func.vmap(lambda one: one * model(x))(torch.ones(1))[0],
        lambda model, x: torch.jit.trace(model, x)(x),
        pytest.param(
            lambda model, x: torch.export.export(model, (x,)).module()(x), marks=pytest.mark.slow
        ),
        pytest.param(
            lambda model, x: torch.compile(
                model, backend="aot_eager", fullgraph=torch.__version__ >= "2.14"
            )(x),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["vmap", "vjp", "jvp", "closure", "trace", "export", "compile"],
)
def test_transforms_take_a_described_tensor(transformed, x):
    x = x.contiguous()
    model = tb.Pipeline(tb.BandPass(8, 30), tb.Crop((1, 2)), tb.CSP(2), tb.LogVariance(), tb.LDA())
    assert_close(transformed(model.fit(x, Y), x), model(x))


@pytest.mark.slow
def test_a_compiled_network_takes_a_described_tensor(x):
    layer = nn.Conv1d(4, 2, 5)

    def network(x):
        return layer(x.float().contiguous()), x.detach().clone()

    x = x.clone().requires_grad_()
    out, same = torch.compile(network, backend="aot_eager")(x)
    assert_close((out, same), network(x))
    assert_close(*(torch.autograd.grad(y.sum(), x) for y in (out, network(x)[0])))
