"""Whole commands on PhysioNet subjects, start-up included. They need TORCHBCI_TEST_DATA."""

import os
import subprocess
import sys
from functools import wraps
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.harness import Row, timed


def seconds(*arguments, **options):
    command = [sys.executable, "-m", *map(str, arguments)]

    def run():
        if (done := subprocess.run(command, capture_output=True, text=True, **options)).returncode:
            sys.exit(f"{' '.join(command)} failed:\n{done.stderr}")

    return timed(run, 1, warm=False)[0]


def on_real_subjects(benchmark):
    """Give a benchmark the data's folder, the start of a train command, and a folder to use."""

    @wraps(benchmark)
    def run(device, sample):
        if "TORCHBCI_TEST_DATA" not in os.environ:
            print(f"{benchmark.__name__} skipped: set TORCHBCI_TEST_DATA", file=sys.stderr)
            return
        root = Path(os.environ["TORCHBCI_TEST_DATA"], "eegmmidb").resolve()
        train = ["torchbci", "train", "data=eegmmi", f"data.root={root}", f"device={device}"]
        with TemporaryDirectory() as folder:
            yield from benchmark(root, [*train, "protocol=leave_one_run_out"], Path(folder))

    return run


def accuracies(out):
    return pd.read_csv(out / "results.csv")["accuracy"]


@on_real_subjects
def whole_process(root, train, folder):
    """A window search with LDA on four subjects, from files to results."""
    train += ["pipeline=window_lda", "epoch.span=trial", "data.subjects=[1,2,3,4]"]
    seconds(*train, f"out={folder}/warm", "data.subjects=[1]")
    commands = {
        "peer": lambda out: ["benchmarks.peer_script", root, folder / "results.csv"],
        "all": lambda out: [*train, f"out={out}"],
        "bare": lambda out: [*train, f"out={out}", "save_models=false", "report=false"],
    }
    # Each side twice and in turns, so that a change in the machine's load meets both.
    turns = [
        [seconds(*command(folder / f"{name}{turn}")) for name, command in commands.items()]
        for turn in (1, 2)
    ]
    peer, everything, ours = map(min, *turns)
    equal = np.isclose(accuracies(folder), accuracies(folder / "bare1")).sum()
    work = "files to results.csv, four real subjects, window search with LDA, whole process"
    yield Row(work, "MNE + pyRiemann script", peer, ours, f"{equal} of 12 outer scores equal")
    yield Row("the same, plus decoders and report.html", "the same script", peer, everything)


@on_real_subjects
def cold_cache(root, train, folder):
    """best_window on three subjects, with an empty kernel cache and a full one."""
    train += ["experiment=best_window", "data.subjects=[1,2,3]"]
    variables = os.environ | {"NUMBA_CACHE_DIR": str(folder / "kernels")}
    cold, warm = (seconds(*train, f"out={folder}/{run}", env=variables) for run in (1, 2))
    equal = np.isclose(accuracies(folder / "1"), accuracies(folder / "2")).mean()
    work = "`experiment=best_window` on three real subjects, whole process"
    yield Row(
        work, "itself, with an empty kernel cache", cold, warm, f"{equal:.0%} of scores equal"
    )
