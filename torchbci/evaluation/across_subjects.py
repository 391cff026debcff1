"""The protocols that train on other people."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchbci.data.dataset import Dataset
from torchbci.data.trials import Trials
from torchbci.errors import InputError, check_choice, check_count
from torchbci.evaluation.protocols import Protocol, Split

# All other people's trials together count as this many of the test subject's own.
_WORTH_OF_OTHERS = 40
# The prefix of the subjects from another data set, which are used for training only.
TRAINING = "train:"


class _OtherPeople(Protocol):
    """Tests a subject's trials, but for a calibration, with a model of other people."""

    calibration: int

    def __post_init__(self) -> None:
        check_choice("protocol.align", self.align, [True, False])
        check_count("protocol.calibration", self.calibration, least=0)

    def test_masks(self, trials: Trials, subject: str, seed: int) -> np.ndarray:
        table = trials.table
        own = (table["subject"] == subject).to_numpy()
        test = own & (table.groupby(["subject", "label"]).cumcount().to_numpy() >= self.calibration)
        if used_up := [name for name in trials.classes if name not in set(table["label"][test])]:
            count = (table["label"][own] == used_up[0]).sum()
            raise InputError(
                f"protocol.calibration={self.calibration} leaves no test trial of {used_up[0]}: "
                f"subject {subject} has {count}."
            )
        return test[None]

    def _decoder_owner(self, subject: str) -> str:
        return subject if self.calibration else "everyone"

    def _weighted(self, split: Split, trials: Trials, subject: str) -> Split:
        if not self.calibration:
            return split
        own = trials.table["subject"].to_numpy()[split.train] == subject
        weight = np.where(own, max((~own).sum() / _WORTH_OF_OTHERS, 1), 1)
        # Scale the weights to mean 1, so that a penalty such as C keeps its meaning.
        return split._replace(weight=weight / weight.mean(), calibration=own)


@dataclass
class LeaveOneSubjectOut(_OtherPeople):
    """Test each subject with a model of all the others. It holds all subjects in memory.

    Args:
        align: whiten each session by its own unlabelled trials, the test subject's too
        pool: train on the "selected" subjects, or on "all" of the data set. The latter lets a
            sweep give each job its own test subjects.
        calibration: how many of the test subject's first trials of each class also train; the
            rest is tested. Closed-form steps give those trials more weight, and steps that are
            trained by gradient continue on them.
        adapt: follow drift in the test trials without their labels; see `Protocol`
        update: learn from the answered test trials after every so many; see `Protocol`
    """

    name = "leave_one_subject_out"
    align: bool = False
    pool: str = "selected"
    calibration: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("protocol.pool", self.pool, ["selected", "all"])

    def _pool(self, dataset: Dataset) -> list[str]:
        return dataset.available() if self.pool == "all" else dataset.subjects()


@dataclass
class CrossDataset(_OtherPeople):
    """Train on all subjects of another data set, and test each subject of ``data``.

    Only the channels and the classes whose names both have are used, at the lower of their rates
    and in the epoch of the test data. It holds all subjects in memory.

    Args:
        train: the training data, given as ``data`` is
        align: whiten each session by its own unlabelled trials, the test subject's too. This also
            removes the difference in gain between two amplifiers.
        calibration: as for `LeaveOneSubjectOut`
        adapt: follow drift in the test trials without their labels; see `Protocol`
        update: learn from the answered test trials after every so many; see `Protocol`

    Example:
        >>> others = tb.data.Simulated(n_subjects=2, sessions=1, runs=1, n_classes=3, seed=1)
        >>> mine = tb.data.Simulated(n_subjects=1, sessions=1, runs=1)
        >>> tb.evaluate("csp_lda", mine, tb.CrossDataset(others)).folds["n_train"].tolist()
        [48]
    """

    name = "cross_dataset"
    train: Any
    align: bool = False
    calibration: int = 0

    def _weighted(self, split: Split, trials: Trials, subject: str) -> Split:
        whose = trials.table["subject"].iloc[split.train]
        trains = whose.str.startswith(TRAINING) | ((whose == subject) & (self.calibration > 0))
        split = split._replace(train=split.train[trains.to_numpy()])
        return super()._weighted(split, trials, subject)
