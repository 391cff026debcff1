"""Where the classes differ most: near the eyes, over muscles, or in the brain's rhythms.

This looks at the signals and not at a pipeline, so it serves all of them. No fit sees its result.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy.special import fdtrc
from torch import Tensor

from torchbci.channels import site_keys
from torchbci.data.trials import Trials
from torchbci.results.regions import regions

_BANDS = ((0.5, 4), (4, 8), (8, 13), (13, 30), (8, 30), (30, 45))
# Stands for a trial's mean level, which follows the gaze.
_LEVEL = (0, 0)
_FEWEST_TRIALS = 8
# Of a larger recording a sample of trials is taken, so that the check stays quick.
_MOST_VALUES = 2**21
_SHRINKAGE = 1e-3
# The share of a trial at each end that is faded out.
_TAPER = 0.15

Band = tuple[float, float]


def _origin(region: str, band: Band) -> str:
    """What a difference in this region and band most likely comes from; "" if that is open."""
    low, high = band
    if region == "eyes" or (high <= 4 and region == "unknown"):
        return "eyes"
    if low >= 30 or (high > 13 and region == "muscles"):
        return "muscles"
    return "brain" if low >= 8 else ""


def _eye_pairs(channels: Sequence[str]) -> dict[str, np.ndarray]:
    """Weights for the sum and the difference of each mirrored pair near the eyes, such as AF7/8.

    A blink shows in the sum, and a glance to one side in the difference.
    """
    keys, unit, pairs = site_keys(channels), np.eye(len(channels)), {}
    for left, (name, region) in enumerate(zip(channels, regions(channels), strict=True)):
        parts = re.fullmatch(r"([a-z]+)([13579])", keys[left] or "") if region == "eyes" else None
        if parts and (mirror := f"{parts[1]}{int(parts[2]) + 1}") in keys:
            right = keys.index(mirror)
            pairs[f"{name} + {channels[right]}"] = unit[left] + unit[right]
            pairs[f"{name} - {channels[right]}"] = unit[left] - unit[right]
    return pairs


def _whitener(covariance: Tensor) -> Tensor:
    """Removes what the channels share. It is symmetric, so each row stays near its channel."""
    values, vectors = torch.linalg.eigh(covariance.double())
    scale = (values.clamp(min=0) + _SHRINKAGE * values.mean() + 1e-20).rsqrt()
    return (vectors * scale @ vectors.mT).to(covariance)


def _features(x: Tensor, sfreq: float, rows: Tensor) -> tuple[list[Band], np.ndarray]:
    """Each feature's band, and its values (features, rows, trials); ``rows`` mixes the channels.

    Log power is taken as recorded, which shows a large artifact, and after whitening, which shows
    a weak and local one.
    """
    level, (trials, channels, times) = x.mean(-1, keepdim=True), x.shape
    to_edge = np.minimum(np.arange(times), np.arange(times)[::-1]) / (_TAPER * times)
    taper = torch.from_numpy(np.sin(np.pi / 2 * to_edge.clip(max=1)) ** 2).to(x)
    spectrum = torch.view_as_real(torch.fft.rfft((x - level) * taper)).transpose(0, 1)
    frequencies = np.fft.rfftfreq(times, 1 / sfreq)
    bands: list[Band] = [_LEVEL]
    features = [rows @ level[..., 0].T]
    for band in _BANDS:
        first, last = frequencies.searchsorted(band)
        if first < last:
            part = spectrum[:, :, first:last].reshape(channels, -1)
            for mixing in (rows, rows @ _whitener(part @ part.mT)):
                power = (mixing @ part).reshape(len(rows), trials, -1).square().sum(-1)
                features.append(power.clamp(min=1e-20).log())
                bands.append(band)
    return bands, torch.stack(features).double().numpy()


def _effect_sizes(values: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Cohen's f of the classes, for each row of ``values (rows, trials)``."""
    # Clip the extremes, so that a few wild trials neither make nor hide a difference.
    ordered, edge = np.sort(values), len(y) // 20
    values = values.clip(ordered[:, [edge]], ordered[:, [-1 - edge]])
    centred = values - values.mean(-1, keepdims=True)
    members = y[:, None] == np.unique(y)
    between = ((centred @ members) ** 2 / members.sum(0)).sum(-1)
    return np.sqrt(between / ((centred**2).sum(-1) - between).clip(1e-6))


def _sample(trials: Trials, subject: str) -> Trials:
    own = np.flatnonzero(trials.table["subject"] == subject)
    room = max(_MOST_VALUES // (len(trials.channels) * trials.runs.length), 100)
    return trials.select(np.sort(np.random.default_rng(0).permutation(own)[:room]))


@torch.no_grad()
def class_contrasts(trials: Trials, subject: str) -> dict[str, Any]:
    """For "eyes", "muscles" and "brain": the channel and band in which the classes differ most.

    Each comes with its ``effect`` size, and a ``p`` that is corrected for its origin's features.
    """
    trials = _sample(trials, subject)
    y = trials.y.numpy()
    count, classes = len(y), len(np.unique(y))
    if count < max(_FEWEST_TRIALS, 2 * classes) or classes < 2:
        return {}
    signals = trials.signals(with_eog=True).epochs().float().nan_to_num(0, 0, 0)
    names = [*trials.channels, *trials.eog]
    pairs = _eye_pairs(names)
    rows = torch.from_numpy(np.vstack([np.eye(len(names)), *pairs.values()])).to(signals)
    bands, values = _features(signals, trials.sfreq, rows)
    effect = _effect_sizes(values.reshape(-1, count), y)
    p = fdtrc(classes - 1, count - classes, effect**2 * (count - classes) / (classes - 1))

    cells = [(name, band) for band in bands for name in (*names, *pairs)]
    places = regions(trials.channels) + ["eyes"] * (len(trials.eog) + len(pairs))
    origins = np.array([_origin(place, band) for band in bands for place in places])
    found = {}
    for origin in ("eyes", "muscles", "brain"):
        if tried := (origins == origin).sum():
            best = int(np.where(origins == origin, effect, -1).argmax())
            found[origin] = {
                "channel": cells[best][0],
                "band": list(cells[best][1]),
                "effect": round(float(effect[best]), 2),
                "p": float(f"{min(p[best] * tried, 1):.2g}"),
            }
    return found
