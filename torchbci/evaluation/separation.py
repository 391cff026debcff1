"""How well each ICA method recovers a mixture whose answer is known."""

import time
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchbci.functional.ica import separation_index
from torchbci.modules.ica import ICA


def known_mixture(samples: int = 40_000, seed: int = 0) -> tuple[Tensor, Tensor]:
    """One long trial (1, 4, samples) and its mixing matrix.

    The sources differ in spectrum as well as in distribution, so every method can part them.
    """
    rng, t = np.random.default_rng(seed), np.arange(samples)
    spikes = rng.laplace(size=samples) * (rng.random(samples) < 0.05)
    sources = np.stack(
        [
            np.sin(0.4 * t),
            (0.013 * t) % 1,
            np.convolve(spikes, 0.8 ** np.arange(30))[:samples],
            rng.laplace(size=samples),
        ]
    )
    mixing = rng.normal(size=(4, 4))
    signals = mixing @ (sources / sources.std(-1, keepdims=True))
    return torch.from_numpy(signals[None]), torch.from_numpy(mixing)


def separation_table(methods: Sequence[str]) -> list[tuple[str, float, float]]:
    """Each method's separation index on `known_mixture`, and its time in seconds."""
    (x, mixing), rows = known_mixture(), []
    for method in methods:
        start = time.perf_counter()
        filters = ICA(method).fit(x).filters
        rows.append(
            (method, float(separation_index(filters @ mixing)), time.perf_counter() - start)
        )
    return rows
