"""Keeping a stream and its markers on the disk, a second at a time."""

from itertools import count
from pathlib import Path

import numpy as np

from torchbci.data.recording import Recording
from torchbci.errors import InputError
from torchbci.live.fif import Annotation, GrowingFif
from torchbci.live.source import Block

# MNE's filters leave out the spans of this name.
_GAP = "BAD_ACQ_SKIP"


def check_new_file(path: Path) -> None:
    """Raise unless a recording can be written under this name."""
    if path.suffix != ".fif":
        raise InputError(f"A recording is a FIF file, such as day1_raw.fif; got {path.name}.")
    if path.exists():
        raise InputError(f"{path} exists, and is never replaced. Choose another name with out=.")


def _same_layout(first: Recording, second: Recording) -> bool:
    return (first.channels, first.sfreq) == (second.channels, second.sfreq)


class Recorder:
    """Writes blocks to a FIF file, with a gap between runs.

    If the stream returns with other channels or another rate, or the file has reached the format's
    2 GB, the recording goes on in day1_2_raw.fif and so on.
    """

    def __init__(self, path: Path) -> None:
        self._path, self._files = path, list[GrowingFif]()
        self._layout: Recording | None = None
        self._run = self._shift = self._taken = 0
        self._unwritten: list[np.ndarray] = []
        # The first sample, the number of samples and the text of each annotation.
        self._spans: list[tuple[int, int, str]] = []
        self._written_spans: list[tuple[int, int, str]] = []
        self._gap: int | None = None

    @property
    def files(self) -> list[Path]:
        """Those that hold samples."""
        return [file.path for file in self._files if file.samples]

    @property
    def seconds(self) -> float:
        """The length of the latest file."""
        return self._files[-1].samples / self._layout.sfreq if self._layout else 0.0

    @property
    def cues(self) -> list[tuple[float, str]]:
        """The markers in the latest file, with their times in seconds."""
        sfreq = self._layout.sfreq if self._layout else 1
        return [(at / sfreq, text) for at, _, text in self._written_spans if text != _GAP]

    def add(self, block: Block) -> None:
        """Take the next samples and their markers."""
        layout = block.layout
        if not (self._layout and _same_layout(layout, self._layout)) or self._files[-1].is_full:
            self._begin(layout)
        elif block.run != self._run:
            self._take(np.full((len(block.signal), round(layout.sfreq)), np.nan))
        self._run, self._shift = block.run, self._taken - block.start
        self._take(block.signal)
        for sample, code in block.markers:
            self.mark(sample, code)
        if self._taken - self._files[-1].samples >= layout.sfreq:
            self._write()

    def mark(self, sample: int, code: str, seconds: float = 0.0) -> None:
        """Note an event at a sample of the latest run."""
        if self._layout and sample + self._shift >= 0:
            self._spans.append((sample + self._shift, round(seconds * self._layout.sfreq), code))

    def _begin(self, layout: Recording) -> None:
        self.close()
        stem, raw, _ = self._path.stem.partition("_raw")
        numbered = (self._path.with_name(f"{stem}_{k}{raw}.fif") for k in count(2))
        path = next(p for p in numbered if not p.exists()) if self._path.exists() else self._path
        self._files.append(GrowingFif(path, layout))
        self._layout, self._taken, self._gap = layout, 0, None
        self._spans, self._written_spans = [], []

    def _take(self, signal: np.ndarray) -> None:
        is_lost = np.isnan(signal).all(0)
        for at in np.flatnonzero(np.diff(is_lost, prepend=self._gap is not None)) + self._taken:
            if self._gap is not None:
                self._spans.append((self._gap, int(at) - self._gap, _GAP))
            self._gap = int(at) if self._gap is None else None
        self._unwritten.append(signal)
        self._taken += signal.shape[1]

    def _write(self) -> None:
        assert self._layout is not None
        file, sfreq = self._files[-1], self._layout.sfreq
        parts, self._unwritten = self._unwritten, []
        if parts:
            file.append(np.concatenate(parts, 1) * 1e-6)
        # MNE warns of annotations that reach beyond the samples.
        spans = [(at, min(n, file.samples - at), text) for at, n, text in self._spans]
        spans = [span for span in spans if span[0] < file.samples]
        if spans != self._written_spans:
            annotations: list[Annotation] = [(at / sfreq, n / sfreq, text) for at, n, text in spans]
            file.annotate(annotations)
            self._written_spans = spans

    def close(self) -> None:
        """Write what is left."""
        if self._files:
            self._write()
            self._files[-1].close()
