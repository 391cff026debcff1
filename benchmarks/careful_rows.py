"""Searches, permutations and NLMS against the careful peers, which do all of the work."""

from functools import partial

import numpy as np
import torch
from pyriemann.estimation import Covariances
from sklearn.model_selection import StratifiedKFold

import torchbci as tb
from benchmarks import careful
from benchmarks.adaptive import STEPS
from benchmarks.harness import CORES, Row, eeg_like, in_shares, in_turns, tensor, timed
from benchmarks.label_permutations import COUNT, peer_labels
from benchmarks.window_search import SIGMAS, lda_search, svm_search
from torchbci.engine.scores import merits
from torchbci.evaluation.protocols import Split
from torchbci.evaluation.task import problems_of
from torchbci.search.scoring import accuracy

PEER = "careful NumPy"


def tested_trials(y, folds):
    return np.array(
        [np.isin(range(len(y)), test) for _, test in StratifiedKFold(folds).split(y, y)]
    )


def compare(work, peer, items, shared, ours, turns):
    in_shares(peer, items[:CORES], *shared)
    ours()
    *times, expected, scores = in_turns(partial(in_shares, peer, items, *shared), ours, turns)
    equal = np.isclose(scores.cpu(), expected, atol=1e-6).mean()
    return Row(work, PEER, *times, f"{equal:.2%} of fold scores equal")


def compare_search(work, search, shape, sfreq, device, peer, *settings, turns):
    x, y = eeg_like(*shape)
    windows, signals = np.round(np.array(search.grid["crop.window"]) * sfreq), tensor(x, device)
    shared = x.astype(np.float32), y, tested_trials(y, 10), *settings
    return compare(
        work, peer, windows.astype(int), shared, lambda: search.fit(signals, y).scores, turns
    )


def careful_searches(device, sample):
    """The RBF and LDA window searches against running sums, batched folds and bare libsvm."""
    work, shape = "820-window RBF search", (70, 14, 2048)
    yield compare_search(
        work, svm_search(), shape, 256, device, careful.svm_search, SIGMAS, turns=3
    )
    for trials, channels, sfreq in ((144, 22, 250), (45, 64, 160)):
        work, shape = f"210-window LDA search, {channels} channels", (trials, channels, 4 * sfreq)
        yield compare_search(
            work, lda_search(sfreq), shape, sfreq, device, careful.lda_search, turns=10
        )


def careful_permutations(device, sample):
    """1,000 permutations of tangent_lr against a tangent space that is computed once a fold."""
    x, y = eeg_like(45, 64, 480)
    covariances, tests = Covariances("oas").transform(x), tested_trials(y, 5)
    labels = peer_labels(y, COUNT)
    model, given = tb.make_pipeline("tangent_lr")[2:].to(device), torch.from_numpy(covariances)
    problems = problems_of([Split(*map(np.flatnonzero, (~t, t))) for t in tests], labels, device)
    ours = partial(merits, model, given.to(device), problems, scorer=accuracy)
    work = f"{COUNT:,} permutations of `tangent_lr`"
    yield compare(work, careful.tangent_permutations, labels.numpy(), (covariances, tests), ours, 1)


def multiply_adds_a_second(size=1200):
    """In float64 on all cores, by a large matrix product: the most that any code can hope for."""
    matrix = np.random.default_rng(0).random((size, size))
    return size**3 / timed(lambda: matrix @ matrix, 5)[0]


def careful_nlms(device, sample):
    """64 channels x 20,000 samples x 5 steps of NLMS against a parallel Numba loop."""
    x = eeg_like(1, 64, 20_000)[0][0]
    references, steps = np.corrcoef(x) < 0.6, np.array(STEPS)
    given = tensor(x, device), torch.from_numpy(references), torch.from_numpy(steps)
    peer = partial(careful.nlms, x, references, steps)
    ours = partial(tb.functional.nlms_spatial_filter, *given, normalization="joint")
    peer(), ours()
    *times, expected, out = in_turns(peer, ours, 10)
    error = np.abs(out.cpu().numpy() - expected).max()
    # Each weight takes one multiply-add to estimate a sample, and one to adapt.
    least = 2 * 3 * references.sum() * len(steps) * x.shape[1] / multiply_adds_a_second()
    note = (
        f"outputs within {error:.0e} µV; at BLAS's rate {least:.3g} s, or {times[0] / least:.1f}x"
    )
    yield Row("NLMS", "a Numba loop", *times, note)
