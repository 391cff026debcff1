"""A FIF file that can be read at every moment while it grows. MNE writes only whole ones.

FIF is a chain of tags, each with the position of the next. New tags are written where the chain
does not lead, and then linked in by changing one such position. So a kill or a full disk loses only
what was being written. The chain runs: MNE's header, the annotations, the samples, the end.
"""

import os
import struct
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import mne
import numpy as np
from mne.io.constants import FIFF

from torchbci.data.recording import Recording
from torchbci.storage import write_atomically, writing

# Onset and duration in seconds, and the text.
Annotation = tuple[float, float, str]

# Positions are signed 32-bit numbers.
_LARGEST_FILE = 2**31 - 2**26
_TAG = struct.Struct(">iiii")
_LINK = struct.Struct(">i")
_TYPES = {"eeg": "eeg", "eog": "eog", "other": "misc"}


def _tag(kind: int, content_type: int, content: bytes, following: int = 0) -> bytes:
    """A ``following`` of zero stands for the tag right behind."""
    return _TAG.pack(kind, content_type, len(content), following) + content


def _link(following: int) -> bytes:
    """An empty tag, whose last four bytes say where the chain goes on."""
    return _tag(FIFF.FIFF_NOP, FIFF.FIFFT_VOID, b"", following)


def _edge(kind: int, block: int) -> bytes:
    return _tag(kind, FIFF.FIFFT_INT, _LINK.pack(block))


def _floats(kind: int, values: object) -> bytes:
    return _tag(kind, FIFF.FIFFT_FLOAT, np.asarray(values, ">f4").tobytes())


def _annotation_block(annotations: Sequence[Annotation]) -> bytes:
    onsets, durations, texts = zip(*annotations, strict=True)
    joined = ":".join(text.replace(":", "{COLON}") for text in texts)
    # FIF holds Latin-1. MNE reads other characters back from references with six digits.
    latin = "".join(c if ord(c) < 256 else f"&#{ord(c):06d};" for c in joined).encode("latin-1")
    return (
        _edge(FIFF.FIFF_BLOCK_START, FIFF.FIFFB_MNE_ANNOTATIONS)
        + _floats(FIFF.FIFF_MNE_BASELINE_MIN, onsets)
        + _floats(FIFF.FIFF_MNE_BASELINE_MAX, np.add(onsets, durations))
        + _tag(FIFF.FIFF_COMMENT, FIFF.FIFFT_STRING, latin)
        + _edge(FIFF.FIFF_BLOCK_END, FIFF.FIFFB_MNE_ANNOTATIONS)
    )


def _header(layout: Recording) -> bytes:
    """What MNE writes before the samples of such a recording."""
    names = list(layout.channels)
    info = mne.create_info(names, layout.sfreq, [_TYPES[k] for k in layout.kinds], verbose="error")
    info.set_meas_date(datetime.now(UTC))
    with TemporaryDirectory() as folder:
        file = Path(folder, "empty_raw.fif")
        mne.io.RawArray(np.zeros((len(names), 1)), info, verbose="error").save(
            file, verbose="error"
        )
        content = file.read_bytes()
    return content[: content.index(_edge(FIFF.FIFF_BLOCK_START, FIFF.FIFFB_RAW_DATA))]


class GrowingFif:
    """Writes a recording a piece at a time. The file appears with its first samples.

    Attributes:
        samples: how many the file holds
    """

    def __init__(self, path: Path, layout: Recording) -> None:
        self.path, self.samples = path, 0
        with writing(path):
            header = _header(layout)
        self._annotations_link = len(header) + _TAG.size - _LINK.size
        self._end_at = len(header) + _TAG.size
        end = (
            _edge(FIFF.FIFF_BLOCK_END, FIFF.FIFFB_RAW_DATA)
            + _edge(FIFF.FIFF_BLOCK_END, FIFF.FIFFB_MEAS)
            + _link(FIFF.FIFFV_NEXT_NONE)
        )
        self._samples_at = self._end_at + len(end)
        start = _edge(FIFF.FIFF_BLOCK_START, FIFF.FIFFB_RAW_DATA)
        self._opening = header + _link(self._samples_at) + end + start
        self._size, self._samples_link = len(self._opening), 0
        # The position and the room of the annotations in use, and of those before them.
        self._slots = [(0, 0), (0, 0)]

    @property
    def is_full(self) -> bool:
        """Whether the format allows little more."""
        return self._size > _LARGEST_FILE

    def append(self, volts: np.ndarray) -> None:
        """Add samples (channels, times)."""
        content = np.asarray(volts.T, ">f4").tobytes()
        tag = _tag(FIFF.FIFF_DATA_BUFFER, FIFF.FIFFT_FLOAT, content, self._end_at)
        at = self._reserved(len(tag))
        if self.samples:
            self._link_in(tag, at, self._samples_link)
        else:
            write_atomically(self.path, self._opening + tag)
        self._samples_link = at + _TAG.size - _LINK.size
        self.samples += volts.shape[1]

    def annotate(self, annotations: Sequence[Annotation]) -> None:
        """Replace the annotations. Two places take turns, so that one is always whole."""
        content = _annotation_block(annotations) + _link(self._samples_at)
        at, room = self._slots[1]
        if len(content) > room:
            at, room = self._reserved(2 * len(content)), 2 * len(content)
        self._link_in(content.ljust(room, b"\0"), at, self._annotations_link)
        self._slots = [(at, room), self._slots[0]]

    def _reserved(self, size: int) -> int:
        """Room at the end. It is taken before it is written, so that Ctrl-C cannot free it."""
        self._size += size
        return self._size - size

    def _link_in(self, content: bytes, at: int, link: int) -> None:
        with writing(self.path), self.path.open("r+b") as file:
            for position, part in ((at, content), (link, _LINK.pack(at))):
                file.seek(position)
                file.write(part)
                file.flush()

    def close(self) -> None:
        """Have the system put the file on the disk."""
        if self.samples:
            with writing(self.path), self.path.open("r+b") as file:
                os.fsync(file.fileno())
