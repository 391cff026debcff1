"""What a user can tell the readers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from torchbci.data.events import EventMap, Events
from torchbci.errors import InputError, check_choice

MICROVOLTS = {"V": 1e6, "mV": 1e3, "uV": 1.0, "µV": 1.0, "μV": 1.0, "nV": 1e-3}
_AXES = ["channels", "times", "trials"]


@dataclass(frozen=True)
class ReadOptions:
    """The keys of ``data=files``; `conf/data/files.yaml` explains each."""

    events: Events | None = None
    sfreq: float | None = None
    unit: str | None = None
    channels: Sequence[str] | None = None
    eog: Sequence[str] | None = None
    channel_names: Sequence[str] | Mapping[str, str] | None = None
    label_column: str | Sequence[str] | None = None
    encoding: str | None = None
    decimal: str | None = None
    signal_key: str | None = None
    label_key: str | None = None
    axes: Sequence[str] | None = None
    tmin: float | None = None
    # What a decoder knows of its training files; these serve where a file says nothing.
    usual_sfreq: float | None = None
    usual_channels: int | None = None
    events_file: str | Path | None = None
    stream: str | None = None
    # A decoder's own rate and channels; these serve where an LSL stream's header is wrong or empty.
    expected_sfreq: float | None = None
    expected_channels: Sequence[str] | None = None
    # For a decoder of format 1 or 2: stored trials get the time zero that it was trained with.
    older_time_zero: bool | None = None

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
        if not isinstance(self.events_file, str | Path | None):
            raise InputError(f"data.events_file must be a path; got {self.events_file!r}.")
        if self.axes is not None and sorted(map(str, self.axes)) not in (_AXES, _AXES[:2]):
            raise InputError(f"data.axes must order trials, channels and times; got {self.axes}.")

    @cached_property
    def event_map(self) -> EventMap | None:
        return None if self.events is None else EventMap(self.events)

    @property
    def label_columns(self) -> list[str]:
        """The places that the user named for the events."""
        asked = self.label_column
        listed = asked if isinstance(asked, list | tuple) else [asked]
        return [str(name) for name in listed if name is not None]

    def is_class(self, code: str | None) -> bool:
        """Whether ``events`` asks for this code."""
        return self.event_map is not None and self.event_map.name(code) is not None

    def rate(self, stated: float | None, notices: list[str]) -> float:
        """The rate that a file states, else the user's."""
        if not (stated or self.sfreq or self.usual_sfreq):
            raise InputError("It does not state its sampling rate. Set data.sfreq.")
        if stated and self.sfreq and abs(stated / self.sfreq - 1) > 1e-3:
            notices.append(
                f"The file states {stated:g} Hz, so data.sfreq={self.sfreq:g} is not used."
            )
        return float(stated or self.sfreq or self.usual_sfreq or 0)
