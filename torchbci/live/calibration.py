"""Recording a calibration: a check of the signal, and then our cues or another program's."""

import time
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from torchbci.data.events import list_codes
from torchbci.errors import InputError
from torchbci.live import lsl
from torchbci.live.display import fault_lines
from torchbci.live.recorder import Recorder
from torchbci.live.source import Block, Source

# The marker that ends a cue. It is no class, and is not stored.
PAUSE_MARKER = "pause"

# A pause is up to this share longer than asked, so that a cue cannot be foreseen.
_PAUSE_SPREAD = 0.5
_FIRST_PAUSE = 3.0
# Judging a stream can take nearly this many seconds.
_LEAST_PATIENCE = 10.0
_ARROWS = {"left": "<<<  {}", "right": "{}  >>>"}
_WIDTH = 60


def cue_order(classes: Sequence[str], trials: int, rng: np.random.Generator) -> list[str]:
    """Each class so many times. Blocks with two of each are shuffled, so any start is balanced."""
    blocks = [[*classes] * min(trials - done, 2) for done in range(0, trials, 2)]
    return [block[at] for block in blocks for at in rng.permutation(len(block))]


@dataclass
class Calibration:
    """Records a source. Cues follow the signal's time, so they wait whenever the stream does."""

    source: Source
    recorder: Recorder

    def __post_init__(self) -> None:
        self._blocks = self._watched()

    def _watched(self) -> Iterator[Block]:
        for block in self.source.blocks(patience=max(self.source.wait, _LEAST_PATIENCE)):
            if not block.start:
                layout, names = block.layout, block.layout.names("eeg")
                if not names:
                    raise InputError("The stream has no channel that looks like EEG.")
                print(f"{len(names)} EEG channels at {layout.sfreq:g} Hz.", flush=True)
            self._latest = block
            yield block

    def _during(self, seconds: float) -> Iterator[Block]:
        for block in self._blocks:
            yield block
            if (seconds := seconds - len(block.stamps) / block.layout.sfreq) <= 0:
                return

    def _show(self, lines: list[str], is_urgent: bool = False) -> None:
        self.source.show([*lines, *fault_lines(self.source.intake.faults())], is_urgent)

    def check(self, seconds: float) -> None:
        """Name the channels that look broken, and raise if most do."""
        for _ in self._during(seconds):
            self._show(["Checking the signal. Sit still."])
        faults, count = self.source.intake.faults(), len(self._latest.layout.names("eeg"))
        if seconds and 2 * len(faults) > count:
            raise InputError(
                f"Most channels look broken, so nothing was recorded. {fault_lines(faults)[0]} "
                "To record all the same, set check=0."
            )
        if seconds:
            print(*fault_lines(faults) or ["All channels look fine."], flush=True)

    def _hold(self, text: str, progress: str, seconds: float) -> bool:
        """Show a text and record for so long. Gives whether the signal came without a gap."""
        lines, run, is_whole = (
            ["", text.center(_WIDTH).rstrip(), "", progress],
            self._latest.run,
            True,
        )
        self._show(lines, is_urgent=True)
        for block in self._during(seconds):
            self.recorder.add(block)
            is_whole &= block.run == run and not np.isnan(block.signal).all(0).any()
            self._show(lines)
        return is_whole

    def show_cues(
        self,
        outlet: lsl.Outlet,
        order: list[str],
        seconds: float,
        pause: float,
        rng: np.random.Generator,
    ) -> None:
        """Go through the trials, each ``seconds`` long. One that a gap spoils is shown again."""
        waiting = deque(order)
        self._hold("+", "Get ready.", max(pause, _FIRST_PAUSE))
        while waiting:
            name, stamp, block = waiting[0], lsl.now(), self._latest
            progress = f"Trial {len(order) - len(waiting) + 1} of {len(order)}"
            outlet.push_sample([name], stamp)
            # The samples of this moment are still on their way.
            under_way = np.clip(stamp - block.stamps[-1], 0, 1) * block.layout.sfreq
            self.recorder.mark(block.stop - 1 + round(under_way), name, seconds)
            text = _ARROWS.get(name.casefold(), "{}").format(name.upper())
            if self._hold(text, progress, seconds):
                waiting.popleft()
            else:
                waiting.rotate(-1)
                print(f"A gap in the signal spoiled a trial of {name}. It will come again.")
            outlet.push_sample([PAUSE_MARKER], lsl.now())
            self._hold("+", progress, max(pause * rng.uniform(1, 1 + _PAUSE_SPREAD), not waiting))

    def follow_markers(self, seconds: float) -> None:
        """Record until the marker stream has ended, and a last trial of ``seconds`` has passed."""
        listener, counts = self.source.listener, Counter[str]()
        assert listener is not None
        deadline, last_cue = time.monotonic() + self.source.wait, 0.0
        for block in self._blocks:
            self.recorder.add(block)
            counts.update(code for _, code in block.markers)
            last_cue = self.recorder.seconds if block.markers else last_cue
            if listener.has_ended and self.recorder.seconds > last_cue + seconds + _FIRST_PAUSE:
                return
            if listener.trouble and not listener.has_ended and time.monotonic() > deadline:
                raise InputError(listener.trouble.removeprefix("Waiting for markers. "))
            status = f"Recorded {self.recorder.seconds:.0f} s. Ctrl-C ends the recording."
            self._show([status, listener.trouble or f"Markers: {list_codes(counts)}."])
