"""Which reader a file goes to, and which files belong to another."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from torchbci.data.naming import natural_order


class Format(NamedTuple):
    """A format's name, and the module and function that read it.

    Attributes:
        magic: how its files begin, where other things share the suffix
        partner: the suffix of a file of the same name that must lie beside it
        is_vague: notes and other data are kept in such files as often as recordings are
    """

    name: str
    module: str = "amplifiers"
    function: str = "read_with_mne"
    magic: tuple[bytes, ...] = ()
    partner: str | None = None
    is_vague: bool = False


_TEXT = Format("text", "text_tables", "read_table")
_WORKBOOK = Format("workbook", "workbooks", "read_workbook", is_vague=True)
_HDF5 = Format("HDF5", "arrays", "read_arrays", is_vague=True)

# Where one recording is there in several formats, the first of these is read.
FORMATS = {
    ".edf": Format("EDF"),
    ".bdf": Format("BDF"),
    ".gdf": Format("GDF"),
    ".fif": Format("FIF"),
    ".fif.gz": Format("FIF"),
    ".vhdr": Format("BrainVision"),
    ".set": Format("EEGLAB"),
    ".csv": _TEXT,
    ".tsv": _TEXT,
    ".mat": Format("MAT", "arrays", "read_arrays"),
    ".npz": Format("NPZ", "arrays", "read_arrays"),
    ".txt": _TEXT._replace(is_vague=True),
    ".xdf": Format("XDF", "xdf", "read_xdf"),
    ".dat": Format("BCI2000", "bci2000", "read_bci2000", (b"BCI2000V", b"HeaderLen")),
    ".ahdr": Format("BrainVision"),
    ".cnt": Format("Neuroscan or ANT"),
    ".nedf": Format("NEDF"),
    ".easy": _TEXT,
    ".mff": Format("EGI"),
    ".raw": Format("EGI", magic=tuple(bytes([0, 0, 0, version]) for version in range(2, 8))),
    ".cdt": Format("Curry"),
    ".dap": Format("Curry"),
    ".eeg": Format("Nihon Kohden", magic=(b"EEG-1", b"EEG-2", b"QI-403", b"DAE-2")),
    ".lay": Format("Persyst"),
    ".data": Format("Nicolet", partner=".head"),
    ".nxe": Format("eXimia"),
    ".ns3": Format("Blackrock"),
    ".mefd": Format("MEF3"),
    ".npy": Format("NPY", "arrays", "read_arrays", is_vague=True),
    ".h5": _HDF5,
    ".hdf5": _HDF5,
    ".xlsx": _WORKBOOK,
    ".xls": _WORKBOOK,
    ".ods": _WORKBOOK,
}
FOLDER_FORMATS = (".mff", ".mefd")
_BIDS_NAME = re.compile(r"(sub-.+)_eeg\.(edf|bdf|vhdr|set|gdf|fif)")
_BIDS_PLACES = ("sub-*/eeg/", "sub-*/ses-*/eeg/", "ses-*/eeg/", "eeg/", "")

_HEADERS = {
    ".eeg": (".vhdr", ".ahdr"),
    ".vmrk": (".vhdr",),
    ".amrk": (".ahdr",),
    ".fdt": (".set",),
    ".dat": (".vhdr", ".dap", ".lay", ".set"),
    ".rs3": (".dap",),
    ".head": (".data",),
    ".info": (".easy",),
}
_EVENT_WORDS = ("intervalmarker", "events", "event", "markers", "marker", "stimulations", "labels")
_SIGNAL_WORD = re.compile(r"(?<![a-z])(eeg|exg|raw|signals?|data|epochs|x)(?![a-z])")
_EVENT_SUFFIXES = (".csv", ".tsv", ".txt", ".npy", ".mat", ".npz")


def format_of(path: Path) -> str | None:
    """The suffix by which a file is read, if there is a reader for it."""
    name = path.name.lower()
    suffix = ".fif.gz" if name.endswith(".fif.gz") else name[name.rfind(".") :]
    if (own := FORMATS.get(suffix)) is None:
        return None
    if own.partner and not path.with_suffix(own.partner).exists():
        return None
    if own.magic and path.is_file():
        with path.open("rb") as file:
            return suffix if file.read(16).startswith(own.magic) else None
    return suffix


def stem_of(path: Path) -> str:
    """A file's name without its format's suffix."""
    return path.name[: -len(".fif.gz")] if path.name.lower().endswith(".fif.gz") else path.stem


def bids_entities(path: Path) -> dict[str, str] | None:
    """For a recording that is named and placed as in a BIDS tree: its sub, ses, task and so on."""
    match = _BIDS_NAME.fullmatch(path.name)
    if not match or path.absolute().parent.name != "eeg":
        return None
    return dict(part.partition("-")[::2] for part in match[1].split("_") if "-" in part)


def bids_runs(root: Path) -> list[Path]:
    """`bids_files`, and the runs in the tree's folders whose name or format BIDS does not allow."""

    def is_run(file: Path) -> bool:
        if file.name.startswith(".") or (suffix := format_of(file)) is None:
            return False
        is_named = stem_of(file).endswith("_eeg")
        return is_named or FORMATS[suffix].module in ("amplifiers", "xdf", "bci2000")

    listed = bids_files(root)
    # A lab may keep the original beside the file that it converted.
    taken = {(file.parent, stem_of(file)) for file in listed}
    folders = {file.parent for file in listed}
    folders.update(folder for place in _BIDS_PLACES[:-1] for folder in root.glob(place))
    found = (file for folder in folders for file in folder.iterdir())
    others = [file for file in found if (file.parent, stem_of(file)) not in taken and is_run(file)]
    return sorted(listed + others, key=lambda file: natural_order(file.name))


def bids_files(root: Path) -> list[Path]:
    """The recordings of a BIDS tree, or of a subject or session in one. Derivatives are none."""
    files = (file for place in _BIDS_PLACES for file in root.glob(f"{place}sub-*_eeg.*"))
    return sorted(filter(bids_entities, files), key=lambda file: natural_order(file.name))


def header_of(path: Path) -> Path:
    """The file to open for one that only holds part of a recording; else the file itself."""
    headers = [path.with_suffix(suffix) for suffix in _HEADERS.get(path.suffix.lower(), ())]
    if not headers or format_of(path):
        return path
    return next((header for header in headers if header.exists()), path)


def _event_stems(stem: str, is_alone: bool) -> Iterator[str]:
    # EmotivPRO adds the exported streams to the signal file's name, as in name.md.pm.bp.
    bare = re.sub(r"(\.(md|pm|bp|mc|fe))+$", "", stem)
    yield from (f"{bare}{mark}{word}" for word in _EVENT_WORDS for mark in "_-.")
    for match in _SIGNAL_WORD.finditer(stem):
        for word in (*_EVENT_WORDS, "label", "y"):
            yield stem[: match.start()] + word + stem[match.end() :]
    # BioSig's sload returns s and h.
    if re.fullmatch(r"s(?![a-z]).*", stem):
        yield "h" + stem[1:]
    if is_alone:
        yield from (*_EVENT_WORDS, "label", "y")


def listing(folder: Path) -> dict[str, Path]:
    """A folder's files by their names in lower case."""
    return {file.name.lower(): file for file in folder.iterdir()}


def usual_events_file(path: Path, siblings: Mapping[str, Path]) -> Path | None:
    """The smaller file beside a recording that is named as its events or labels."""
    is_pair = (
        len(siblings) < 10 and sum(format_of(file) is not None for file in siblings.values()) == 2
    )
    for stem in _event_stems(stem_of(path).lower(), is_pair):
        for file in filter(None, (siblings.get(stem + suffix) for suffix in _EVENT_SUFFIXES)):
            if file.is_file() and (
                path.is_dir() or file.stat().st_size < 0.7 * path.stat().st_size
            ):
                return file
    return None


def asked_events_file(path: Path, asked: str | Path) -> Path:
    """``events_file``, with * as the recording's name. It may lie beside the recording."""
    file = Path(str(asked).replace("*", stem_of(path))).expanduser()
    return path.parent / file if (path.parent / file).exists() and not file.exists() else file
