"""The manual's cluster command on a real one-node Slurm, which .ci/slurm starts."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import torchbci as tb
from tests.helpers import train
from torchbci.cli.main import main

ROOT = Path(__file__).parents[2]
STALL = "+pipeline.steps.stall={type:tests.cli.stalling.UntilRequeued}"


@pytest.fixture
def cluster():
    needed = ("slurmctld", "slurmd", "sbatch", "munged", "unshare", "ip")
    if missing := [program for program in needed if not shutil.which(program)]:
        pytest.skip(f"Slurm needs {', '.join(missing)} on the PATH")
    probe = ["unshare", "--net", "--uts", "--pid", "--fork", "--mount-proc", "true"]
    if subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("Slurm runs only in a namespace of its own, and none can be made here")
    return ROOT / ".ci/slurm"


@pytest.mark.slow
def test_an_array_with_a_requeued_job_gives_the_local_results(cluster, real_data, tmp_path):
    manual = (ROOT / "docs/sweeps.md").read_text().replace("\\\n", " ")
    [line] = re.findall(r"^torchbci (.*launcher=slurm.*)", manual, re.MULTILINE)
    line = line.replace("DIR", shlex.quote(f"{real_data}/eegmmidb")).replace("1,110", "1,3")
    options = [STALL, "report=false", "device=cpu"]
    limit = ["hydra.launcher.timeout_min=1", "hydra.launcher.signal_delay_s=10"]
    done = subprocess.run(
        [cluster, sys.executable, "-m", "torchbci", *shlex.split(line), *options, *limit],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(ROOT), "NUMBA_CACHE_DIR": str(tmp_path / "kernels")},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stderr
    study = tmp_path / "study"
    output = "".join(file.read_text() for file in study.glob(".submitit/*_1/*.out"))
    log = (study / "1/train.log").read_text()
    assert "Requeued job" in output and "failed" not in log
    assert all(len(re.findall(f"fold {k} of 5;", log)) <= 1 for k in range(1, 6)), "none ran twice"

    assert main(["report", str(study)]) == 0 and tb.Results(study).complete
    same = [part for part in shlex.split(line) if re.match(r"data=|data\.root=|pipeline=", part)]
    local = train(tmp_path / "local", *same, "data.subjects=[1,2]", *options)
    pd.testing.assert_frame_equal(pd.read_csv(study / "results.csv"), local)
