"""The description of signals: rate, time span, channel names and unit."""

from collections.abc import Mapping, Sequence
from math import isclose
from typing import Any, NamedTuple

from torchbci.channels import channel_key

_MOST_NAMES_SHOWN = 12


class SignalInfo(NamedTuple):
    """The description that travels with signals from step to step. What is unknown is None.

    Attributes:
        sfreq: the sampling rate in hertz
        tmin: the time of a trial's first sample, in seconds from the cue
        tmax: the time at which a trial ends, excluded
        channels: the names of the EEG channels, in order
        eog: the names of the EOG channels, which follow the EEG channels
        unit: "uV" while the signals are microvolts

    Example:
        >>> signals = tb.data.Simulated(runs=1, sessions=1).trials(1).signals()
        >>> info = tb.info_of(tb.Crop((1, 2))(tb.Resample(64)(signals)))
        >>> info.sfreq, info.tmin, info.unit
        (64, 1.0, 'uV')
    """

    sfreq: float | None = None
    tmin: float | None = None
    tmax: float | None = None
    channels: tuple[str, ...] | None = None
    eog: tuple[str, ...] | None = None
    unit: str | None = None


UNKNOWN = SignalInfo()


def from_plain(fields: Mapping[str, Any]) -> SignalInfo:
    """A description from settings or JSON, where names come as lists."""
    given = [fields.get(name) for name in SignalInfo._fields]
    values: list[Any] = [tuple(value) if isinstance(value, list) else value for value in given]
    return SignalInfo(*values)


def to_plain(info: SignalInfo) -> dict[str, Any]:
    """The known fields of a description, with names as lists."""
    known = {name: value for name, value in info._asdict().items() if value is not None}
    return {name: list(v) if isinstance(v, tuple) else v for name, v in known.items()}


def row_names(info: SignalInfo) -> tuple[str, ...] | None:
    """The names of all channels: the EEG, then the EOG."""
    return None if info.channels is None else (*info.channels, *(info.eog or ()))


def without_channels(info: SignalInfo) -> SignalInfo:
    """For signals whose rows are sources or mixtures, and no longer electrodes."""
    return info._replace(channels=None, eog=None, unit=None)


def without_origin(info: SignalInfo) -> SignalInfo:
    """For trials whose place in time is unknown."""
    return info._replace(tmin=None, tmax=None)


def same_rate(first: float, second: float) -> bool:
    """Whether two rates agree within 0.1%, as a nominal rate and a measured one do."""
    return isclose(first, second, rel_tol=1e-3)


def same_time(first: float, second: float, sfreq: float | None) -> bool:
    """Whether two times are at most half a sample apart."""
    return abs(first - second) <= (0.501 / sfreq if sfreq else 1e-9)


def same_names(first: Sequence[str], second: Sequence[str]) -> bool:
    """Whether two lists name the same channels in the same order, in any spelling."""
    return tuple(first) == tuple(second) or [*map(channel_key, first)] == [
        *map(channel_key, second)
    ]


def agrees(name: str, given: Any, known: Any, sfreq: float | None) -> bool:
    """Whether a step's setting says the same as that field of a description."""
    if name == "sfreq":
        return same_rate(given, known)
    return same_time(given, known, sfreq) if name == "tmin" else same_names(given, known)


def shown(value: Any) -> str:
    """A field of a description, for a message."""
    if not isinstance(value, Sequence):
        return f"{value:g}"
    more = f", ... ({len(value)} in all)" if len(value) > _MOST_NAMES_SHOWN else ""
    return f"[{', '.join(value[:_MOST_NAMES_SHOWN])}{more}]"
