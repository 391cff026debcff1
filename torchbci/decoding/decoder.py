"""A fitted pipeline with all it needs to decode a new recording, and to learn from one."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import pandas as pd
import torch
from torch import Tensor

from torchbci.core.step import Step
from torchbci.core.values import Kind
from torchbci.data.trials import Trials
from torchbci.decoding.export import export_model
from torchbci.decoding.filling import NOTICE, channel_covariance, fills
from torchbci.decoding.kept_trials import Memory, capacity
from torchbci.decoding.layout import Layout
from torchbci.decoding.saved_folder import read_decoder, write_decoder
from torchbci.decoding.streaming import Stream
from torchbci.decoding.updating import for_saving, learns_without_labels, updated
from torchbci.errors import InputError
from torchbci.modules.recentring import Drift, adapts


@dataclass
class Decoder(Layout):
    """A fitted model, and the channels, rate, epoch and classes that it was fitted to.

    Args:
        model: a fitted step that gives class scores
        channels: the names of its EEG channels, in order
        sfreq: their sampling rate in hertz
        window: the span of a trial, in seconds from the cue
        classes: the class names, in the order of the scores
        eog: the names of the EOG channels, if the model takes them
        reading: the event codes and other settings by which its training files were read
        align: each new session is whitened by its own trials, as the training sessions were
        memory: the latest trials that it has learned from, which `update` needs; `of` sets it
        covariance: of the training signals, which ``missing="fill"`` estimates by; `of` sets it
    """

    model: Step
    channels: tuple[str, ...]
    sfreq: float
    window: tuple[float, float]
    classes: tuple[str, ...]
    eog: tuple[str, ...] = ()
    reading: dict[str, Any] = field(default_factory=dict)
    align: bool = False
    memory: Memory | None = field(default=None, repr=False, compare=False)
    covariance: Tensor | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of(cls, model: Step, trials: Trials, reading: Mapping[str, Any] | None = None) -> Self:
        """Wrap a fitted model.

        Args:
            model: a step that gives class scores
            trials: those that it was fitted to, oldest first; it keeps the latest for `update`
            reading: the options of `torchbci.data.read` to use for new files
        """
        eog = trials.eog if model.uses_eog else ()
        decoder = cls(
            model,
            trials.channels,
            trials.sfreq,
            trials.window,
            trials.classes,
            eog,
            dict(reading or {}),
            covariance=channel_covariance(trials),
        )
        memory = decoder._learnable(trials).within(capacity(len(trials.channels)))
        return replace(decoder, memory=memory if len(memory) else None)

    @property
    def device(self) -> torch.device:
        """Where the fitted tensors are; ``decoder.model.to(...)`` moves them."""
        tensors = reversed([*self.model.parameters(), *self.model.buffers()])
        return next((tensor.device for tensor in tensors), torch.device("cpu"))

    @cached_property
    def _drift(self) -> Drift:
        return Drift()

    def reset(self) -> None:
        """Start a new session: a decoder that adapts forgets the trials of earlier calls."""
        self._drift.reset()

    def _learnable(self, trials: Trials) -> Memory:
        """Those of the trials that the model can learn from, with its own class indices."""
        trials = replace(trials, classes=self.classes).to("cpu")
        if not learns_without_labels(self.model):
            trials = trials.select(trials.y.numpy() >= 0)
        return Memory(trials.signals(with_eog=bool(self.eog)), trials.y)

    def scores(self, trials: Trials) -> Tensor:
        """Class scores (trials, classes); a sample-wise model's are averaged over each trial.

        Args:
            trials: as `trials` gives them
        """
        trials = self._aligned(trials)
        with torch.no_grad(), self._drift.following():
            scores = self.model.eval()(trials.to(self.device).signals(with_eog=bool(self.eog)))
        if scores.ndim != (3 if self.model.gives is Kind.SAMPLE_SCORES else 2):
            raise InputError(
                f"The model must be one classifier, but it gives {tuple(scores.shape)}. "
                "Fit it without leading axes."
            )
        if scores.isnan().any():
            raise InputError("The decoder gave NaN scores for this recording: a step diverged.")
        return (scores.mean(1) if scores.ndim == 3 else scores).cpu()

    def predict(self, source: Any, *, missing: str = "refuse", **options: Any) -> pd.DataFrame:
        """A row for each cue, with the ``predicted`` class name and a score for each class.

        A decoder that adapts goes on from the trials of earlier calls, until `reset`.

        Args:
            source: a file, an MNE ``Raw`` or ``Epochs``, recordings, or an array (trials,
                channels, times) that starts at the cue or is exactly this decoder's epoch
            missing: what to do about a channel that is absent, flat or marked bad: "refuse" the
                recording, or "fill" the channel with an estimate from the others
            **options: for `torchbci.data.read`, such as ``events={"cue": 783}``
        """
        trials = self._announced(source, missing=missing, **options)
        scores = self.scores(trials)
        columns = {f"score_{name}": scores[:, k].numpy() for k, name in enumerate(self.classes)}
        predicted = [self.classes[index] for index in scores.argmax(-1).tolist()]
        return trials.table.drop(columns="subject").assign(predicted=predicted, **columns)

    def update(self, source: Any, *, missing: str = "refuse", **options: Any) -> Self:
        """A new decoder that has also learned from these trials. This one stays as it is.

        Recent trials count more, and the oldest are forgotten. Closed-form steps are fitted anew,
        and networks go on training.

        Args:
            source: labelled trials that are newer than all that it knows, as for `predict`
            missing: as for `predict`
            **options: as for `predict`

        Example:
            >>> trials = tb.data.Simulated(runs=1).trials(1)
            >>> day1, day2 = trials.select(slice(24)), trials.select(slice(24, 48))
            >>> model = tb.make_pipeline("csp_lda").fit(day1.signals(), day1.y)
            >>> len(tb.Decoder.of(model, day1).update(day2).memory)
            48
        """
        if self.memory is None:
            raise InputError(
                "This decoder lacks the training trials that an update needs: it is of format 1 "
                "or 2 (torchbci 0.2 or earlier), or was saved without its memory. Train it again, "
                "or give it its trials: tb.Decoder.of(decoder.model, decoder.trials(FILES))."
            )
        trials = self._announced(source, missing=missing, **options)
        new = self._learnable(self._aligned(trials))
        others = trials.table["label"][~trials.table["label"].isin(self.classes)]
        found = ", ".join(sorted({"no label" if pd.isna(name) else name for name in others}))
        if not len(new):
            raise InputError(
                f"An update needs trials of {' or '.join(self.classes)}, but found "
                f"{found or 'none'}. Say which events are which class, with events=."
            )
        known = {*self.memory.y.tolist(), *new.y.tolist()}
        absent = [name for index, name in enumerate(self.classes) if index not in known]
        if absent and not learns_without_labels(self.model):
            raise InputError(f"Neither the decoder's memory nor these trials hold any {absent[0]}.")
        if len(others):
            fate = "Left out" if len(new) < len(trials) else "Used only the signals of"
            warnings.warn(
                f"{fate} {len(others)} trial(s) of no known class: {found}.", stacklevel=2
            )
        room = capacity(len(self.channels))
        model, memory = updated(self.model, self.memory, new, room, self.device)
        return replace(self, model=model, memory=memory, reading=dict(self.reading))

    def stream(self, channels: Sequence[str] | None = None, *, missing: str = "refuse") -> Stream:
        """Start decoding sample by sample.

        Args:
            channels: the names of the chunks' rows; by default the decoder's own
            missing: "fill" estimates the EEG channels that are not among those. `Sliding` also
                notices one that fails on the way.
        """
        if self.align:
            raise InputError("Cannot stream: Euclidean alignment needs the whole session.")
        channels = [*self.channels, *self.eog] if channels is None else channels
        absent, rows = self._filler.located(channels, "The stream", fills(missing))
        mixing = torch.from_numpy(self._filler.matrix(absent)) if absent else None
        stream = Stream(self.model, rows, len(channels), self.device, mixing=mixing)
        if absent:
            warnings.warn(f"{NOTICE}: {', '.join(absent)}.", stacklevel=2)
        return stream

    def save(self, path: str | Path, overwrite: bool = False, *, memory: bool = True) -> None:
        """Write a folder with decoder.json, tensors.safetensors and memory.safetensors.

        Args:
            path: the folder
            overwrite: replace a decoder that is there
            memory: False leaves out the person's trials. The decoder then cannot be updated.
        """
        own = {f.name: getattr(self, f.name) for f in fields(self)}
        kept = for_saving(self.model, self.memory, self.device) if memory and self.memory else None
        write_decoder(Path(path).expanduser(), own | {"memory": kept}, overwrite)

    def export(self, path: str | Path, overwrite: bool = False) -> None:
        """Write the decoder in a form that runs without torchbci.

        It maps float32 trials (trials, channels, times) to the scores that `predict` gives for
        that array. The channels, rate, epoch and classes are JSON in the file's entry "torchbci".

        Args:
            path: a ``.pt2`` file for `torch.export.load`, or an ``.onnx`` file
            overwrite: replace the file if it exists
        """
        file = Path(path).expanduser()
        if file.exists() and not overwrite:
            raise InputError(f"{file} exists. Set overwrite to replace it.")
        if self.align or adapts(self.model):
            step = "protocol.align" if self.align else "the step Recentre (protocol.adapt)"
            raise InputError(f"Cannot export: {step} needs the other trials of a session.")
        names = [*self.channels, *self.eog]
        facts = {"channels": names, "sfreq": self.sfreq, "window": self.window, "unit": "uV"}
        export_model(self.model, (len(names), self._times), file, facts | {"classes": self.classes})


def load(path: str | Path, *, steps: Sequence[type[Step]] = (), trust: Any = ()) -> Decoder:
    """Open a saved decoder on the CPU. No stranger's code is run.

    Args:
        path: the decoder's folder
        steps: your own `Step` classes; they may as well be in ``trust``
        trust: your own networks, steps and modules that the decoder may contain, as classes,
            functions, instances or dotted names. A name is imported only if it is listed here.
    """
    trust = [*steps, *(trust if isinstance(trust, list | tuple | set) else [trust])]
    return Decoder(**read_decoder(Path(path).expanduser(), trust))
