"""Running the configurations of ``torchbci train``: one job, or a sweep's as one batch."""

import inspect
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from torchbci.cli.configuration import Config
from torchbci.cli.earlier_releases import continued
from torchbci.cli.main import describe_error
from torchbci.cli.summary import print_outcome, printing_news
from torchbci.errors import InputError, check_choice
from torchbci.evaluation.job import Outcome
from torchbci.evaluation.notices import Notices
from torchbci.evaluation.study import Study
from torchbci.results.merged import Results
from torchbci.results.settings import named_recipes
from torchbci.studies import AllFailedError, evaluate, plan, run_studies

_REQUIRED = ("data", "pipelines", "protocol", "out", "shuffle_labels", "report")


def _arguments(config: Config, known: Collection[str]) -> Config:
    """The configuration as arguments of `evaluate`."""
    for key in config:
        check_choice("key", key, ["pipeline", *known])
    if missing := [key for key in _REQUIRED if key not in config]:
        raise InputError(
            f"The configuration lacks {', '.join(missing)}. Start your own file with "
            "defaults: [config, _self_]"
        )
    if config["out"] is None:
        raise InputError("Name the output folder: out=DIR.")
    others = {key: value for key, value in config.items() if key != "pipeline"}
    return others | {"pipelines": named_recipes(config)}


def _study(config: Config, overrides: Sequence[str]) -> Study:

    known = inspect.signature(evaluate).parameters.keys() - {"on_subject"}
    _arguments(config, known)
    return plan(_arguments(continued(config, overrides), known))


def run_jobs(
    jobs: Sequence[tuple[list[str], Config]],
) -> tuple[list[Results | None], list[str]]:
    """Each job's results, if it has any, and a line for each thing that went wrong."""

    studies: dict[Study, int] = {}
    # By job and cause, the subjects that failed; none where the job failed as a whole.
    failed: dict[tuple[int, str], list[str]] = {}
    told: set[tuple[Any, ...]] = set()
    notices = Notices()

    def on_subject(study: Study, outcome: Outcome) -> None:
        # The jobs of a batch have mostly the same to say of a subject.
        news = study.batch, outcome.subject, outcome.resumed, bool(outcome.error)
        if news not in told:
            told.add(news)
            print_outcome(outcome)
        notices.add(outcome.subject, outcome.remarks)
        if outcome.error is not None:
            cause = describe_error(outcome.error)
            failed.setdefault((studies[study], cause), []).append(outcome.subject)

    for number, (overrides, config) in enumerate(jobs):
        try:
            studies[_study(config, overrides)] = number
        except InputError as error:
            failed[number, str(error)] = []
    results: list[Results | None] = [None] * len(jobs)
    try:
        with printing_news():
            outcomes = run_studies([*studies], on_subject, jobs[0][1].get("progress"))
    finally:
        notices.print()
    for number, outcome in zip(studies.values(), outcomes, strict=True):
        if not isinstance(outcome, Exception):
            results[number] = outcome
        elif not isinstance(outcome, AllFailedError):
            failed[number, str(outcome)] = []
    return results, _failures(failed, [Path(config.get("out") or "").name for _, config in jobs])


def _failures(failed: Mapping[tuple[int, str], list[str]], folders: Sequence[str]) -> list[str]:
    jobs: dict[str, list[str]] = {}
    for (number, cause), subjects in failed.items():
        text = f"subject {', '.join(subjects)}: {cause}" if subjects else cause
        jobs.setdefault(text, []).append(folders[number])
    if len(folders) == 1:
        return list(jobs)
    return [f"job {', '.join(names)}: {text}" for text, names in jobs.items()]
