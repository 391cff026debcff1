"""From files to results.csv, start-up included."""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.harness import Row, timed


def seconds(*arguments):
    command = [sys.executable, "-m", *map(str, arguments)]
    return timed(lambda: subprocess.run(command, check=True, capture_output=True), 1, warm=False)[0]


def whole_process(device, sample):
    """A window search with LDA on four PhysioNet subjects; needs TORCHBCI_TEST_DATA."""
    if "TORCHBCI_TEST_DATA" not in os.environ:
        print("whole_process skipped: set TORCHBCI_TEST_DATA", file=sys.stderr)
        return
    root = Path(os.environ["TORCHBCI_TEST_DATA"], "eegmmidb")
    train = ["torchbci", "train", "pipeline=window_lda", "epoch.span=trial", f"device={device}"]
    train += [
        "data=eegmmi",
        f"data.root={root}",
        "data.subjects=[1,2,3,4]",
        "protocol=leave_one_run_out",
    ]
    with TemporaryDirectory() as folder:
        peer = seconds("benchmarks.peer_script", root, f"{folder}/peer.csv")
        everything = seconds(*train, f"out={folder}/all")
        ours = seconds(*train, f"out={folder}/bare", "save_models=false", "report=false")
        scores = [
            pd.read_csv(f"{folder}/{name}.csv")["accuracy"] for name in ("peer", "bare/results")
        ]
    work = "files to results.csv, four real subjects, window search with LDA, whole process"
    yield Row(
        work,
        "MNE + pyRiemann script",
        peer,
        ours,
        f"{np.isclose(*scores).sum()} of 12 outer scores equal",
    )
    yield Row("the same, plus decoders and report.html", "the same script", peer, everything)
