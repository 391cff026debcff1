"""What a channel or a column is, told by its name and by the way it varies."""

import re
from collections.abc import Sequence

import numpy as np

from torchbci.channels import channel_key, is_electrode, is_numbered_cap
from torchbci.data.recording import ChannelKind

MARKER_NAME = re.compile(
    r"^sti\b|^sti\d|stim|trig|status|marker|mrk|event|label|class|target|^y$|cue|condition|annot"
)
TIME_NAME = re.compile(r"time|^t\b|^sec|^zeit|^ms$|(^|_)ts$|elapsed|millis|^micros|^unix|clock")
COUNTER_NAME = re.compile(r"count|^cnt$|index|^idx|^sample$|packet")
SUBJECT_NAME = re.compile(r"^(subj(ect)?|sub|patient|participant|person|user)s?[ _]?(id|no|nr)?$")
# These hold small whole numbers, which must not pass for event codes.
STATE_NAME = re.compile(
    r"quality|rawcq|(^|[^a-z])([ce]q|hsi)([^a-z]|$)|batt|^bat$|valid|headband|interpolat|session"
    r"|imped|resist|rssi|sampling|is_?good|" + SUBJECT_NAME.pattern
)
_EOG_NAME = re.compile(r"eog|^[hv]eo|^((lo|io|so)\d|[lr]oc)($|[-:])")
_OTHER_NAME = re.compile(
    r"ecg|ekg|emg|sample|^unnamed|^acc|gyr|^mag|aux|resp|gsr|^eda|temp|ppg|^other|analog|digital"
    r"|trial|epoch|^run|subject|^id$|^exg\d$|date|^cq|^hr$|pulse|heart|^chin|spo2|^not used|^dt$"
    r"|^(pow|mot|pm|mc|fe)\.|delta|theta|alpha|beta|gamma|attention|meditation|mellow|concentration"
    r"|optics|^sync|^quat|^[agm]?_?[xy]$|^[agm]_z$|^g?z$|^az$|^[xyz]_?(dir|acc)|^imu"
)
_MOVEMENT_NAME = re.compile(
    r"^[vfp][ _]?[xy]$|^v[ _]?z$|^q[0-3wxyz]$|veloc|^vel|speed|^pos|force|torque|^grip|joystick"
    r"|cursor|^mouse|angle|gonio|glove|kinem|^(pitch|roll|yaw)|gaze|pupil|^photo|^audio|^breath"
    r"|^(hand|wrist|elbow|finger|thumb|arm|foot)[ _]?([xyz]$|vel|pos|acc)"
)
_NOT_EEG = (MARKER_NAME, TIME_NAME, COUNTER_NAME, STATE_NAME, _OTHER_NAME, _MOVEMENT_NAME)
# Electrodes beyond the 10-05 system, such as CB1, C3' and LM.
_ELECTRODE_LIKE = re.compile(r".*\d.*|[a-z]{1,3}z'?|[lr](m|pa|e)|ref|nas")
_SAMPLES_JUDGED = 20_000
_STRETCHES, _STRETCH = 32, 32
# From one sample to the next, EEG moves by this much in microvolts, or in volts.
_EEG_STEPS = ((0.3, 3000.0), (3e-7, 3e-4))


def kind_by_name(name: str) -> ChannelKind:
    """Recognise EOG, and heart, muscle, motion, marker, time and bookkeeping channels."""
    key = channel_key(name)
    if _EOG_NAME.search(key):
        return "eog"
    # A header may have been typed again with its words apart, as "Head Band On".
    is_state = STATE_NAME.search(re.sub(r"[ _-]", "", key))
    return "other" if is_state or any(pattern.search(key) for pattern in _NOT_EEG) else "eeg"


def strangers(names: Sequence[str]) -> tuple[list[str], list[str]]:
    """Where most channels have 10-05 names: those that are no electrodes, and the doubtful ones."""
    others = [name for name in names if not is_electrode(name)]
    if 2 * len(others) > len(names) or is_numbered_cap(names):
        return [], []
    doubtful = [name for name in others if _ELECTRODE_LIKE.fullmatch(channel_key(name))]
    return [name for name in others if name not in doubtful], doubtful


def is_counter(row: np.ndarray) -> bool:
    """Whether whole numbers count upwards, perhaps once for each packet, and start anew."""
    steps = np.diff(row[:_SAMPLES_JUDGED].astype(float))
    moves = steps[steps != 0]
    if len(moves) < max(len(steps) / 20, 10) or (moves % 1).any():
        return False
    return bool((usual := np.median(moves)) > 0 and (moves == usual).mean() > 0.8)


def _is_plainly_voltage(row: np.ndarray) -> bool:
    """Whether some short stretches, spread over a long channel, all go up and down at random."""
    if len(row) < _STRETCHES * _STRETCH * 4:
        return False
    starts = np.linspace(0, len(row) - _STRETCH, _STRETCHES).astype(int)
    steps = np.diff(row[starts[:, None] + np.arange(_STRETCH)].astype(float))
    return bool(min((steps > 0).mean(), (steps < 0).mean(), (np.diff(steps) != 0).mean() / 2) > 0.3)


def is_bookkeeping(row: np.ndarray) -> bool:
    """Whether a channel varies like a marker, a counter or a clock, and not like a voltage."""
    if _is_plainly_voltage(row):
        return False
    finite = np.isfinite(row)
    steps = np.diff(row[finite].astype(float, copy=False))
    if finite.any() and finite.mean() < 0.1:
        return True
    if len(steps) < 20 or not steps.any():
        return False
    # Rounding and scaling make a counter's steps differ a little.
    moves = steps[:_SAMPLES_JUDGED][steps[:_SAMPLES_JUDGED] != 0]
    counts = len(moves) >= 20 and (moves > 0).mean() > 0.9
    return bool(counts or (steps >= 0).all() or (steps[1:] == steps[:-1]).mean() > 0.9)


def typical_step(rows: np.ndarray) -> float:
    """A measure of amplitude that offsets, drift and artifacts do not move; NaN if all is flat."""
    # An odd stride does not keep step with samples that are stored twice.
    stride = max(rows.size // 100_000, 1) | 1
    steps = np.abs(rows[..., 1::stride] - rows[..., :-1:stride])
    steps = steps[np.isfinite(steps) & (steps > 0)]
    return float(np.median(steps)) if steps.size else np.nan


def _odd_amplitudes(rows: np.ndarray) -> np.ndarray:
    """Accelerometers in g move far less than EEG in microvolts, and far more than EEG in volts."""
    steps = np.array([typical_step(row) for row in rows])
    eeg = max(((low <= steps) & (steps <= high) for low, high in _EEG_STEPS), key=np.sum)
    if 3 * eeg.sum() < len(rows):
        return np.zeros(len(rows), bool)
    ratio = steps / np.median(steps[eeg])
    odd = ~eeg & ((ratio < 1 / 30) | (ratio > 100))
    # A gyroscope moves more, and is told by the accelerometer beside it.
    for start, stop in np.flatnonzero(np.diff(np.r_[False, ratio < 1 / 5, False])).reshape(-1, 2):
        odd[start:stop] |= stop - start >= 6 and odd[start:stop].any()
    return odd


def sensors(names: Sequence[str], signal: np.ndarray, among: Sequence[int]) -> set[int]:
    """The rows that are unlike the EEG beside them: sampled more slowly, coarser, or far smaller.

    An electrode's name vouches for its channel, and a flat channel is merely unused.
    """
    if all(is_electrode(names[index]) for index in among):
        return set()
    start = max(signal.shape[1] - _SAMPLES_JUDGED, 0) // 2
    rows = signal[among, start : start + _SAMPLES_JUDGED].astype(float)
    if rows.shape[1] < 100:
        return set()
    moving = (np.abs(np.diff(rows)) > 0).mean(1)
    levels = np.array([len(np.unique(row)) for row in rows])
    held = moving < 0.55 * np.percentile(moving, 75)
    coarse = (levels <= 12) & (np.percentile(levels, 75) > 3 * levels)
    odd = (held | coarse | _odd_amplitudes(rows)) & (moving > 0)
    return {
        i for i, is_odd in zip(among, odd, strict=True) if is_odd and not is_electrode(names[i])
    }
