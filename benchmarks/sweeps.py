"""Sweeps from the command line on four real subjects, start-up included."""

import json
import subprocess
import sys
import time
from itertools import product

import numpy as np
import pandas as pd
import psutil

from benchmarks.harness import Row
from benchmarks.whole_process import accuracies, on_real_subjects, seconds

BARE = ["data.subjects=[1,2,3,4]", "protocol=kfold", "save_models=false", "report=false"]
JOBS = {"csp.n_filters": [2, 4, 6, 8], "bandpass.low": [6, 8, 10], "bandpass.high": [25, 32]}
GRID = {
    "csp.n_filters": list(range(2, 21, 2)),
    "bandpass.low": list(range(4, 14)),
    "bandpass.high": list(range(22, 41, 2)),
}
# The peer is timed on every so many points.
STRIDE = 83


def overrides(settings):
    return [f"pipeline.steps.{key}={value}" for key, value in settings.items()]


def jobs_that_equal_single_runs(train, folder, sweep):
    """The single runs share one process, since only their scores count here."""
    points = (dict(zip(JOBS, values, strict=True)) for values in product(*JOBS.values()))
    commands = [
        [*train[1:], *overrides(point), f"out={folder}/single{job}"]
        for job, point in enumerate(points)
    ]
    code = f"from torchbci.cli.main import main; assert not any(map(main, {commands!r}))"
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
    return sum(
        accuracies(sweep / str(job)).equals(accuracies(folder / f"single{job}"))
        for job in range(len(commands))
    )


@on_real_subjects
def multirun(root, train, folder):
    """-m over 24 settings, against one setting."""
    train += BARE
    lists = overrides({key: ",".join(map(str, values)) for key, values in JOBS.items()})
    seconds(*train, "-m", *lists, f"out={folder}/warm", "data.subjects=[1]")
    # In turns, so that a change in the machine's load meets both.
    turns = [
        (
            seconds(*train, f"out={folder}/one{k}"),
            seconds(*train, "-m", *lists, f"out={folder}/{k}"),
        )
        for k in range(3)
    ]
    one, many = map(min, *turns)
    equal = jobs_that_equal_single_runs(train, folder, folder / "0")
    note = f"{many / one:.2f} times one setting; {equal} of 24 jobs equal their single runs"
    yield Row("`-m` over 24 settings, four real subjects", "one setting", one, many, note)


def seconds_and_peak(command):
    start, peak = time.perf_counter(), 0
    with psutil.Popen([sys.executable, "-m", *command], stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
    if process.returncode:
        sys.exit(f"{' '.join(command)} failed.")
    return time.perf_counter() - start, peak


@on_real_subjects
def large_sweep(root, train, folder):
    """sweep= over 1,000 settings, with its chosen row."""
    train += BARE
    seconds(*train, "sweep={csp.n_filters:[2,4]}", f"out={folder}/warm", "data.subjects=[1]")
    grid = ",".join(f"{key}:{values}" for key, values in GRID.items()).replace(" ", "")
    ours, peak = seconds_and_peak([*train, f"sweep={{{grid}}}", f"out={folder}/out"])
    script = [sys.executable, "-m", "benchmarks.sweep_peer", root, json.dumps(GRID), str(STRIDE)]
    peer = json.loads(subprocess.check_output(script))
    points = pd.read_csv(folder / "out/sweep.csv").groupby([*GRID], sort=False)["accuracy"].mean()
    gap = np.abs(points.to_numpy()[::STRIDE] - peer["scores"]).mean()
    yield Row(
        "`sweep=` over 1,000 settings, four real subjects, whole process",
        f"MNE + pyRiemann loop, scaled from {len(peer['scores'])} points",
        peer["seconds"] * len(points) / len(peer["scores"]),
        ours,
        f"peak {peak / 1e9:.2f} GB; scores differ by {gap:.4f} on average",
    )
