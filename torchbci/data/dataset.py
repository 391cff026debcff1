"""What the runner needs from a data set."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any, Literal

from torchbci.data.duplicates import SeenRuns
from torchbci.data.epoching import make_trials
from torchbci.data.naming import named_or_numbered
from torchbci.data.naming import natural_order as natural_order
from torchbci.data.readers.quality import with_kind
from torchbci.data.reading import existing
from torchbci.data.recording import Recording, channel_rows
from torchbci.data.trials import Trials
from torchbci.errors import InputError, check_choice

Subjects = Sequence[int | str] | int | str | None

_FASTEST = 50_000


def required_root(root: str | Path | None, folder: bool = True) -> Path:
    """Check the setting ``data.root``."""
    if root is None:
        raise InputError("Say where the files are: data.root=PATH.")
    if not (path := existing(root)).is_dir() and folder:
        raise InputError(f"data.root={path} is a file; this data set needs its folder.")
    return path


class Dataset(ABC):
    """Subjects whose recordings are read one subject at a time.

    For a data set of your own, set ``name`` and write `available` and `recordings`.

    Args:
        subjects: those to use, by name or by the number in their name; None for all

    Attributes:
        name: the ``dataset`` column of the results
        classes: in the order of their indices; None for the sorted labels
        imagery: the default epoch, in seconds from the cue
        trial_seconds: the length of the whole trial
        needs_every_class: a subject that lacks a class is an error; prediction turns this off
        needs_cues: turned off, the user's own files come with whatever events they have, or none
    """

    name: str
    classes: tuple[str, ...] | None = None
    imagery: tuple[float, float] = (0.5, 3.5)
    trial_seconds: float = 4.0
    needs_every_class: bool = True
    needs_cues: bool = True

    def __init__(self, subjects: Subjects = None) -> None:
        self._wanted = [subjects] if isinstance(subjects, int | str) else subjects

    @abstractmethod
    def available(self) -> list[str]:
        """The names of all subjects that can be loaded."""

    @abstractmethod
    def recordings(self, subject: str) -> list[Recording]:
        """A subject's runs in recorded order.

        Args:
            subject: one of the names that `available` gives
        """

    def reading(self, subject: str) -> dict[str, Any]:
        """The settings of ``data=files`` by which a decoder can read this subject's next file.

        Args:
            subject: one of the names that `available` gives
        """
        return {}

    def subjects(self) -> list[str]:
        """The subjects asked for, by name or by the number in their name; else all."""
        if self._wanted is None:
            return self.available()
        if not self._wanted:
            raise InputError("data.subjects is empty. Name some subjects, or use null for all.")
        return list(dict.fromkeys(map(self._subject_name, self._wanted)))

    def _subject_name(self, wanted: int | str) -> str:
        return named_or_numbered("subject", wanted, self.available())

    def select(
        self,
        channels: Sequence[str] | None = None,
        sessions: Sequence[int | str] | int | str | None = None,
        resample: float | None = None,
    ) -> "Dataset":
        """This data set with fewer channels or sessions, or at another rate.

        Args:
            channels: the EEG channels to use, in any spelling; None for all
            sessions: those to use, by name or by the number in their name; None for all
            resample: the rate in hertz that trials are resampled to; None for the files' own

        Example:
            >>> motor = tb.data.Simulated().select(["C3", "Cz", "C4"], sessions=1, resample=64)
            >>> motor.trials(1).epochs().shape
            torch.Size([72, 3, 192])
        """
        if channels is None and sessions is None and resample is None:
            return self
        return Selection(self, channels, sessions, resample)

    @cached_property
    def _seen_runs(self) -> SeenRuns:
        return SeenRuns()

    def trials(
        self,
        subject: int | str,
        tmin: float | None = None,
        tmax: float | None = None,
        span: Literal["imagery", "trial"] = "imagery",
        **layout: Any,
    ) -> Trials:
        """A subject's labelled trials.

        Args:
            subject: a name, or the number in it
            tmin: the start in seconds from the cue; None for the start of ``span``
            tmax: the end in seconds from the cue, itself excluded; None for the end of ``span``
            span: the data set's imagery period, or its whole trial
            **layout: ``channels``, ``eog`` and ``sfreq`` for `make_trials`
        """
        check_choice("epoch.span", span, ["imagery", "trial"])
        subject = self._subject_name(subject)
        recordings = self.recordings(subject)
        start, end = self.imagery if span == "imagery" else (0.0, self.trial_seconds)
        for first, last in {recording.extent for recording in recordings if recording.extent}:
            if min(end, last) - max(start, first) < 1:
                start, end = (0.0 if last > 0 else first), max(end, first + end - start)
            start, end = max(start, first), min(end, last)
        trials = make_trials(
            recordings,
            (start if tmin is None else tmin, end if tmax is None else tmax),
            classes=self.classes,
            subject=subject,
            trial_seconds=self.trial_seconds,
            **layout,
        )
        found = trials.table["label"].value_counts().to_dict()
        missing = [name for name in trials.classes if name not in found]
        if missing or len(trials.classes) < 2:
            lacking = ", ".join(missing) or "a second class"
            raise InputError(
                f"Subject {subject} has no usable trial of {lacking}. "
                f"Trials found: {found}; dropped: {trials.dropped or 'none'}."
            )
        if unlabelled := int(trials.table["label"].isna().sum()):
            trials = replace(trials, dropped=trials.dropped | {"no label": unlabelled})
        trials = replace(trials, notices=(*trials.notices, *self._seen_runs.add(subject, trials)))
        return trials.of_classes(trials.classes)


class Selection(Dataset):
    """What `Dataset.select` returns."""

    def __init__(
        self, source: Dataset, channels: Any, sessions: Any, resample: float | None
    ) -> None:
        sessions = [sessions] if isinstance(sessions, int | str) else sessions
        for name, chosen in (("channels", channels), ("sessions", sessions)):
            if chosen is not None and not (isinstance(chosen, list | tuple) and chosen):
                raise InputError(f"data.{name} must be a list, as in [a,b]; got {chosen!r}.")
        is_rate = isinstance(resample, Real) and 1 < resample <= _FASTEST
        if resample is not None and not is_rate:
            raise InputError(f"data.resample must be a rate in hertz, got {resample!r}.")
        super().__init__(source._wanted)
        self.source, self.channels, self.sessions = source, channels, sessions
        self.resample = resample and float(resample)
        self.name, self.classes, self.imagery = source.name, source.classes, source.imagery
        self.trial_seconds = source.trial_seconds

    def available(self) -> list[str]:
        return self.source.available()

    def reading(self, subject: str) -> dict[str, Any]:
        return self.source.reading(subject)

    def recordings(self, subject: str) -> list[Recording]:
        self.source.needs_every_class = self.needs_every_class
        self.source.needs_cues = self.needs_cues
        recordings = self.source.recordings(subject)
        if self.sessions is not None:
            names = list(dict.fromkeys(recording.session for recording in recordings))
            kept = {named_or_numbered("session", wanted, names) for wanted in self.sessions}
            recordings = [recording for recording in recordings if recording.session in kept]
        if self.channels is None:
            return recordings
        return [
            replace(r, kinds=tuple(with_kind(r.kinds, "eeg", channel_rows(r, self.channels))))
            for r in recordings
        ]

    def trials(self, *arguments: Any, **settings: Any) -> Trials:
        settings.setdefault("sfreq", self.resample)
        return super().trials(*arguments, **settings)
