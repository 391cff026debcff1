"""A stand-in for mne-lsl that runs on simulated time, and the ways in which real apps send."""

import threading
import time
from collections import deque
from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np

START = 5000.0
UNIX = 1.8e9


def sent(signal, sfreq=100, size=10, stamping="true", jitter=0.0, lost=(), clock=0.0, start=START):
    """Chunks (arrival, samples, stamps) of ``size`` samples, each up to ``jitter`` seconds late.

    A stamp is its sample's "true" time, or the time of "sending", or that time for a chunk's last
    sample and "backdated" from there at 100 Hz, as LSL does for an app that gives no stamps.
    """
    rng, chunks, arrival = np.random.default_rng(0), [], 0
    for rows in np.split(np.arange(signal.shape[1]), range(size, signal.shape[1], size)):
        if len(rows := np.setdiff1d(rows, lost)):
            arrival = max(arrival, start + rows[-1] / sfreq + rng.uniform(0, jitter))
            stamps = {
                "true": start + rows / sfreq,
                "sending": arrival + 1e-6 * (rows - rows[-1]),
                "backdated": arrival + (rows - rows[-1]) / 100,
            }[stamping]
            chunks.append((arrival, signal[:, rows].T.astype(np.float32), stamps + clock))
    return chunks


@dataclass
class Stream:
    """Its chunks are (arrival, samples, stamps), or for markers (arrival, [code], stamp)."""

    chunks: list
    name: str = "eeg"
    labels: tuple = ("C3", "Cz", "C4")
    sfreq: float = 100
    stype: str = "EEG"
    source_id: str = "amp"
    unit: str | None = None
    hostname: str = "lab"
    appears: float = 0.0
    dtype: str = "float32"
    left: deque = field(init=False)

    def __post_init__(self):
        self.left, self.uid = deque(self.chunks), id(self)
        self.n_channels = self.chunks[0][1].shape[1] if self.dtype != "string" else 1


def markers(cues, name="cues", clock=0.0):
    chunks = [(START + onset, [code], START + onset + clock) for onset, code in cues]
    return Stream(chunks, name, (), 0, "Markers", name, dtype="string")


class Network:
    """Streams end with their last chunk. A while after all have, the user presses Ctrl-C."""

    def __init__(self, monkeypatch, *streams, on_time=lambda now: None):
        self.streams, self.now, self.pushed, self.on_time = streams, START, {}, on_time
        self.end, self.searched = max(stream.chunks[-1][0] for stream in streams), None
        monkeypatch.setattr("torchbci.live.lsl.library", lambda: self)
        monkeypatch.setattr(time, "monotonic", self.local_clock)

    def local_clock(self):
        return self.now

    def resolve_streams(self, seconds):
        if threading.current_thread() is not threading.main_thread():
            time.sleep(0.001)
        elif self.now > self.end + 40:
            raise KeyboardInterrupt
        elif self.now == self.searched:
            self.searched = self.now = self.now + seconds
        else:
            self.searched = self.now
        return [s for s in self.streams if s.left and s.appears <= self.now <= s.chunks[-1][0]]

    def StreamInfo(self, name, *_):
        setters = dict.fromkeys(f"set_channel_{what}" for what in ("names", "types", "units"))
        return SimpleNamespace(name=name, **{key: lambda _: None for key in setters})

    def StreamOutlet(self, info):
        pushed = self.pushed[info.name] = []
        return SimpleNamespace(push_sample=lambda sample, stamp: pushed.append((stamp, *sample)))

    def StreamInlet(self, stream, **_):
        return _Inlet(self, stream)

    def advance(self, now):
        """Go on to a later time, once the markers up to then have been taken."""
        self.now = max(self.now, now)
        self.on_time(self.now - START)
        for stream in self.streams:
            if stream.dtype == "string" and stream.left and stream.left[0][0] <= self.now:
                while stream.left and stream.left[0][0] <= self.now:
                    time.sleep(0.001)
                time.sleep(0.005)


class _Inlet:
    def __init__(self, network, stream):
        self.network, self.stream, self.waiting = network, stream, None
        self.time_correction = self.open_stream = lambda seconds: None

    def get_sinfo(self, seconds):
        stream = self.stream
        return SimpleNamespace(
            get_channel_names=lambda: list(stream.labels) or None,
            get_channel_types=lambda: None,
            get_channel_units=lambda: [stream.unit] * stream.n_channels,
        )

    def pull_chunk(self, timeout, count):
        left, network = self.stream.left, self.network
        if self.waiting is None:
            if not left:
                raise RuntimeError("The stream has been lost.")
            network.advance(min(left[0][0], network.now + timeout))
            if left[0][0] > network.now:
                return np.empty((0, self.stream.n_channels)), np.empty(0)
            self.waiting = left.popleft()[1:]
        samples, stamps = self.waiting
        self.waiting = (samples[count:], stamps[count:]) if len(stamps) > count else None
        return samples[:count], stamps[:count]

    def pull_sample(self, timeout):
        if not self.stream.left:
            raise RuntimeError("The stream has been lost.")
        if self.stream.left[0][0] <= self.network.now:
            return self.stream.left.popleft()[1:]
        time.sleep(0.001)
        return [], None
