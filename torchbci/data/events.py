"""From the event codes in a file to class names."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import lru_cache
from typing import Any
from unicodedata import normalize

from torchbci.data.recording import Recording, noted
from torchbci.errors import InputError, nearest
from torchbci.text import printable

Events = Mapping[Any, Any]

_BRAINVISION = re.compile(r"(?:stimulus/)?s(\d+)")
# Where a code such as 1 fits markers of several kinds, the first of these has it.
_KINDS = ("", "stimulus/", "/marker/", "comment/", "response/")
_KIND = re.compile(f"^({'|'.join(_KINDS[1:])})")
_OPENVIBE = {
    "ovtk_gdf_left": "769",
    "ovtk_gdf_right": "770",
    "ovtk_gdf_foot": "771",
    "ovtk_gdf_tongue": "772",
}
_MOST_CODES_SHOWN = 30
_LONGEST_CODE_SHOWN = 40
# A trigger takes a moment to settle, and may be stored twice, a sample apart.
SAME_MOMENT = 0.025


def code_text(code: Any) -> str:
    """A code as printable text; 769.0 is "769"."""
    text = str(code.decode(errors="replace") if isinstance(code, bytes) else code)
    text = printable(text.strip().strip("\0"))
    return re.sub(r"^\+?(-?\d+)[.,]0*$", r"\1", text)


def code_key(code: Any) -> str:
    """What the spellings of a code have in common: case and spaces do not count."""
    key = "".join(normalize("NFKC", code_text(code)).casefold().split())
    return key.lstrip("0") or "0" if key.isdigit() else key


@lru_cache(maxsize=4096)
def _aliases(code: str) -> list[str]:
    """BrainVision's "Stimulus/S  7" also answers to "S7" and to 7; "Comment/left" to "left"."""
    key = code_key(code)
    number = _BRAINVISION.fullmatch(key)
    return [
        key,
        _KIND.sub("", key),
        _OPENVIBE.get(key, key),
        # Scripts often store an LSL marker as Python prints it.
        re.sub(r"^\['?(.*?)'?\]$", r"\1", key),
        *([str(int(number[1]))] if number else []),
    ]


def _rank(code: str) -> int:
    return _KINDS.index(kind[0] if (kind := _KIND.match(code_key(code))) else "")


def _is_slip(key: str, wanted: str) -> bool:
    if re.findall(r"-?\d+", key) != re.findall(r"-?\d+", wanted):
        return False
    key, wanted = (re.sub(r"[\W_]", "", text) for text in (key, wanted))
    if key == wanted or len(wanted) < 4 or abs(len(key) - len(wanted)) > 1:
        return key == wanted
    # One letter added, lost, changed or moved leaves both the same once one is taken out.
    shorter = [{t, *(t[:k] + t[k + 1 :] for k in range(len(t)))} for t in (key, wanted)]
    return bool(shorter[0] & shorter[1])


class EventMap:
    """The setting ``events``: for each class name a code, or a list of codes."""

    _outranked: frozenset[str] = frozenset()

    def __init__(self, events: Events) -> None:
        if not isinstance(events, Mapping) or not events:
            raise InputError(
                f"data.events must map class names to codes, as in {{left:769,right:770}}; "
                f"got {events!r}."
            )
        self.codes = {
            str(name): list(map(code_text, codes if isinstance(codes, list | tuple) else [codes]))
            for name, codes in events.items()
        }
        self._names: dict[str, str] = {}
        for name, codes in self.codes.items():
            for code in codes:
                if (other := self._names.setdefault(code_key(code), name)) != name:
                    raise InputError(f"data.events gives the code {code} to {other} and to {name}.")

    def _key(self, code: str | None) -> str | None:
        aliases = [] if code is None or code in self._outranked else _aliases(code)
        return next((key for key in aliases if key in self._names), None)

    def name(self, code: str | None) -> str | None:
        """The class of a code from a file, if it has one."""
        return None if (key := self._key(code)) is None else self._names[key]

    def for_one_kind(self, recordings: Sequence[Recording]) -> tuple["EventMap", list[str]]:
        """A map in which no code stands for two kinds of marker, such as a cue and a response.

        Also gives the codes of these recordings that have lost their class.
        """
        lost: set[str] = set()
        for codes in {frozenset(filter(None, recording.labels)) for recording in recordings}:
            best: dict[str | None, int] = {}
            for code in sorted(codes, key=_rank):
                if (key := self._key(code)) and best.setdefault(key, _rank(code)) < _rank(code):
                    lost.add(code)
        narrowed = copy(self)
        narrowed._outranked = frozenset(lost)
        return narrowed, sorted(lost)

    def apply(self, recordings: Iterable[Recording]) -> list[Recording]:
        """Keep the cues of these classes, by name. Trials stored already cut go with their cue."""
        named = map(self._named, recordings)
        return [recording for recording in named if recording.onsets or not recording.extent]

    def _named(self, recording: Recording) -> Recording:
        if not any(recording.labels):
            return recording
        cues: dict[int, set[str]] = {}
        names = {code: self.name(code) for code in set(recording.labels)}
        sample = -math.inf
        for onset, code in sorted(
            zip(recording.onsets, recording.labels, strict=True), key=lambda cue: cue[0]
        ):
            if name := names[code]:
                if onset - sample / recording.sfreq > SAME_MOMENT:
                    sample = round(onset * recording.sfreq)
                cues.setdefault(int(sample), set()).add(name)
        clear = {sample: own.pop() for sample, own in cues.items() if len(own) == 1}
        if clashes := len(cues) - len(clear):
            recording = noted(recording, f"Dropped {clashes} cue(s) with two classes at once.")
        onsets = tuple(sample / recording.sfreq for sample in clear)
        return replace(recording, onsets=onsets, labels=tuple(clear.values()))

    def resembled(self, code: str) -> str | None:
        """The class whose code differs from this one only by punctuation or a slip of the pen."""
        keys = [] if code in self._outranked else _aliases(code)
        near = (n for own, n in self._names.items() if any(_is_slip(key, own) for key in keys))
        return next(near, None)

    def check_present(self, recordings: Sequence[Recording], every_class: bool) -> None:
        """Raise, with the codes that are there, if some or all classes never occur."""
        counts = code_counts(recordings)
        found = set(map(self.name, counts))
        missing = [name for name in self.codes if name not in found]
        unlabelled = any(None in recording.labels for recording in recordings)
        if missing and (every_class or (len(missing) == len(self.codes) and not unlabelled)):
            wanted = ", ".join(f"{name} ({' or '.join(self.codes[name])})" for name in missing)
            hint = nearest(self.codes[missing[0]][0], counts) if self.codes[missing[0]] else ""
            raise InputError(f"No event of {wanted}.{hint} {codes_found(recordings)}")


def code_counts(recordings: Iterable[Recording]) -> Counter[str]:
    """How often each code occurs."""
    return Counter(code for r in recordings for code in r.labels if code is not None)


def codes_found(recordings: Sequence[Recording]) -> str:
    """For a message: the codes that are there, and what became of other events."""
    notices = (notice for recording in recordings for notice in recording.notices)
    about_events = [notice for notice in dict.fromkeys(notices) if "event" in notice][:4]
    return " ".join([f"Codes found: {list_codes(code_counts(recordings))}.", *about_events])


def shortened(code: str) -> str:
    """A code or a cell, cut to a length that a message can hold."""
    return code if len(code) <= _LONGEST_CODE_SHOWN else code[: _LONGEST_CODE_SHOWN - 3] + "..."


def list_codes(counts: Counter[str]) -> str:
    """The most frequent codes with their counts."""
    commonest = sorted(counts.most_common(_MOST_CODES_SHOWN))
    shown = [f"{shortened(code)} ({count} x)" for code, count in commonest]
    return ", ".join(shown + ["..."] * (len(counts) > len(shown))) or "none"
