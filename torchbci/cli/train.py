"""``torchbci train``."""

import textwrap
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any

from torchbci.cli.configuration import (
    Config,
    Finished,
    choices,
    refuse_merged_choices,
    run_configured,
)
from torchbci.cli.interrupts import advise
from torchbci.errors import InputError
from torchbci.shell import setting, shell_word

if TYPE_CHECKING:
    from torchbci.results.merged import Results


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
  -m              run each combination of comma-separated values, as one batch with a folder each
  sweep={{...}}     a larger grid in one folder, as in 'sweep={{csp.n_filters:[2,4,6]}}'
  seeds=4         repeat a pipeline that has a random part
  --cfg job       print every key of the chosen configuration, and stop

The same command with the same out= resumes a run that was stopped."""


def _run_jobs(jobs: Sequence[tuple[list[str], Config]]) -> tuple[list["Results | None"], list[str]]:
    from torchbci.kernels.ahead import compile_ahead

    # Start compiling kernels now, so that it overlaps with the import of torch.
    compile_ahead([config for _, config in jobs])

    from torchbci.cli.running import run_jobs

    return run_jobs(jobs)


def _train(config: Config) -> float | None:
    """One job that Hydra runs. A sweeper such as Optuna's gets a score for it."""
    from hydra.core.hydra_config import HydraConfig
    from hydra.types import RunMode

    hydra: Any = HydraConfig.get()
    overrides, is_tuned = list(hydra.overrides.task), False
    if hydra.mode == RunMode.MULTIRUN:
        from torchbci.results.sweep_folder import folder_for_trial, folder_of

        out, is_tuned = Path(config["out"]), not hydra.sweeper._target_.endswith(".BasicSweeper")
        own = folder_for_trial(out, config) if is_tuned else folder_of(out.parent, overrides)
        config["out"] = str(own or out)
    [results], failures = _run_jobs(
        [(overrides, config | {"chosen": True} if is_tuned else config)]
    )
    if results is not None:
        from torchbci.cli.summary import print_ending, print_summary

        print_summary(results, results.runs[0].config)
        print_ending(results, Path(config["out"]), config["report"])
    if failures or results is None:
        raise InputError("\n".join(failures))
    return _tuning_score(results, hydra.sweeper.get("direction")) if is_tuned else None


def _tuning_score(results: "Results", direction: Any) -> float:
    """The accuracy within the training trials; for a sweeper that minimises, the error rate."""
    tasks = (rows for record in results.records for rows in record["chosen"].values())
    accuracy = fmean(fmean(row["inner"]) for rows in tasks for row in rows)
    if len(results.sweep):
        accuracy = float(results.folds["inner_accuracy"].mean())
    return 1 - accuracy if "minimize" in str(direction) else accuracy


def _advise_resuming(out: Any) -> None:
    word = shell_word(setting("out", str(out)))
    advise(f"Finished work is kept. To resume, repeat the command with {word}")


def _start_sweep(master: Any) -> None:
    """Give each job its folder. Then run them as one batch, unless Hydra has to launch them."""
    from omegaconf import OmegaConf

    from torchbci.cli import jobs as hydra_jobs
    from torchbci.results.folder import SUMMARIES
    from torchbci.results.sweep_folder import SWEEP_FILE, note_jobs, numbered_folders

    sweep = Path(master.hydra.sweep.dir).expanduser().resolve()
    # They would pass for this sweep's if it is stopped, or makes no report.
    for name in (*SUMMARIES, "sweep.csv") if (sweep / SWEEP_FILE).exists() else ():
        (sweep / name).unlink(missing_ok=True)
    if not hydra_jobs.is_grid(master):
        note_jobs(sweep, 0, {})
        return
    jobs, renumbered = list(hydra_jobs.sweep_jobs(master)), {}
    keys, grid = hydra_jobs.identifying_keys(master), jobs[0].config.get("sweep")
    for key in grid if isinstance(grid, dict) else ():
        if (
            len(
                {o for job in jobs for o in job.overrides if o.startswith(f"pipeline.steps.{key}=")}
            )
            > 1
        ):
            raise InputError(f"{key} is varied both by -m and by sweep=. Keep one of them.")
    if hydra_jobs.is_numbered(master):
        numbers = numbered_folders(sweep, [job.config for job in jobs], keys)
        for position, (job, number) in enumerate(zip(jobs, numbers, strict=True)):
            if number != position:
                job.config["out"] = str(Path(job.config["out"]).with_name(str(number)))
                renumbered[" ".join(job.overrides)] = str(number)
    folders = [Path(job.config["out"]) for job in jobs]
    note_jobs(
        sweep, len({*folders, *(file.parent for file in sweep.glob("*/plan.json"))}), renumbered
    )
    if hydra_jobs.may_batch(master):
        refuse_merged_choices(master.hydra.job.config_name, jobs[0].overrides)
        OmegaConf.save(master, sweep / "multirun.yaml")
        print(f"{len(jobs)} job(s) as one batch.", flush=True)
        results, failures = _run_jobs(jobs)
        _end_sweep(master, [own for own in results if own is not None])
        raise Finished(InputError("\n".join(failures)) if failures else None)


def _end_sweep(master: Any, results: Sequence["Results"]) -> None:
    from torchbci.cli.summary import print_ending, print_jobs
    from torchbci.report.outputs import write_outputs
    from torchbci.results.merged import Results
    from torchbci.storage import csv_text, write_atomically

    if not results:
        return
    sweep, merged = Path(master.hydra.sweep.dir).expanduser().resolve(), Results.of(results)
    has_page = any(run.config["report"] for run in merged.runs)
    if len(merged.sweep):
        write_atomically(sweep / "sweep.csv", csv_text(merged.sweep))
    write_outputs(merged, sweep, has_page)
    print_jobs(merged)
    print_ending(merged, sweep, has_page)


class Start:
    """A Hydra callback. It runs in the command's own process, also when the jobs run elsewhere."""

    def on_run_start(self, config: Any, **others: Any) -> None:
        _advise_resuming(config.out)

    def on_multirun_start(self, config: Any, **others: Any) -> None:
        _advise_resuming(config.hydra.sweep.dir)
        try:
            _start_sweep(config)
        except Exception as error:
            raise Finished(error) from error

    def on_multirun_end(self, config: Any, **others: Any) -> None:
        from torchbci.results.merged import Results

        try:
            _end_sweep(config, [Results(config.hydra.sweep.dir)])
        except Exception as error:
            raise Finished(error) from error

    def _pass(self, **others: Any) -> None:
        pass

    on_run_end = on_job_start = on_job_end = _pass


def run(arguments: list[str]) -> None:
    run_configured(_train, "config", arguments)
