"""Bringing files, arrays and recordings to the trials that a decoder takes."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchbci.core.values import as_tensor
from torchbci.data.epoching import make_trials
from torchbci.data.pooling import aligned
from torchbci.data.reading import format_of, read
from torchbci.data.recording import Recording
from torchbci.data.trials import Trials, remarks
from torchbci.data.usable import require_channels
from torchbci.decoding.filling import LAPSES, NOTICE, Filler, fills
from torchbci.errors import InputError

# Whitening a session by fewer trials removes much of what tells them apart.
_FEWEST_ALIGNED = 8
# The notices of a guess or a loss. Others say what holds for every such file, as its layout does.
_DOUBT = re.compile(
    rf"^({NOTICE}|{LAPSES}|Skipped|Dropped|Overruled|Used, as|Read at|Not taken for cues)"
    r"|amplitude|truncated|not read|damaged|were lost|states? (no rate|\S+ Hz)|nearly matches"
    r"|clock|column says|are taken to be|matched by position",
    re.IGNORECASE,
)


class Layout:
    """The part of `Decoder` that reads its input. `Decoder` explains these attributes."""

    channels: tuple[str, ...]
    sfreq: float
    window: tuple[float, float]
    classes: tuple[str, ...]
    eog: tuple[str, ...]
    reading: dict[str, Any]
    align: bool
    covariance: Tensor | None

    @property
    def _times(self) -> int:
        return round(self.window[1] * self.sfreq) - round(self.window[0] * self.sfreq)

    @property
    def _is_older(self) -> bool:
        """Whether this is a decoder of format 1 or 2, which have no covariance."""
        return self.covariance is None

    @property
    def _filler(self) -> Filler:
        # Whitened training signals say nothing of how the recorded ones vary together.
        return Filler(self.channels, self.eog, None if self.align else self.covariance)

    def read_options(
        self, source: Any, given: Mapping[str, Any], missing: str = "refuse"
    ) -> dict[str, Any]:
        """The settings for reading a source: the given ones, then those of the training files.

        Beyond the events and the channels asked for, those apply only to files of the same format.

        Args:
            source: as for `predict`
            given: options of `torchbci.data.read`; None counts as not given
            missing: as for `predict`
        """
        path = Path(source) if isinstance(source, str | Path) else None
        files = [] if path is None else path.rglob("*") if path.is_dir() else [path]
        same = self.reading.get("format", "") in map(format_of, files)
        kept = {
            k: v
            for k, v in self.reading.items()
            if k in ("events", "channels") or (same and k != "format")
        }
        if same and self._is_older:
            kept["older_time_zero"] = True
        if fills(missing):
            # The reader would refuse a file that lacks one of them.
            kept.pop("channels", None)
        kept["expected_sfreq"], kept["expected_channels"] = self.sfreq, [*self.channels, *self.eog]
        kept["usual_channels"] = len(self.channels) + len(self.eog)
        return kept | {key: value for key, value in given.items() if value is not None}

    def trials(self, source: Any, *, missing: str = "refuse", **options: Any) -> Trials:
        """Bring a source to this decoder's channels, rate and epoch.

        Args:
            source: as for `predict`
            missing: as for `predict`
            **options: as for `predict`
        """
        fill = fills(missing)
        if isinstance(source, Trials):
            source = self._filler.trials(source) if fill else source
            names = (source.channels, source.eog if self.eog else ())
            if (*names, source.sfreq, source.window) != (
                self.channels,
                self.eog,
                self.sfreq,
                self.window,
            ):
                raise InputError(
                    "These trials differ from the decoder's in channels, rate or epoch. "
                    "Pass their recordings. missing=fill estimates channels that they lack."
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
            recordings = read(source, **self.read_options(source, options, missing))
        recordings = self._filler.recordings(recordings, fill)
        cued = [recording for recording in recordings if recording.onsets or recording.baseline]
        self._require_channels(cued)
        return make_trials(
            recordings,
            self.window,
            classes=self.classes,
            channels=self.channels,
            eog=self.eog,
            sfreq=self.sfreq,
        )

    def _require_channels(self, recordings: Sequence[Recording]) -> None:
        """An older decoder may have learned from a channel that channels.tsv marks bad."""
        if self._is_older:
            recordings = [replace(recording, bads=()) for recording in recordings]
        require_channels(recordings, [*self.channels, *self.eog])

    def _announced(self, source: Any, **options: Any) -> Trials:
        """`trials`, with a warning of what was dropped, estimated or guessed on the way."""
        trials = self.trials(source, **options)
        known = remarks(source.dropped, source.notices) if isinstance(source, Trials) else []
        for remark in remarks(trials.dropped, list(filter(_DOUBT.search, trials.notices))):
            if remark not in known:
                warnings.warn(remark, stacklevel=3)
        return trials

    def _aligned(self, trials: Trials) -> Trials:
        if not self.align:
            return trials
        if (fewest := np.bincount(trials.groups("subject", "session")).min()) < _FEWEST_ALIGNED:
            raise InputError(
                f"This decoder whitens each session by its own trials (protocol.align), which "
                f"takes at least {_FEWEST_ALIGNED}, but a session has {fewest}. Pass a whole "
                "session, or train without protocol.align."
            )
        return aligned(trials)
