"""A live session: decode a stream, and publish, log and show each decision and command."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchbci.data.recording import own_names
from torchbci.live import lsl
from torchbci.live.commands import Commands
from torchbci.live.display import decision_lines, fault_lines
from torchbci.live.learning import Learning
from torchbci.live.recorder import Recorder
from torchbci.live.sliding import Decision, Sliding, as_row
from torchbci.live.source import Block, Source
from torchbci.storage import csv_text, writing

# Both in seconds.
_CATCHING_UP = 0.5
_STILL_SHOWN = 1.0


def timely_decisions(
    sliding: Sliding, chunk: np.ndarray, budget: float = _CATCHING_UP
) -> Iterator[tuple[Decision, int]]:
    """Each decision as soon as it is made, with the position of its last sample in the chunk.

    Once a backlog has taken ``budget`` seconds, only the latest of its decisions is still made.
    So the delay stays bounded, however slow the decoder is.
    """
    deadline, at = time.monotonic() + budget, 0
    while (end := at + sliding.due) <= chunk.shape[1]:
        is_latest = end + sliding.every * sliding.sfreq > chunk.shape[1] - 1
        if is_latest or time.monotonic() < deadline:
            yield from ((decision, end - 1) for decision in sliding(chunk[:, at:end]))
        else:
            sliding.skip(chunk[:, at:end])
        at = end
    sliding.skip(chunk[:, at:])


def _append(log: Path, row: dict[str, Any]) -> None:
    text = csv_text(pd.DataFrame([row]))
    with writing(log):
        log.parent.mkdir(parents=True, exist_ok=True)
        with log.open("ab") as file:
            file.write((text.partition("\r\n")[2] if file.tell() else text).encode())


@dataclass
class Session:
    """Decodes a source until it is interrupted.

    Attributes:
        publish: the names of the streams of probabilities and of commands
        log: the CSV file that gets a row for each decision
    """

    source: Source
    sliding: Sliding
    commands: Commands
    publish: tuple[str, str]
    log: Path
    recorder: Recorder | None = None
    learning: Learning | None = None

    def run(self) -> None:
        classes = self.sliding.decoder.classes
        kinds = ["probability"] * len(classes)
        self._outlet = lsl.open_outlet(self.publish[0], "Probabilities", 0, classes, kinds, "none")
        self._command_outlet = lsl.open_marker_outlet(self.publish[1])
        for block in self.source.blocks():
            if not block.start:
                self._begin(block)
            for decision, last in timely_decisions(self.sliding, block.signal):
                self._emit(decision, float(block.stamps[last]), block.run)
            if self.recorder:
                self.recorder.add(block)
            if self.learning and (newer := self.learning.add(block)):
                self.sliding.use(newer)
            self.source.show(self._lines(block))

    def _begin(self, block: Block) -> None:
        layout, decoder = block.layout, self.sliding.decoder
        print(f"Decoding {self.source.choice.title} at {layout.sfreq:g} Hz.", flush=True)
        own = [*decoder.channels, *decoder.eog]
        by_alias = dict(zip(own_names(layout, own), own, strict=True))
        self.sliding.start([by_alias.get(name, name) for name in layout.channels], layout.sfreq)
        self.commands.start()
        self._bars, self._last_command, self._decided = list[str](), list[str](), -float("inf")

    def _emit(self, decision: Decision, stamp: float, run: int) -> None:
        self._outlet.push_sample(np.array([*decision.probabilities.values()], np.float32), stamp)
        if command := self.commands(decision):
            self._command_outlet.push_sample([command], stamp)
            self._last_command = [f"Last command: {command}, at {decision.time:.2f} s"]
        delay = lsl.now() - stamp
        row = {"run": run, **as_row(decision), "lsl_time": stamp, "delay": delay}
        _append(self.log, row | {"command": command})
        if self.learning:
            self.learning.note(decision)
        self._bars, self._decided = decision_lines(decision, delay), decision.time

    def _lines(self, block: Block) -> list[str]:
        silence = block.stop / block.layout.sfreq - self._decided
        is_current = silence < self.sliding.every + _STILL_SHOWN
        lines = [*self._bars, *self._last_command] if is_current else [self._why_no_decision()]
        if (listener := self.source.listener) and listener.trouble:
            lines.append(listener.trouble)
        lines += self.learning.lines() if self.learning else []
        return lines + fault_lines(self.source.intake.faults())

    def _why_no_decision(self) -> str:
        start, end = self.sliding.decoder.window
        cause = "The window is filling"
        if "NaN" in self.source.intake.faults().values():
            cause = "A channel sends NaN"
        elif self.source.intake.quality.has_gap:
            cause = "Samples are being lost, or all channels stand still"
        return f"{cause}: a decision needs {end - start:g} s of signal without a gap."
