"""``torchbci train``."""

import inspect
import textwrap
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchbci.cli.configuration import Config, choices, job_count, run_configured
from torchbci.cli.interrupts import advise
from torchbci.cli.main import describe_error
from torchbci.errors import InputError, check_choice
from torchbci.results.settings import named_recipes
from torchbci.shell import setting, shell_word

_REQUIRED = ("data", "pipelines", "protocol", "out", "shuffle_labels", "report")


def usage() -> str:
    groups = "\n".join(
        textwrap.fill(", ".join(choices(group)), 90, initial_indent=f"  {group + '=':<13}",
                      subsequent_indent=" " * 15)
        for group in ("data", "pipeline", "protocol", "experiment")
    )  # fmt: skip
    return f"""usage: torchbci train [-m] [KEY=VALUE ...]

Evaluate pipelines subject by subject. With no arguments: csp_lda on simulated EEG, 5 folds.

{groups}

  data.root=DIR  data.subjects=[1,2]  epoch.tmin=0.5  epoch.tmax=3.5
  out=DIR  device=auto|cpu|cuda|mps  seed=0  shuffle_labels=true  save_models=false  report=false
  permutations=1000  learning_curve=true  channel_curve=true  online=0.25

  pipeline=[a,b]  several pipelines on the same splits
  -m              run each combination of comma-separated values, as in pipeline=a,b
  --cfg job       print every key of the chosen configuration, and stop

The same command with the same out= resumes a run that was stopped."""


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


def _train(config: Config) -> None:
    from torchbci.kernels.ahead import compile_ahead

    # Start compiling kernels now, so that it overlaps with the import of torch.
    compile_ahead()

    from torchbci.cli.earlier_releases import continued
    from torchbci.cli.summary import print_outcome, print_summary, printing_news
    from torchbci.evaluation.runner import Outcome
    from torchbci.studies import AllFailedError, evaluate

    known = inspect.signature(evaluate).parameters.keys() - {"on_subject"}
    _arguments(config, known)
    config = continued(config)
    failed: dict[str, list[str]] = {}

    def on_subject(outcome: Outcome) -> None:
        print_outcome(outcome)
        if outcome.error is not None:
            failed.setdefault(describe_error(outcome.error), []).append(outcome.subject)

    with printing_news(), suppress(AllFailedError):
        results = evaluate(**_arguments(config, known), on_subject=on_subject)
        print_summary(results, config)
        print(f"Results: {config['out']}")
        if config["report"]:
            print(f"Report: {Path(config['out'], 'report.html')}")
    if failed:
        causes = (f"subject {', '.join(names)}: {cause}" for cause, names in failed.items())
        raise InputError("\n".join(causes))


def _advise_resuming(out: Any) -> None:
    word = shell_word(setting("out", str(out)))
    advise(f"Finished work is kept. To resume, repeat the command with {word}")


class Start:
    """A Hydra callback. It runs in the command's own process, also when the jobs run elsewhere."""

    def on_run_start(self, config: Any, **others: Any) -> None:
        _advise_resuming(config.out)

    def on_multirun_start(self, config: Any, **others: Any) -> None:
        from torchbci.results.folder import expect_jobs

        _advise_resuming(config.hydra.sweep.dir)
        expect_jobs(Path(config.hydra.sweep.dir), job_count(config))

    def _pass(self, **others: Any) -> None:
        pass

    on_run_end = on_multirun_end = on_job_start = on_job_end = _pass


def run(arguments: list[str]) -> None:
    run_configured(_train, "config", arguments)
