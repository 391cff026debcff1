"""A protocol's folds for those who run their own Lightning Trainer."""

from collections.abc import Iterator, Mapping
from copy import deepcopy
from typing import Any

import torch
from lightning.pytorch import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, TensorDataset

from torchbci.core.checks import check_range
from torchbci.core.generators import seeded
from torchbci.core.step import Step, evaluating
from torchbci.core.values import cut
from torchbci.data.trials import Trials
from torchbci.errors import InputError, check_count
from torchbci.evaluation.arguments import as_dataset, make_protocol
from torchbci.evaluation.cross_inputs import inputs_for
from torchbci.evaluation.protocols import outer_folds
from torchbci.evaluation.study import Study
from torchbci.training.samples import held_out


class FoldDataModule(LightningDataModule):
    """One fold. Its batches are ``(x, y)``, with ``x`` in float32.

    Attributes:
        subject: who is tested
        fold: its number, from 0
        trials: the `Trials` under "train", "validation" and "test"
        steps: the copy that was fitted to the training trials, once a loader has been asked for
    """

    def __init__(
        self, subject: str, fold: int, trials: dict[str, Trials], steps: Any, batch_size: int
    ) -> None:
        super().__init__()
        self.subject, self.fold, self.trials = subject, fold, trials
        self.steps, self.batch_size, self._is_fitted = deepcopy(steps), batch_size, False

    def _input(self, trials: Trials) -> Any:
        if self.steps is None:
            return trials.epochs()
        if not self._is_fitted:
            train = self.trials["train"]
            self.steps.fit(train.signals(self.steps.uses_eog), train.y)
            self._is_fitted = True
        with torch.no_grad(), evaluating(self.steps):
            return cut(self.steps(trials.signals(self.steps.uses_eog)))

    def _loader(self, part: str) -> DataLoader[tuple[Tensor, ...]]:
        pairs = TensorDataset(self._input(self.trials[part]).float(), self.trials[part].y)
        return DataLoader(pairs, self.batch_size, shuffle=part == "train")

    def train_dataloader(self) -> DataLoader[tuple[Tensor, ...]]:
        return self._loader("train")

    def val_dataloader(self) -> Any:
        return self._loader("validation") if "validation" in self.trials else []

    def test_dataloader(self) -> DataLoader[tuple[Tensor, ...]]:
        return self._loader("test")

    def predict_dataloader(self) -> DataLoader[tuple[Tensor, ...]]:
        return self._loader("test")


def data_modules(
    data: Any,
    protocol: Any = "kfold",
    steps: Step | None = None,
    *,
    batch_size: int = 16,
    validation_share: float = 0.0,
    epoch: Mapping[str, Any] | None = None,
    seed: int = 0,
) -> Iterator[FoldDataModule]:
    """A LightningDataModule for each subject and fold, with the splits that `evaluate` uses.

    Each has its ``subject``, ``fold`` and ``trials``, and gives batches ``(x, y)``.

    Args:
        data: as for `evaluate`
        protocol: as for `evaluate`
        steps: what comes before your network, such as a band-pass. A copy is fitted to each fold's
            training trials. Without it, ``x`` is the unfiltered trials in microvolts.
        batch_size: the trials in a batch
        validation_share: of each class's training trials, held out for ``val_dataloader``
        epoch: as for `evaluate`
        seed: for shuffled folds and the validation trials

    Example:
        >>> data = tb.data.Simulated(n_subjects=2, sessions=1, runs=1)
        >>> for fold in tb.data_modules(data, "leave_one_subject_out", tb.BandPass(8, 30)):
        ...     x, y = next(iter(fold.train_dataloader()))
        ...     print(fold.subject, len(fold.trials["test"]), len(x))
        1 24 16
        2 24 16
    """
    check_count("batch_size", batch_size)
    check_range("validation_share", validation_share, 0, 1, closed=True)
    protocol, (dataset, _) = make_protocol(protocol), as_dataset(data)
    if protocol.adapt or getattr(protocol, "update", None):
        raise InputError("Your own Trainer cannot follow protocol.adapt or protocol.update.")
    if not isinstance(steps, Step | None):
        raise InputError(f"steps must be a step or a Pipeline, got {type(steps).__name__}.")
    config = {"epoch": dict(epoch or {}), "shuffle_labels": False, "seed": seed}
    inputs = inputs_for(Study(config, dataset, {}, protocol, {}, {}))
    for subject in dataset.subjects():
        trials = inputs.of(subject).trials
        for number, split in enumerate(outer_folds(protocol, trials, subject, seed)):
            parts = {"train": (train := trials.select(split.train))}
            if validation_share:
                with seeded(seed, torch.device("cpu")):
                    aside = held_out(train.y, validation_share).numpy()
                parts = {"train": train.select(~aside), "validation": train.select(aside)}
            parts["test"] = trials.select(split.test)
            yield FoldDataModule(subject, number, parts, steps, batch_size)
