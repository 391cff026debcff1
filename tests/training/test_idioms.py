"""Common ways to write a network or to reuse weights, which must not go wrong in silence."""

import copy

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchbci as tb
from tests.helpers import fold_weights, planted
from tests.training.nets import Tiny
from tests.training.research_nets import Lit
from tests.training.test_batches import IN_LIGHTNINGS_LOOP

X, Y = planted(32, 4, 50, dtype=torch.float32)
QUICK = {"max_epochs": 2}


def pretrained():
    """Features (trials, 8), with batch statistics of other trials than ours."""
    layers = nn.Conv1d(4, 8, 9), nn.BatchNorm1d(8), nn.ELU(), nn.AdaptiveAvgPool1d(1)
    backbone = nn.Sequential(*layers, nn.Flatten())
    backbone(3 * X + 1)
    return backbone.eval()


def network_of(step):
    return step.members[0].network


def with_head(backbone):
    return nn.Sequential(backbone, nn.Linear(8, 2))


def holding_its_tensor(backbone):
    own = copy.deepcopy(backbone)
    own[0].weight = nn.Parameter(backbone[0].weight.detach())
    return with_head(own)


@pytest.mark.parametrize("make", [with_head, holding_its_tensor])
def test_folds_do_not_share_the_weights_that_a_function_reuses(make):
    backbone = pretrained()
    before, weight = copy.deepcopy(backbone.state_dict()), fold_weights(len(Y), 2)
    folds = tb.Network(lambda: make(backbone), trainer=QUICK).fit(X, Y, weight)
    assert_close(backbone.state_dict(), before)
    alone = tb.Network(lambda: make(backbone), trainer=QUICK).fit(X, Y, weight[0])
    assert_close(folds(X)[0], alone(X), rtol=0, atol=1e-3)


def test_a_class_that_loads_weights_gets_its_input_as_it_is():
    state = (whole := with_head(pretrained()).eval()).state_dict()

    class Loading(nn.Sequential):
        def __init__(self):
            super().__init__(*with_head(pretrained()))
            self.load_state_dict(state)

    assert_close(tb.Network(Loading, trainer={"max_epochs": 0}).fit(X, Y)(X), whole(X))


def reseeding(n_chans, n_outputs):
    torch.manual_seed(7)
    return Tiny(n_chans, n_outputs)


class WithATable(Tiny):
    def __init__(self, n_chans, n_outputs):
        super().__init__(n_chans, n_outputs)
        self.positions = nn.Parameter(torch.arange(500.0).sin())


@pytest.mark.parametrize("network", [reseeding, WithATable])
def test_a_fixed_seed_or_table_is_not_taken_for_loaded_weights(network):
    step = tb.Network(network, trainer={"max_epochs": 0}).fit(X, Y)
    assert_close(step.members[0].prepare(X).std(-1).mean(), torch.tensor(1.0))


def test_a_new_lazy_head_does_not_hide_a_trained_backbone():
    step = tb.Network(nn.Sequential(pretrained(), nn.LazyLinear(2)), trainer=QUICK).fit(X, Y)
    assert step.members[0].prepare(X).equal(X)


def test_batch_statistics_that_a_network_keeps_fixed_stay():
    class Keeping(nn.Sequential):
        def train(self, mode=True):
            super().train(mode)
            self[0][1].eval()

    given = Keeping(*with_head(pretrained()))
    trained = network_of(tb.Network(given, trainer=QUICK).fit(X, Y))
    assert trained[0][1].running_mean.equal(given[0][1].running_mean)
    assert not trained[0][0].weight.equal(given[0][0].weight)


class Plain(nn.Module):
    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.spatial, self.head = nn.Conv1d(n_chans, 8, 1), nn.Linear(8, n_outputs)

    def features(self, x):
        return self.spatial(x).var(-1).log()

    def forward(self, x):
        return self.head(self.features(x))


class MaskedGradient(Plain):
    def __init__(self, n_chans, n_outputs):
        super().__init__(n_chans, n_outputs)
        self.head.weight.register_hook(lambda gradient: gradient * (torch.arange(8) < 4))


class ReversedByAHook(Plain):
    def forward(self, x):
        if (features := self.features(x)).requires_grad:
            features.register_hook(torch.neg)
        return self.head(features)


class WithAnAxisLeft(Plain):
    def forward(self, x):
        return super().forward(x)[..., None], x


class WarmingUp(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, scores, y):
        self.calls += 1
        return nn.functional.cross_entropy(scores, y) + self.calls * scores.square().mean()


@pytest.mark.parametrize(
    ("network", "loss"),
    [
        (MaskedGradient, None),
        (ReversedByAHook, None),
        (WithAnAxisLeft, None),
        (Plain, WarmingUp),
    ],
)
def test_folds_train_as_in_lightnings_loop(network, loss):
    def scores(**more):
        step = tb.Network(network, trainer=QUICK | {"loss": loss} | more)
        return step.fit(X, Y, fold_weights(len(Y), 2))(X)

    assert_close(scores(), scores(**IN_LIGHTNINGS_LOOP), rtol=0, atol=1e-5)


def test_a_lightning_modules_subjects_stay_true_if_an_augmentation_reorders_trials():
    seen = {}

    class Spy(Lit):
        def training_step(self, batch, index):
            for first, subject in zip(batch[0][:, 0, 0], batch.subject, strict=True):
                seen.setdefault(float(first), set()).add(int(subject))
            return super().training_step(batch, index)

    trainer = {"max_epochs": 4, "augmentations": [lambda x, y: (x.flip(0), y.flip(0))]}
    one = tb.data.Simulated(subjects=[1], n_subjects=3, sessions=1, runs=1, trials_per_class=4)
    step = tb.Network(Spy, trainer=trainer, scale=False)
    tb.evaluate(step, one, tb.LeaveOneSubjectOut(pool="all"))
    assert {frozenset(told) for told in seen.values()} == {frozenset({0}), frozenset({1})}


def test_the_share_for_a_validation_step_is_not_called_unused(recwarn):
    class Validating(Lit):
        def validation_step(self, batch, index):
            assert len(batch[1]) == 4

    data = tb.data.Simulated(n_subjects=1, sessions=2, runs=1, trials_per_class=4)
    trainer = QUICK | {"validation_share": 0.5}
    tb.evaluate(tb.Network(Validating, trainer=trainer), data, "holdout_session", trainer=trainer)
    assert not [said for said in recwarn if "No step" in str(said.message)]


def test_a_lambda_that_a_copy_cannot_train_gets_a_notice():
    given = Plain(4, 2)
    given.features = lambda x: given.spatial(x).var(-1).log()
    with pytest.warns(UserWarning, match="Make the lambda a method"):
        tb.Network(given, trainer={"max_epochs": 0}).fit(X, Y)


@pytest.mark.parametrize(
    "optimizer",
    [{"type": "SGD", "lr": 0.1}, lambda params, **more: torch.optim.SGD(params, **more)],
)
def test_a_rate_that_the_optimiser_does_not_get_has_a_notice(optimizer):
    trainer = {"max_epochs": 0, "optimizer": optimizer, "learning_rate": 0.5}
    with pytest.warns(UserWarning, match="learning_rate has no effect"):
        tb.Network(Tiny, trainer=trainer).fit(X, Y)
