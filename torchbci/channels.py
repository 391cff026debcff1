"""Channel names, whatever their spelling, and where their electrodes lie."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import cache, lru_cache

from torchbci.errors import InputError, unknown
from torchbci.text import printable

Position = tuple[float, float, float]

_DECORATION = re.compile(
    r"^(eeg|raw)[\s:._-]+(?=\S)|[\s_-]+(ref\d?|le|avg?|car)$|\.+$|[\s_(\[]+[uµμmn]v[)\]]?$"
    r"|\s*[(\[](v|[a-z]*volts?)[)\]]$",
    re.IGNORECASE,
)
_DERIVATION = re.compile(r"(.+?) ?[-:/_–] ?(.+)")
_WORD_AS_REFERENCE = re.compile(r"(.+?) ?[-:/–] ?([a-z][a-z ]*)")
# Ears and mastoids, alone or linked. They are the reference even where the two sides differ.
_EARS = re.compile(r"([am][12][+/-]?){1,2}|lm|rm")
_CAP_NUMBER = re.compile(r"([a-h])(\d\d?)")
_ELECTRODE = re.compile(
    r"(fp|af[fp]?|f[fct]{0,2}|[ct][cpt]{0,2}|p{1,2}o{0,2}|oi?|[iamn])(z|\d\d?h?)"
)
_OLD_NAMES = {"t3": "t7", "t4": "t8", "t5": "p7", "t6": "p8"}


@lru_cache(maxsize=8192)
def channel_key(name: str) -> str:
    """What the spellings ``C3``, ``c3.``, ``EEG-C3`` and ``C3-Ref`` have in common."""
    key = _DECORATION.sub("", printable(name).strip()).casefold()
    return _OLD_NAMES.get(key, key)


def _derivation(key: str) -> tuple[str, str] | None:
    """The electrode and the reference in a name such as ``c3-a2``."""
    match = _DERIVATION.fullmatch(key)
    if match and _ELECTRODE.fullmatch(site := channel_key(match[1])):
        reference = channel_key(match[2])
        if _EARS.fullmatch(reference):
            return site, "ears"
        if _ELECTRODE.fullmatch(reference) or reference in ("cms", "gnd", "nose", "com"):
            return site, reference
    return None


def is_electrode(name: str) -> bool:
    """Whether a name has the form of those in the 10-05 system, with or without a reference."""
    key = channel_key(name)
    return bool(_ELECTRODE.fullmatch(key) or _derivation(key))


def _with_any_reference(keys: Sequence[str]) -> list[tuple[str, str] | None]:
    """Electrodes before any word, as in ``c3-mastoid``, if most channels have that form."""
    matches = (_WORD_AS_REFERENCE.fullmatch(key) for key in keys)
    pairs = [(channel_key(m[1]), m[2]) if m and is_electrode(m[1]) else None for m in matches]
    return pairs if 2 * pairs.count(None) < len(keys) - 1 else [None] * len(keys)


@lru_cache(maxsize=256)
def _site_keys(channels: tuple[str, ...]) -> tuple[str, ...]:
    """Each channel's key, without a reference that most share. Bipolar pairs keep both names."""
    keys = tuple(map(channel_key, channels))
    pairs = list(map(_derivation, keys))
    pairs = pairs if any(pairs) else _with_any_reference(keys)
    references = Counter(pair[1] for pair in pairs if pair)
    shared = {own for own, count in references.items() if 4 * count >= 3 * references.total()}
    if references.total() == 1 and len(keys) > 1:
        shared &= {"ears"}
    return tuple(p[0] if p and p[1] in shared else k for k, p in zip(keys, pairs, strict=True))


def locate(wanted: Sequence[str], channels: Sequence[str], where: str) -> list[int | None]:
    """The position of each wanted channel, or None.

    An exact name goes first, then another spelling, then the same electrode where one side names
    a reference and the other does not.
    """
    if tuple(wanted) == tuple(channels[: len(wanted)]) and len(set(channels)) == len(channels):
        return list(range(len(wanted)))
    keys, sites = list(map(channel_key, channels)), _site_keys(tuple(channels))
    by_key: dict[str, list[int]] = {}
    by_site: dict[str, list[int]] = {}
    for index, (key, site) in enumerate(zip(keys, sites, strict=True)):
        by_key.setdefault(key, []).append(index)
        by_site.setdefault(site, []).append(index)
    positions: list[int | None] = []
    for name, site in zip(wanted, _site_keys(tuple(wanted)), strict=True):
        key = channel_key(name)
        found = by_key.get(key) or by_site.get(key) or by_key.get(site) or []
        found = [index for index in found if channels[index] == name] or found
        if len(found) > 1:
            twins = ", ".join(channels[index] for index in found)
            raise InputError(f"{where} has several channels that could be {name}: {twins}.")
        positions.append(found[0] if found else None)
    return positions


def find_channels(wanted: Sequence[str], channels: Sequence[str], where: str) -> list[int]:
    """As `locate`, but a channel that is not there is an error."""
    positions = locate(wanted, channels, where)
    if missing := [name for name, at in zip(wanted, positions, strict=True) if at is None]:
        hint = unknown("channel", missing[0], channels)
        raise InputError(f"{where} lacks the channels {', '.join(missing)}. {hint}")
    return [at for at in positions if at is not None]


def present(wanted: Sequence[str], channels: Sequence[str]) -> list[str]:
    """Those of the wanted channels that `locate` would find."""
    keys = set(map(channel_key, channels))
    known = keys | set(_site_keys(tuple(channels)))
    sites = zip(wanted, _site_keys(tuple(wanted)), strict=True)
    return [name for name, site in sites if channel_key(name) in known or site in keys]


def is_numbered_cap(channels: Sequence[str]) -> bool:
    """Whether names such as C3 count a cap's sockets, as BioSemi's A1 to H32 do."""
    numbered = [match for name in channels if (match := _CAP_NUMBER.fullmatch(channel_key(name)))]
    # The 10-05 system has A1, A2, C1 to C6 and F1 to F10, and nothing else of this form.
    highest = {"a": 2, "c": 6, "f": 10}
    foreign = sum(int(match[2]) > highest.get(match[1], 0) for match in numbered)
    return 2 * foreign >= len(channels) > 0


def site_keys(channels: Sequence[str]) -> list[str | None]:
    """The key of each channel's electrode; None for all of a cap whose names tell no places."""
    return [None] * len(channels) if is_numbered_cap(channels) else [*_site_keys(tuple(channels))]


def at_sites(sites: Sequence[str], channels: Sequence[str]) -> list[str]:
    """Those of some 10-05 places at which there is a channel."""
    return [] if is_numbered_cap(channels) else present(sites, channels)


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
    return [_standard_positions().get(key or "") for key in site_keys(channels)]
