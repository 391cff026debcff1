"""Fine-tuning from fitted weights, and members weighed by out-of-fold scores."""

from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

import torchbci as tb
from tests.helpers import SMALL, accuracy, epochs_of, planted, train
from tests.training.nets import Tiny
from torchbci.training.samples import StratifiedBatches

X, Y = planted(dtype=torch.float32)
NEW = planted(seed=1, dtype=torch.float32)[0]
BRIEF = {"max_epochs": 1, "patience": 0}


def pretrained(y):
    trainer = {"max_epochs": 10, "learning_rate": 0.03}
    return tb.Pipeline(tb.Network(Tiny, trainer=trainer)).fit(X, y)


def test_fine_tuning_keeps_what_a_network_has_learned():
    assert accuracy(tb.FineTune(pretrained(Y), BRIEF).fit(NEW, Y), X, Y) > 0.9
    assert accuracy(tb.FineTune(pretrained(1 - Y), BRIEF).fit(NEW, Y), X, Y) < 0.2


def test_frozen_layers_keep_their_weights_and_statistics():
    start = pretrained(Y)
    tuned = tb.FineTune(start, BRIEF, frozen=["spatial", "norm"]).fit(NEW, Y).members[0]
    before, after = (model.network.members[0].network for model in (start, tuned))
    assert_close(after.norm.state_dict(), before.norm.state_dict(), rtol=0, atol=0)
    assert after.spatial.weight.equal(before.spatial.weight)
    assert not after.head.weight.equal(before.head.weight)
    with pytest.raises(tb.InputError, match="Unknown part to freeze 'spacial'"):
        tb.FineTune(start, BRIEF, frozen=["spacial"]).fit(NEW, Y)


def test_a_pretrained_network_takes_on_another_number_of_classes():
    x, y = planted(classes=3, dtype=torch.float32)
    tuned = tb.FineTune(start := pretrained(Y), {"max_epochs": 0}).fit(x, y)
    kept = (model.network.members[0].network.spatial.weight for model in (start, tuned.members[0]))
    assert tuned(x).shape == (40, 3) and torch.equal(*kept)


def test_a_saved_decoder_is_a_start_on_the_command_line(tmp_path):
    train(tmp_path / "first", *SMALL, "protocol=holdout_session", "data.seed=1")
    source = tmp_path / "first/models/csp_lda_1"
    train(
        tmp_path / "second",
        *SMALL,
        "protocol=holdout_session",
        "pipeline=csp_finetune",
        "~pipeline.steps.finetune.pipeline",
        f"+pipeline.steps.finetune.pipeline={{type:decoder,path:'{source}'}}",
        "+pipeline.steps.finetune.frozen=[bandpass,csp]",
        "trainer.patience=0",
        "trainer.max_epochs=2",
    )
    start, tuned = tb.load(source).model, tb.load(tmp_path / "second/models/csp_finetune_1").model
    assert tuned.finetune.members[0].csp.filters.equal(start.csp.filters)
    assert not tuned.finetune.members[0].lda.coefficients.equal(start.lda.coefficients)


def test_a_head_without_a_gradient_is_named():
    with pytest.raises(tb.InputError, match=r"KNN\(smooth"):
        tb.FineTune(tb.Pipeline(tb.CSP(2), tb.LogVariance(), tb.KNN(3)), BRIEF).fit(X, Y)


def test_a_front_ends_batches_hold_every_class():
    y = (torch.arange(40) < 7).long()
    batches = list(StratifiedBatches(y, 8))
    assert sorted(torch.cat(batches).tolist()) == list(range(40))
    assert len(batches) > 1 and all(y[batch].sum() >= 3 for batch in batches)


def test_a_front_end_trains_the_adaptive_filters_step():
    model = tb.Pipeline(tb.AdaptiveSpatialFilter(0.01), tb.LogVariance(), tb.LDA("auto"))
    learned = tb.TrainFrontEnd(model, {"max_epochs": 2}).fit(X[:, :3], Y)
    assert learned.members[0][0].current_step != 0.01


def test_a_stack_weighs_down_a_member_that_only_memorises():
    x, y = planted(90, dtype=torch.float32)
    blind = tb.PickChannels(list("cdefgh"), list("abcdefgh"))
    members = {
        "memorising": tb.Pipeline(blind, tb.LogVariance(), tb.KNN(1)),
        "network": tb.Network(Tiny, trainer={"max_epochs": 5, "learning_rate": 0.03}),
    }
    stack = tb.Stack(members).fit(x, y)
    assert stack.shares[1] > 0.7 and accuracy(stack, NEW, Y) > 0.9
    assert not len(members["network"].members)


def test_a_stack_is_unsure_and_at_chance_on_noise():
    x, y = planted(460, 8, 50, gain=1)
    members = {name: tb.make_pipeline(name, 100) for name in ("csp_lda", "tangent_lr")}
    stack = tb.Stack(members).fit(x[:60], y[:60])
    assert abs(accuracy(stack, x[60:], y[60:]) - 0.5) < 0.08
    assert stack(x[60:]).softmax(-1).amax(-1).mean() < 0.65


@pytest.fixture(scope="module")
def days():
    data = tb.data.Simulated(n_classes=3, runs=1, trial_seconds=4, effect=0.8)
    both = data.trials(1)
    first, second = (both.select((both.table["session"] == day).to_numpy()) for day in "12")
    return tb.Decoder.of(tb.make_pipeline("csp_lda").fit(first.signals(), first.y), first), second


@pytest.mark.parametrize("order", [[2, 0, 1], [1, 0]])
def test_a_decoders_classes_are_matched_by_name(order, days, tmp_path):
    decoder, day = days
    trials = day.of_classes([decoder.classes[k] for k in order])
    tb.evaluate({"a": tb.FineTune(decoder, {"max_epochs": 0})}, trials, out=tmp_path, report=False)
    tuned = tb.load(tmp_path / "models/a_1")
    assert_close(
        tuned.scores(trials),
        decoder.scores(day.of_classes(trials.classes))[:, order],
        rtol=0,
        atol=1e-2,
    )


def test_other_classes_and_another_alignment_are_refused_by_name(days):
    decoder, day = days
    foreign = replace(decoder, classes=("a", "b", "c"))
    with pytest.raises(tb.InputError, match=r"classes \[a, b, c\] apart, but these trials have"):
        tb.evaluate(tb.FineTune(foreign, BRIEF), day)
    tb.evaluate(tb.FineTune(foreign, {"max_epochs": 0}, classes=day.classes), day, tb.KFold(2))
    with pytest.raises(tb.InputError, match="fitted to aligned sessions"):
        tb.FineTune(replace(decoder, align=True), BRIEF).fit(day.signals(), day.y)


def test_channels_unit_and_rate_are_matched_or_named():
    names = ["C3", "Cz", "C4", "F3", "Fz", "F4", "P3", "P4"]
    decoder = tb.Decoder(pretrained(Y), tuple(names), 100.0, (0.0, 2.0), ("a", "b"))
    tuned, turned = tb.FineTune(decoder, {"max_epochs": 0}), epochs_of(X.flip(1), 100, names[::-1])
    assert_close(tuned.fit(turned, Y)(turned).float(), decoder.model(X), rtol=0, atol=1e-3)
    with pytest.warns(UserWarning, match="another unit"):
        assert_close(tuned.fit(X * 1e-6, Y)(X * 1e-6), decoder.model(X), rtol=0, atol=1e-3)
    with pytest.raises(tb.InputError, match="fitted to 100 Hz, but these trials have 200 Hz"):
        tuned.fit(epochs_of(X, 200, names), Y)
    with pytest.raises(tb.InputError, match="C3"):
        tuned.fit(epochs_of(X, 100, ["O1", *names[1:]]), Y)


def test_a_built_braindecode_model_states_its_rate_and_channels():
    from braindecode.models import EEGNet

    given = epochs_of(X[:, :2], 100, ["C3", "C4"])
    step = tb.Network(EEGNet(None, 2, 200, chs_info=given.info["chs"], sfreq=100), trainer=BRIEF)
    with pytest.raises(tb.InputError, match=r"built for 100 Hz.*Resample\(100\)"):
        step.fit(epochs_of(X[:, :2], 200, ["C3", "C4"]), Y)
    with pytest.raises(tb.InputError, match=r"channels \[C3, C4\], but its input has \[C4, C3\]"):
        step.fit(epochs_of(X[:, :2], 100, ["C4", "C3"]), Y)
    with pytest.warns(UserWarning, match="last layer is not trained"):
        step.with_settings({"frozen": ["conv_*"]}).fit(given, Y)


@pytest.mark.parametrize(
    ("make", "x"),
    [
        (lambda n: tb.ICA("whiten", n), X),
        (lambda n: tb.RunningCSP(8, n), X),
        (lambda n: tb.MIBIF(n, partners=False), X.var(-1)),
        (lambda n: tb.GaussianMixture(n), X.var(-1)[:, :1]),
        (lambda n: tb.BayesianMLP(n, max_iter=2), X.var(-1)),
        (lambda n: tb.Network(Tiny, {"width": n}, trainer=BRIEF), X),
    ],
    ids=["ICA", "RunningCSP", "MIBIF", "GaussianMixture", "BayesianMLP", "Network"],
)
def test_a_state_that_contradicts_the_settings_is_refused(make, x):
    state = make(4).fit(x, Y).state_dict()
    make(4).load_state_dict(state)
    with pytest.raises(RuntimeError, match="size mismatch"):
        make(2).load_state_dict(state)


def test_the_mean_of_state_dicts_loads_into_a_fitted_model():
    model = tb.Pipeline(tb.CSP(2), tb.LogVariance(), tb.LDA()).fit(X, Y).unfreeze()
    expected, state = model(X), model.state_dict()
    mean = {key: (tensor + tensor + tensor) / 3 for key, tensor in state.items()}
    model.load_state_dict(mean)
    assert_close(model(X), expected, rtol=1e-4, atol=1e-3)
    with pytest.raises(tb.InputError, match="as by averaging"):
        model.with_settings({"csp.n_filters": 2}).load_state_dict(mean)
