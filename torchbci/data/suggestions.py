"""Which events of an unknown recording look like the cues of classes."""

import math
import re
from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np

from torchbci.data.naming import natural_order
from torchbci.data.recording import Cue

Times = dict[str, np.ndarray]

_KNOWN_CLASSES = (
    {"left": "769", "right": "770", "feet": "771", "tongue": "772"},
    {"T1": "T1", "T2": "T2"},
)
_CLASS_WORDS = {
    "left": {"left", "links", "gauche", "izquierda"},
    "right": {"right", "rechts", "droite", "derecha"},
    "feet": {"feet", "foot"},
    "tongue": {"tongue"},
}
_ENDINGS = {"end", "stop", "off", "offset", "feedback", "response", "bad"}
_NO_CUE_WORDS = _ENDINGS | {
    "start", "begin", "cross", "fixation", "fix", "beep", "baseline", "rest", "pause", "break",
    "boundary", "segment", "impedance", "sync", "muse", "blink", "artifact", "eyes", "skip", "none",
}  # fmt: skip
# In GDF and OpenViBE: no event, eyes, trial start and end, feedback, cross, beep, runs, artifacts.
_NO_CUE_CODES = re.compile(r"0|27[67]|768|78[1356]|800|10(10|23|7\d|8[01])|327[678]\d|3328\d|33552")
_MOST_CODES_COMPARED = 30
# In seconds: half a second, less what rounding to samples takes.
_SHORTEST_TRIAL = 0.48
_LEAST_REPEATS = 0.04
# A further class has at least this share of the largest one's trials.
_RAREST = 0.2


def words(text: str) -> list[str]:
    """The words of a name such as ``cueLeft_2``, in lower case."""
    return [word.lower() for word in re.findall(r"[A-Z]+(?![a-z])|[^\W\d_][^\W\dA-Z_]*", text)]


def named_classes(codes: Iterable[str]) -> dict[str, list[str]]:
    """The codes that are known as cues of motor imagery, or that name a limb, by class."""
    codes = list(dict.fromkeys(codes))
    for known in _KNOWN_CLASSES:
        if len(found := {name: [code] for name, code in known.items() if code in codes}) > 1:
            return found
    found = {}
    for code in codes:
        own = set(words(code))
        if (
            len(names := [n for n, w in _CLASS_WORDS.items() if own & w]) == 1
            and not own & _ENDINGS
        ):
            found.setdefault(names[0], []).append(code)
    return {name: found[name] for name in _CLASS_WORDS if name in found} if len(found) > 1 else {}


def _repeats(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """For each of two codes, how often it comes again without the other between."""
    is_first = np.argsort(np.r_[first, second], kind="stable") < len(first)
    repeated = is_first[1:][is_first[1:] == is_first[:-1]]
    return repeated.sum() / len(first), (~repeated).sum() / len(second)


def _have_own_trials(first: np.ndarray, second: np.ndarray) -> bool:
    """Two classes in random order both repeat. A cue never does between the starts of trials."""
    return min(_repeats(first, second)) >= _LEAST_REPEATS


def _take_even_turns(first: np.ndarray, second: np.ndarray) -> bool:
    """Classes in a fixed order follow each other after equal times; a start and an end do not."""
    times = np.r_[first, second]
    order = np.argsort(times, kind="stable")
    is_first, gaps = order < len(first), np.diff(times[order])
    turns = [gaps[(is_first[:-1] == own) & (is_first[1:] != own)] for own in (True, False)]
    shorter, longer = sorted(float(np.median(own)) if len(own) else 0.0 for own in turns)
    return shorter > 0.75 * longer


def _filling(times: Times, codes: Sequence[str]) -> float:
    """The time that trials at these codes would take, each as long as their closer spacing.

    It grows with each class that is added, and falls with a code from inside the same trials.
    """
    spacing = np.diff(np.sort(np.concatenate([times[code] for code in codes])))
    close = np.sort(spacing)[len(spacing) // 20]
    return float(close * len(spacing)) if close >= _SHORTEST_TRIAL else 0.0


def _completed(times: Times, codes: list[str], others: Iterable[str], random: bool) -> list[str]:
    """Add the codes that have trials of their own between those of the given ones."""
    for other in others:
        if other in codes or len(times[other]) < _RAREST * max(len(times[c]) for c in codes):
            continue
        if random:
            fits = any(_have_own_trials(times[other], times[code]) for code in codes)
            # A code that ends the trials of one class takes turns with its cue.
            fits &= all(max(_repeats(times[other], times[c])) >= _LEAST_REPEATS for c in codes)
        else:
            fits = abs(len(times[other]) - len(times[codes[0]])) <= 1
        if fits and _filling(times, [*codes, other]) > 1.05 * _filling(times, codes):
            codes = [*codes, other]
    return codes


def _likeliest(times: Times, plausible: Sequence[str], random: bool) -> list[str]:
    """The set of codes that fills the time best, among those in random or in fixed order."""
    found: list[list[str]] = []
    for pair in combinations(plausible, 2):
        first, second = (times[code] for code in pair)
        if any({*pair} <= {*codes} for codes in found) or not _filling(times, pair):
            continue
        balance = len(second) / len(first)
        if (random and _have_own_trials(first, second)) or (not random and balance >= 0.4):
            found.append(_completed(times, [*pair], plausible, random))
    if not random:
        found = [own for own in found if len(own) > 2 or _take_even_turns(*(times[c] for c in own))]
    best = max((_filling(times, codes) for codes in found), default=0.0)
    good = [codes for codes in found if _filling(times, codes) >= 0.7 * best]
    # Feedback and the ends of each class's trials fill the time too, but come after the cues.
    return min(good, key=lambda own: (min(times[c][0] for c in own), -len(own)), default=[])


def _plausible(times: Times, excluded: set[str]) -> list[str]:
    """The codes that could be cues, the most frequent first."""
    repeated = sorted((c for c in times if len(times[c]) > 1), key=lambda c: -len(times[c]))
    return [
        code
        for code in repeated[:_MOST_CODES_COMPARED]
        if not (_NO_CUE_CODES.fullmatch(code) or excluded & set(words(code)))
    ]


def _with_names(classes: dict[str, list[str]], codes: Iterable[str]) -> dict[str, list[str]]:
    for code in sorted(codes, key=natural_order):
        is_name = re.fullmatch(r"[^\W\d]\w*", code) and code not in classes
        classes = classes | {code if is_name else f"class{len(classes) + 1}": [code]}
    return classes


def likely_classes(cues: Iterable[Cue]) -> dict[str, list[str]]:
    """Class names with their codes, or nothing where no two codes are plausible cues."""
    listed: dict[str, list[float]] = {}
    for onset, code in cues:
        if math.isfinite(onset):
            listed.setdefault(code, []).append(onset)
    times = {code: np.sort(own) for code, own in listed.items()}
    # Rest is a class where it is drawn like the others, and not where it follows every trial.
    in_random_order = _plausible(times, _NO_CUE_WORDS - {"rest"})
    if named := named_classes(times):
        # Of "prepare_left" and "go_left" one is the cue; "trial_7_left" and its like all are.
        classes = {
            name: [c for c in codes if len(times[c]) == 1 == max(len(times[o]) for o in codes)]
            or [max(codes, key=lambda code: (len(times[code]), times[code][0]))]
            for name, codes in named.items()
        }
        codes = [code for own in classes.values() for code in own]
        return _with_names(classes, _completed(times, codes, in_random_order, True)[len(codes) :])
    codes = _likeliest(times, in_random_order, True)
    return _with_names({}, codes or _likeliest(times, _plausible(times, _NO_CUE_WORDS), False))
