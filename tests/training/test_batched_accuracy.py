"""eegnet_batched with its default settings, on real people."""

import pytest

import torchbci as tb

pytestmark = pytest.mark.slow


def mean_accuracy(data, protocol, **more):
    folds = tb.evaluate("eegnet_batched", data, protocol, **more).folds
    print(more, folds.groupby("subject")["accuracy"].mean().to_dict(), folds["accuracy"].mean())
    return folds["accuracy"].mean()


def test_later_days_of_four_people_and_chance_with_shuffled_labels(real_data):
    data, protocol = tb.data.Files(real_data / "bci4_2b_epochs", sfreq=250), tb.HoldoutSession(2)
    # Another processor rounds otherwise, which moves the mean by some thousandths.
    assert mean_accuracy(data, protocol, seeds=3) > 0.705
    assert abs(mean_accuracy(data, protocol, shuffle_labels=True) - 0.5) < 0.07


def test_hands_against_feet(real_data):
    data = tb.data.EEGMMI(real_data / "eegmmidb", subjects=[1], task="hands_feet")
    assert mean_accuracy(data, tb.LeaveOneRunOut(), seeds=3) >= 0.85
