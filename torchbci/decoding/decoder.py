"""A fitted pipeline with all it needs to decode a new recording, and its files."""

import hashlib
import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import safetensors.torch
import torch
from safetensors import SafetensorError
from torch import Tensor

from torchbci.channels import find_channels
from torchbci.core.step import Step
from torchbci.core.values import Kind, as_tensor
from torchbci.data.epoching import make_trials
from torchbci.data.pooling import aligned
from torchbci.data.reading import format_of, read
from torchbci.data.recording import Recording
from torchbci.data.trials import Trials, remarks
from torchbci.decoding.export import export_model
from torchbci.decoding.streaming import Stream
from torchbci.errors import InputError
from torchbci.modules.recentring import Drift, adapts
from torchbci.specs.building import build
from torchbci.specs.describing import describe, for_storage
from torchbci.storage import check_format, read_json, write_atomically
from torchbci.training.named import trusting

# Version 2 may leave settings to the description that is noted among the tensors.
FORMAT_VERSION = 2

# Whitening a session by fewer trials removes much of what tells them apart.
_FEWEST_ALIGNED = 8

_DESCRIPTION = "decoder.json"
_TENSORS = "tensors.safetensors"


@dataclass
class Decoder:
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
    """

    model: Step
    channels: tuple[str, ...]
    sfreq: float
    window: tuple[float, float]
    classes: tuple[str, ...]
    eog: tuple[str, ...] = ()
    reading: dict[str, Any] = field(default_factory=dict)
    align: bool = False

    @classmethod
    def of(cls, model: Step, trials: Trials, reading: Mapping[str, Any] | None = None) -> Self:
        """Wrap a fitted model.

        Args:
            model: a step that gives class scores
            trials: those that it was fitted to
            reading: the options of `torchbci.data.read` to use for new files
        """
        eog = trials.eog if model.uses_eog else ()
        return cls(
            model,
            trials.channels,
            trials.sfreq,
            trials.window,
            trials.classes,
            eog,
            dict(reading or {}),
        )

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

    def read_options(self, source: Any, given: Mapping[str, Any]) -> dict[str, Any]:
        """The settings for reading a source: the given ones, then those of the training files.

        Beyond the events and the channels asked for, those apply only to files of the same format.

        Args:
            source: as for `predict`
            given: options of `torchbci.data.read`; None counts as not given
        """
        path = Path(source) if isinstance(source, str | Path) else None
        files = [] if path is None else path.rglob("*") if path.is_dir() else [path]
        same = self.reading.get("format", "") in map(format_of, files)
        kept = {
            k: v
            for k, v in self.reading.items()
            if k in ("events", "channels") or (same and k != "format")
        }
        kept["usual_channels"] = len(self.channels) + len(self.eog)
        return kept | {key: value for key, value in given.items() if value is not None}

    def trials(self, source: Any, **options: Any) -> Trials:
        """Bring a source to this decoder's channels, rate and epoch.

        Args:
            source: as for `predict`
            **options: as for `predict`
        """
        if isinstance(source, Trials):
            names = (source.channels, source.eog if self.eog else ())
            if (*names, source.sfreq, source.window) != (
                self.channels,
                self.eog,
                self.sfreq,
                self.window,
            ):
                raise InputError(
                    "These trials differ from the decoder's in channels, rate or epoch. "
                    "Pass their recordings."
                )
            return source
        recordings = [source] if isinstance(source, Recording) else source
        if isinstance(source, np.ndarray | Tensor):
            is_epoch = source.shape[-1] == self._times
            own = {"sfreq": self.sfreq, "tmin": self.window[0] if is_epoch else 0.0}
            own_names = [*self.channels, *self.eog]
            recordings = read(
                as_tensor(source).detach().cpu().numpy(),
                **{**own, "channel_names": own_names, **options},
            )
        elif not isinstance(recordings, list | tuple):
            recordings = read(source, **self.read_options(source, options))
        return make_trials(
            recordings,
            self.window,
            classes=self.classes,
            channels=self.channels,
            eog=self.eog,
            sfreq=self.sfreq,
        )

    def scores(self, trials: Trials) -> Tensor:
        """Class scores (trials, classes); a sample-wise model's are averaged over each trial.

        Args:
            trials: as `trials` gives them
        """
        if self.align:
            if (fewest := np.bincount(trials.groups("subject", "session")).min()) < _FEWEST_ALIGNED:
                raise InputError(
                    f"This decoder whitens each session by its own trials (protocol.align), which "
                    f"takes at least {_FEWEST_ALIGNED}, but a session has {fewest}. Pass a whole "
                    "session, or train without protocol.align."
                )
            trials = aligned(trials)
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

    def predict(self, source: Any, **options: Any) -> pd.DataFrame:
        """A row for each cue, with the ``predicted`` class name and a score for each class.

        A decoder that adapts goes on from the trials of earlier calls, until `reset`.

        Args:
            source: a file, an MNE ``Raw`` or ``Epochs``, recordings, or an array (trials,
                channels, times) that starts at the cue or is exactly this decoder's epoch
            **options: for `torchbci.data.read`, such as ``events={"cue": 783}``
        """
        trials = self.trials(source, **options)
        if trials is not source:
            for remark in remarks(trials.dropped, ()):
                warnings.warn(remark, stacklevel=2)
        scores = self.scores(trials)
        columns = {f"score_{name}": scores[:, k].numpy() for k, name in enumerate(self.classes)}
        predicted = [self.classes[index] for index in scores.argmax(-1).tolist()]
        return trials.table.drop(columns="subject").assign(predicted=predicted, **columns)

    def stream(self, channels: Sequence[str] | None = None) -> Stream:
        """Start decoding sample by sample.

        Args:
            channels: the names of the chunks' rows; by default the decoder's own
        """
        if self.align:
            raise InputError("Cannot stream: Euclidean alignment needs the whole session.")
        own = [*self.channels, *self.eog]
        rows = None if channels is None else find_channels(own, channels, "The stream")
        return Stream(self.model, rows, len(own if channels is None else channels), self.device)

    def save(self, path: str | Path, overwrite: bool = False) -> None:
        """Write a folder with decoder.json and tensors.safetensors.

        Args:
            path: the folder
            overwrite: replace a decoder that is there
        """
        folder = Path(path).expanduser()
        if (folder / _DESCRIPTION).exists() and not overwrite:
            raise InputError(
                f"{folder} already holds a decoder. Pass overwrite=True to replace it."
            )
        state = self.model.state_dict()
        tensors = safetensors.torch.save(
            {k: t.cpu().contiguous().clone() for k, t in state.items()}
        )
        own = for_storage(describe({f.name: getattr(self, f.name) for f in fields(self)}))
        digest = hashlib.sha256(tensors).hexdigest()
        try:
            description = json.dumps(
                {"format_version": FORMAT_VERSION, **own, "tensors_sha256": digest}
            )
        except TypeError as error:
            raise InputError(f"A setting of the model cannot be stored: {error}.") from error
        write_atomically(folder / _TENSORS, tensors)
        write_atomically(folder / _DESCRIPTION, description)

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

    @property
    def _times(self) -> int:
        return round(self.window[1] * self.sfreq) - round(self.window[0] * self.sfreq)


def load(path: str | Path, *, steps: Sequence[type[Step]] = (), trust: Any = ()) -> Decoder:
    """Open a saved decoder on the CPU. No stranger's code is run.

    Args:
        path: the decoder's folder
        steps: your own `Step` classes; they may as well be in ``trust``
        trust: your own networks, steps and modules that the decoder may contain, as classes,
            functions, instances or dotted names. A name is imported only if it is listed here.
    """
    folder = Path(path).expanduser()
    if not (folder / _DESCRIPTION).is_file():
        inside = sorted(str(file.parent) for file in folder.glob(f"**/{_DESCRIPTION}"))[:5]
        hint = f" Did you mean {' or '.join(inside)}?" if inside else ""
        raise InputError(f"{folder} is not a saved decoder: it has no {_DESCRIPTION}.{hint}")
    description: dict[str, Any] = read_json(folder / _DESCRIPTION)
    check_format(description, FORMAT_VERSION, folder / _DESCRIPTION)
    trust = [*steps, *(trust if isinstance(trust, list | tuple | set) else [trust])]
    try:
        tensors = (folder / _TENSORS).read_bytes()
        if hashlib.sha256(tensors).hexdigest() != description["tensors_sha256"]:
            raise InputError(f"{_TENSORS} is damaged or belongs to another decoder.")
        with trusting(trust):
            model = build(description["model"], {})
            if not isinstance(model, Step):
                raise InputError("its model is not a step.")
            model.load_state_dict(safetensors.torch.load(tensors))
        start, end = map(float, description["window"])
        names = {key: tuple(map(str, description[key])) for key in ("channels", "classes", "eog")}
        return Decoder(
            model.eval(),
            sfreq=float(description["sfreq"]),
            window=(start, end),
            reading=dict(description["reading"]),
            align=bool(description["align"]),
            **names,
        )
    except (
        OSError, LookupError, TypeError, ValueError, AttributeError, RuntimeError, SafetensorError
    ) as error:  # fmt: skip
        cause = f"it lacks the entry {error}" if isinstance(error, KeyError) else error
        raise InputError(f"Cannot load the decoder {folder}: {cause}") from error
