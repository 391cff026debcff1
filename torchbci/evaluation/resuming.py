"""Which of a folder's finished subjects still hold for the study that is run in it now."""

from typing import Any

import torchbci
from torchbci.data.trials import Trials
from torchbci.errors import InputError
from torchbci.evaluation.inputs import Inputs
from torchbci.evaluation.study import Study
from torchbci.results.folder import UNCHANGED, ResultFolder
from torchbci.results.settings import asked_in, differences
from torchbci.stopping import raise_if_fatal

Record = dict[str, Any]


def _has_pool_of(record: Record, trials: Trials) -> bool:
    """Without a digest, only the number of trials can show that the pool was another."""
    counts = trials.table["label"].value_counts()
    sizes = {task: counts.reindex(classes).sum() for task, classes in record["tasks"].items()}
    return all(f["n_train"] + f["n_test"] == sizes[f["task"]] for f in record["folds"])


def _is_unchanged(record: Record, inputs: Inputs) -> bool | None:
    """Whether the subject's trials are those of its record; None if the record cannot tell."""
    if "input" not in record and inputs.pool is None:
        return None
    trials, digest = inputs.of(record["subject"])
    if "input" in record:
        return record["input"] == digest
    return None if _has_pool_of(record, trials) else False


class EarlierWork:
    """Compares a folder's results with a study, and refuses a folder that is another study's.

    Other settings of the data, such as another place, pass if they give the very same trials.

    Attributes:
        study: with the questions that the folder was asked before
        unchecked: the subjects whose records `check` has still to see
        records: those that stay
        outdated: the subjects to evaluate again
        remarks: what to tell of each subject
        refusal: why the study cannot be run here
    """

    def __init__(self, study: Study, folder: ResultFolder, inputs: Inputs) -> None:
        self.study, self.folder, self.inputs = study, folder, inputs
        self.unchecked = {record["subject"]: record for record in folder.records()}
        self.records: dict[str, Record] = {}
        self.outdated: list[str] = []
        self.remarks: dict[str, list[str]] = {}
        self.refusal: InputError | None = None
        if not self.unchecked:
            return
        self._stored = folder.config()
        self._differing = differences(self._stored, study.config)
        self._model_is_compared = False
        self._selected = study.dataset.subjects()
        if any(not key.startswith("data.") or key == "data.name" for key in self._differing):
            self._refuse()
            return
        try:
            self.study = study.asking(asked_in(self._stored) | asked_in(study.config))
        except InputError as error:
            self._refuse(
                InputError(f"{folder.path} was asked other questions. {error} {UNCHANGED}")
            )

    def _refuse(self, error: InputError | None = None) -> None:
        self.unchecked = {}
        self.refusal = error or InputError(
            f"{self.folder.path} holds results of another configuration (it differs in "
            f"{', '.join(self._differing[:5])}). {UNCHANGED}"
        )

    def check(self, subject: str) -> None:
        """Decide what becomes of a subject's record, if it has one."""
        if (record := self.unchecked.pop(subject, None)) is None:
            return
        is_pooled, said = self.inputs.pool is not None, []
        try:
            matters = self._differing or is_pooled or subject in self._selected
            # A subject that is not selected may be the only one to show a change of the model.
            is_witness = "fingerprints" in record and not self._model_is_compared
            unchanged = _is_unchanged(record, self.inputs) if matters or is_witness else None
        except Exception as error:
            raise_if_fatal(error)
            if is_pooled and not self._differing:
                text = f"holds models that trained on subject {subject}, which is missing now"
                self._refuse(InputError(f"{self.folder.path} {text}: {error} {UNCHANGED}"))
                return
            unchanged, said = None, [f"Its input cannot be compared with what it was: {error}"]
        if self._differing and not unchanged:
            self._refuse()
        elif unchanged is False and matters:
            whose = "The pool of subjects or its input" if is_pooled else "Its input"
            self._set_aside([subject], whose)
        elif unchanged and self._is_of_another_model(record):
            everyone = [*self.records, subject, *self.unchecked]
            self.records, self.unchecked = {}, {}
            self._set_aside(everyone, "A pipeline's code, or the weights that it starts from,")
        else:
            # What the folder was asked is about to change, and an older record does not say.
            record.setdefault("asked", asked_in(self._stored))
            self.records[subject] = record
            release = record.get("torchbci", self._stored["versions"]["torchbci"])
            said += [f"Evaluated by torchbci {release}."] * (release != torchbci.__version__)
            self.remarks[subject] = said

    def _is_of_another_model(self, record: Record) -> bool:
        if "fingerprints" not in record or self._model_is_compared:
            return False
        self._model_is_compared = True
        try:
            now = self.study.fingerprints(
                self.study.models(self.inputs.of(record["subject"]).trials)
            )
        except InputError as error:
            self._refuse(error)
            return False
        # A sweep may have gained or lost values, each of which has its own.
        return any(now.get(key, old) != old for key, old in record["fingerprints"].items())

    def _set_aside(self, subjects: list[str], what: str) -> None:
        self.outdated += subjects
        for subject in subjects:
            self.remarks[subject] = [f"{what} has changed. The earlier record is now in outdated/."]
