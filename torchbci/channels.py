"""Channel names, whatever their spelling, and where their electrodes lie."""

import re
from collections.abc import Sequence
from functools import cache

from torchbci.errors import InputError, unknown

Position = tuple[float, float, float]

_DECORATION = re.compile(
    r"^(eeg|raw)[\s:._-]+(?=\S)|[\s_-]+(ref|le|avg|car)$|\.+$|[\s_(\[]+[uµμ]v[)\]]?$", re.IGNORECASE
)
_ELECTRODE = re.compile(
    r"(fp|af[fp]?|f[fct]{0,2}|[ct][cpt]{0,2}|p{1,2}o{0,2}|oi?|[iamn])(z|\d\d?h?)"
)
_NEAR_EYES = re.compile(r"(fp|af|afp|nfp)(z|\d+h?)|(f|aff)(7|8|9|10)h?|nz")
_OVER_MUSCLES = re.compile(r"(t|ft|tp|ftt|ttp|fft|tpp)(7|8|9|10)h?|(p|po)(9|10)h?|i(z|1|2)")
_OLD_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}


def channel_key(name: str) -> str:
    """What the spellings ``C3``, ``c3.``, ``EEG-C3`` and ``C3-Ref`` have in common."""
    key = _DECORATION.sub("", name.strip()).casefold()
    return _OLD_NAMES.get(key, key)


def is_electrode(name: str) -> bool:
    """Whether a name has the form of those in the 10-05 system."""
    return bool(_ELECTRODE.fullmatch(channel_key(name)))


def is_near_eyes(name: str) -> bool:
    """Whether the electrode lies on the forehead, where eye movements outweigh the brain."""
    return bool(_NEAR_EYES.fullmatch(channel_key(name)))


def is_over_muscles(name: str) -> bool:
    """Whether the electrode lies over the muscles of the temples or the neck."""
    return bool(_OVER_MUSCLES.fullmatch(channel_key(name)))


def find_channels(wanted: Sequence[str], channels: Sequence[str], where: str) -> list[int]:
    """The position of each wanted channel. An exact name goes before another spelling."""
    spellings: dict[str, list[int]] = {}
    for index, name in enumerate(channels):
        spellings.setdefault(channel_key(name), []).append(index)
    if missing := [name for name in wanted if channel_key(name) not in spellings]:
        hint = unknown("channel", missing[0], channels)
        raise InputError(f"{where} lacks the channels {', '.join(missing)}. {hint}")
    positions = []
    for name in wanted:
        found = spellings[channel_key(name)]
        found = [index for index in found if channels[index] == name] or found
        if len(found) > 1:
            twins = ", ".join(channels[index] for index in found)
            raise InputError(f"{where} has several channels that could be {name}: {twins}.")
        positions.append(found[0])
    return positions


def present(wanted: Sequence[str], channels: Sequence[str]) -> list[str]:
    """Those of the wanted channels that are there, in any spelling."""
    keys = set(map(channel_key, channels))
    return [name for name in wanted if channel_key(name) in keys]


@cache
def _standard_positions() -> dict[str, Position]:
    import mne

    montage = mne.channels.make_standard_montage("colin27_1005")
    info = mne.create_info(montage.ch_names, 1.0, "eeg").set_montage(montage, verbose="error")
    return {channel_key(own["ch_name"]): tuple(own["loc"][:3].tolist()) for own in info["chs"]}


def electrode_positions(channels: Sequence[str]) -> list[Position | None]:
    """Each channel's place in MNE's standard 10-05 montage; None for a name that it lacks.

    A place is in metres, in MNE's head frame: x to the right ear, y to the nose and z up.
    """
    return [_standard_positions().get(channel_key(name)) for name in channels]
