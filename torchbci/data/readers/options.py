"""What a user can tell the readers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from torchbci.channels import channel_key
from torchbci.data.events import EventMap, Events
from torchbci.errors import InputError, check_choice

MICROVOLTS = {"V": 1e6, "mV": 1e3, "uV": 1.0, "µV": 1.0, "μV": 1.0, "nV": 1e-3}


@dataclass(frozen=True)
class ReadOptions:
    """The keys of ``data=files``; `conf/data/files.yaml` explains each."""

    events: Events | None = None
    sfreq: float | None = None
    unit: str | None = None
    channels: Sequence[str] | None = None
    eog: Sequence[str] | None = None
    channel_names: Sequence[str] | Mapping[str, str] | None = None
    label_column: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    signal_key: str | None = None
    label_key: str | None = None
    axes: Sequence[str] | None = None
    tmin: float | None = None
    # What a decoder knows of its training files; these serve where a file says nothing.
    usual_sfreq: float | None = None
    usual_channels: int | None = None

    def __post_init__(self) -> None:
        check_choice("data.unit", self.unit, [None, *MICROVOLTS])
        check_choice("data.decimal", self.decimal, [None, "point", "comma"])
        for name in ("sfreq", "tmin"):
            if isinstance(value := getattr(self, name), str | bool):
                raise InputError(f"data.{name} must be a number, as in 250 or 0.5; got {value!r}.")
        if self.sfreq is not None and not 0 < self.sfreq < 1e7:
            raise InputError(f"data.sfreq must be a rate in hertz, got {self.sfreq!r}.")
        for name in ("channels", "eog", "channel_names", "axes"):
            if not isinstance(value := getattr(self, name), list | tuple | Mapping | None):
                raise InputError(f"data.{name} must be a list, as in [a,b]; got {value!r}.")
        if self.axes is not None and sorted(self.axes) != ["channels", "times", "trials"]:
            raise InputError(f"data.axes must order trials, channels and times; got {self.axes}.")

    @cached_property
    def event_map(self) -> EventMap | None:
        return None if self.events is None else EventMap(self.events)

    def rate(self, stated: float | None, notices: list[str]) -> float:
        """The rate that a file states, else the user's."""
        if not (stated or self.sfreq or self.usual_sfreq):
            raise InputError("It does not state its sampling rate. Set data.sfreq.")
        if stated and self.sfreq and abs(stated / self.sfreq - 1) > 1e-3:
            notices.append(
                f"The file states {stated:g} Hz, so data.sfreq={self.sfreq:g} is not used."
            )
        return float(stated or self.sfreq or self.usual_sfreq or 0)

    def named(self, own: Sequence[str]) -> list[str]:
        """The EEG channels' new names. A list follows ``channels``, or else the file's order."""
        if (names := self.channel_names) is None:
            return list(own)
        if not isinstance(names, Mapping):
            if len(names) != len(own):
                raise InputError(
                    f"It has {len(own)} EEG channels but data.channel_names has {len(names)}."
                )
            names = dict(zip(self.channels or own, names, strict=True))
        by_key = {channel_key(str(old)): str(new) for old, new in names.items()}
        return [by_key.get(channel_key(name), name) for name in own]
