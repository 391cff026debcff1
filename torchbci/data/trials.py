"""A subject's trials, still inside their continuous runs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import TensorDataset

from torchbci.core.info import SignalInfo
from torchbci.core.runs import Runs
from torchbci.text import printable

# A column of the table where stored trials share samples: those that do have one number.
GROUP = "group"


@dataclass(frozen=True, eq=False)
class Trials:
    """Signals with all that is known about each trial, in recorded order.

    ``model.fit(trials.signals(), trials.y)`` filters the continuous runs and then cuts them;
    ``trials.epochs()`` gives a plain tensor.

    Args:
        runs: the continuous signals in microvolts: the EEG channels, then the EOG channels
        table: a row for each trial: subject, session, run, onset (s) and label (None if unknown).
            Where stored trials share samples, a column "group" gives them a common number.
        classes: the class names, in the order of their indices
        channels: the names of the EEG channels
        eog: the names of the EOG channels
        window: each trial's span in seconds from its cue
        dropped: the number of trials left out, by reason
        notices: what else the user should hear about these trials
    """

    runs: Runs
    table: pd.DataFrame
    classes: tuple[str, ...]
    channels: tuple[str, ...]
    eog: tuple[str, ...]
    window: tuple[float, float]
    dropped: dict[str, int] = field(default_factory=dict)
    notices: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.table)

    @property
    def sfreq(self) -> float:
        """The sampling rate in hertz."""
        return self.runs.sfreq

    @property
    def info(self) -> SignalInfo:
        """The description of these signals."""
        return SignalInfo(self.sfreq, *self.window, tuple(self.channels), tuple(self.eog), "uV")

    @property
    def y(self) -> Tensor:
        """Class indices; -1 where the label is unknown."""
        index = {name: position for position, name in enumerate(self.classes)}
        return torch.tensor([index.get(name, -1) for name in self.table["label"]], device="cpu")

    def signals(self, with_eog: bool = False) -> Runs:
        """The continuous input for a pipeline. It knows its rate, origin, channels and unit.

        Args:
            with_eog: put the EOG channels behind the EEG, for a step that removes them
        """
        runs = replace(self.runs, info=self.info if with_eog else self.info._replace(eog=()))
        if with_eog or not self.eog:
            return runs
        return runs.map(lambda segment: segment[..., : len(self.channels), :])

    def epochs(self) -> Tensor:
        """Unfiltered EEG, (trials, channels, times) in microvolts."""
        return self.signals().epochs()

    def to_torch(self, *columns: str) -> TensorDataset:
        """A torch Dataset of ``(x, y)``: each trial of `epochs` in float32, and its class index.

        Args:
            *columns: of `table`, such as "subject". Each adds its number in `groups` to the item.
        """
        groups = (torch.tensor(self.groups(column), device="cpu") for column in columns)
        return TensorDataset(self.epochs().float(), self.y, *groups)

    def groups(self, *columns: str) -> np.ndarray:
        """Number the distinct values of some columns in order of appearance.

        Args:
            *columns: of `table`, such as "session" and "run"
        """
        return self.table.groupby(list(columns), sort=False).ngroup().to_numpy()

    def select(self, index: np.ndarray) -> Self:
        """Keep some trials.

        Args:
            index: their positions, or a mask
        """
        positions = np.arange(len(self))[index].tolist()
        return replace(self, runs=self.runs.select(positions), table=self.table.iloc[positions])

    def of_classes(self, classes: Sequence[str]) -> Self:
        """Keep the trials of some classes, and number those from zero.

        Args:
            classes: their names
        """
        chosen = self.select(self.table["label"].isin(classes).to_numpy())
        return replace(chosen, classes=tuple(classes))

    def to(self, device: torch.device | str) -> Self:
        """Move the signals to a device.

        Args:
            device: such as "cuda"
        """
        return replace(self, runs=self.runs.map(lambda segment: segment.to(device)))


def overlap_groups(trials: Trials) -> np.ndarray:
    """A number for each trial, which only stored trials that share samples have in common."""
    if GROUP not in trials.table:
        return np.arange(len(trials))
    # In a pool, the subjects without such trials have no groups.
    table = trials.table.reset_index(drop=True)
    own = table[GROUP].fillna(-1 - table.index.to_series())
    return own.groupby([table["subject"], own], sort=False).ngroup().to_numpy()


def remarks(dropped: Mapping[str, int], notices: Sequence[str]) -> list[str]:
    """What the user should hear about some trials."""
    counted = [f"Dropped {count} trial(s): {reason}." for reason, count in dropped.items()]
    return list(map(printable, [*counted, *notices]))
