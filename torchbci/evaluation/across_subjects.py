"""The protocol that trains on other people."""

from dataclasses import dataclass, replace

import numpy as np

from torchbci.channels import present
from torchbci.data.dataset import Dataset
from torchbci.data.pooling import aligned, joined
from torchbci.data.trials import Trials
from torchbci.errors import InputError, check_choice
from torchbci.evaluation.protocols import Loader, Protocol

_ALIGNED = "Euclidean alignment used the test subject's unlabelled signals."


@dataclass
class LeaveOneSubjectOut(Protocol):
    """Test each subject with a model of all the others. It holds all subjects in memory.

    Args:
        align: whiten each session by its own unlabelled trials, the test subject's too
        pool: train on the "selected" subjects, or on "all" of the data set. The latter lets a
            sweep give each job its own test subjects.
    """

    align: bool = False
    pool: str = "selected"

    def __post_init__(self) -> None:
        check_choice("protocol.align", self.align, [True, False])
        check_choice("protocol.pool", self.pool, ["selected", "all"])
        self._subjects: dict[str, Trials] = {}
        self._failures: dict[str, InputError] = {}

    def _load_all(self, names: list[str], load: Loader) -> None:
        loaded = {}
        for name in names:
            try:
                loaded[name] = load(name)
            except InputError as error:
                self._failures[name] = error
        if len(loaded) < 2:
            raise next(iter(self._failures.values()), None) or InputError(
                "leave_one_subject_out needs two subjects. Select more, or set protocol.pool=all."
            )
        first, *others = loaded.values()
        channels, eog = list(first.channels), list(first.eog)
        for other in others:
            channels, eog = present(channels, other.channels), present(eog, other.eog)
            if (other.classes, other.window) != (first.classes, first.window) or not channels:
                raise InputError(
                    "The subjects must share their classes, their epoch and some channels."
                )
        sfreq = min(trials.sfreq for trials in loaded.values())
        for name, trials in loaded.items():
            if (list(trials.channels), list(trials.eog), trials.sfreq) != (channels, eog, sfreq):
                loaded[name] = load(name, channels=channels, eog=eog, sfreq=sfreq)
            loaded[name] = aligned(loaded[name]) if self.align else loaded[name]
        self._subjects = loaded

    def gather(self, subject: str, dataset: Dataset, load: Loader) -> Trials:
        if not self._subjects:
            self._load_all(dataset.available() if self.pool == "all" else dataset.subjects(), load)
        if subject in self._failures:
            raise self._failures[subject]
        own = self._subjects[subject]
        notices = [*own.notices, *[_ALIGNED] * self.align]
        notices += [
            f"Subject {name} could not be read and did not train." for name in self._failures
        ]
        return replace(
            joined([*self._subjects.values()]), dropped=own.dropped, notices=tuple(notices)
        )

    def test_masks(self, trials: Trials, subject: str, seed: int) -> np.ndarray:
        return (trials.table["subject"] == subject).to_numpy()[None]

    def decoder_owner(self, subject: str) -> str:
        return "everyone"
