"""The trials of ``protocol=cross_dataset``: two data sets, cut down to what they share."""

from dataclasses import replace
from typing import Any

from torchbci.channels import present
from torchbci.core.info import shown
from torchbci.data.duplicates import SeenRuns
from torchbci.data.trials import Trials
from torchbci.errors import InputError
from torchbci.evaluation.across_subjects import TRAINING, CrossDataset
from torchbci.evaluation.arguments import as_dataset
from torchbci.evaluation.inputs import Inputs
from torchbci.evaluation.study import Study


def inputs_for(study: Study) -> Inputs:
    """The reader that suits the study's protocol."""
    if isinstance(study.protocol, CrossDataset):
        return _CrossInputs(study, study.protocol.train)
    return Inputs(study)


class _CrossInputs(Inputs):
    """Pools the test subjects, who set the epoch, with the subjects of the training data."""

    def __init__(self, study: Study, train: Any) -> None:
        super().__init__(study)
        try:
            self._source = as_dataset(train)[0]
            self._trainers = {TRAINING + name: name for name in self._source.subjects()}
        except InputError as error:
            cause = str(error).replace("data.", "protocol.train.")
            raise InputError(f"Cannot open the training data: {cause}") from error
        self.pool = [*study.dataset.subjects(), *self._trainers]
        self._epoch: dict[str, Any] = {}
        self._classes: list[str] = []

    def _read(self, subject: str, **layout: Any) -> Trials:
        if subject in self._trainers:
            trials = self._source.trials(self._trainers[subject], **self._epoch, **layout)
            trials = replace(trials, table=trials.table.assign(subject=subject))
        else:
            trials = super()._read(subject, **layout)
            self._epoch = self._epoch or {"tmin": trials.window[0], "tmax": trials.window[1]}
        return self._of_shared_classes(trials) if self._classes else trials

    def _of_shared_classes(self, trials: Trials) -> Trials:
        shared = trials.of_classes(self._classes)
        if count := len(trials) - len(shared):
            return replace(shared, dropped=shared.dropped | {"class not in both data sets": count})
        return shared

    def _comparable(self, loaded: dict[str, Trials]) -> dict[str, Trials]:
        tested = [trials for name, trials in loaded.items() if name not in self._trainers]
        training = [trials for name, trials in loaded.items() if name in self._trainers]
        if not tested or not training:
            name, error = next(reversed(self._failures.items()))
            raise InputError(f"Subject {name}: {error}") from error
        first, other = tested[0], training[0]
        self._classes = [c for c in first.classes if all(c in t.classes for t in loaded.values())]
        if len(self._classes) < 2:
            raise InputError(
                f"The data sets must share two class names, but the test data have "
                f"{shown(first.classes)} and the training data {shown(other.classes)}. "
                "data.events names the classes of your own files."
            )
        if not present(first.channels, other.channels):
            raise InputError(
                f"The data sets share no channel name: the test data have {shown(first.channels)} "
                f"and the training data {shown(other.channels)}. data.channel_names names the "
                "channels of your own files."
            )
        return {name: self._of_shared_classes(trials) for name, trials in loaded.items()}

    def _admitted(self, loaded: dict[str, Trials]) -> dict[str, Trials]:
        seen = SeenRuns()
        for name in filter(loaded.__contains__, self._trainers):
            seen.add(name, loaded[name])
        admitted = {}
        for name, trials in loaded.items():
            twins = [] if name in self._trainers else seen.add(name, trials)
            if twins := [twin for twin in twins if f"subject {TRAINING}" in twin]:
                self._failures[name] = InputError(twins[0])
                continue
            shared = (
                f"The data sets share the classes {', '.join(trials.classes)} and the channels "
                f"{shown(trials.channels)}, at {trials.sfreq:g} Hz."
            )
            admitted[name] = replace(trials, notices=(*trials.notices, shared))
        return admitted
