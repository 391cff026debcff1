"""The cued trials of a live session: how many were decoded rightly, and learning from them."""

import warnings
from collections import Counter, deque
from dataclasses import replace

import numpy as np

from torchbci.data.events import EventMap, Events, code_key, list_codes
from torchbci.data.recording import Recording
from torchbci.decoding.decoder import Decoder
from torchbci.live.sliding import Decision, Sliding
from torchbci.live.source import Block
from torchbci.live.updater import Updater

# In seconds: the signal that a trial takes along for its filters, and how late its cue may come.
_BEFORE, _AFTER, _LATEST_CUE = 2.0, 1.0, 10.0
_RECENT_TRIALS = 20
_MOST_WAITING = 100
_MOST_OTHER_CODES = 10


def cue_codes(decoder: Decoder, events: Events | None) -> EventMap:
    """The user's codes; else those of the training files, and the classes' own names."""
    if events is not None:
        return EventMap(events)
    trained = decoder.reading.get("events")
    codes = EventMap(trained).codes if trained else {}
    taken = {code_key(code) for own in codes.values() for code in own}
    return EventMap(
        {n: [*codes.get(n, []), *[n] * (code_key(n) not in taken)] for n in decoder.classes}
    )


class Learning:
    """Scores each cued trial by the decision at its end, and only then lets the decoder learn it.

    Args:
        updater: None where nothing is to be learned
        batch: how many trials an update waits for
    """

    def __init__(
        self, sliding: Sliding, codes: EventMap, updater: Updater | None, batch: int
    ) -> None:
        self._sliding, self._codes, self._updater, self._batch = sliding, codes, updater, batch
        self._blocks, self._answers = deque[Block](), deque[tuple[float, str]]()
        self._cues: list[tuple[int, str]] = []
        self._unlearned = deque[Recording](maxlen=max(batch, _MOST_WAITING))
        self._recent, self._others = deque[bool](maxlen=_RECENT_TRIALS), Counter[str]()
        self._hits = self._scored = self._learned = self._learning = 0

    def note(self, decision: Decision) -> None:
        """Take a decision of the block that is added next."""
        if self._answers and self._answers[-1][0] >= decision.time:
            self._answers.clear()
        chances = decision.probabilities
        self._answers.append((decision.time, max(chances, key=chances.__getitem__)))

    def add(self, block: Block) -> Decoder | None:
        """Take the next samples and cues. Gives a newer decoder whenever one is ready."""
        if not block.start:
            self._blocks.clear()
            self._cues.clear()
        self._blocks.append(block)
        decoder, sfreq = self._sliding.decoder, block.layout.sfreq
        for sample, code in block.markers:
            if (name := self._codes.name(code)) in decoder.classes:
                self._cues.append((sample, str(name)))
            elif code in self._others or len(self._others) < _MOST_OTHER_CODES:
                self._others[code] += 1
        before, after = _BEFORE - min(decoder.window[0], 0), decoder.window[1] + _AFTER
        while self._cues and self._cues[0][0] + after * sfreq <= block.stop:
            cue, name = self._cues.pop(0)
            self._score(cue / sfreq + decoder.window[1], name)
            self._keep(cue, name, round(cue - before * sfreq), round(cue + after * sfreq))
        oldest = block.stop / sfreq - before - after - _LATEST_CUE
        while self._blocks[0].stop < oldest * sfreq:
            self._blocks.popleft()
        while self._answers and self._answers[0][0] < oldest:
            self._answers.popleft()
        return self._learn()

    def _score(self, end: float, name: str) -> None:
        every = self._sliding.every
        if standing := [own for time, own in self._answers if -1e-6 <= end - time < every - 1e-6]:
            self._recent.append(standing[-1] == name)
            self._hits, self._scored = self._hits + self._recent[-1], self._scored + 1

    def _keep(self, cue: int, name: str, start: int, stop: int) -> None:
        first, layout = self._blocks[0].start, self._blocks[0].layout
        if self._updater is None or cue < first:
            return
        start = max(start, first)
        parts = [
            b.signal[:, max(start - b.start, 0) : max(stop - b.start, 0)] for b in self._blocks
        ]
        signal, onset = np.concatenate(parts, 1, dtype=np.float32), (cue - start) / layout.sfreq
        self._unlearned.append(replace(layout, signal=signal, onsets=(onset,), labels=(name,)))

    def _learn(self) -> Decoder | None:
        if self._updater is None:
            return None
        newer = None
        if update := self._updater.collect():
            for notice in update.notices:
                warnings.warn(notice, stacklevel=2)
            if newer := update.decoder:
                newer.model.to(self._sliding.decoder.device)
                self._learned += self._learning
        if len(self._unlearned) >= self._batch and not self._updater.is_busy:
            self._learning = len(self._unlearned)
            self._updater.start([*self._unlearned])
            self._unlearned.clear()
        return newer

    def lines(self) -> list[str]:
        """The running accuracy, for the screen."""
        if not self._scored:
            if self._others and not self._cues:
                others = list_codes(self._others)
                return [f"No marker is a cue yet: {others}. data.events says which are."]
            return ["No cued trial yet."]
        recent = f"{np.mean(self._recent):.2f} in the last {len(self._recent)}"
        learned = f" Learned from {self._learned}." * (self._updater is not None)
        return [
            f"Accuracy {self._hits / self._scored:.2f} in {self._scored} trials, {recent}.{learned}"
        ]
