"""Steps that hold a run up, for the tests that stop one."""

import hashlib
import os
import time
from pathlib import Path

import torchbci as tb


class UntilRequeued(tb.Step):
    """In the first attempt of a Slurm job, the third fold of subject 2 never ends."""

    takes = (tb.Kind.SCORES,)
    fitted = ("count",)

    def _fit(self, x, y, weight, place=None):
        self._store(count=weight.sum())
        first_attempt = "SLURM_JOB_ID" in os.environ and "SLURM_RESTART_COUNT" not in os.environ
        if first_attempt and (place.subject, place.fold) == ("S002", 2):
            time.sleep(600)

    def _transform(self, x):
        return x


class Compiled(UntilRequeued):
    """Stays in one compiled call for many minutes, where Python handles no signal."""

    def _fit(self, x, y, weight):
        Path("stalled").touch()
        hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1)
