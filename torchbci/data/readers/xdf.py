"""XDF, in which LabRecorder stores LSL streams: one is the signal, and markers join it by time."""

import io
import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any

import numpy as np
import pyxdf

from torchbci.data.events import code_text
from torchbci.data.limits import check_size
from torchbci.data.readers.clock import (
    choose_rate,
    fit_clock,
    mark_breaks,
    steady_stamps,
)
from torchbci.data.readers.from_mne import channel_sources
from torchbci.data.readers.markers import (
    Source,
    changes_rarely,
    chosen_cues,
    marker_cues,
    onsets_at,
)
from torchbci.data.readers.options import ReadOptions
from torchbci.data.readers.quality import cleaned
from torchbci.data.readers.roles import kind_by_name
from torchbci.data.readers.streams import Header, believed_rate, described, uneven_steps
from torchbci.data.readers.triggers import PORT_NAME
from torchbci.data.recording import Recording, with_cues
from torchbci.errors import InputError, unknown

Stream = dict[str, Any]

_HEADER, _SAMPLES = 2, 3
_MARKER_TYPES = re.compile(r"(?i)marker|event|trig|stim")


def _counted(content: bytes, at: int) -> tuple[int, int]:
    """A number that is preceded by its length in bytes, and the position after it."""
    end = at + 1 + content[at]
    is_valid = content[at] in (1, 4, 8) and end <= len(content)
    return int.from_bytes(content[at + 1 : end], "little") if is_valid else -1, end


def _whole_chunks(content: bytes) -> int:
    """How far the chunks hold what they claim. pyxdf allocates by those claims."""
    if not content.startswith(b"XDF:"):
        raise InputError("It is not an XDF file.")
    at, widths = 4, dict[bytes, int]()
    while at < len(content):
        size, start = _counted(content, at)
        if size < 2 or start + size > len(content):
            break
        tag, stream = content[start], content[start + 2 : start + 6]
        if tag == _HEADER:
            stated = re.search(rb"<channel_count>\s*(\d+)", content[start : start + size])
            widths[stream] = int(stated[1]) if stated else 1
            check_size(widths[stream], 0)
        elif tag == _SAMPLES:
            count = _counted(content, start + 6)[0] if size > 6 else -1
            if stream not in widths or not 0 <= count * (1 + widths[stream]) <= size:
                break
        at = start + size
    return at


@contextmanager
def _noting_damage(notices: list[str]) -> Iterator[None]:
    logger, handler = logging.getLogger("pyxdf"), BufferingHandler(1000)
    logger.addHandler(handler)
    propagate, logger.propagate = logger.propagate, False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.propagate = propagate
    if any(record.levelno >= logging.ERROR for record in handler.buffer):
        notices.append("Part of the file is damaged and was skipped.")


def _field(node: Any, *keys: str) -> Any:
    """An element of the XML header, where each level is a list; "" if it is absent."""
    for key in keys:
        node = (node.get(key) or [""])[0] if isinstance(node, dict) else ""
    return node or ""


def _header(stream: Stream) -> Header:
    channels = _field(stream["info"], "desc", "channels")
    listed = channels.get("channel", []) if isinstance(channels, dict) else []
    stated = ([str(_field(own, key)) for own in listed] for key in ("label", "type", "unit"))
    return Header.of(int(_field(stream["info"], "channel_count")), *stated)


def _titles(streams: list[Stream]) -> dict[str, Stream]:
    names = [str(_field(stream["info"], "name")) for stream in streams]
    return {
        name if names.count(name) == 1 else f"{name}_{stream['info']['stream_id']}": stream
        for name, stream in zip(names, streams, strict=True)
    }


def _rate(stream: Stream) -> float:
    return float(str(_field(stream["info"], "nominal_srate") or 0).replace(",", "."))


def _signal_stream(streams: dict[str, Stream], asked: str | None, notices: list[str]) -> str:
    numeric = {n: s for n, s in streams.items() if isinstance(s["time_series"], np.ndarray)}
    if asked is not None:
        if str(asked) not in numeric:
            raise unknown("data.stream", asked, numeric)
        return str(asked)
    merits = {
        name: (
            kind.casefold() in ("eeg", "exg"),
            [*map(kind_by_name, _header(s).names)].count("eeg"),
        )
        for name, s in numeric.items()
        if not _MARKER_TYPES.search(kind := str(_field(s["info"], "type")))
    }
    if not merits:
        raise InputError(
            f"It has no stream of samples, only: {', '.join(streams) or 'empty ones'}."
        )
    best, *equal = [name for name, merit in merits.items() if merit == max(merits.values())]
    if equal:
        raise InputError(f"Any of {', '.join([best, *equal])} could be the EEG. Set data.stream.")
    if not merits[best][0]:
        notices.append(f"No stream has the type EEG, so {best} is read. data.stream overrides.")
    elif others := [name for name in merits if name != best]:
        notices.append(f"Read the stream {best}, not {', '.join(others)}. data.stream overrides.")
    return best


def _marker_sources(
    name: str, stream: Stream, signal: Recording, options: ReadOptions
) -> list[Source]:
    """Each channel of a stream of markers. A regular stream of numbers counts where it changes."""
    is_regular = _rate(stream) > 0 and isinstance(stream["time_series"], np.ndarray)
    if is_regular and not _MARKER_TYPES.search(f"{name} {_field(stream['info'], 'type')}"):
        return []
    assert signal.stamps is not None
    onsets = onsets_at(signal.stamps, stream["time_stamps"], signal.sfreq)
    columns = np.asarray(stream["time_series"], None if is_regular else object).T
    sources = []
    for label, values in zip(_header(stream).names, columns, strict=True):
        if is_regular:
            is_port = bool(PORT_NAME.search(f"{name} {label}".casefold()))
            cues = marker_cues(values, options, 1.0, is_port) if changes_rarely(values) else []
        else:
            cues = [(row, code) for row, code in enumerate(map(code_text, values)) if code]
        title = name if len(columns) == 1 else f"{name}/{label}"
        sources.append(Source(title, [(onsets[int(row)], code) for row, code in cues]))
    return sources


def read_xdf(path: Path, options: ReadOptions) -> list[Recording]:
    """The streams' clocks are synchronised by pyxdf. Pauses and jitter are judged as in text."""
    content, notices = path.read_bytes(), list[str]()
    if lost := len(content) - (end := _whole_chunks(content)):
        notices.append(f"The file is truncated or damaged: its last {lost:,} bytes were not read.")
    with _noting_damage(notices):
        loaded, _ = pyxdf.load_xdf(io.BytesIO(content[:end]), dejitter_timestamps=False)
    streams = _titles([stream for stream in loaded if len(stream["time_stamps"])])
    stream = streams.pop(_signal_stream(streams, options.stream, notices))

    signal, stamps = stream["time_series"].T.astype(float), stream["time_stamps"]
    check_size(*signal.shape)
    stated = believed_rate(_rate(stream), stamps, options, notices)
    clock = fit_clock(stamps, expected=stated)
    sfreq = choose_rate(clock, stated, None, options, notices)
    recording, layout, unit, scale = described(_header(stream), signal, sfreq, options, notices)
    sources = channel_sources(recording.channels, signal, sfreq, layout, options, notices)
    signal *= scale
    if clock is not None:
        mark_breaks(signal, clock.breaks, notices)
        # LSL stamps a burst when it is sent, which is after its samples were taken.
        has_bursts = not clock.is_even and 4 * len(uneven_steps(stamps, sfreq)) < len(stamps)
        stamps = steady_stamps(clock, are_late=has_bursts)
    recording = replace(recording, stamps=stamps)

    for name, other in streams.items():
        sources += _marker_sources(name, other, recording, options)
    cues = chosen_cues(sources, options, notices)
    return [with_cues(cleaned(replace(recording, notices=tuple(notices)), unit, options), cues)]
