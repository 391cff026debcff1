"""Which trials train and which test, in each outer fold."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from torchbci.data.dataset import Dataset
from torchbci.data.trials import Trials, overlap_groups
from torchbci.errors import InputError, check_choice, check_count
from torchbci.search import folds as splits


class Split(NamedTuple):
    """One outer fold.

    Attributes:
        train: the positions of the training trials, ascending
        test: those of the test trials
        weight: of each training trial; None where all count alike
        calibration: which training trials are the test subject's own, among other people's
    """

    train: np.ndarray
    test: np.ndarray
    weight: np.ndarray | None = None
    calibration: np.ndarray | None = None


def overlapping(trials: Trials, test: np.ndarray) -> np.ndarray:
    """Mark the trials that share samples with a test trial, those themselves included."""
    segment, start = np.array(trials.runs.starts).T
    if len(set(segment)) == len(trials):
        # Trials that were stored already cut know their place only by their run and onset.
        segment = trials.groups("subject", "session", "run")
        start = (trials.table["onset"].to_numpy() * trials.sfreq).round()
    near = np.abs(start[:, None] - start[test]) < trials.runs.length
    group = overlap_groups(trials)
    return (near & (segment[:, None] == segment[test])).any(1) | np.isin(group, group[test])


def _units(trials: Trials) -> tuple[np.ndarray, np.ndarray]:
    """What is dealt into folds: each group's label, and each trial's group."""
    _, firsts, group = np.unique(overlap_groups(trials), return_index=True, return_inverse=True)
    return trials.y.numpy()[firsts], group


@dataclass(kw_only=True)
class Protocol:
    """The base of the ways to split trials. A subclass implements `test_masks`.

    Args:
        adapt: meet the test trials in recorded order, and decode each after recentring on the
            unlabelled ones up to itself, starting from the training mean
        update: meet the test trials in recorded order, and after every so many learn from those
            that have been answered, labels included, as `Decoder.update` does; 0 for never

    Attributes:
        name: what ``protocol=`` calls it
        align: sessions are whitened by their own signals, so test signals take part in the fit
    """

    name: ClassVar[str]
    align = False
    adapt: bool = False
    update: int = 0

    def test_masks(self, trials: Trials, subject: str, seed: int) -> np.ndarray:
        """The test trials of each fold, as booleans (folds, trials).

        Args:
            trials: all that take part, in recorded order
            subject: who is tested
            seed: for any random choice
        """
        raise NotImplementedError

    def split(self, trials: Trials, subject: str, seed: int) -> Iterator[tuple[Trials, Trials]]:
        """Training and test trials. A trial that shares samples with a test trial never trains.

        Args:
            trials: all that take part, in recorded order
            subject: who is tested
            seed: for any random choice
        """
        for fold in outer_folds(self, trials, subject, seed):
            yield trials.select(fold.train), trials.select(fold.test)

    def _pool(self, dataset: Dataset) -> list[str] | None:
        """The subjects whose trials are joined; None where each is evaluated alone."""
        return None

    def _decoder_owner(self, subject: str) -> str:
        """Whose decoder a fit to all the trials is."""
        return subject

    def _gives_labels(self) -> bool:
        """Whether any fit may see a label."""
        return True

    def _weighted(self, split: Split, trials: Trials, subject: str) -> Split:
        """The split with its weights, and without the trials that are not to train."""
        return split


def outer_folds(protocol: Protocol, trials: Trials, subject: str, seed: int) -> list[Split]:
    """The protocol's folds, without the training trials that overlap a test trial."""
    masks = np.asarray(protocol.test_masks(trials, subject, seed))
    if masks.dtype != bool or masks.shape[1:] != (len(trials),) or not masks.any(-1).all():
        raise InputError(
            f"test_masks must give booleans (folds, {len(trials)}) with a test trial in each "
            f"fold, got {masks.dtype} {masks.shape}."
        )
    folds, labels = [], trials.table["label"].to_numpy()
    for test in masks:
        train = np.flatnonzero(~overlapping(trials, test))
        missing = set(trials.classes) - set(labels[train])
        if missing and (protocol._gives_labels() or not len(train)):
            advice = "Choose another protocol, such as protocol=kfold with fewer folds."
            raise InputError(
                f"A fold leaves no training trial of {', '.join(sorted(missing))}. "
                + ("Raise protocol.count." if isinstance(protocol, FirstTrials) else advice)
            )
        folds.append(protocol._weighted(Split(train, np.flatnonzero(test)), trials, subject))
    return folds


def decoder_split(protocol: Protocol, trials: Trials, subject: str) -> Split:
    """The fit of the decoder that is saved: every trial trains."""
    return protocol._weighted(Split(np.arange(len(trials)), np.arange(0)), trials, subject)


@dataclass
class KFold(Protocol):
    """Stratified folds within each subject, as scikit-learn's ``StratifiedKFold``.

    Args:
        folds: how many; each trial is tested in one
        shuffle: draw each fold at random. By default it is a block of consecutive trials of each
            class, which slow drifts flatter less.
        adapt: follow drift in the test trials without their labels; see `Protocol`
        update: learn from the answered test trials after every so many; see `Protocol`
    """

    name = "kfold"
    folds: int = 5
    shuffle: bool = False

    def test_masks(self, trials: Trials, subject: str, seed: int) -> np.ndarray:
        check_choice("protocol.shuffle", self.shuffle, [True, False])
        y, group = _units(trials)
        order = np.arange(len(y))
        if self.shuffle:
            order = np.random.default_rng(seed).permutation(order)
        return splits.stratified(y[order], self.folds)[:, order.argsort()[group]]


@dataclass
class LeaveOneRunOut(Protocol):
    """Test each run of a subject with a model of the other runs.

    Args:
        adapt: follow drift in the test trials without their labels; see `Protocol`
        update: learn from the answered test trials after every so many; see `Protocol`
    """

    name = "leave_one_run_out"

    def test_masks(self, trials: Trials, subject: str, seed: int) -> np.ndarray:
        masks = splits.by_group(trials.groups("session", "run"))
        if len(masks) < 2:
            raise InputError(
                "leave_one_run_out needs two runs, but there is one. Use protocol=kfold."
            )
        return masks


@dataclass
class LeaveOneSessionOut(Protocol):
    """Test each session of a subject with a model of the other sessions, later ones included.

    Args:
        adapt: follow drift in the test trials without their labels; see `Protocol`
        update: learn from the answered test trials after every so many; see `Protocol`
    """

    name = "leave_one_session_out"

    def test_masks(self, trials: Trials, subject: str, seed: int) -> np.ndarray:
        masks = splits.by_group(trials.groups("session"))
        if len(masks) < 2:
            raise InputError(
                "leave_one_session_out needs two sessions, but there is one. Use "
                "protocol=leave_one_run_out or protocol=kfold."
            )
        return masks


@dataclass
class FirstTrials(Protocol):
    """Train on a subject's first trials, as in a short calibration, and test on all the later ones.

    Args:
        count: how many trials train, of all classes together
        labels: False gives no fit a label, so only the trials' signals are used. That takes a
            pipeline such as ``primed``.
        adapt: follow drift in the test trials without their labels; see `Protocol`
        update: learn from the answered test trials after every so many; see `Protocol`
    """

    name = "first_trials"
    count: int = 20
    labels: bool = True

    def __post_init__(self) -> None:
        check_count("protocol.count", self.count, least=2)
        check_choice("protocol.labels", self.labels, [True, False])

    def test_masks(self, trials: Trials, subject: str, seed: int) -> np.ndarray:
        if len(trials) <= self.count:
            raise InputError(
                f"protocol.count={self.count} leaves no test trial: subject {subject} has "
                f"{len(trials)} trials."
            )
        return (np.arange(len(trials)) >= self.count)[None]

    def _gives_labels(self) -> bool:
        return self.labels


@dataclass
class HoldoutSession(Protocol):
    """Train on a subject's earlier sessions, and test on the last.

    Args:
        test_sessions: how many of the last sessions are tested
        adapt: follow drift in the test trials without their labels; see `Protocol`
        update: learn from the answered test trials after every so many; see `Protocol`
    """

    name = "holdout_session"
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
    """Train on a block of consecutive trials of each class that moves round the recording.

    Args:
        folds: how many places the block takes
        train_share: the block's share of each class, between 0 and 1; the rest is tested
        adapt: follow drift in the test trials without their labels; see `Protocol`
        update: learn from the answered test trials after every so many; see `Protocol`
    """

    name = "circular_block"
    folds: int = 7
    train_share: float = 0.7

    def test_masks(self, trials: Trials, subject: str, seed: int) -> np.ndarray:
        y, group = _units(trials)
        return splits.circular_blocks(y, self.folds, self.train_share)[:, group]
