"""`check_step` passes honest steps, and names the trait that a step declares falsely."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import one_hot, pad

import torchbci as tb
from tests.helpers import blobs, planted
from torchbci.functional.moments import as_moments

FEATURES, SCORES = tb.Kind.FEATURES, tb.Kind.SCORES


def step(transform, fit=None, **traits):
    """A step of these functions. ``fit(x, y, weight)`` gives the one fitted tensor, ``value``."""
    members = {"_transform": transform, **traits}
    if fit is not None:
        members = {"fitted": ("value",), "_fit": lambda s, *a: s._store(value=fit(*a))} | members
    return type("Mine", (tb.Step,), members)()


def mean(x, y, weight):
    return (weight / weight.sum(-1, keepdim=True)).unsqueeze(-2).to(x) @ x


def class_means(x, y, weight):
    return mean(x.unsqueeze(-3), y, weight.unsqueeze(-2) * one_hot(y).mT).squeeze(-2)


def centring(fit, **traits):
    return step(lambda s, x: x - s.value, fit, **{"takes": (FEATURES,), "batchable": True} | traits)


def nearest_mean(fit=class_means, **traits):
    def scores(self, x):
        return -(x.unsqueeze(-2) - self.value.unsqueeze(-3)).square().sum(-1)

    usual = {"takes": (FEATURES,), "gives": SCORES, "supervised": True, "batchable": True}
    return step(scores, fit, **usual | traits)


class Gain(tb.Step):
    batched, batchable = ("gain",), True

    def __init__(self, gain=2.0):
        super().__init__()
        self.gain = gain

    def _transform(self, x):
        return x * torch.as_tensor(self.gain)[..., None, None, None]


class FirstGain(Gain):
    def _transform(self, x):
        return x * torch.as_tensor(self.gain).flatten()[0]


class Renamed(tb.Step):
    def __init__(self, gain=2.0):
        super().__init__()
        self.factor = gain

    def _transform(self, x):
        return x * self.factor


class Layered(tb.Step):
    def __init__(self, n_channels=13):
        super().__init__()
        self.n_channels = n_channels
        self.layers = nn.Sequential(nn.Conv1d(n_channels, 4, 3), nn.BatchNorm1d(4), nn.Dropout())

    def _transform(self, x):
        return self.layers(x)


class Hidden(tb.Step):
    takes, fitted = (FEATURES,), ("value",)

    def _fit(self, x, y, weight):
        self._store(value=x.mean(0))
        self.scale = x.std(0)

    def _transform(self, x):
        return (x - self.value) / self.scale


def running_sum(self, chunk, state):
    out = chunk.cumsum(-1) + (0 if state is None else state)
    return out, out[..., -1:]


def remembering(self, x):
    self.calls = getattr(self, "calls", 0) + 1
    return x * self.calls


def encoded(self, x, y=None, weight=None, **options):
    return self.fit(x, y, weight)(x) + y.unsqueeze(-1)


def unseeded(x, y, weight):
    return mean(x, y, weight) + np.random.default_rng().normal()


HONEST = {
    "declares nothing": step(lambda s, x: x.var(-1).log()),
    "mixes trials": step(lambda s, x: x - x.mean(0)),
    "ignores weights": step(lambda s, x: x - s.value, lambda x, y, weight: x.mean(0)),
    "numpy": step(lambda s, x: torch.from_numpy(np.sort(x.numpy()))),
    "float32 only": step(lambda s, x: torch.eye(x.shape[-2]) @ x),
    "unseeded": centring(unseeded, batchable=False),
    "layers": Layered(),
    "centring": centring(mean),
    "nearest mean": nearest_mean(),
    "batched": Gain(),
    "causal": step(lambda s, x: x.cumsum(-1), causal=True, keeps_time=True, stream=running_sum),
    "sequential": step(
        lambda s, x: x.cumsum(-3), sequential=True, batchable=True, fit_transform=lambda s, x, *_: x
    ),
    "selects": step(lambda s, x: x[..., :2, :], selects=True, keeps_time=True),
    "second order": step(lambda s, x: as_moments(x).power(), second_order=True, gives=FEATURES),
    **{
        f"takes {kind.name}": step(lambda s, x: 2 * x, takes=(kind,), gives=kind)
        for kind in tb.Kind
    },
}

LEAKS = "batchable: the signals of trials of weight zero change the fit"
DISHONEST = {
    "ignores weights": (centring(lambda x, y, w: x.mean(-2, keepdim=True)), LEAKS),
    "leaks a little": (centring(lambda x, y, w: mean(x, y, w + 1e-6)), LEAKS),
    "leaks from other folds": (
        centring(lambda x, y, w: mean(x, y, w.view(-1, w.shape[-1]).sum(0))),
        LEAKS,
    ),
    "counts held-out trials": (
        centring(lambda x, y, w: w.unsqueeze(-2) @ x / x.shape[-2]),
        "batchable: a batch of folds differs",
    ),
    "leaks labels": (
        nearest_mean(lambda x, y, w: class_means(x, y, w) + y[..., None, :1]),
        "batchable: the labels of trials of weight zero change the fit",
    ),
    "hands on labels": (
        nearest_mean(fit_transform=encoded),
        "batchable: the labels.*fit_transform",
    ),
    "one labelling": (
        nearest_mean(lambda x, y, w: class_means(x, y.view(-1, y.shape[-1])[0], w)),
        "batchable: a batch of labellings differs",
    ),
    "one data set": (
        centring(lambda x, y, w: mean(x.flatten(0, -2)[: x.shape[-2]], y, w)),
        "batchable: a batch of data sets differs",
    ),
    "counts axes from the left": (step(lambda s, x: x - x[:, :1], batchable=True), "batchable: "),
    "problems last": (
        step(
            lambda s, x: x - s.value.movedim(0, -1),
            lambda *given: mean(*given).movedim(-1, 0),
            takes=(FEATURES,),
            batchable=True,
        ),
        "batchable: .*value",
    ),
    "mixes trials": (
        step(lambda s, x: x - x.mean(-3, keepdim=True), batchable=True),
        "batchable: a trial's output depends on the other trials",
    ),
    "looks at later trials": (
        step(lambda s, x: x.flip(-3).cumsum(-3), batchable=True, sequential=True),
        "batchable: .* later trials",
    ),
    "carries held-out trials on": (
        step(lambda s, x: x.cumsum(-3), batchable=True, sequential=True),
        "batchable: the signals .* fit_transform",
    ),
    "remembers calls": (step(remembering, batchable=True), "batchable: .* earlier call"),
    "unseeded": (centring(unseeded), "batchable: two equal fits differ"),
    "first value only": (FirstGain(), "batched: gain=1.4 gives another output"),
    "no such setting": (step(lambda s, x: x, batched=("gain",)), "batched: 'gain' takes no"),
    "looks ahead": (
        step(lambda s, x: pad(x[..., 1:], (0, 1)), causal=True),
        "causal: later samples",
    ),
    "has no stream": (step(lambda s, x: x.cumsum(-1), causal=True), "causal: .*`stream`"),
    "causal features": (step(lambda s, x: x.var(-1), causal=True), "causal: .*each sample"),
    "decimates": (step(lambda s, x: x[..., ::2], keeps_time=True), "keeps_time: "),
    "reverses": (step(lambda s, x: x.flip(-1), keeps_time=True), "keeps_time: .*another's"),
    "sums time": (step(lambda s, x: x.sum(-1), keeps_time=True), "keeps_time: it gives no signals"),
    "takes no moments": (
        step(lambda s, x: x.abs().mean(-1), second_order=True),
        "second_order: it fails on Moments",
    ),
    "needs more than moments": (
        step(lambda s, x: x.amax(-1) if torch.is_tensor(x) else x.power(), second_order=True),
        "second_order: Moments give another",
    ),
    "computes": (step(lambda s, x: 2 * x[..., :5], selects=True), "selects: "),
    "needs labels": (nearest_mean(supervised=False), "supervised: it needs labels"),
    "reads labels": (
        centring(lambda x, y, w: mean(x, y, w * (y + 1)), batchable=False),
        "supervised: it reads the labels",
    ),
    "ignores labels": (centring(mean, supervised=True), "supervised: no labels change"),
    "gives another kind": (step(lambda s, x: x, gives=FEATURES), "gives: it declares features"),
    "gives no covariances": (step(lambda s, x: x, gives=tb.Kind.COVARIANCES), "gives: "),
    "gives one score": (
        nearest_mean(lambda *given: class_means(*given)[..., :1, :]),
        "gives: .* for 2 classes",
    ),
    "takes another kind": (
        step(lambda s, x: x.var(-1) + x[..., 0, 0, :1], takes=(tb.Kind.SIGNALS, FEATURES)),
        "takes: The step fails on features",
    ),
    "takes no tuple": (step(lambda s, x: x, takes=FEATURES), "takes: it must be a tuple"),
    "loses the trials": (step(lambda s, x: x.mean(0)), "no row a trial"),
    "works in place": (step(lambda s, x: x.mul_(2)), "changes its input in place"),
    "is never fitted": (centring(mean, fitted=()), "fitted: it names no tensor"),
    "hides a tensor": (Hidden(), "fitted: .*name all that it learns"),
    "renames a setting": (Renamed(), "settings: it must keep each argument .*'gain'"),
    "has no gradient": (
        step(lambda s, x: x - s.value.detach(), mean, takes=(FEATURES,), trainable=("value",)),
        "trainable: no gradient",
    ),
    "keeps the EOG": (step(lambda s, x: x, uses_eog=True), "uses_eog: "),
}


@pytest.mark.parametrize("name", HONEST)
def test_an_honest_step_passes(name):
    tb.check_step(HONEST[name])


@pytest.mark.parametrize("name", DISHONEST)
def test_a_false_trait_is_named(name):
    dishonest, message = DISHONEST[name]
    with pytest.raises(AssertionError, match=message):
        tb.check_step(dishonest)


def test_a_subclass_is_not_batchable_until_it_says_so():
    class Mixing(tb.LogVariance):
        takes, second_order = (tb.Kind.SIGNALS,), False

        def _transform(self, x):
            return super()._transform(x - x.mean(0))

    tb.check_step(Mixing())
    Mixing.batchable = True
    with pytest.raises(tb.InputError, match="Mixing breaks .*\n- batchable"):
        tb.check_step(Mixing())


def test_the_step_the_data_and_the_generator_stay_as_they_were():
    (x, y), lda = blobs(), tb.LDA()
    before = x.clone(), torch.get_rng_state()
    tb.check_step(lda, x.numpy(), y.tolist())
    assert not lda.state_dict() and x.equal(before[0]) and torch.get_rng_state().equal(before[1])


def test_a_step_for_one_shape_needs_its_trials():
    fixed = step(lambda s, x: x @ torch.ones(77, 3, dtype=x.dtype))
    with pytest.raises(tb.InputError, match="give x and y"):
        tb.check_step(fixed)
    tb.check_step(fixed, planted(times=77)[0])


def test_a_fit_that_cannot_be_saved_gets_a_warning():
    with pytest.warns(UserWarning, match="will not hold its fit"):
        tb.check_step(step(lambda s, x: x, learns=True))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((tb.LDA,), r"Make one: LDA\(\)"),
        ((nn.ReLU(),), "instance of tb.Step"),
        ((tb.LDA(), planted()[0]), "takes features"),
        ((tb.CSP(), *planted(8)), "six trials"),
    ],
)
def test_wrong_arguments_are_named(arguments, message):
    with pytest.raises(tb.InputError, match=message):
        tb.check_step(*arguments)
