"""EEG-BIDS data sets."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from torchbci.data.dataset import Dataset, Subjects, required_root
from torchbci.data.events import Events
from torchbci.data.folders import pooled_tasks
from torchbci.data.formats import bids_entities, bids_files, format_of
from torchbci.data.readers.options import ReadOptions
from torchbci.data.reading import read_file, with_classes
from torchbci.data.recording import Recording, noted
from torchbci.errors import InputError, check_choice


class BIDS(Dataset):
    """Classes are taken from events.tsv, by ``trial_type``, ``value`` or the column that has them.

    Args:
        root: the folder that holds ``sub-01`` and the like
        subjects: those to use, by name or by the number in their name; None for all
        events: each class's ``trial_type`` or ``value``, as in ``{"left": "hand", "right": 2}``
        task: read only this task's runs
        channels: the EEG channels to use; None for all
        unit: of the numbers in the files ("V", "mV", "uV" or "nV"), where they state a wrong one
        trial_seconds: from the cue to the end of the trial
        label_column: the column of events.tsv with the classes; None finds it by the codes
    """

    name = "bids"

    def __init__(
        self,
        root: str | Path | None = None,
        subjects: Subjects = None,
        events: Events | None = None,
        task: str | None = None,
        channels: list[str] | None = None,
        unit: str | None = None,
        trial_seconds: float = 4.0,
        label_column: str | None = None,
    ) -> None:
        super().__init__(subjects)
        self.root, self.task, self.trial_seconds = required_root(root), task, float(trial_seconds)
        self.options = ReadOptions(events, channels=channels, unit=unit, label_column=label_column)
        if self.options.event_map is not None:
            self.classes = tuple(self.options.event_map.codes)

    @cached_property
    def _files(self) -> dict[Path, dict[str, str]]:
        files = {file: bids_entities(file) or {} for file in bids_files(self.root)}
        if not files:
            raise InputError(f"{self.root} holds no file like sub-01/eeg/sub-01_task-x_eeg.edf.")
        if self.task is None:
            return files
        check_choice(
            "data.task", str(self.task), sorted({e.get("task", "") for e in files.values()})
        )
        return {file: own for file, own in files.items() if own.get("task") == str(self.task)}

    def _subject_name(self, wanted: int | str) -> str:
        return super()._subject_name(
            wanted.removeprefix("sub-") if isinstance(wanted, str) else wanted
        )

    def available(self) -> list[str]:
        return list(dict.fromkeys(entities["sub"] for entities in self._files.values()))

    def reading(self, subject: str) -> dict[str, Any]:
        told = {key: getattr(self.options, key) for key in ("unit", "label_column")}
        told = {key: value for key, value in told.items() if value is not None}
        if told:
            # A decoder applies them only to files of the format that they were given for.
            file = next(file for file, own in self._files.items() if own["sub"] == subject)
            told["format"] = format_of(file)
        return {"events": self.options.events} | told

    def recordings(self, subject: str) -> list[Recording]:
        files, recordings = [], []
        for file, entities in self._files.items():
            if entities["sub"] == subject:
                run = "_".join(entities[key] for key in ("task", "acq", "run") if key in entities)
                for part in read_file(file, self.options):
                    files.append(file)
                    recordings.append(replace(part, session=entities.get("ses", "1"), run=run))
        notices = pooled_tasks(files, recordings, self.options)
        recordings = [noted(recording, *notices) for recording in recordings]
        if not self.needs_cues:
            return recordings
        return with_classes(recordings, self.options, self.needs_every_class)
