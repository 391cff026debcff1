"""Networks that train as one batch: each is what it would be alone, at the cost of one."""

import logging
import os
import signal

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchbci as tb
from tests.helpers import accuracy, fold_weights, planted
from tests.operations import Counting
from tests.training.nets import Tiny
from torchbci.core.together import Fit, FitsTogether
from torchbci.errors import DivergenceError
from torchbci.stopping import Stopped
from torchbci.training.stack import Stack

X, Y = planted(48, 4, 100, dtype=torch.float32)
BUDGET = 2**29
# A callback, even one that does nothing, puts a run in Lightning's own loop with torch's optimiser.
IN_LIGHTNINGS_LOOP = {"callbacks": ["LambdaCallback"]}


class Dropping(Tiny):
    def __init__(self, n_chans, n_outputs):
        super().__init__(n_chans, n_outputs)
        self.channels, self.features = nn.Dropout1d(0.2), nn.Dropout(0.3)
        self.unused = nn.Linear(2, 2)

    def forward(self, x):
        power = self.spatial(self.channels(x)).square().mean(-1).add(0.01).log()
        return self.head(self.features(self.norm(power)))


def smoothed(scores, y):
    return nn.functional.cross_entropy(scores, y, label_smoothing=0.2)


def noisy(x, y):
    return x + torch.randn_like(x), y


KINDS = {
    "grouped": ("BatchedEEGNet", {"recombine": 4, "scheduler": "one_cycle"}),
    "grouped, own loss": ("BatchedEEGNet", {"recombine": 4, "loss": smoothed, "patience": 1}),
    "mapped": (Tiny, {"gradient_clip_val": 0.1, "scheduler": "cosine"}),
    "dropout": (Dropping, {"optimizer": "Adam", "class_weight": [1, 2]}),
    "recombined": (Dropping, {"recombine": 3, "loss": smoothed, "class_weight": [1, 2]}),
    "augmented": (Dropping, {"augmentations": [noisy]}),
    "stopping": (Tiny, {"patience": 1, "max_epochs": 6}),
}


def fits_of(kind, counts=(48, 48, 30), **more):
    name, trainer = KINDS[kind]
    fits = []
    for seed, count in enumerate(counts):
        own = {"learning_rate": 0.003 * (1 + seed % 3), "weight_decay": 0.1 * seed}
        step = tb.Network(name, trainer={"max_epochs": 3} | trainer | own | more, seed=seed)
        fits.append(Fit(step, X[-count:], Y[-count:], None, None))
    return fits


def together(fits, budget=BUDGET):
    assert len({fit.step.batch_key(fit.x) for fit in fits}) == 1
    return fits[0].step.fit_together(fits, budget)


def assert_same(first, second, tolerance=1e-3):
    assert_close(first(X), second(X), rtol=0, atol=tolerance)
    assert first.epochs == second.epochs
    for ours, theirs in zip(first.curves, second.curves, strict=True):
        assert_close(ours[1:], theirs[1:], rtol=0, atol=tolerance, equal_nan=True)


@pytest.fixture
def said(caplog):
    logger = logging.getLogger("torchbci")
    logger.addHandler(caplog.handler)
    with caplog.at_level(logging.INFO, "torchbci"):
        yield lambda: " ".join(dict.fromkeys(caplog.messages))
    logger.removeHandler(caplog.handler)


@pytest.mark.filterwarnings("ignore:No epoch lowered")
@pytest.mark.parametrize("kind", KINDS)
def test_a_member_equals_itself_alone_and_in_lightnings_loop(kind, said):
    fits = fits_of(kind)
    assert isinstance(fits[0].step, FitsTogether) and together(fits) == [None] * 3
    assert ("convolution" if "grouped" in kind else "under torch.vmap") in said()
    assert "after another" not in said() and "halves" not in said()
    for more in ({}, IN_LIGHTNINGS_LOOP):
        for member, (step, x, y, *_) in list(zip(fits, fits_of(kind, **more), strict=True))[1:]:
            assert_same(member.step, step.fit(x, y))


def test_braindecodes_eegnet_is_mapped_with_its_own_dropout(said):
    def network(**more):
        return tb.Network("EEGNet", {"kernel_length": 16}, trainer={"max_epochs": 2} | more)

    weights = fold_weights(48, 2)
    batched = network().fit(X, Y, weights)
    assert "2 models in one batch, under torch.vmap" in said()
    assert_close(batched(X), network(**IN_LIGHTNINGS_LOOP).fit(X, Y, weights)(X), rtol=0, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["grouped", "mapped"])
def test_twelve_members_take_the_operations_of_two(kind):
    def operations(members):
        fits = fits_of(kind, [48] * members, max_epochs=60)
        with Counting() as count:
            assert not any(together(fits))
        return count.operations

    # Building and closing a member takes up to 180 operations, which show in a much shorter run.
    ratio = operations(12) / operations(2)
    print(f"{kind}: {ratio:.3f}")
    assert ratio <= 1.2


@pytest.mark.parametrize("kind", ["grouped", "dropout"])
def test_a_folds_test_trials_change_nothing_in_its_member(kind):
    weights = fold_weights(48, 3)
    x, y, tested = X.clone(), Y.clone(), weights[1] == 0
    x[tested], y[tested] = 5 * x[tested] + 1, 1 - y[tested]
    before, after = (fits_of(kind)[0].step.fit(*data, weights).members for data in ((X, Y), (x, y)))
    assert any("running_var" in name for name in before[1].state_dict())
    assert_close(after[1].state_dict(), before[1].state_dict(), rtol=0, atol=0)
    assert not after[0](X).equal(before[0](X))


@pytest.mark.parametrize("kind", ["grouped", "mapped"])
def test_a_member_that_diverges_is_reported_and_harms_no_other(kind):
    sound, fits = fits_of(kind), fits_of(kind)
    fits[1].step.trainer["learning_rate"] = 1e30
    together(sound)
    first, error, last = together(fits)
    assert first is last is None and isinstance(error, DivergenceError) and "seed 1" in str(error)
    assert not len(fits[1].step.members)
    for index in (0, 2):
        assert_same(fits[index].step, sound[index].step, tolerance=0)


class Solving(Tiny):
    def forward(self, x):
        mixed = self.spatial(x)
        root = torch.linalg.cholesky(mixed @ mixed.mT + torch.eye(8))
        return self.head(root.diagonal(0, -2, -1).log())


def test_a_member_that_raises_is_found_by_halving_the_batch():
    def fits(*rates):
        steps = [tb.Network(Solving, trainer={"max_epochs": 2, "learning_rate": r}) for r in rates]
        return [Fit(step, X, Y, None, None) for step in steps]

    errors = together(mixed := fits(0.01, 1e30, 0.01))
    assert [error is None for error in errors] == [True, False, True]
    assert_same(mixed[2].step, fits(0.01)[0].step.fit(X, Y))


def test_the_budget_sets_how_many_run_at_once(said):
    whole, cut = fits_of("grouped"), fits_of("grouped")
    together(whole), together(cut, budget=1)
    assert "3 models in one batch" in said() and "batches of up to 1" in said()
    assert_same(whole[2].step, cut[2].step)


class Counter(Tiny):
    calls = 0

    def forward(self, x):
        self.calls += self.training
        return super().forward(x)


class Caching(Tiny):
    def forward(self, x):
        self.latest = {"scores": super().forward(x).detach()}
        return super().forward(x)


class Branching(Tiny):
    def forward(self, x):
        return super().forward(x if x.sum() > 0 else -x)


@pytest.mark.parametrize(
    ("network", "trainer", "reason"),
    [
        (Counter, {}, "keeps state"),
        (Caching, {}, "keeps state"),
        (Branching, {}, "torch.vmap cannot run"),
        (Tiny, {"optimizer": "SGD"}, "only plain Adam"),
        (Tiny, {"scheduler": "plateau"}, "follows the loss"),
    ],
)
def test_what_cannot_be_batched_is_looped_with_the_reason(network, trainer, reason, said):
    step = tb.Network(network, trainer={"max_epochs": 1} | trainer).fit(X, Y, fold_weights(48, 2))
    assert "one after another" in said() and reason in said()
    assert step(X).shape == (2, 48, 2)


class Projecting(Tiny):
    def __init__(self, n_chans, n_outputs):
        super().__init__(n_chans, n_outputs)
        self.projection = torch.randn(n_chans, n_chans)

    def forward(self, x):
        return super().forward(self.projection @ x)


def test_members_with_random_constants_keep_their_own():
    steps = [tb.Network(Projecting, trainer={"max_epochs": 2}, seed=seed) for seed in (0, 1, 1)]
    together([Fit(step, X, Y, None, None) for step in steps[:2]])
    assert_same(steps[1], steps[2].fit(X, Y))


@pytest.mark.parametrize("kind", ["grouped", "augmented"])
def test_a_stopped_batch_resumes_to_the_same_weights(kind, tmp_path, monkeypatch):
    together(unbroken := fits_of(kind, max_epochs=4))
    kept = {"max_epochs": 4, "checkpoint_every": 1, "checkpoint_dir": str(tmp_path)}
    steps, step = [], Stack.step

    def counted(stack):
        steps.append(stack.members[0].step)
        if len(steps) == 8:
            os.kill(os.getpid(), signal.SIGTERM)
        return step(stack)

    monkeypatch.setattr(Stack, "step", counted)
    with pytest.raises(Stopped):
        together(fits_of(kind, **kept))
    stopped_after = len(steps)
    together(resumed := fits_of(kind, **kept))
    assert steps[stopped_after] in (6, 9) and not list(tmp_path.iterdir())
    for first, second in zip(unbroken, resumed, strict=True):
        assert_same(first.step, second.step, tolerance=1e-5)


def test_steps_set_the_length_of_training_unless_epochs_are_given():
    def epochs(**trainer):
        return int(tb.Network(Tiny, trainer=trainer).fit(X, Y).epochs)

    assert (epochs(steps=10), epochs(steps=10, max_epochs=2)) == (4, 2)


def test_recombined_trials_hold_segments_of_their_own_class_in_their_own_place():
    x = torch.arange(48.0)[:, None, None] + torch.arange(100) / 100 + torch.zeros(4, 1)
    seen = []

    def note(batch, labels):
        seen.append((batch[:, 0].clone(), labels))
        return batch, labels

    tb.Network(Tiny, trainer={"max_epochs": 1, "recombine": 4, "augmentations": [note]}).fit(x, Y)
    for batch, labels in seen:
        source = (batch - torch.arange(100) / 100).view(16, 4, 25)
        assert_close(source, source[..., :1].round().expand_as(source), rtol=0, atol=1e-4)
        donors = source[..., 0].round().long()
        assert (Y[donors] == labels[:, None]).all()
        assert (donors[:8] == donors[:8, :1]).all() and (donors[8:] != donors[8:, :1]).any()
    assert len(seen) == 3


def test_eegnet_batched_finds_a_planted_effect_and_fine_tunes():
    model = tb.make_pipeline("eegnet_batched", 100).with_settings({"network.trainer.steps": 80})
    new = planted(100, 4, 100, seed=1, dtype=torch.float32, gain=2)
    model.fit(*planted(48, 4, 100, dtype=torch.float32, gain=2))
    assert accuracy(model, *new) > 0.9
    assert accuracy(tb.FineTune(model, {"max_epochs": 1, "patience": 0}).fit(X, Y), *new) > 0.9
