"""Timing both sides of a comparison in one run."""

import os
import time
from dataclasses import dataclass

import numpy as np
import torch
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def table_header(*columns):
    return f"| {' | '.join(columns)} |\n|{'---|' * len(columns)}"


@dataclass
class Row:
    """A line of the table of peers. A benchmark may yield any text that has a `header`."""

    header = table_header("work", "peer", "peer's time", "torchbci", "ratio", "note")

    work: str
    peer: str
    peer_seconds: float
    our_seconds: float
    note: str = ""

    def __str__(self):
        times = f"{self.peer_seconds:.3g} s | {self.our_seconds:.3g} s"
        ratio = self.peer_seconds / self.our_seconds
        digits = 2 if ratio < 10 else 1
        return f"| {self.work} | {self.peer} | {times} | {ratio:.{digits}f}x | {self.note} |"


def timed(function, repeats=3, warm=True):
    """The best time of some repeats, after a call that compiles kernels and starts workers."""
    times = []
    for _ in range(repeats + warm):
        start = time.perf_counter()
        result = function()
        if torch.accelerator.is_available():
            torch.accelerator.synchronize()
        times.append(time.perf_counter() - start)
    return min(times[warm:]), result


def on_better_threads(measure, *arguments):
    """The lower of a peer's measures with one BLAS thread and with all. Each gives a time first.

    On small matrices the threads of NumPy and SciPy can cost more than they gain.
    """
    measures = []
    for threads in (1, CORES):
        with threadpool_limits(threads, "blas"):
            measures.append(measure(*arguments))
    return min(measures, key=lambda found: found[0])


def on_all_cores(function, items, *shared):
    """Map over worker processes, each with one BLAS thread and an equal share of the items."""

    def share(part):
        return [function(item, *shared) for item in part]

    parts = Parallel(CORES)(delayed(share)(items[core::CORES]) for core in range(CORES))
    return [parts[index % CORES][index // CORES] for index in range(len(items))]


def in_shares(function, items, *shared):
    """As `on_all_cores`, for a function that takes all of a core's items as one array."""
    parts = np.array_split(np.asarray(items), CORES)
    return np.concatenate(Parallel(CORES)(delayed(function)(part, *shared) for part in parts))


def in_turns(peer, ours, turns=3, repeats=3):
    """The best times of two warm jobs, taken in turns so that a change of load meets both.

    Returns both times, and both results.
    """
    found = [(timed(peer, 1, warm=False), timed(ours, repeats, warm=False)) for _ in range(turns)]
    (peer_times, expected), (times, results) = (
        zip(*side, strict=True) for side in zip(*found, strict=True)
    )
    return min(peer_times), min(times), expected[0], results[0]


def timed_sample(function, items, count, *shared):
    """Time a peer on evenly spaced items, scaled to all. Returns seconds, indices and results."""
    chosen = np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)
    on_all_cores(function, items[:CORES], *shared)
    sample = [items[index] for index in chosen]
    seconds, results = timed(lambda: on_all_cores(function, sample, *shared), 1, warm=False)
    return seconds * len(items) / len(chosen), chosen, np.array(results)


def eeg_like(trials, channels, times, seed=0):
    """Mixed noise in which one source of class 1 is stronger in the second quarter."""
    rng = np.random.default_rng(seed)
    y = np.arange(trials) % 2
    sources = rng.normal(size=(trials, channels, times)) * rng.lognormal(
        0, 0.1, (trials, channels, 1)
    )
    sources[y == 1, 0, times // 4 : times // 2] *= 1.3
    return rng.normal(size=(channels, channels)) @ sources, y


def tensor(x, device):
    """What a user hands to torchbci: float32 on the chosen device."""
    return torch.from_numpy(x).float().to(device)
