"""A whole study in one call."""

import inspect
import signal
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Literal

import torch

from torchbci.errors import InputError
from torchbci.evaluation.analyses import check_analyses
from torchbci.evaluation.job import Job, Outcome
from torchbci.evaluation.notices import Notices
from torchbci.evaluation.online import with_rest
from torchbci.evaluation.protocols import Protocol
from torchbci.evaluation.runner import run_jobs
from torchbci.evaluation.study import Study
from torchbci.report.outputs import write_outputs
from torchbci.results.folder import ResultFolder
from torchbci.results.merged import Results
from torchbci.stopping import raise_if_fatal, stopping_on

# Each folder of a batch holds a lock, and some systems allow a process only 256 open files.
_MOST_OPEN_FOLDERS = 200


class AllFailedError(InputError):
    """No subject of a study has results."""


def evaluate(
    pipelines: Any = "csp_lda",
    data: Any = "simulated",
    protocol: str | Protocol | Mapping[str, Any] = "kfold",
    *,
    out: str | Path | None = None,
    epoch: Mapping[str, Any] | None = None,
    tasks: Literal["all_classes", "pairs"] = "all_classes",
    comparison: Mapping[str, Any] | None = None,
    trainer: Mapping[str, Any] | None = None,
    sweep: Mapping[str, Any] | None = None,
    seeds: int | None = None,
    chosen: bool = False,
    online: float | Mapping[str, Any] | None = None,
    rest: str | Sequence[str] | None = None,
    permutations: int = 0,
    learning_curve: bool | Sequence[int] = False,
    channel_curve: bool | Sequence[int] = False,
    time_frequency: bool = False,
    erd: bool = False,
    drop_rejected: bool = False,
    shuffle_labels: bool = False,
    save_models: bool = True,
    report: bool = True,
    device: str | torch.device = "auto",
    seed: int = 0,
    progress: bool | None = None,
    on_subject: Callable[[Outcome], None] | None = None,
) -> Results:
    """Score pipelines on the same splits of each subject's trials, as ``torchbci train`` does.

    A subject that fails gives a warning, and the others go on. If all fail, that is an error.

    Args:
        pipelines: one pipeline, a list, or a dict that names them. Each is a name such as
            "csp_lda", a recipe ``{"steps": {...}}``, or any step or `Pipeline` that gives class
            scores. Your objects are copied for each fold, and stay as they are.
        data: a data set of `torchbci.data`; the keys of ``data=`` with its ``name``; or `Trials`:
            one, a list, or a dict by subject
        protocol: a `Protocol` such as ``KFold(10)``, its name, or a mapping of its ``name`` and
            arguments
        out: the output folder. The same call with the same folder resumes. With None no file is
            left behind, and so no decoder and no report.
        epoch: ``tmin`` and ``tmax`` in seconds from the cue, and ``span``, "imagery" or "trial",
            for the edges left out. By default the data set's imagery period.
        tasks: "all_classes" for one task, or "pairs" for a task for each pair of classes
        comparison: ``factors`` whose levels give steps, and ``tables`` that cross two of them;
            each cell is one more pipeline. ``by_subject`` names two factors to list for each
            subject, and ``scatter`` a factor whose features the report draws.
        trainer: options of training by gradient, such as ``{"max_epochs": 20}``, for pipelines
            given by name or recipe. An object has its own.
        sweep: values for settings, such as ``{"csp.n_filters": [2, 4]}``. `Results.sweep` then has
            every combination's score. The folds and decoders are those of the combination that
            each one's training trials choose.
        seeds: repeat each pipeline that has a random part with so many seeds, from ``seed`` on
        chosen: also score each pipeline within each fold's training trials, by which the jobs of
            ``torchbci train -m`` get their "chosen" row
        online: also score each fold as it would run live: the seconds between decisions, or a
            mapping of ``every``, ``smooth``, ``threshold``, ``dwell`` and ``pause``
        rest: with ``online``, a class that is no command, beside those named rest, idle or none
        permutations: how many label permutations test each pipeline against chance
        learning_curve: score fewer training trials too: True, or the numbers of trials
        channel_curve: score fewer channels too: True, or the numbers of channels
        time_frequency: map held-out accuracy over time and frequency
        erd: map each class's ERD/ERS at C3, Cz and C4
        drop_rejected: leave out of the scores the test trials that a pipeline's `RejectArtifacts`
            would reject. They are counted either way.
        shuffle_labels: permute each subject's labels, so that a score above chance shows a leak
        save_models: also fit a decoder to all of each subject's trials, into ``out/models``
        report: write ``out/report.html``
        device: "auto", "cpu", "cuda", "cuda:1" or "mps"
        seed: for shuffled folds and labels, and for the steps of names and recipes
        progress: show a bar with the time left; by default only in a terminal
        on_subject: called as each subject ends, with an object that has its ``subject``,
            ``record``, ``resumed``, ``error`` and ``remarks``. By default the last two become
            warnings.

    Returns:
        The scores of every fold, with tables and tests over subjects.

    Example:
        >>> data = tb.data.Simulated(n_subjects=2, sessions=1, runs=1)
        >>> mine = tb.Pipeline(tb.BandPass(8, 30), tb.CSP(4), tb.LogVariance(), tb.LDA())
        >>> results = tb.evaluate({"mine": mine, "baseline": "csp_lda"}, data, tb.KFold(3))
        >>> results.by_subject().shape
        (2, 2)
    """
    study = plan(dict(locals()))
    notices = Notices()

    def note(told: Outcome) -> None:
        if told.error is not None:
            warnings.warn(f"Subject {told.subject} failed: {told.error}", stacklevel=2)
        notices.add(told.subject, told.remarks)

    [outcome] = run_studies([study], lambda study, told: (on_subject or note)(told), progress)
    for line in notices.lines():
        warnings.warn(line, stacklevel=2)
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def plan(arguments: Mapping[str, Any]) -> Study:
    """Check arguments of `evaluate`, before any file is read or written."""
    parameters = inspect.signature(evaluate).parameters
    settings = {name: arguments.get(name, p.default) for name, p in parameters.items()}
    pipelines, data, protocol = (settings.pop(key) for key in ("pipelines", "data", "protocol"))
    del settings["progress"], settings["on_subject"]
    settings["online"] = with_rest(settings["online"], settings.pop("rest"))
    settings["device"] = str(settings["device"])
    if settings["out"] is None:
        settings |= {"save_models": False, "report": False}
    else:
        settings["out"] = Path(settings["out"]).expanduser().resolve()
    study = Study.of(pipelines, data, protocol, settings)
    check_analyses(study.config)
    return study


def run_studies(
    studies: Sequence[Study],
    on_subject: Callable[[Study, Outcome], None],
    progress: bool | None = None,
) -> list[Results | Exception]:
    """Each study's results, or the error that ended it. Those of the same trials are one batch."""
    outcomes: dict[Study, Results | Exception] = {}
    batches: dict[str, list[Study]] = {}
    for study in studies:
        batches.setdefault(study.batch, []).append(study)
    with stopping_on(signal.SIGTERM):
        for batch in batches.values():
            for first in range(0, len(batch), _MOST_OPEN_FOLDERS):
                outcomes |= _run_batch(batch[first:][:_MOST_OPEN_FOLDERS], on_subject, progress)
    return [outcomes[study] for study in studies]


def _run_batch(
    studies: Sequence[Study], on_subject: Callable[[Study, Outcome], None], progress: bool | None
) -> dict[Study, Results | Exception]:
    outcomes: dict[Study, Results | Exception] = {}
    failures: dict[Study, Outcome] = {}

    def tell(study: Study, outcome: Outcome) -> None:
        if outcome.error is not None:
            failures.setdefault(study, outcome)
        on_subject(study, outcome)

    @contextmanager
    def or_error(studies: Iterable[Study]) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise_if_fatal(error)
            outcomes.update(dict.fromkeys(studies, error))

    with ExitStack() as stack:
        jobs = {}
        for study in studies:
            folder = ResultFolder(study.config["out"] or stack.enter_context(TemporaryDirectory()))
            with or_error([study]):
                stack.enter_context(folder.locked())
                jobs[study] = Job(study, folder, partial(tell, study))
        with or_error(jobs):
            if jobs:
                run_jobs(list(jobs.values()), progress)
        for study in [study for study in jobs if study not in outcomes]:
            with or_error([study]):
                outcomes[study] = _results(jobs[study], failures.get(study))
    return outcomes


def _results(job: Job, failure: Outcome | None) -> Results:
    if job.refusal is not None:
        raise job.refusal
    if failure is not None and not job.folder.records():
        raise AllFailedError(
            f"No subject has results. Subject {failure.subject}: {failure.error}"
        ) from failure.error
    results = Results(job.folder)
    if job.study.config["out"] is not None:
        write_outputs(results, job.folder.path, page=job.study.config["report"])
    return results
