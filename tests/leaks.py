"""Planted leaks. A test that looks for a leak must fail when one is there."""

from unittest.mock import patch

import pytest

from torchbci.engine.problems import Problems


def planting(owner, name, leaky):
    """Replace a function by ``leaky(honest, *arguments)``."""
    honest = getattr(owner, name)
    return patch.object(owner, name, lambda *given, **options: leaky(honest, *given, **options))


def training_on_test_trials():
    """Every fit of the engine also trains on its test trials, in outer and in inner folds."""

    def leaky(honest, self, y, train, test, *others, **options):
        honest(self, y, train.maximum(test), test, *others, **options)

    return planting(Problems, "__init__", leaky)


def assert_noticed(leak, test, *arguments):
    """With the leak in place, the test must fail by an assertion, and not because a run did."""
    with leak, pytest.raises(AssertionError) as caught:
        test(*arguments)
    assert caught.traceback[-1].path.name != "helpers.py"
