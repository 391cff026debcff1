"""The trials that a decoder keeps for its updates: which ones, in what form, and their weights."""

import json
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import Any, Self

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from torchbci.core.info import from_plain
from torchbci.core.pipeline import Pipeline, apply_step, feed, learns
from torchbci.core.runs import Rest, Runs
from torchbci.core.signals import info_of, with_info
from torchbci.core.step import Step
from torchbci.core.values import map_tensors, select_trials
from torchbci.core.walk import is_batchable
from torchbci.data.pooling import joined_runs
from torchbci.errors import InputError
from torchbci.text import printable

# A trial's weight is _LASTING + exp(-age / _RECENT), with its age in trials.
_LASTING, _RECENT = 0.15, 80
# A refit costs more with more channels, so fewer trials are kept.
_CHANNELS_TIMES_TRIALS, _FEWEST, _MOST = 8192, 128, 640
# This share of the room is split among the classes, so that a rare one is never forgotten.
_RESERVED = 0.25
# The signal that is kept on either side of a trial, for filters to settle.
_MARGIN_SECONDS = 2.0


def capacity(channels: int) -> int:
    """The most trials that a decoder with so many channels keeps."""
    return min(max(_CHANNELS_TIMES_TRIALS // channels, _FEWEST), _MOST)


def remembered(y: np.ndarray, room: int) -> np.ndarray:
    """The positions of the trials to keep, given their labels from the oldest to the newest."""
    classes = np.unique(y[y >= 0])
    priority = np.arange(len(y))
    for label in classes:
        priority[np.flatnonzero(y == label)[-max(int(_RESERVED * room / len(classes)), 1) :]] += (
            len(y)
        )
    return np.sort(np.argsort(priority)[-room:])


def recency_weights(count: int) -> np.ndarray:
    """From the oldest trial to the newest. Their mean is 1, so a penalty keeps its meaning."""
    weight = _LASTING + np.exp(-np.arange(count)[::-1] / _RECENT)
    return weight / weight.mean()


def as_pipeline(model: Step) -> Pipeline:
    """The model as a sequence of steps, which it shares with the result."""
    return model if isinstance(model, Pipeline) else Pipeline(model)


def _is_fixed(step: nn.Module) -> bool:
    return is_batchable(step) and not learns(step)


def _trimmed(runs: Runs) -> Runs:
    """Only the signal around the trials and the rest, in tensors of its own."""
    margin = round(_MARGIN_SECONDS * runs.sfreq)
    spans = [(at, start, start + runs.length) for at, start in runs.starts]
    spans += [rest[:3] for rest in runs.rests]
    pieces: list[list[int]] = []
    moved = {}
    for at, start, stop in sorted(spans):
        if not pieces or pieces[-1][0] != at or pieces[-1][2] < start - margin:
            pieces.append([at, max(start - margin, 0), 0])
        pieces[-1][2] = max(pieces[-1][2], stop + margin)
        moved[at, start] = len(pieces) - 1, start - pieces[-1][1]

    def moved_rest(rest: Rest) -> Rest:
        at, start = moved[rest.segment, rest.start]
        return Rest(at, start, start + rest.stop - rest.start, rest.owners)

    return replace(
        runs,
        segments=tuple(runs.segments[at][..., start:stop].clone() for at, start, stop in pieces),
        starts=tuple(moved[start] for start in runs.starts),
        rests=tuple(map(moved_rest, runs.rests)),
    )


@dataclass(frozen=True, eq=False)
class Memory:
    """Trials from the oldest to the newest, on the CPU.

    Attributes:
        x: the trials as they leave the model's first ``depth`` steps
        y: their class indices; -1 where the label is unknown
        depth: how many steps have been applied. Only steps that learn nothing ever are.
        unsaved: the trainer settings that the model was trained with, and lost when it was saved
    """

    x: Tensor | Runs
    y: Tensor
    depth: int = 0
    unsaved: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.y)

    def within(self, room: int) -> Self:
        """Without the oldest trials, if there are more than ``room``."""
        kept = remembered(self.y.numpy(), room).tolist()
        return replace(self, x=select_trials(self.x, kept), y=self.y[kept])

    @torch.no_grad()
    def condensed(self, model: Step, device: torch.device, depth: int | None = None) -> Self:
        """The trials as the first step that learns takes them, or the one at ``depth``."""
        pipeline = as_pipeline(model)
        steps = list(pipeline)
        if depth is None:
            depth = max(len([*takewhile(_is_fixed, steps[:-1])]), self.depth)
        x: Any = self.x if self.depth else pipeline._conformed(self.x)
        for index in range(self.depth, depth):
            x = apply_step(
                steps[index], feed(map_tensors(x, lambda t: t.to(device)), steps[index:])
            )
        x = map_tensors(feed(x, steps[depth:]), Tensor.cpu)
        return replace(self, x=_trimmed(x) if isinstance(x, Runs) else x, depth=depth)

    def followed_by(self, newer: Self) -> Self:
        """These trials and then the newer ones, which have the same depth."""
        x: Any
        if isinstance(self.x, Runs) and isinstance(newer.x, Runs):
            x = joined_runs([self.x, newer.x.map(lambda segment: segment.to(self.x.dtype))])
        else:
            assert isinstance(self.x, Tensor) and isinstance(newer.x, Tensor)
            if self.x.shape[1:] != newer.x.shape[1:]:
                raise InputError(
                    f"The decoder keeps trials of shape {tuple(self.x.shape[1:])}, but its steps "
                    f"give the new ones {tuple(newer.x.shape[1:])}."
                )
            x = with_info(torch.cat([self.x, newer.x.to(self.x.dtype)]), info_of(self.x))
        return replace(self, x=x, y=torch.cat([self.y, newer.y]))

    def to_bytes(self) -> bytes:
        """The content of a safetensors file."""
        notes: dict[str, Any] = {"depth": self.depth, "info": info_of(self.x)._asdict()}
        notes["unsaved"] = self.unsaved
        if isinstance(self.x, Runs):
            tensors = {f"segment.{at}": segment for at, segment in enumerate(self.x.segments)}
            notes["runs"] = {k: v for k, v in vars(self.x).items() if k not in ("segments", "info")}
        else:
            tensors = {"trials": self.x}
        text = bytearray(json.dumps(notes, default=int).encode())
        tensors |= {"labels": self.y, "notes": torch.frombuffer(text, dtype=torch.uint8)}
        return safetensors.torch.save({name: t.contiguous() for name, t in tensors.items()})

    @classmethod
    def from_bytes(cls, content: bytes) -> Self:
        """The inverse of `to_bytes`."""
        tensors = safetensors.torch.load(content)
        notes, y = json.loads(tensors.pop("notes").numpy().tobytes()), tensors.pop("labels")
        x: Tensor | Runs
        if (runs := notes.get("runs")) is None:
            x = tensors["trials"]
        else:
            x = Runs(
                tuple(tensors[f"segment.{at}"] for at in range(len(tensors))),
                tuple((at, start) for at, start in runs["starts"]),
                runs["length"],
                runs["sfreq"],
                tuple(Rest(at, start, stop, tuple(own)) for at, start, stop, own in runs["rests"]),
                runs["trial_axis"],
            )
        if y.shape != (len(x),):
            raise InputError(f"it keeps {len(x)} trials, but labels of shape {tuple(y.shape)}.")
        unsaved = tuple(printable(str(key)) for key in notes.get("unsaved", ()))
        return cls(with_info(x, from_plain(notes["info"])), y, int(notes["depth"]), unsaved)
