"""Which changes of a marker channel are events, where its bits are lines that switch on their own.

A port's lines need a moment to settle, and a button's line comes and goes while a cue is held.
"""

import re

import numpy as np

from torchbci.data.readers.options import ReadOptions

# These channels are wired to a port. Others, such as "label", may hold any sequence of codes.
PORT_NAME = re.compile(r"^sti\b|^sti\d|^stim( ?chan.*)?$|trig|status|ttl|digital")

_SETTLING_SECONDS, _SETTLING_SAMPLES = 0.005, 2
# In a channel of pulses, at least this share of all changes are returns to its idle value.
_LEAST_RETURNS = 1 / 8


def _settled(codes: np.ndarray, lengths: np.ndarray, idle: int, longest: float) -> np.ndarray:
    """The positions of the stretches that are more than a step on the way to or from a code."""
    kept = np.arange(len(codes))
    while len(kept) > 2:
        before, own, after = (codes[part] for part in (kept[:-2], kept[1:-1], kept[2:]))
        size = np.where(codes[kept] == idle, 0, lengths[kept])
        is_between = (own & ~(before | after) == 0) & (before & after & ~own == 0)
        is_brief = (size[1:-1] <= longest) & (size[1:-1] < np.maximum(size[:-2], size[2:]))
        if not (passing := is_between & is_brief & (own != idle)).any():
            break
        kept = kept[np.r_[True, ~passing, True]]
    return kept


def false_starts(
    values: np.ndarray, sfreq: float, is_port: bool, options: ReadOptions, notices: list[str]
) -> set[int]:
    """The samples at which the value changes although no event starts.

    On a port these are the steps that MNE's ``find_events`` passes over too: lines only fall, or
    the recording begins inside a pulse. A step in which some line rises stays an event.
    """
    if values.dtype.kind not in "iuf" or len(values) < 2:
        return set()
    starts = np.r_[0, np.flatnonzero(values[1:] != values[:-1]) + 1]
    if not ((values[starts] % 1 == 0) & (values[starts] >= 0) & (values[starts] < 2**62)).all():
        return set()
    codes, lengths = values[starts].astype(np.int64), np.diff(starts, append=len(values))
    idle = int(np.bitwise_and.reduce(codes))
    kept = _settled(codes, lengths, idle, max(_SETTLING_SECONDS * sfreq, _SETTLING_SAMPLES))
    false = set(np.delete(starts, kept).tolist())
    starts, codes, lengths = starts[kept], codes[kept], lengths[kept]
    if len(codes) < 3 or (codes == idle).mean() < _LEAST_RETURNS:
        return false

    is_class = np.isin(codes, [code for code in np.unique(codes) if options.is_class(str(code))])
    falls = np.r_[False, codes[1:] & ~codes[:-1] == 0] & (codes != idle)
    returns = falls & np.r_[False, False, codes[2:] == codes[:-2]]
    if not is_port:
        was_brief = np.r_[False, False, 2 * lengths[1:-1] < lengths[2:] + lengths[:-2]]
        return false | set(starts[returns & was_brief & ~np.roll(is_class, 1)].tolist())
    # A class that is only ever reached by a fall, as 1 after a held 3, is meant.
    falls &= ~is_class | np.isin(codes, codes[~falls])
    falls[0] = codes[0] != idle
    if lost := int((falls & is_class & ~returns).sum()):
        notices.append(
            f"Skipped {lost} code(s) of a class at which no trigger line rises, as MNE does."
        )
    return false | set(starts[falls].tolist())
