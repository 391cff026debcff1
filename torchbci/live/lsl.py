"""The little that torchbci needs of Lab Streaming Layer, through mne-lsl."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from torchbci.data.events import code_text
from torchbci.data.readers.streams import Header
from torchbci.errors import InputError, check_choice
from torchbci.text import printable

# mne-lsl's StreamOutlet, which cannot be imported without the extra.
Outlet = Any

_SEARCH_SECONDS = 1.0
_ANSWER_SECONDS = 10.0
_BUFFERED_SECONDS = 60
_MOST_PULLED = 4096
_OWN_SOURCE = "torchbci "
# What a stream can be chosen by, and mne-lsl's names for that.
_FIELDS = {"name": "name", "source_id": "source_id", "type": "stype", "host": "hostname"}


def library() -> Any:
    """``mne_lsl.lsl``, which is an extra."""
    try:
        from mne_lsl import lsl
    except ImportError as error:
        raise InputError("Streams need mne-lsl: pip install 'torchbci[live]'") from error
    return lsl


def now() -> float:
    """The LSL clock, in seconds."""
    return library().local_clock()


def find_streams() -> list[Any]:
    """The streams that answer within a second."""
    return sorted(library().resolve_streams(_SEARCH_SECONDS), key=lambda stream: stream.name)


def listing(streams: Sequence[Any]) -> str:
    """Streams as a user would choose among them."""
    lines = [
        f"  {s.name!r}: {s.n_channels} channels of type {s.stype!r} at {s.sfreq:g} Hz, "
        f"source id {s.source_id!r}, on {printable(s.hostname)}"
        for s in streams
    ]
    if not lines:
        return "No LSL stream was found. Start your amplifier's LSL app, or torchbci replay FILE."
    return "\n".join(["LSL streams found:", *lines])


def _is_signal(stream: Any) -> bool:
    return bool(stream.sfreq) and stream.dtype != "string"


def _fits(stream: Any, wanted: Mapping[str, str]) -> bool:
    return all(getattr(stream, _FIELDS[field]) == value for field, value in wanted.items())


class Choice:
    """The stream that a user asks for: by a name, source id or type, or by a mapping of those.

    Args:
        key: the setting, for messages
        own: the names of the streams that this program sends, which are never taken
        is_signal: samples are wanted, and not markers
    """

    def __init__(
        self, key: str, asked: Any, own: Sequence[str] = (), is_signal: bool = True
    ) -> None:
        self.key, self._own, self._is_signal, self._followed = key, own, is_signal, None
        if isinstance(asked, Mapping):
            for field in asked:
                check_choice(f"key of {key}", field, _FIELDS)
            self._ways = [{field: str(value) for field, value in asked.items()}]
        else:
            self._ways = [{field: str(asked)} for field in ("name", "source_id", "type")]
        self.title = repr(" ".join(self._ways[0].values()))

    def among(self, streams: Sequence[Any]) -> list[Any]:
        """Those that fit best. Of an app's several streams of one name, that is the usable one."""
        for way in self._ways:
            found = [s for s in streams if _fits(s, way) and s.name not in self._own]
            if found:
                best = max(map(self._merit, found))
                return [stream for stream in found if self._merit(stream) == best]
        return []

    def _merit(self, stream: Any) -> tuple[bool, ...]:
        usual = ("eeg", "exg") if self._is_signal else ("markers",)
        return (
            _is_signal(stream) == self._is_signal,
            stream.stype.casefold() in usual,
            stream.source_id == self._followed,
        )

    def follow(self, stream: Any, others: Sequence[Any]) -> None:
        """From now on, never take another person's headset for this stream when it is away."""
        own = {"name": stream.name, "type": stream.stype}
        has_twin = sum((s.name, s.stype) == (stream.name, stream.stype) for s in others) > 1
        # Some apps make up a new source id at each start, so it is asked for only where it must be.
        if has_twin:
            own |= {"source_id": stream.source_id, "host": stream.hostname}
        asked = next(way for way in self._ways if _fits(stream, way))
        self._ways, self._followed = [asked | own], stream.source_id

    def trouble(self, streams: Sequence[Any]) -> str:
        """Why no one stream can be taken from these."""
        streams = [stream for stream in streams if stream.name not in self._own]
        if len(self.among(streams)) > 1:
            return (
                f"Several streams are called {self.title}. Choose one by its source id or type, as "
                f"in {self.key}=SOURCE_ID or {self.key}={{name:NAME,type:TYPE}}. {listing(streams)}"
            )
        return f"No stream that answers is called {self.title}. {listing(streams)}"


def open_outlet(
    name: str, kind: str, sfreq: float, channels: Sequence[str], types: Sequence[str], unit: str
) -> Outlet:
    """Announce a stream of float32 samples. A rate of zero means an irregular one."""
    lsl = library()
    info = lsl.StreamInfo(name, kind, len(channels), sfreq, "float32", _OWN_SOURCE + name)
    info.set_channel_names(list(channels))
    info.set_channel_types(list(types))
    info.set_channel_units(unit)
    return lsl.StreamOutlet(info)


def open_marker_outlet(name: str) -> Outlet:
    """Announce a stream of markers: one text at a time."""
    lsl = library()
    return lsl.StreamOutlet(lsl.StreamInfo(name, "Markers", 1, 0.0, "string", _OWN_SOURCE + name))


@contextmanager
def _connection() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, TimeoutError) as error:
        raise ConnectionError(str(error)) from error


def _opened(stream: Any) -> Any:
    with _connection():
        # A source that returns may have other channels, so it must not be recovered unseen.
        inlet = library().StreamInlet(
            stream, max_buffered=_BUFFERED_SECONDS, recover=False, processing_flags=["clocksync"]
        )
        inlet.time_correction(_ANSWER_SECONDS)
        inlet.open_stream(_ANSWER_SECONDS)
    return inlet


class Inlet:
    """One connection to a signal. Where that fails or ends, `ConnectionError` is raised."""

    def __init__(self, stream: Any) -> None:
        self.name, self.uid, self.sfreq = stream.name, stream.uid, stream.sfreq
        self.is_replay = stream.source_id.startswith(_OWN_SOURCE)
        if not _is_signal(stream):
            raise InputError(f"The stream {self.name!r} is not EEG: it has no rate, or holds text.")
        self._inlet = _opened(stream)
        with _connection():
            info = self._inlet.get_sinfo(_ANSWER_SECONDS)
        with warnings.catch_warnings(action="ignore"):
            stated = info.get_channel_names(), info.get_channel_types(), info.get_channel_units()
        self.header = Header.of(stream.n_channels, *stated)

    def pull(self, timeout: float) -> tuple[np.ndarray, np.ndarray]:
        """All samples that wait, (channels, times), with their times on this computer's clock."""
        parts, count = [], 1
        try:
            while True:
                samples, stamps = self._inlet.pull_chunk(timeout, count)
                # mne-lsl writes each chunk into the same memory.
                parts.append((samples.astype(np.float64), stamps.copy()))
                if len(stamps) < count:
                    break
                timeout, count = 0.0, _MOST_PULLED
        except (RuntimeError, TimeoutError) as error:
            if not parts:
                raise ConnectionError(str(error)) from error
        samples, stamps = map(np.concatenate, zip(*parts, strict=True))
        return samples.T, stamps


class MarkerInlet:
    """One connection to markers. A regular stream of numbers counts where it changes."""

    def __init__(self, stream: Any) -> None:
        self._inlet, self._is_regular = _opened(stream), _is_signal(stream)
        self._last = "0"

    def pull(self, timeout: float) -> tuple[float, str] | None:
        """The stamp and the code of the next sample's first channel, if it holds a marker."""
        try:
            with _connection():
                sample, stamp = self._inlet.pull_sample(timeout)
        except UnicodeDecodeError:
            return None
        if stamp is None:
            return None
        code, last = code_text(sample[0]), self._last
        self._last = code
        return (stamp, code) if code and not (self._is_regular and code in (last, "0")) else None
