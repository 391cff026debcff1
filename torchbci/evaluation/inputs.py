"""The trials that take part when a subject is evaluated, and a digest that tells if they change."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchbci.channels import present
from torchbci.data.pooling import aligned, joined
from torchbci.data.trials import Trials
from torchbci.errors import InputError
from torchbci.evaluation.notices import collected_warnings
from torchbci.evaluation.study import Study
from torchbci.stopping import raise_if_fatal
from torchbci.storage import digest_of

_ALIGNED = "Euclidean alignment used the test subject's unlabelled signals."


class Gathered(NamedTuple):
    """Trials on the CPU, with the digest of what was read."""

    trials: Trials
    digest: str


def _digest(trials: Trials) -> str:
    runs = trials.runs
    names = [list(map(str, names)) for names in (trials.classes, trials.channels, trials.eog)]
    return digest_of(
        names,
        trials.table[["session", "run", "onset", "label"]].to_numpy(str),
        np.array([*trials.window, runs.sfreq, runs.length], float),
        np.array(runs.starts),
        *(segment.detach().numpy() for segment in runs.segments),
    )


def _shuffled(trials: Trials, seed: int) -> Trials:
    rng = np.random.default_rng([seed, *str(trials.table["subject"].iloc[0]).encode()])
    labels = trials.table["label"].to_numpy()
    return replace(trials, table=trials.table.assign(label=rng.permutation(labels)))


class Inputs:
    """Reads a study's subjects: one at a time, or once and for all where the protocol pools them.

    Attributes:
        pool: the subjects that are joined; None where each is evaluated alone
    """

    def __init__(self, study: Study) -> None:
        self.study = study
        self.pool = study.protocol._pool(study.dataset)
        self._joined: Gathered | None = None
        self._remarks: dict[str, tuple[dict[str, int], tuple[str, ...]]] = {}
        self._failures: dict[str, InputError] = {}
        self._latest: dict[str, Gathered] = {}

    def of(self, subject: str) -> Gathered:
        """The subject's own trials, or the pool's with what there is to say about the subject's."""
        if self.pool is None:
            if subject not in self._latest:
                self._latest.clear()
                self._latest[subject] = self._load(subject)
            return self._latest[subject]
        if self._joined is None and not self._failures.keys() >= {*self.pool}:
            try:
                self._joined = self._join(self.pool)
            except InputError as error:
                self._failures = dict.fromkeys(self.pool, error) | self._failures
        if subject in self._failures:
            raise self._failures[subject]
        if self._joined is None or subject not in self._remarks:
            raise InputError(f"Subject {subject} is not among the pooled subjects.")
        dropped, notices = self._remarks[subject]
        notices += (_ALIGNED,) * self.study.protocol.align
        notices += tuple(
            f"Subject {name} could not be read and did not train." for name in self._failures
        )
        trials, digest = self._joined
        return Gathered(replace(trials, dropped=dropped, notices=notices), digest)

    def _read(self, subject: str, **layout: Any) -> Trials:
        return self.study.dataset.trials(subject, **self.study.config["epoch"], **layout)

    def _comparable(self, loaded: dict[str, Trials]) -> dict[str, Trials]:
        """The subjects that could be read, ready to be brought to shared channels and one rate."""
        if len(loaded) < 2:
            raise next(iter(self._failures.values()), None) or InputError(
                "leave_one_subject_out needs two subjects. Select more, or set protocol.pool=all."
            )
        return loaded

    def _admitted(self, loaded: dict[str, Trials]) -> dict[str, Trials]:
        """Those of them that join the pool, once they are alike."""
        return loaded

    def _load(self, subject: str, **layout: Any) -> Gathered:
        study = self.study
        with collected_warnings() as said:
            trials = self._read(subject, **layout).to("cpu")
        trials, digest = replace(trials, notices=(*trials.notices, *said)), _digest(trials)
        shuffle = study.config["shuffle_labels"]
        return Gathered(_shuffled(trials, study.seed) if shuffle else trials, digest)

    def _join(self, names: list[str]) -> Gathered:
        loaded, digests = {}, {}
        for name in names:
            try:
                loaded[name], digests[name] = self._load(name)
            except InputError as error:
                raise_if_fatal(error)
                self._failures[name] = error
        loaded = self._comparable(loaded)
        layout = _shared_layout(list(loaded.values()))
        for name, trials in loaded.items():
            if [list(trials.channels), list(trials.eog), trials.sfreq] != [*layout.values()]:
                loaded[name] = self._load(name, **layout).trials
        loaded = self._admitted(loaded)
        for name, trials in loaded.items():
            loaded[name] = aligned(trials) if self.study.protocol.align else trials
            self._remarks[name] = trials.dropped, trials.notices
        return Gathered(joined([*loaded.values()]), digest_of(digests))


def _shared_layout(subjects: list[Trials]) -> dict[str, Any]:
    first, *others = subjects
    channels, eog = list(first.channels), list(first.eog)
    for other in others:
        channels, eog = present(channels, other.channels), present(eog, other.eog)
        if (other.classes, other.window) != (first.classes, first.window) or not channels:
            raise InputError(
                "The subjects must share their classes, their epoch and some channels."
            )
    return {"channels": channels, "eog": eog, "sfreq": min(trials.sfreq for trials in subjects)}
