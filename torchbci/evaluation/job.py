"""A study in its folder: what it still lacks, and what became of each subject."""

import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torchbci
from torchbci.data.trials import Trials, remarks
from torchbci.errors import InputError
from torchbci.evaluation.inputs import Gathered, Inputs
from torchbci.evaluation.resuming import EarlierWork
from torchbci.evaluation.study import Study
from torchbci.evaluation.subject import SubjectWork
from torchbci.evaluation.task import Task
from torchbci.results.folder import ResultFolder
from torchbci.results.settings import CIRCUMSTANCES, QUESTIONS, unanswered
from torchbci.storage import digest_of

_WRITERS = 8


def write_all(writes: Sequence[Callable[[], None]]) -> None:
    """Write to several folders at once. Each file waits for the disk, and the waits overlap."""
    if len(writes) == 1:
        writes[0]()
        return
    with ThreadPoolExecutor(_WRITERS) as pool:
        for future in [pool.submit(write) for write in writes]:
            future.result()


@dataclass
class Outcome:
    """How a subject went.

    Attributes:
        record: what ``subjects/SUBJECT.json`` holds; empty after a failure
        resumed: the record is that of an earlier run
        error: why the subject failed; None if it did not
        remarks: what the user should know about it
    """

    subject: str
    record: dict[str, Any] = field(default_factory=dict)
    resumed: bool = False
    error: Exception | None = None
    remarks: list[str] = field(default_factory=list)


@dataclass(eq=False)
class Job:
    """A study, its locked folder, and who is told of each subject.

    Attributes:
        refusal: why the folder cannot take this study
        total: how many subjects need work in this run
    """

    study: Study
    folder: ResultFolder
    tell: Callable[[Outcome], None]
    refusal: InputError | None = None
    total: int = 0
    _earlier: EarlierWork = field(init=False)

    @staticmethod
    def resume_all(jobs: Sequence["Job"], inputs: Inputs, subjects: list[str]) -> list["Job"]:
        """Check each folder against its study, reading a subject only once. Drops the refused."""
        for job in jobs:
            job._earlier = EarlierWork(job.study, job.folder, inputs)
        for subject in dict.fromkeys(s for job in jobs for s in job._earlier.unchecked):
            for job in jobs:
                job._earlier.check(subject)
        for job in jobs:
            job.refusal = job._earlier.refusal
        accepted = [job for job in jobs if job.refusal is None]
        write_all([partial(job._start, subjects) for job in accepted])
        return accepted

    def _start(self, subjects: list[str]) -> None:
        earlier, self.study = self._earlier, self._earlier.study
        self.folder.begin(self.study.config, subjects, earlier.outdated)
        self.total = sum(map(self.lacks, subjects))
        self.folder.log(
            f"torchbci {torchbci.__version__}: {len(self.study.pipelines)} pipeline(s), "
            f"{self.total} of {len(subjects)} subject(s) to do"
        )
        kept = (r for r in earlier.records.values() if "sweep" not in self._unanswered(r))
        self._decoders = {entry["model"]: True for record in kept for entry in record["models"]}
        self._numbers: dict[str, int] = {}
        self._done: dict[str, float] = {}
        self._start_time = time.monotonic()

    def _unanswered(self, record: dict[str, Any]) -> list[str]:
        return unanswered(record, self.study.config)

    def lacks(self, subject: str) -> bool:
        """Whether the subject has no record, or one that leaves a question open."""
        record = self._earlier.records.get(subject)
        return record is None or bool(self._unanswered(record))

    def begin(self, subject: str, advance: Callable[..., None]) -> None:
        """Note that work on a subject starts. ``advance`` moves the progress bar."""
        self._advance, self._done[subject] = advance, 0
        self._numbers[subject] = len(self._numbers) + 1
        advance(0, self._title(subject))

    def _title(self, subject: str) -> str:
        return f"Subject {subject} ({self._numbers[subject]} of {self.total})"

    def _part_done(self, subject: str, share: float, label: str | None) -> None:
        self._done[subject] += share
        text = label and f"{self._title(subject)}: {label}"
        self._advance(share, text)
        if text and (done := sum(self._done.values())):
            left = (time.monotonic() - self._start_time) * max(self.total / done - 1, 0)
            self.folder.log(f"{text}; about {left:.0f} s left")

    def work_on(
        self,
        tasks: Sequence[Task],
        tests: Mapping[str, list[Trials]],
        heading: dict[str, Any],
        gathered: Gathered,
        identity: dict[str, str],
    ) -> SubjectWork:
        """This study's work on the subject of these tasks, which may be another study's.

        ``identity`` has the `Study.fingerprints` of its models.
        """
        subject, study = tasks[0].subject, self.study
        # Saved parts must not be reused if the data, the settings or the code have changed.
        ignored = {*CIRCUMSTANCES, *QUESTIONS, "data"} - {"online"}
        settings = {key: value for key, value in study.config.items() if key not in ignored}
        digest = digest_of(gathered.digest, settings, identity, torchbci.__version__)
        scratch = self.folder.scratch(subject) / digest
        return SubjectWork(
            self.folder,
            [replace(task, study=study, scratch=scratch) for task in tasks],
            tests,
            heading | {"fingerprints": identity},
            list(gathered.trials.notices),
            self._earlier.records.get(subject),
            self._decoders,
            partial(self._part_done, subject),
        )

    def conclude(
        self, subject: str, record: dict[str, Any] | None, error: Exception | None
    ) -> None:
        """Tell of a subject's stored record, or note its error. With neither, it was kept."""
        outcome = Outcome(subject, error=error, remarks=self._earlier.remarks.get(subject, []))
        if error is not None:
            self.folder.note_failure(subject, error)
            self.folder.log(
                f"Subject {subject} failed:\n{''.join(traceback.format_exception(error))}"
            )
            # Clear the traceback's frames, or they would keep the subject's signals in memory.
            traceback.clear_frames(error.__traceback__)
        elif record is not None:
            outcome.record = record
        else:
            outcome.record, outcome.resumed = self._earlier.records[subject], True
        if subject in self._done:
            self._part_done(subject, 1 - self._done[subject], None)
        if outcome.record:
            outcome.remarks += remarks(outcome.record["dropped"], outcome.record["notices"])
            state = "kept from an earlier run" if outcome.resumed else "done"
            self.folder.log("\n  ".join([f"Subject {subject}: {state}", *outcome.remarks]))
        self.tell(outcome)
