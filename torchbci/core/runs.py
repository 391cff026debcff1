"""Continuous signals that know where their trials are, so that filters can precede the cut."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchbci.core.info import UNKNOWN, SignalInfo
from torchbci.errors import InputError
from torchbci.functional.backend import kernels_allowed
from torchbci.functional.derivatives import with_shortcut
from torchbci.functional.padding import pad

# The most values in a batch of segments. CPU kernels gain from batching only small segments.
_BATCH_VALUES, _KERNEL_BATCH_VALUES = 2**22, 2**18


class Rest(NamedTuple):
    """A stretch of rest. A fit may use it if it may use one of the trials that own it."""

    segment: int
    start: int
    stop: int
    owners: tuple[int, ...]


@dataclass(frozen=True)
class Runs:
    """Gap-free stretches of EEG in recorded order, and the trials inside them. Holds no labels.

    Attributes:
        segments: each shaped as one long trial, (..., 1, channels, times)
        starts: each trial's segment and first sample
        length: samples per trial
        trial_axis: -3, or -4 behind a filter bank
        info: the description, which `info_of` reads
    """

    segments: tuple[Tensor, ...]
    starts: tuple[tuple[int, int], ...]
    length: int
    sfreq: float
    rests: tuple[Rest, ...] = ()
    trial_axis: int = -3
    info: SignalInfo = UNKNOWN

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def device(self) -> torch.device:
        return self.segments[0].device

    @property
    def dtype(self) -> torch.dtype:
        return self.segments[0].dtype

    @property
    def shape(self) -> torch.Size:
        """The shape of `epochs`."""
        shape = [*self.segments[0].shape[:-1], self.length]
        shape[self.trial_axis] = len(self)
        return torch.Size(shape)

    def map(self, function: Callable[[Tensor], Tensor]) -> Self:
        """Apply a function that keeps the time axis to each segment."""
        return replace(self, segments=tuple(map(function, self.segments)))

    def _batches(self, causal: bool) -> list[list[int]]:
        """Segments of one length, or for a causal step of similar lengths, the longest first."""
        most = _KERNEL_BATCH_VALUES if kernels_allowed(self.segments[0]) else _BATCH_VALUES
        batches: list[list[int]] = []
        for at, segment in sorted(enumerate(self.segments), key=lambda pair: -pair[1].shape[-1]):
            first = self.segments[batches[-1][0]] if batches else None
            if (
                first is not None
                and segment.shape[-1] >= (0.75 if causal else 1) * first.shape[-1]
                and (len(batches[-1]) + 1) * first.numel() <= most
            ):
                batches[-1].append(at)
            else:
                batches.append([at])
        return batches

    def map_batched(
        self, function: Callable[[Tensor], Tensor], trial_axis: int, causal: bool
    ) -> Self:
        """As `map`, but the function gets many segments at once, as if they were trials.

        Args:
            function: treats each trial on its own
            trial_axis: that of its output
            causal: its output never depends on later samples, so a segment may be padded
        """
        results: dict[int, Tensor] = {}
        for batch in self._batches(causal):
            parts = [self.segments[at] for at in batch]
            if len(parts) == 1:
                results[batch[0]] = function(parts[0])
                continue
            lacking = [parts[0].shape[-1] - part.shape[-1] for part in parts]
            padded = [
                pad(part, (0, n)) if n else part for part, n in zip(parts, lacking, strict=True)
            ]
            outputs = function(torch.cat(padded, self.trial_axis)).split(1, trial_axis)
            for at, out, n in zip(batch, outputs, lacking, strict=True):
                results[at] = out[..., :-n] if n else out
        segments = tuple(results[at] for at in range(len(results)))
        return replace(self, segments=segments, trial_axis=trial_axis)

    def at_rate(self, sfreq: float) -> Self:
        """Move all positions to a new rate, after `map` has resampled the segments."""

        def moved(sample: int) -> int:
            return round(sample * sfreq / self.sfreq)

        sizes = [segment.shape[-1] for segment in self.segments]
        length = min(moved(self.length), *(sizes[segment] for segment, _ in self.starts))
        starts = tuple((at, min(moved(start), sizes[at] - length)) for at, start in self.starts)
        rests = tuple(
            rest._replace(start=moved(rest.start), stop=min(moved(rest.stop), sizes[rest.segment]))
            for rest in self.rests
        )
        return replace(self, starts=starts, length=length, sfreq=sfreq, rests=rests)

    def _cut(self, starts: Sequence[tuple[int, int]], length: int) -> Tensor:
        def pieces(segments: Sequence[Tensor]) -> list[Tensor]:
            return [segments[at][..., start : start + length] for at, start in starts]

        def forward(*segments: Tensor) -> Tensor:
            return torch.cat(pieces(segments), self.trial_axis)

        def backward(grad: Tensor, *segments: Tensor) -> list[Tensor]:
            # Written by hand, because autograd would allocate a whole segment for each trial.
            totals = [torch.zeros_like(segment) for segment in segments]
            for piece, own in zip(pieces(totals), grad.split(1, self.trial_axis), strict=True):
                piece.add_(own)
            return totals

        return with_shortcut(forward, forward, backward, *self.segments)

    def epochs(self) -> Tensor:
        """Cut the trials: (..., trials, channels, times)."""
        return self._cut(self.starts, self.length)

    def rest_epochs(self, weight: Tensor, seconds: float = 1.0) -> tuple[Tensor, Tensor]:
        """Cut the rest into pieces, each with the largest ``weight`` among its owners."""
        length = round(seconds * self.sfreq)
        starts, weights = [], []
        for rest in self.rests:
            firsts = range(rest.start, rest.stop - length + 1, length)
            starts += [(rest.segment, first) for first in firsts]
            weights += [weight[..., list(rest.owners)].amax(-1)] * len(firsts)
        if not starts:
            raise InputError(
                f"This step learns from rest, but the training data hold no baseline run and no "
                f"pause of at least {seconds:g} s."
            )
        return self._cut(starts, length), torch.stack(weights, -1)

    def select(self, trials: Sequence[int]) -> Self:
        """Keep these trials, the rest that they own, and only the segments that hold either."""
        position = {trial: index for index, trial in enumerate(trials)}
        rests = [
            rest._replace(owners=owners)
            for rest in self.rests
            if (owners := tuple(position[owner] for owner in rest.owners if owner in position))
        ]
        starts = [self.starts[trial] for trial in trials]
        used = sorted({at for at, _ in starts} | {rest.segment for rest in rests})
        moved = {old: new for new, old in enumerate(used)}
        return replace(
            self,
            segments=tuple(self.segments[at] for at in used),
            starts=tuple((moved[at], start) for at, start in starts),
            rests=tuple(rest._replace(segment=moved[rest.segment]) for rest in rests),
        )

    def without_rest(self) -> Self:
        """Drop the rest, and with it the baseline runs that would be filtered for nothing."""
        return replace(self, rests=()).select(range(len(self)))
