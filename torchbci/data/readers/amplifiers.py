"""The formats that MNE reads."""

import re
import struct
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import mne
import numpy as np

from torchbci import fixes
from torchbci.channels import present
from torchbci.data.readers.from_mne import from_epochs, from_raw
from torchbci.data.readers.headers import check_header, stated_units
from torchbci.data.readers.matlab import check_mat
from torchbci.data.readers.options import ReadOptions
from torchbci.data.readers.roles import kind_by_name
from torchbci.data.recording import Recording, noted, outside_notice
from torchbci.errors import InputError
from torchbci.text import decode

_NEEDED = {".mff": "mffpy", ".cdt": "curryreader", ".dap": "curryreader"}
_CNT_HEADER, _CNT_CHANNEL, _CNT_CHANNEL_COUNT = 900, 75, 370


@contextmanager
def watching_mne(notices: list[str]) -> Iterator[None]:
    """Silence MNE, but pass on where it warns that something is missing."""
    with warnings.catch_warnings(record=True) as caught, mne.use_log_level("warning"):
        warnings.simplefilter("always")
        yield
    for text in dict.fromkeys(str(warning.message) for warning in caught):
        if text.startswith("Invalid tag"):
            raise InputError(f"It seems truncated, as MNE reports: {text}")
        if omitted := re.match(r"Omitted (\d+)", text):
            notices.append(outside_notice(int(omitted[1])))


def _require(package: str | None) -> None:
    if package is not None and find_spec(package) is None:
        raise InputError(f"This format needs {package}: pip install 'torchbci[amplifiers]'")


def _open_cnt(path: Path, notices: list[str]) -> Any:
    """ANT and Neuroscan share the suffix. Neuroscan's header need not tell a sample's width."""
    with path.open("rb") as file:
        if (head := file.read(_CNT_HEADER)).startswith((b"RIFF", b"RF64")):
            _require("antio")
            return mne.io.read_raw_ant(path)
        (channels,) = struct.unpack_from("<H", head, _CNT_CHANNEL_COUNT)
        file.seek(_CNT_HEADER + _CNT_CHANNEL * channels)
        words = np.abs(np.fromfile(file, "<i2", 20_000).astype(int))
    try:
        return mne.io.read_raw_cnt(path)
    except RuntimeError:
        # The upper half of a 32-bit sample is nearly empty.
        bits = 32 if np.median(words[::2]) > 4 * np.median(words[1::2]) + 2 else 16
        notices.append(f"The header leaves the samples' width open; they look like {bits} bits.")
        return mne.io.read_raw_cnt(path, data_format=f"int{bits}")


def _open_raw(path: Path, encoding: str | None, notices: list[str], **settings: Any) -> Any:
    """``encoding`` is that of an EDF or BDF file's annotations, which ought to be UTF-8."""
    if encoding is not None and path.suffix.lower() in (".edf", ".bdf"):
        decode(b"known?", encoding)
        settings["encoding"] = encoding
    try:
        return mne.io.read_raw(path, **settings)
    except Exception as error:
        if not isinstance(error.__cause__, UnicodeDecodeError):
            raise
        notices.append(
            f"The events are not {encoding or 'UTF-8'} text, and were read as Latin-1. "
            "data.encoding overrides."
        )
        return mne.io.read_raw(path, **(settings | {"encoding": "latin1"}))


def _decoded_name(name: str, encoding: str | None) -> str:
    """MNE reads the names in an EDF or BDF header as Latin-1."""
    try:
        return name.encode("latin-1").decode(encoding or "utf-8")
    except UnicodeError:
        return name


def _open(path: Path, encoding: str | None, notices: list[str]) -> Any:
    suffix = path.suffix.lower()
    _require(_NEEDED.get(suffix))
    if suffix == ".set":
        check_mat(path)
        try:
            return mne.io.read_raw_eeglab(path)
        except TypeError:
            return mne.read_epochs_eeglab(path)
    if suffix in (".fif", ".gz"):
        return mne.read_epochs(path) if mne.what(path) == "epochs" else mne.io.read_raw_fif(path)
    if suffix == ".cnt":
        return _open_cnt(path, notices)
    if suffix == ".raw":
        return mne.io.read_raw_egi(path)
    return _open_raw(path, encoding, notices, **({"ch_type": "eeg"} if suffix == ".data" else {}))


def _by_rate(path: Path, raw: Any, options: ReadOptions, notices: list[str]) -> list[Any]:
    """A Raw for each rate in an EDF or BDF file, the EEG's first. MNE would bring all channels to
    the fastest rate, which turns markers into ripples."""
    if path.suffix.lower() not in (".edf", ".bdf"):
        return [raw]
    if (samples := fixes.samples_per_record(raw)) is None:
        notices.append(
            "This version of MNE does not tell each channel's own rate. If they differ, all were "
            "brought to the fastest, which can spoil a channel of markers."
        )
        return [raw]
    rates = dict(zip(raw.ch_names, samples, strict=True))
    if len(set(rates.values())) == 1:
        return [raw]
    asked = list(map(str, options.channels or ()))
    eeg = present(raw.ch_names, asked) or [n for n in rates if kind_by_name(n) == "eeg"]
    counts = Counter(rates[name] for name in eeg)
    order = sorted(set(rates.values()), key=lambda rate: (-counts[rate], -rate))
    return [
        _open_raw(path, options.encoding, [], include=names, exclude_after_unique=True)
        for names in ([name for name in rates if rates[name] == rate] for rate in order)
    ]


def read_with_mne(
    path: Path,
    options: ReadOptions,
    prepare: Callable[[Any], None] = lambda raw: None,
    markers: bool = True,
) -> list[Recording]:
    """A continuous recording, or the epochs of a FIF or EEGLAB file.

    Args:
        prepare: adds to the MNE object what other files say of it
        markers: whether events are read from marker channels too
    """
    notices = check_header(path)
    with watching_mne(notices):
        content = _open(path, options.encoding, notices)
        if isinstance(content, mne.BaseEpochs):
            prepare(content)
            return from_epochs(content, options)
        stated = stated_units(path)
        known = dict(zip(content.ch_names, stated, strict=False))
        parts, units = _by_rate(path, content, options, notices), dict[str, str]()
        for part in parts:
            own = [known.get(name, "") for name in part.ch_names]
            if path.suffix.lower() in (".edf", ".bdf") and not "".join(part.ch_names).isascii():
                part.rename_channels(lambda name: _decoded_name(name, options.encoding))
            prepare(part)
            units |= dict(zip(part.ch_names, own, strict=True))
        units = units if len(stated) == len(content.ch_names) else {}
        recording = from_raw(parts[0], options, markers, parts[1:], units)
    return [noted(recording, *notices)]
