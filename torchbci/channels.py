"""Channel names, whatever their spelling."""

import re
from collections.abc import Sequence

from torchbci.errors import InputError, unknown

_DECORATION = re.compile(r"^eeg[\s:_-]+(?=\S)|[\s_-]+(ref|le|avg|car)$|\.+$", re.IGNORECASE)
_OLD_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}


def channel_key(name: str) -> str:
    """What the spellings ``C3``, ``c3.``, ``EEG-C3`` and ``C3-Ref`` have in common."""
    key = _DECORATION.sub("", name.strip()).casefold()
    return _OLD_NAMES.get(key, key)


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
