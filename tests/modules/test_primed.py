import pytest
import torch
from torch.testing import assert_close

import torchbci as tb
from tests.helpers import accuracy, fold_weights, planted
from torchbci.core.signals import with_info
from torchbci.modules.primed import name_classes

MOTOR = ("C3", "C4", "Cz", "Pz")
HANDS = ("left", "right")


def person(trials=120, channels=MOTOR, loss=0.8, seed=0):
    """Class 0 lowers the power of the second channel, and class 1 that of the first."""
    x, y = planted(trials, len(channels), gain=1, seed=seed)
    x[y == 0, 1] *= loss
    x[y == 1, 0] *= loss
    x = x * torch.linspace(1, 3, len(channels))[:, None]
    return with_info(x, tb.SignalInfo(100, channels=channels)), y


def first(x, count):
    return with_info(x[:count], tb.info_of(x))


def primed(classes=HANDS, **settings):
    changes = {f"head.{key}": value for key, value in (settings | {"classes": classes}).items()}
    return tb.make_pipeline("primed").with_settings(changes)


@pytest.mark.parametrize("channels", [MOTOR, ("EEG CP3", "EEG CP4", "AUX"), ("C1", "C2")])
def test_the_hands_are_told_apart_without_a_label(channels):
    x, y = person(channels=channels)
    model = primed().fit(first(x, 10))
    assert accuracy(model, x, y) > 0.9
    assert model(x).equal(primed().fit(first(x, 10), [-1] * 10)(x))
    assert model.head.importance.sum(0)[:2].sum() > 0.99


@pytest.mark.parametrize(
    "classes",
    [
        ("right_hand", "left_hand"), ("RightFist", "LeftFist"), ("R", "L"), ("770", "769"),
        ("OVTK_GDF_Right", "OVTK_GDF_Left"), ("rechte Hand", "linke Hand"), ("右手", "左手"),
        ("righthand", "lefthand"),
    ],
)  # fmt: skip
def test_the_hands_are_found_by_name_in_any_order(classes):
    x, _ = person(20)
    assert_close(primed(classes).fit(x)(x), primed().fit(x)(x).flip(-1))


def test_the_hands_can_be_named():
    x, _ = person(20)
    expected = primed().fit(x)(x)
    assert_close(primed(("b", "a"), hands=["b", "a"]).fit(x)(x), expected)
    assert_close(primed(None, hands=[1, 0]).fit(x)(x), expected.flip(-1))
    with pytest.raises(tb.InputError, match="class in hands 'lefft'"):
        name_classes(primed(hands=["lefft", "right"]), HANDS)
    with pytest.raises(tb.InputError, match="two classes"):
        primed(hands=["left", "left"])


def test_scikit_learns_labels_name_the_classes(recwarn):
    x, y = person(20)
    model = tb.make_pipeline("primed", 100).with_settings({"head.channels": MOTOR})
    fitted = tb.SklearnClassifier(model).fit(x.numpy(), [HANDS[k] for k in y])
    assert_close(fitted.model_(x), primed().fit(x, y)(x), atol=1e-3, rtol=0)
    assert not recwarn.list


@pytest.mark.parametrize(
    ("classes", "channels", "reason"),
    [
        (("hands", "feet"), MOTOR, "hands and feet are the two hands"),
        (("left_foot", "right_foot"), MOTOR, "are the two hands"),
        (("left_right", "right"), MOTOR, "are the two hands"),
        (("bright", "left"), MOTOR, "are the two hands"),
        (None, MOTOR, "not given the class names"),
        (("left", "right", "feet"), MOTOR, "for two classes"),
        (HANDS, ("C3", "Cz", "Oz"), "next to C4"),
        (HANDS, ("1", "2", "3"), "next to C3 or C4"),
    ],
)
def test_where_it_does_not_apply_it_is_auto_or_refuses(classes, channels, reason):
    x, y = person(12, channels)[0], torch.arange(12) % len(classes or HANDS)
    with pytest.warns(UserWarning, match=f"as auto does.*{reason}"):
        scores = primed(classes).fit(x, y)(x)
    assert scores.equal(tb.make_pipeline("auto").fit(x, y)(x))
    with pytest.raises(tb.InputError, match=f"without labels.*{reason}"):
        primed(classes).fit(x)


def test_the_prior_fades_and_labels_overrule_it():
    x, y = person(loss=0.95)
    gaps = [
        (primed().fit(first(x, n), y[:n])(x) - tb.make_pipeline("auto").fit(first(x, n), y[:n])(x))
        for n in (6, 30, 80)
    ]
    few, some, many = (gap.abs().mean() for gap in gaps)
    assert few > 0.2 and few > 2 * some and many < 1e-3
    x, y = person()
    assert accuracy(primed().fit(first(x, 10), 1 - y[:10]), x, 1 - y) > 0.9


def test_labels_of_one_hand_alone_help_and_folds_may_differ_in_that():
    x, y = person(60)
    some = y.where((y == 0) | (torch.arange(60) < 20), -1)
    weight = fold_weights(60)
    together = primed().fit(x, some, weight)(x)
    for scores, own in zip(together, weight, strict=True):
        assert_close(scores, primed().fit(x, some, own)(x))
        assert (scores.argmax(-1) == y).double().mean() > 0.9
    with pytest.raises(tb.InputError, match="two training trials"):
        primed().fit(first(x, 1))
