"""A stream of EEG and its markers, followed through all its gaps and restarts."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

import numpy as np

from torchbci.data.readers.options import ReadOptions
from torchbci.data.recording import Recording
from torchbci.decoding.decoder import Decoder
from torchbci.errors import InputError
from torchbci.live import lsl
from torchbci.live.display import Show
from torchbci.live.intake import OTHER_CLOCK, Intake
from torchbci.live.markers import Listener, Marker, Placer

# Both in seconds.
_POLL = 0.1
_SILENCE = 3.0


class Block(NamedTuple):
    """The next samples of a stream.

    Attributes:
        layout: their channels and rate, as a recording without samples
        run: counts the connections, from 1
        start: how many samples of this run came before, lost ones included
        signal: (channels, times) in microvolts; NaN marks lost samples
        stamps: on the LSL clock
        markers: those that came since the last block; they may lie in an earlier one
    """

    layout: Recording
    run: int
    start: int
    signal: np.ndarray
    stamps: np.ndarray
    markers: list[Marker]

    @property
    def stop(self) -> int:
        """How many samples of this run have come."""
        return self.start + len(self.stamps)


@dataclass
class Source:
    """Gives a stream's samples, and shows why whenever it has none to give.

    Attributes:
        options: the user's word on the stream's unit, rate and channel names
        wait: the seconds that the stream has to appear
        intake: that of the connection from which the last block came
    """

    choice: lsl.Choice
    options: ReadOptions
    show: Show
    wait: float
    listener: Listener | None = None
    decoder: Decoder | None = None
    intake: Intake = field(init=False)

    def blocks(self, patience: float = math.inf) -> Iterator[Block]:
        """Go on until interrupted, or the stream has given nothing for ``patience`` seconds."""
        self._given_at, self._patience = math.inf, patience
        inlet = self._connect(time.monotonic() + self.wait)
        self._given_at = time.monotonic() + _SILENCE
        for run in count(1):
            yield from self._follow(inlet, run)
            print(f"Lost {inlet.name!r}.", flush=True)
            inlet = self._connect(time.monotonic() + patience)

    def _connect(self, deadline: float) -> lsl.Inlet:
        while True:
            streams = lsl.find_streams()
            if len(found := self.choice.among(streams)) == 1:
                with suppress(ConnectionError):
                    inlet = lsl.Inlet(found[0])
                    self.choice.follow(found[0], streams)
                    return inlet
            if time.monotonic() > deadline:
                raise InputError(self.choice.trouble(streams))
            self.show([f"Waiting for the stream. {self.choice.trouble(streams)}"])

    def _chunks(self, inlet: lsl.Inlet) -> Iterator[tuple[np.ndarray, np.ndarray, bool]]:
        """Samples, stamps, and whether the connection has ended or a silent source was replaced."""
        heard = time.monotonic()
        with suppress(ConnectionError):
            while True:
                samples, stamps = inlet.pull(_POLL)
                if len(stamps):
                    yield samples, stamps, False
                    heard = time.monotonic()
                elif time.monotonic() - heard > _SILENCE:
                    self._explain(f"{inlet.name!r} sends nothing.")
                    if any(s.uid != inlet.uid for s in self.choice.among(lsl.find_streams())):
                        break
        yield np.empty((len(inlet.header.labels), 0)), np.empty(0), True

    def _explain(self, hindrance: str) -> None:
        if time.monotonic() - self._given_at > self._patience:
            raise InputError(hindrance)
        self.show([hindrance])

    def _follow(self, inlet: lsl.Inlet, run: int) -> Iterator[Block]:
        labels, types, units = inlet.header
        intake = Intake(
            self.decoder, labels, units, inlet.sfreq, self.options, types, inlet.is_replay
        )
        start, placer, passed_at = 0, None, -math.inf
        for samples, sent_stamps, is_last in self._chunks(inlet):
            signal, stamps = intake(samples, sent_stamps, lsl.now(), is_last)
            if intake.layout is None or not len(stamps):
                # Within each burst, samples are held for a moment.
                if time.monotonic() - passed_at > 1:
                    self._explain(intake.hindrance)
                continue
            self.intake, placer = intake, placer or Placer(intake.layout.sfreq)
            markers = placer(stamps, self._markers(float(stamps[-1]), intake.clock_offset))
            yield Block(intake.layout, run, start, signal, stamps, markers)
            start += len(stamps)
            passed_at = self._given_at = time.monotonic()

    def _markers(self, latest: float, clock_offset: float) -> list[tuple[float, str]]:
        """New markers, timed by the signal's clock, by LSL's, or else by their arrival."""
        markers = []
        for arrival, stamp, code in self.listener.heard() if self.listener else ():
            if abs(stamp + clock_offset - latest) < OTHER_CLOCK:
                stamp += clock_offset
            elif abs(stamp - arrival) > OTHER_CLOCK and abs(stamp - latest) > OTHER_CLOCK:
                stamp = arrival
            markers.append((stamp, code))
        return markers
