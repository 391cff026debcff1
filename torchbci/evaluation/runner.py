"""Run studies of the same trials as one batch, subject by subject, and resume stopped ones."""

import logging
import time
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from torchbci.data.trials import Trials
from torchbci.engine.devices import explain_device
from torchbci.engine.waiting import Waiting
from torchbci.evaluation.cross_inputs import inputs_for
from torchbci.evaluation.fitting import submit
from torchbci.evaluation.inputs import Gathered, Inputs
from torchbci.evaluation.job import Job, write_all
from torchbci.evaluation.job import Outcome as Outcome  # Its path in pickles of release 0.2.
from torchbci.evaluation.notices import collected_warnings
from torchbci.evaluation.prepared import Prepared, Route, opened
from torchbci.evaluation.protocols import outer_folds
from torchbci.evaluation.records import heading
from torchbci.evaluation.study import Study
from torchbci.evaluation.subject import SubjectWork
from torchbci.evaluation.task import RouteKey, Task
from torchbci.evaluation.variants import check_keys
from torchbci.progress import progress_bar
from torchbci.stopping import Stopped, raise_if_fatal

Fingerprints = dict[str, str]

# Subjects stay in memory while their networks wait for those of later subjects.
_MOST_OPEN_SUBJECTS = 16
# Rewriting the CSV files of many jobs after each quick subject would cost more than the fits.
_SECONDS_BETWEEN_TABLES = 10


def _routes(study: Study, trials: Trials) -> tuple[dict[RouteKey, Route], Fingerprints]:
    """The routes of a study, and the fingerprints of its models."""
    routes = {}
    with collected_warnings() as said:
        models = {seed: study.models(trials, seed) for seed in study.seeds}
        check_keys(study.grid, models[study.seed].values())
        for seed in study.seeds:
            for name, model in models[seed].items():
                if axes := study.axes(model):
                    # Another kind of step may need its input in another form.
                    is_swapped = not all(axis.setting for axis in axes.values())
                    varied = model.settings() if is_swapped else {a.step for a in axes.values()}
                    given = in_folds = Route(model, varied)
                else:
                    given = Route(model)
                    in_folds = given if (own := opened(model)) is model else Route(own)
                routes[RouteKey(study, name, seed)] = in_folds
                if seed == study.seed and study.config["save_models"]:
                    routes[RouteKey(study, name, seed, True)] = given
    for route in routes.values():
        route.notices += said
    return routes, study.fingerprints(models[study.seed])


class _Subject(NamedTuple):
    """A subject in hand. A job that is in neither mapping has it from an earlier run."""

    name: str
    works: dict[Job, SubjectWork]
    errors: dict[Job, Exception]


class _Batch:
    """The work of jobs that agree in their data, protocol and seed."""

    def __init__(self, jobs: Sequence[Job], inputs: Inputs, advance: Callable[..., None]) -> None:
        self.jobs, self.inputs, self.advance = jobs, inputs, advance
        self.waiting = Waiting()
        self.open: deque[_Subject] = deque()
        self._device: torch.device | None = None
        self._prepared: dict[str, tuple[Prepared, dict[Job, Fingerprints | Exception]]] = {}
        self._routes: dict[Hashable, tuple[dict[RouteKey, Route], Fingerprints]] = {}
        self._tables_written = time.monotonic()

    def start(self, subject: str) -> None:
        """Read a subject once, and do its fits for every job, but for those that wait."""
        jobs = [job for job in self.jobs if job.lacks(subject)]
        started = _Subject(subject, {}, {})
        try:
            started = self._read(subject, jobs) if jobs else started
        except Exception as error:
            raise_if_fatal(error)
            started.errors.update(dict.fromkeys(jobs, error))
        self.open.append(started)
        live = list(started.works.values())
        requests = []
        for work in live:
            with _or_fail([work]):
                requests += work.requests()
        with _or_fail(live):
            submit(requests, self.waiting)

    def finish(self, is_last: bool) -> None:
        """Store and tell the subjects, in their order, that wait for no fit."""
        if is_last or len(self.open) >= _MOST_OPEN_SUBJECTS:
            self.waiting.finish()
        while self.open and all(work.is_fitted for work in self.open[0].works.values()):
            subject, works, errors = self.open.popleft()
            records: dict[Job, dict[str, Any]] = {}
            for job, work in works.items():
                with _or_fail([work]):
                    records |= {} if work.error else {job: work.record()}
            write_all([partial(job.folder.add, record) for job, record in records.items()])
            for job in self.jobs:
                error = works[job].error if job in works else errors.get(job)
                job.conclude(subject, records.get(job), error)
        if len(self.jobs) == 1 or time.monotonic() > self._tables_written + _SECONDS_BETWEEN_TABLES:
            self.write_tables()

    def write_tables(self) -> None:
        write_all([job.folder.write_tables for job in self.jobs])
        self._tables_written = time.monotonic()

    def _read(self, subject: str, jobs: list[Job]) -> _Subject:
        for job in jobs:
            job.begin(subject, self.advance)
        gathered, study = self.inputs.of(subject), jobs[0].study
        prepared, built = self._prepare(gathered)
        tasks = []
        for name, classes in study.tasks(gathered.trials).items():
            rows = np.flatnonzero(gathered.trials.table["label"].isin(classes))
            trials = gathered.trials.of_classes(classes)
            splits = outer_folds(study.protocol, trials, subject, study.seed)
            scratch = jobs[0].folder.scratch(subject)
            tasks.append(Task(study, subject, name, trials, rows, splits, prepared, scratch))
        tests = {task.name: [task.trials.select(s.test) for s in task.splits] for task in tasks}
        shared = tasks, tests, heading(gathered, tasks), gathered
        works = {
            job: job.work_on(*shared, own) for job in jobs if isinstance(own := built[job], dict)
        }
        errors = {job: own for job in jobs if isinstance(own := built[job], Exception)}
        return _Subject(subject, works, errors)

    def _prepare(self, gathered: Gathered) -> tuple[Prepared, dict[Job, Fingerprints | Exception]]:
        """Every job's routes, with its fingerprints or else its error. A pool is prepared once."""
        if gathered.digest not in self._prepared:
            self._prepared.clear()
            routes: dict[RouteKey, Route] = {}
            built: dict[Job, Fingerprints | Exception] = {}
            for job in (job for job in self.jobs if job.total):
                try:
                    own, built[job] = self._routes_for(job, gathered.trials)
                    copies = {route: route.anew() for route in own.values()}
                    routes |= {key: copies[route] for key, route in own.items()}
                except Exception as error:
                    raise_if_fatal(error)
                    built[job] = error
            prepared = Prepared(routes, gathered.trials, self._device_for(routes))
            self._prepared[gathered.digest] = prepared, built
        return self._prepared[gathered.digest]

    def _routes_for(self, job: Job, trials: Trials) -> tuple[dict[RouteKey, Route], Fingerprints]:
        """Subjects with the same channels, rate and classes get the same pipelines."""
        if (key := (job, trials.info, tuple(trials.classes))) not in self._routes:
            self._routes[key] = _routes(job.study, trials)
        return self._routes[key]

    def _device_for(self, routes: dict[RouteKey, Route]) -> torch.device:
        if self._device is None:
            models = [route.model for route in routes.values()]
            choice = explain_device(self.jobs[0].study.config["device"], models)
            self._device = choice.device
            for job in self.jobs:
                job.folder.log(str(choice))
            logging.getLogger("torchbci").info(choice)
        return self._device


@contextmanager
def _or_fail(works: Sequence[SubjectWork]) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        for work in works:
            work.fail(error)


def run_jobs(jobs: Sequence[Job], progress: bool | None = None) -> None:
    """Evaluate and store each subject that the jobs' locked folders lack.

    The jobs must have the same `Study.batch`. A subject that fails stops no other, and a job whose
    folder is another study's only gets that as its ``refusal``.
    """
    inputs, subjects = inputs_for(jobs[0].study), jobs[0].study.dataset.subjects()
    try:
        started = Job.resume_all(jobs, inputs, subjects)
        with progress_bar("Reading", sum(job.total for job in started), progress) as advance:
            batch = _Batch(started, inputs, advance)
            try:
                for subject in subjects:
                    batch.start(subject)
                    batch.finish(is_last=subject == subjects[-1])
            finally:
                batch.write_tables()
    except (Stopped, KeyboardInterrupt) as stop:
        for job in jobs:
            job.folder.log(
                f"Stopped by {stop.signal.name if isinstance(stop, Stopped) else 'SIGINT'}"
            )
        raise
    for job in started:
        missing = job.folder.unfinished()
        job.folder.log(
            f"Incomplete: no results for {', '.join(missing)}" if missing else "Complete"
        )
