"""The adaptive spatial filter against padasip, and as a stream against the clock."""

import numpy as np
import padasip
import torch

import torchbci as tb
from benchmarks.harness import Row, eeg_like, tensor, timed, timed_sample

STEPS = [0.0001, 0.0005, 0.001, 0.005, 0.01]


def padasip_channel(job, x, references):
    step, channel = job
    lagged = np.lib.stride_tricks.sliding_window_view(
        np.pad(x[references[channel]], ((0, 0), (2, 0))), 3, -1
    )
    inputs = np.ascontiguousarray(lagged.transpose(1, 0, 2)).reshape(x.shape[1], -1)
    return padasip.filters.FilterNLMS(inputs.shape[1], mu=step, eps=0.01, w="zeros").run(
        x[channel], inputs
    )[1]


def nlms(device, sample):
    """64 channels x 20,000 samples x 5 steps of NLMS, on both paths."""
    x = eeg_like(1, 64, 20_000)[0][0]
    references = np.corrcoef(x) < 0.6
    jobs = [(step, channel) for step in STEPS for channel in range(64)]
    peer, chosen, expected = timed_sample(padasip_channel, jobs, sample, x, references)
    signal, references = tensor(x, device), torch.from_numpy(references)

    def run(signal):
        steps = torch.tensor(STEPS, dtype=torch.float64)
        return tb.functional.nlms_spatial_filter(signal, references, steps, normalization="joint")

    work = "NLMS, 64 channels x 20,000 samples x 5 steps"
    for name, given in (
        (work, signal),
        ("the same, differentiable", signal.clone().requires_grad_()),
    ):
        ours, out = timed(lambda: run(given))  # noqa: B023
        error = np.abs(out.detach().cpu().flatten(0, 1).numpy()[chosen] - expected).max()
        yield Row(name, "padasip", peer, ours, f"outputs within {error:.0e} µV")


def streaming(device, sample):
    """asf_lda on 64 channels at 160 Hz, in chunks of 10 samples."""
    x, y = eeg_like(20, 64, 480)
    steps = tb.AdaptiveSpatialFilter(), tb.SlidingLogPower(sfreq=160), tb.SampleWise(tb.LDA())
    stream = tb.Stream(tb.Pipeline(*steps).fit(tensor(x, device), y))
    chunks = tensor(np.concatenate(x, -1), device).split(10, -1)
    ours = timed(lambda: list(map(stream, chunks)))[0]
    work = "stream of 64 channels at 160 Hz in 10-sample chunks, 1 minute"
    yield Row(work, "real time", 60, ours, f"{ours / 60:.2%} of real time")
