"""Another program's markers, and the samples on which they fall."""

import threading
from contextlib import suppress
from queue import SimpleQueue

import numpy as np

from torchbci.live import lsl

# A marker's sample, counted from the start of its run, and its code.
Marker = tuple[int, str]

_POLL = 0.1
_LATEST_SECONDS = 30.0


class Listener:
    """Follows a marker stream in a thread, since looking for it would hold up decisions.

    Attributes:
        trouble: why no markers can come; empty while the stream is open
        has_ended: the stream was open, and is not now
    """

    def __init__(self, choice: lsl.Choice) -> None:
        self._choice, self._heard = choice, SimpleQueue[tuple[float, float, str]]()
        self.trouble, self.has_ended = f"Waiting for the markers {choice.title}.", False
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._listen, daemon=True)
        self._thread.start()

    def _listen(self) -> None:
        while not self._closing.is_set():
            streams = lsl.find_streams()
            if len(found := self._choice.among(streams)) != 1:
                self.trouble = f"Waiting for markers. {self._choice.trouble(streams)}"
                continue
            with suppress(ConnectionError):
                inlet = lsl.MarkerInlet(found[0])
                self._choice.follow(found[0], streams)
                self.trouble, self.has_ended = "", False
                while not self._closing.is_set():
                    if marker := inlet.pull(_POLL):
                        self._heard.put((lsl.now(), *marker))
            if not self.trouble:
                self.trouble, self.has_ended = f"Lost the markers {self._choice.title}.", True

    def heard(self) -> list[tuple[float, float, str]]:
        """When each new marker arrived, its stamp and its code."""
        return [self._heard.get() for _ in range(self._heard.qsize())]

    def close(self) -> None:
        """Stop listening. A thread that is still inside LSL could crash the interpreter's exit."""
        self._closing.set()
        self._thread.join(2.0)


class Placer:
    """Finds the samples of one run's markers, which may come before their samples or after."""

    def __init__(self, sfreq: float) -> None:
        self._kept, self._half = round(_LATEST_SECONDS * sfreq), 0.5 / sfreq
        self._stamps, self._count = np.empty(0), 0
        self._waiting: list[tuple[float, str]] = []

    def __call__(self, stamps: np.ndarray, markers: list[tuple[float, str]]) -> list[Marker]:
        """Take the next samples' stamps and new markers, and give those whose sample has come."""
        self._stamps = np.r_[self._stamps[-self._kept :], stamps]
        self._count += len(stamps)
        self._waiting += markers
        if not (self._waiting and self._count):
            return []
        first, last = self._stamps[0] - self._half, self._stamps[-1] + self._half
        due = sorted(marker for marker in self._waiting if first <= marker[0] <= last)
        self._waiting = [marker for marker in self._waiting if marker[0] > last]
        start = self._count - len(self._stamps)
        return [(start + int(np.abs(self._stamps - at).argmin()), code) for at, code in due]
