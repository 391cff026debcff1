"""Which trials train and which test, in each outer fold."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from torchbci.data.dataset import Dataset
from torchbci.data.trials import Trials
from torchbci.errors import InputError, check_choice, check_count
from torchbci.search import folds as splits

Loader = Callable[..., Trials]


class Protocol:
    """Splits a subject's trials.

    Attributes:
        align: sessions are whitened by their own signals, so test signals take part in the fit
    """

    align = False

    def decoder_owner(self, subject: str) -> str:
        """Whose decoder a fit to all of `gather`'s trials is."""
        return subject

    def gather(self, subject: str, dataset: Dataset, load: Loader) -> Trials:
        """The trials that take part when ``subject`` is evaluated."""
        return load(subject)

    def test_masks(self, trials: Trials, subject: str, seed: int) -> np.ndarray:
        """The test trials of each fold, as booleans (folds, trials)."""
        raise NotImplementedError

    def split(self, trials: Trials, subject: str, seed: int) -> Iterator[tuple[Trials, Trials]]:
        """Training and test trials. A trial that shares samples with a test trial never trains."""
        segment, start = np.array(trials.runs.starts).T
        if len(set(segment)) == len(trials):
            # Trials that were stored already cut know their place only by their run and onset.
            segment = trials.groups("subject", "session", "run")
            start = (trials.table["onset"].to_numpy() * trials.sfreq).round()
        for test in self.test_masks(trials, subject, seed):
            near = np.abs(start[:, None] - start[test]) < trials.runs.length
            train = trials.select(~(near & (segment[:, None] == segment[test])).any(1))
            if missing := set(trials.classes) - set(train.table["label"]):
                raise InputError(
                    f"A fold leaves no training trial of {', '.join(sorted(missing))}. "
                    "Choose another protocol, such as protocol=kfold with fewer folds."
                )
            yield train, trials.select(test)


@dataclass
class KFold(Protocol):
    """Stratified folds of consecutive trials, or with ``shuffle`` of random ones."""

    folds: int = 5
    shuffle: bool = False

    def test_masks(self, trials: Trials, subject: str, seed: int) -> np.ndarray:
        check_choice("protocol.shuffle", self.shuffle, [True, False])
        order = np.arange(len(trials))
        if self.shuffle:
            order = np.random.default_rng(seed).permutation(order)
        return splits.stratified(trials.y.numpy()[order], self.folds)[:, order.argsort()]


@dataclass
class LeaveOneRunOut(Protocol):
    """Each run is tested once."""

    def test_masks(self, trials: Trials, subject: str, seed: int) -> np.ndarray:
        masks = splits.by_group(trials.groups("session", "run"))
        if len(masks) < 2:
            raise InputError(
                "leave_one_run_out needs two runs, but there is one. Use protocol=kfold."
            )
        return masks


@dataclass
class HoldoutSession(Protocol):
    """Train on the earlier sessions and test on the last ``test_sessions``."""

    test_sessions: int = 1

    def test_masks(self, trials: Trials, subject: str, seed: int) -> np.ndarray:
        check_count("protocol.test_sessions", self.test_sessions)
        session = trials.groups("session")
        if (count := session.max() + 1) <= self.test_sessions:
            raise InputError(
                f"holdout_session needs more than {self.test_sessions} session(s), found {count}. "
                "Use protocol=leave_one_run_out or protocol=kfold."
                + (
                    " Trials without labels were dropped: is a label file missing?"
                    if "no label" in trials.dropped
                    else ""
                )
            )
        return (session >= count - self.test_sessions)[None]


@dataclass
class CircularBlock(Protocol):
    """Train on a block of consecutive trials of each class that moves round the recording."""

    folds: int = 7
    train_share: float = 0.7

    def test_masks(self, trials: Trials, subject: str, seed: int) -> np.ndarray:
        return splits.circular_blocks(trials.y.numpy(), self.folds, self.train_share)
