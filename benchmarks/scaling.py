"""Time and peak memory at ten times the size: ``python -m benchmarks.scaling``.

Each case runs in a process of its own. Memory is the rise over what that process held once its
data were made and its kernels loaded.
"""

import argparse
import resource
import subprocess
import sys
import threading
import time
from tempfile import TemporaryDirectory

import mne
import numpy as np
import psutil
import torch

import torchbci as tb
from benchmarks.window_search import lda_search, svm_search
from torchbci.cli.main import main as command
from torchbci.engine.devices import choose_device


def searching(search, device, trials, channels, times):
    x, y = torch.randn(trials, channels, times, device=device), torch.arange(trials) % 2
    for small in (svm_search(step=0.5), lda_search(256, step=0.5)):
        small.fit(torch.randn(20, 14, 2048, device=device), y[:20])
    return lambda: search.fit(x, y)


def filtering(device, minutes):
    x = torch.randn(1, 64, minutes * 60 * 160, device=device)
    model = tb.Pipeline(tb.BandPass(8, 30, 160), tb.AdaptiveSpatialFilter()).fit(x[..., :999])
    model(x[..., :999])
    return lambda: model(x)


def differentiating(device):
    x = torch.randn(64, 20_000, device=device, requires_grad=True)
    references, steps = ~torch.eye(64, dtype=torch.bool), torch.logspace(-4, -2.5, 5)
    return lambda: tb.functional.nlms_spatial_filter(x, references, steps).square().sum().backward()


def studying(device, subjects, *arguments):
    def study(count):
        with TemporaryDirectory() as out:
            settings = [f"data.n_subjects={count}", f"out={out}", f"device={device}", *arguments]
            if command(["train", "report=false", *settings]):
                sys.exit("The study failed.")

    study(2)
    return lambda: study(subjects)


def evaluating(device, pipeline, small, large):
    """A study of 45 trials of 64 channels, in three runs of two minutes."""
    info, cues = mne.create_info(64, 160, "eeg"), 4 + 8 * np.arange(15)
    marks = mne.Annotations(cues, 4, (["left", "right"] * 8)[:15])
    raws = (
        mne.io.RawArray(1e-5 * np.random.randn(64, 20_000), info, verbose=False) for _ in range(3)
    )
    events = {"left": "left", "right": "right"}
    runs = [run for raw in raws for run in tb.data.read(raw.set_annotations(marks), events)]
    data = tb.data.make_trials(runs, (0.5, 3.5))

    def study(options):
        tb.evaluate(pipeline, data, tb.KFold(5), device=device, progress=False, **options)

    study(small)
    return lambda: study(large)


def sweeping(device, lows):
    bands = {"bandpass.low": np.linspace(6, 12, lows).tolist(), "bandpass.high": [*range(20, 45)]}
    sweep = bands | {"csp.n_filters": [2, 4, 6, 8]}
    return evaluating(device, "csp_lda", {"sweep": {"bandpass.low": [7, 8]}}, {"sweep": sweep})


def training(device, seeds):
    small, large = ({"seeds": n, "trainer": {"steps": steps}} for n, steps in ((1, 2), (seeds, 20)))
    return evaluating(device, "eegnet_batched", small, large)


def sliding(device, name, minutes, every):
    trials = tb.data.read(
        10 * torch.randn(45, 64, 480).numpy(), labels=[0, 1, 2] * 15, sfreq=160, unit="uV"
    )
    trials = tb.data.make_trials(trials, (0, 3)).to(device)
    model = tb.adapting(tb.make_pipeline(name)).fit(trials.signals(), trials.y.to(device))
    decide = tb.Sliding(tb.Decoder.of(model, trials), every)

    def feed(seconds):
        for _ in range(10 * seconds):
            decide(10 * torch.randn(64, 16))

    feed(10)
    return lambda: feed(60 * minutes)


CASES = {
    "SVM search: 70 trials, 820 windows": lambda d: searching(svm_search(), d, 70, 14, 2048),
    "SVM search: 700 trials": lambda d: searching(svm_search(), d, 700, 14, 2048),
    "SVM search: 8,256 windows": lambda d: searching(svm_search(step=1 / 16), d, 70, 14, 2048),
    "LDA search: 144 trials, 210 windows": lambda d: searching(lda_search(250), d, 144, 22, 1000),
    "LDA search: 1,440 trials": lambda d: searching(lda_search(250), d, 1440, 22, 1000),
    "LDA search: 2,080 windows": lambda d: searching(
        lda_search(250, step=1 / 16), d, 144, 22, 1000
    ),
    "LDA search: 280 trials x 118 channels": lambda d: searching(lda_search(100), d, 280, 118, 400),
    "sweep of csp_lda: 1,000 points": lambda d: sweeping(d, 10),
    "sweep of csp_lda: 10,000 points": lambda d: sweeping(d, 100),
    "eegnet_batched, 20 steps: 10 members": lambda d: training(d, 2),
    "eegnet_batched, 20 steps: 100 members": lambda d: training(d, 20),
    "band-pass and NLMS: 64 channels, 2 minutes": lambda d: filtering(d, 2),
    "band-pass and NLMS: 20 minutes": lambda d: filtering(d, 20),
    "NLMS forwards and backwards: 64 x 20,000 x 5 steps": differentiating,
    "live csp_lda, ten decisions a second: 6 minutes": lambda d: sliding(d, "csp_lda", 6, 0.1),
    "live csp_lda: an hour": lambda d: sliding(d, "csp_lda", 60, 0.1),
    "live auto, one decision a second: an hour": lambda d: sliding(d, "auto", 60, 1),
    "csp_lda: 11 simulated subjects": lambda d: studying(d, 11),
    "csp_lda: 109 simulated subjects": lambda d: studying(d, 109),
    "csp_lda: leave-one-subject-out on 109 simulated subjects": lambda d: studying(
        d, 109, "protocol=leave_one_subject_out"
    ),
}


def measure(name, device):
    work, process = CASES[name](device), psutil.Process()
    before = peak = process.memory_info().rss
    done = threading.Event()

    def watch():
        nonlocal peak
        while not done.wait(0.005):
            peak = max(peak, process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    work()
    seconds = time.perf_counter() - start
    done.set()
    total = max(
        peak, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (sys.platform == "linux") * 1024
    )
    print(
        f"| {name} | {seconds:.3g} s | {(peak - before) / 2**20:.0f} MB | {total / 2**30:.2f} GB |"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run the cases whose names hold one of these")
    parser.add_argument("--device", default="auto")
    parser.add_argument("--case", choices=CASES, help="run one case, in this process")
    options = parser.parse_args()
    if options.case:
        measure(options.case, choose_device(options.device))
    else:
        print("| case | time | rise in memory | peak of the process |\n|---|---|---|---|")
        for name in CASES:
            if options.words and not any(word in name for word in options.words):
                continue
            own = [sys.executable, "-m", __spec__.name, "--case", name, "--device", options.device]
            print(subprocess.check_output(own, text=True).splitlines()[-1], flush=True)
