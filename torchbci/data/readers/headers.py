"""Checks that a file holds what its header claims, before anything is allocated for it."""

import re
import struct
from pathlib import Path

from torchbci.data.limits import check_size
from torchbci.errors import InputError

_GDF_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 8, 8: 8, 16: 4, 17: 8}
_BRAINVISION_BYTES = {"INT_16": 2, "UINT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}


def check_holds(path: Path, needed: int) -> None:
    """Raise if a file is shorter than its header says."""
    if (size := path.stat().st_size) < needed:
        raise InputError(
            f"{path.name} is truncated: its header promises {needed:,} bytes, and "
            f"{needed - size:,} of them are missing."
        )


def _signal_headers(path: Path, channels: int) -> bytes:
    check_size(channels, 0)
    if channels < 1:
        raise InputError(f"Its header states {channels} channels.")
    check_holds(path, 256 * (channels + 1))
    with path.open("rb") as file:
        return file.read(256 * (channels + 1))[256:]


def _check_edf(path: Path, head: bytes) -> list[str]:
    records, channels = (int(head[a:b].strip(b" \0")) for a, b in ((236, 244), (252, 256)))
    fields = _signal_headers(path, channels)[216 * channels :]
    samples = [int(fields[8 * k : 8 * k + 8].strip(b" \0")) for k in range(channels)]
    if min(samples) < 0 or not sum(samples):
        raise InputError("Its header states no samples per record.")
    width = 3 if path.suffix.lower() == ".bdf" else 2
    start, record = 256 * (channels + 1), sum(samples) * width
    check_holds(path, start + record)
    whole, spare = divmod(path.stat().st_size - start, record)
    check_size(channels, whole * max(samples))
    if head[192:197] in (b"EDF+D", b"BDF+D"):
        _check_continuous(path, head, samples, width, whole)
    # A recording that was never closed states -1 records.
    if whole < records:
        missing = (records - whole) * record - spare
        return [
            f"{path.name} is truncated: {missing:,} bytes are missing, and {whole:,} whole records "
            f"of the {records:,} that its header promises were read."
        ]
    return [f"{path.name} ends inside a record, which was not read."] * bool(spare)


def _check_continuous(
    path: Path, head: bytes, samples: list[int], width: int, records: int
) -> None:
    """MNE joins the records of a discontinuous file, which would shift its later events."""
    labels = _signal_headers(path, len(samples))
    notes = [k for k in range(len(samples)) if b"Annotations" in labels[16 * k : 16 * k + 16]]
    if not notes or records < 2:
        return
    with path.open("rb") as file:
        times = []
        for record in (0, records - 1):
            file.seek(
                256 * (len(samples) + 1)
                + (record * sum(samples) + sum(samples[: notes[0]])) * width
            )
            times.append(float(file.read(32).split(b"\x14")[0]))
    if (lost := times[1] - times[0] - (records - 1) * float(head[244:252])) > 0.01:
        raise InputError(
            f"It is discontinuous ({lost:g} s are left out). Export it as one file for each run."
        )


def _check_gdf(path: Path, head: bytes) -> None:
    old = float(head[4:8]) < 1.9
    (records,) = struct.unpack_from("<q", head, 236)
    (channels,) = struct.unpack_from("<I" if old else "<H", head, 252)
    start = (
        struct.unpack_from("<q", head, 184)[0]
        if old
        else 256 * struct.unpack_from("<H", head, 184)[0]
    )
    fields = struct.unpack_from(
        f"<{2 * channels}I", _signal_headers(path, channels), 216 * channels
    )
    samples, types = fields[:channels], fields[channels:]
    end = start + max(records, 0) * sum(
        n * _GDF_TYPE_BYTES.get(t, 1) for n, t in zip(samples, types, strict=True)
    )
    check_holds(path, end)
    check_size(channels, records * max(samples))
    with path.open("rb") as file:
        file.seek(end)
        table = file.read(8)
    if table:
        check_holds(path, end + 8)
        count = int.from_bytes(table[4:8] if old else table[1:4], "little")
        check_holds(path, end + 8 + count * (12 if table[0] == 3 else 6))


def _text(content: bytes) -> str:
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("latin-1")


def _check_brainvision(path: Path) -> list[str]:
    text = _text(path.read_bytes())
    fields = {key.lower(): value.strip() for key, value in re.findall(r"(?m)^(\w+)=(.*)$", text)}
    for key in ("DataFile", "MarkerFile"):
        if (name := fields.get(key.lower())) and not (path.parent / name).is_file():
            raise InputError(
                f"It names {key}={name}, which is missing. After renaming BrainVision files, "
                f"edit that line in {path.name} too."
            )
    channels, points = int(fields.get("numberofchannels", 0)), int(fields.get("datapoints", 0))
    check_size(channels, points)
    if (width := _BRAINVISION_BYTES.get(fields.get("binaryformat", ""))) and "datafile" in fields:
        data, frame = path.parent / fields["datafile"], max(channels, 1) * width
        whole, spare = divmod(data.stat().st_size, frame)
        if spare or whole < points:
            # Stored channel by channel, the samples of the last channels are lost altogether.
            if fields.get("dataorientation") != "MULTIPLEXED" or not whole:
                check_holds(data, max(points, whole + 1) * frame)
            missing = max(points, whole + 1) * frame - data.stat().st_size
            return [f"{data.name} is truncated by {missing:,} bytes; its whole samples were read."]
    return []


def stated_units(path: Path) -> list[str]:
    """Each channel's unit as an EDF, BDF or BrainVision header spells it; else nothing."""
    if path.suffix.lower() == ".vhdr":
        section = re.search(r"(?is)\[Channel Infos\](.*?)(\n\[|$)", _text(path.read_bytes()))
        lines = re.findall(r"(?m)^Ch\d+=(.*)$", section[1] if section else "")
        return [[*line.split(","), "", "", ""][3].strip() or "uV" for line in lines]
    if path.suffix.lower() not in (".edf", ".bdf"):
        return []
    with path.open("rb") as file:
        count = int(file.read(256)[252:].strip(b" \0"))
    fields = _signal_headers(path, count)
    signals = [k for k in range(count) if b"DF Annotations" not in fields[16 * k : 16 * k + 16]]
    return [_text(fields[96 * count + 8 * k :][:8]) for k in signals]


def check_header(path: Path) -> list[str]:
    """Check an EDF, BDF, GDF or BrainVision file, and tell of a shortfall. Other formats pass."""
    suffix = path.suffix.lower()
    if suffix == ".vhdr":
        return _check_brainvision(path)
    if suffix in (".edf", ".bdf", ".gdf"):
        check_holds(path, 256)
        with path.open("rb") as file:
            head = file.read(256)
        if suffix != ".gdf":
            return _check_edf(path, head)
        _check_gdf(path, head)
    return []
