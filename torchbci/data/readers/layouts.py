"""The recording programs that are recognised by their header or their shape.

A new program is one more entry in `LAYOUTS`. What an entry leaves out, the general rules decide.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from torchbci.channels import is_electrode
from torchbci.data.readers.delimited import Table
from torchbci.data.readers.markers import changes_rarely
from torchbci.data.readers.roles import is_counter, kind_by_name
from torchbci.text import decode

Names = list[str] | None


def matches(pattern: str | None, name: str) -> bool:
    """Whether a name is the one that a field of a layout describes."""
    return bool(pattern and re.fullmatch(pattern, name, re.IGNORECASE))


@dataclass(frozen=True)
class Layout:
    """How a program lays out its files. Patterns match whole names, in any case.

    Attributes:
        preamble: is found in the lines above the table, or among a binary file's event codes
        columns: each is the name of some column
        shape: whether the values look like this program's
        header: gives the columns' names where the file has none or poor ones; None if it cannot
        eeg: the names of the EEG channels, beside those of the 10-05 system; all else is no EEG
        markers: the name of the column that the program writes events to
        about_markers: the names of columns that describe its events, and hold no codes
        clock: the names of the columns that can serve as a clock
        rate: is found in the preamble or the names; its group is the stated rate
        nominal: the device's usual rate in hertz, for files that state none
        joined: what parts several events in one cell
        dates: the column with those events' times
    """

    name: str
    preamble: str = ""
    columns: tuple[str, ...] = ()
    shape: Callable[[Table], bool] | None = None
    header: Callable[[Table], Names] | None = None
    eeg: str | None = None
    markers: str | None = None
    about_markers: str | None = None
    clock: str = ".*"
    rate: str | None = None
    nominal: float | None = None
    unit: str = "uV"
    joined: str | None = None
    dates: str | None = None

    def is_channel(self, name: str) -> bool:
        """Whether a column can be EEG or EOG."""
        if self.eeg is None or matches(self.eeg, name):
            return True
        return is_electrode(name) or kind_by_name(name) == "eog"


def _numbered(stem: str, count: int, first: int = 1) -> list[str]:
    return [f"{stem} {k}" for k in range(first, first + count)]


def _values(table: Table, position: int) -> np.ndarray:
    return pd.to_numeric(table.frame.iloc[:5000, position], errors="coerce").to_numpy(float)


def is_unix_time(values: np.ndarray) -> bool:
    """Whether numbers are dates of this century, in seconds, milliseconds or finer."""
    scaled = np.nanmedian(values[:1000]) / np.array([1, 1e3, 1e6, 1e9]) if len(values) else 0
    return bool(np.any((scaled > 9.5e8) & (scaled < 4.1e9)))


_ROLES = {
    "Counter": is_counter,
    "Timestamp": is_unix_time,
    "Marker": changes_rarely,
    "Flag": changes_rarely,
    "Battery": changes_rarely,
    "Validation": changes_rarely,
}


def _by_shape(*forms: Sequence[str]) -> Callable[[Table], Names]:
    """For files with no header: the first form whose counter, clock and flags are in place."""

    def header(table: Table) -> Names:
        own = list(table.frame.columns)
        # A data frame that was saved with its index has numbers for names.
        index = own[:1] * (own[1:] == list(map(str, range(len(own) - 1))))
        if table.has_header and not all(name.isdecimal() for name in own[len(index) :]):
            return None
        for names in ([*index, *form] for form in forms if len(index) + len(form) == len(own)):
            if all(_ROLES[n](_values(table, k)) for k, n in enumerate(names) if n in _ROLES):
                # Otherwise these columns could just as well be further EEG channels of another
                # program.
                spare = [k for k, name in enumerate(names) if name.startswith("Other")]
                if 2 * sum(changes_rarely(_values(table, k)) for k in spare) >= len(spare):
                    return names
        return None

    return header


def _brainflow(board: str, nominal: float | None, *forms: Sequence[str]) -> Layout:
    """A board's rows in the order of BrainFlow's description. Early versions had no marker."""
    whole = [[*form, "Timestamp", *marker] for form in forms for marker in (["Marker"], [])]
    return Layout(
        f"BrainFlow, {board}",
        header=_by_shape(*whole),
        eeg=r"(EXG Channel|EEG) \d+",
        markers="Marker",
        nominal=nominal,
    )


def _board(eeg: int, others: int = 0, accelerometer: int = 0) -> list[str]:
    """The EEG is named as in the OpenBCI GUI, so that a decoder serves the files of both."""
    sensors = [*_numbered("Accel Channel", accelerometer, 0), *_numbered("Other", others)]
    return ["Counter", *_numbered("EXG Channel", eeg, 0), *sensors]


def _old_openbci(table: Table) -> Names:
    """A counter, the EEG, perhaps three sensors or more, and perhaps the time."""
    if table.has_header:
        return None
    is_number = [kind.kind in "iuf" for kind in table.frame.dtypes]
    numbers = [*is_number, False].index(False)
    stated = re.search(r"(?i)Number of channels = (\d+)", table.preamble)
    count = int(stated[1]) if stated else next((n for n in (16, 8) if n < numbers), 4)
    return [
        "Sample Index" if k == 0 else f"EXG Channel {k - 1}" if k <= count else f"Other {k}"
        for k in range(len(is_number))
    ]


def _emotiv_labels(table: Table) -> Names:
    return re.findall(r'(?i)labels: ?([^,;\t"\n]*)', table.preamble)[0].split()


def _enobio(table: Table) -> Names:
    """EEG, perhaps other sensors, the marker and the time. The .info file names the electrodes."""
    if table.path is None or table.path.suffix.lower() != ".easy" or table.has_header:
        return None
    info = table.path.with_suffix(".info")
    text = decode(info.read_bytes(), "latin-1") if info.is_file() else ""
    stated = re.search(r"Number of EEG channels: (\d+)", text)
    room = table.frame.shape[1] - 2
    count = min(
        int(stated[1]) if stated else next((n for n in (32, 20, 8) if n <= room), room), room
    )
    places = dict(re.findall(r"(?m)^\s*Channel (\d+): *(\S+)", text))
    eeg = [places.get(str(k), f"Ch{k}") for k in range(1, count + 1)]
    return [*eeg, *_numbered("Other", room - count), "Marker", "Timestamp"]


def _has_milliseconds(table: Table) -> bool:
    names = [name.casefold() for name in table.frame.columns]
    return bool((_values(table, names.index("timestamps"))[:1] > 1e11).all())


def _placed(pattern: str, electrodes: Sequence[str]) -> Callable[[Table], Names]:
    """For files whose channels are the given electrodes, but are not named so."""

    def header(table: Table) -> Names:
        own = list(table.frame.columns)
        is_unnamed = [matches(pattern, name) for name in own]
        fits = sum(is_unnamed) == len(electrodes) and all(is_unnamed[: len(electrodes)])
        return [*electrodes, *own[len(electrodes) :]] if fits else None

    return header


GRAZ_2A = (
    "Fz", "FC3", "FC1", "FCz", "FC2", "FC4", "C5", "C3", "C1", "Cz", "C2", "C4", "C6",
    "CP3", "CP1", "CPz", "CP2", "CP4", "P1", "Pz", "P2", "POz",
)  # fmt: skip
GRAZ_3A = tuple({28: "C3", 31: "Cz", 34: "C4"}.get(k, f"ch{k}") for k in range(1, 61))

_UNICORN = [*_numbered("EEG", 8), *(f"{s} {axis}" for s in ("Accel", "Gyro") for axis in "XYZ")]
_UNICORN_API = [*_UNICORN, "Battery", "Counter", "Validation"]
_UNICORN_RECORDER = [*_UNICORN, "Counter", "Battery", "Validation", "DT", "Marker"]
_MUSE = ("timestamps", "TP9", "AF7", "AF8", "TP10")
_EXG = r"EXG Channel \d+"
_ELECTRODES_ONLY = ""
_EMOTIV: dict[str, Any] = {
    "eeg": _ELECTRODES_ONLY,
    "markers": r"MarkerValueInt|MARKER",
    "about_markers": r"MarkerIndex|MarkerType",
    "clock": "Timestamp",
    "rate": r"sampling(?: rate)?: ?(?:eeg_)?(\d+)",
}

LAYOUTS = (
    Layout("OpenBCI GUI 5 or 6", columns=(_EXG,), eeg=_EXG, markers="Marker Channel"),
    Layout("OpenBCI GUI 3 or 4", preamble=r"OpenBCI|OBCI SD", header=_old_openbci, eeg=_EXG),
    Layout("BlueMuse", columns=_MUSE, shape=_has_milliseconds, eeg=_ELECTRODES_ONLY, nominal=256),
    Layout("muse-lsl", columns=_MUSE, eeg=_ELECTRODES_ONLY, nominal=256),
    Layout(
        "Mind Monitor",
        columns=("RAW_TP9", "RAW_AF7"),
        eeg=_ELECTRODES_ONLY,
        markers="Elements|Marker",
        nominal=256,
    ),
    Layout("Emotiv TestBench", preamble=r"labels: ?COUNTER", header=_emotiv_labels, **_EMOTIV),
    Layout("EmotivPRO", columns=(r"EEG\.Counter",), **_EMOTIV),
    Layout("Emotiv", columns=("COUNTER", "AF3|T7|Cz", r"RAW_CQ|CQ_\w+"), **_EMOTIV),
    Layout(
        "Unicorn",
        columns=("EEG ?8", "ACC ?X|GYR ?X|CNT|BAT|VALID|DT|Battery Level|Validation Indicator"),
        eeg=r"EEG ?\d+",
        nominal=250,
    ),
    Layout(
        "Unicorn",
        header=_by_shape(_UNICORN_API, [*_UNICORN_API, "Marker"], _UNICORN_RECORDER),
        eeg=r"EEG \d",
        nominal=250,
    ),
    Layout(
        "OpenViBE 2 or 3",
        columns=("Time:.*", "Epoch"),
        markers="Event Id",
        about_markers="Epoch|Event Date|Event Duration",
        rate=r"Time:(\d+)Hz",
        joined=":",
        dates="Event Date",
    ),
    Layout("OpenViBE 1", columns=(r"Time \(s\)", "Sampling Rate")),
    Layout("OpenViBE", preamble=r"\bOVTK_|^(32769|3277[0-9]|3328[0-9])$"),
    Layout("Enobio", header=_enobio, markers="Marker", nominal=500, unit="nV"),
    _brainflow("Ganglion", 200, _board(4, 5, 3)),
    _brainflow("Cyton", 250, _board(8, 10, 3)),
    _brainflow("Cyton with Daisy", 125, _board(16, 10, 3)),
    _brainflow("Unicorn", 250, _UNICORN_API),
    _brainflow("FreeEEG32", 512, _board(32)),
    _brainflow("4 or 8 channels", None, [*_board(4), "Flag"], [*_board(8), "Flag"]),
    Layout(
        "BCI Competition IV 2a",
        columns=("EEG-0", "EOG-left", "EOG-central", "EOG-right"),
        header=_placed("EEG.*", GRAZ_2A),
    ),
    Layout("BCI Competition III IIIa", header=_placed(r"# *\d+", GRAZ_3A)),
)
UNKNOWN = Layout("")


def recognise(table: Table) -> tuple[Layout, list[str]]:
    """The first layout that fits, and the names of the table's columns in it."""
    own = list(table.frame.columns)
    for layout in LAYOUTS:
        fits = (
            re.search(layout.preamble, table.preamble, re.IGNORECASE | re.MULTILINE)
            and all(any(matches(pattern, name) for name in own) for pattern in layout.columns)
            and (layout.shape is None or layout.shape(table))
        )
        names = fits and (layout.header(table) if layout.header else own)
        if names and len(set(names)) == len(names) == len(own):
            return layout, names
    return UNKNOWN, own


def recognise_channels(names: Sequence[str], codes: Sequence[str] = ()) -> tuple[Layout, list[str]]:
    """The layout of a binary file, by its channel names and event codes."""
    frame = pd.DataFrame(columns=list(names))
    return recognise(Table(frame, preamble="\n".join(dict.fromkeys(codes))))


def aliases(own: Sequence[str], names: Sequence[str]) -> tuple[tuple[str, str], ...]:
    """Pair each name that a layout replaced with its new one."""
    return tuple((old, new) for old, new in zip(own, names, strict=True) if old != new)
