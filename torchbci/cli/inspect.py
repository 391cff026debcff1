"""``torchbci inspect``."""

import re
import shlex
import textwrap
from collections import Counter
from itertools import pairwise
from typing import Any

import yaml

from torchbci.errors import InputError, call_checked

_KNOWN_CLASSES = (
    {"left": "769", "right": "770", "feet": "771", "tongue": "772"},
    {"T1": "T1", "T2": "T2"},
)


def usage() -> str:
    return """usage: torchbci inspect FILE [data.KEY=VALUE ...]

Show a recording's channels, rate, length, unit and events, and a train command to start from.
FILE is .edf, .bdf, .gdf, .fif, .vhdr, .set, .csv, .tsv, .txt, .mat or .npz.
The keys are those of data=files, such as data.sfreq=250."""


def _likely_classes(counts: Counter[str]) -> dict[str, str]:
    """Well-known codes, else the two that occur about equally often."""
    for known in _KNOWN_CLASSES:
        if len(found := {name: code for name, code in known.items() if code in counts}) > 1:
            return found
    codes = [code for code, _ in counts.most_common() if code.lower() not in ("0", "rest")]
    pairs = list(pairwise([code for code in codes if counts[code] > 2] or codes))
    if not pairs:
        return {"left": "CODE", "right": "CODE"}
    best = sorted(max(pairs, key=lambda pair: counts[pair[1]] / counts[pair[0]]))
    return {c if re.fullmatch(r"[A-Za-z]\w*", c) else f"class{k}": c for k, c in enumerate(best, 1)}


def _hydra_value(text: str) -> str:
    return (
        text if re.fullmatch(r"[\w/.-]+", text, re.ASCII) else '"' + text.replace('"', '\\"') + '"'
    )


def _show(heading: str, text: str) -> None:
    printable = "".join(char if char.isprintable() else "?" for char in text)
    print(
        textwrap.fill(
            printable or "none", 100, initial_indent=f"{heading:<10}", subsequent_indent=" " * 10
        )
    )


def _settings(arguments: list[str]) -> dict[str, Any]:
    pairs = [argument.removeprefix("data.").partition("=") for argument in arguments]
    if not all(equals for _, equals, _ in pairs):
        raise InputError("torchbci inspect takes one FILE, then settings such as data.sfreq=250.")
    # Hydra's {a:1} needs a space after the colon to be YAML.
    return {key: yaml.safe_load(re.sub(r":(?=\S)", ": ", value)) for key, _, value in pairs}


def run(arguments: list[str]) -> None:
    if not arguments:
        raise InputError("Name a file: torchbci inspect FILE")
    import numpy as np

    from torchbci.data.events import code_counts, list_codes
    from torchbci.data.readers.options import ReadOptions
    from torchbci.data.readers.quality import suspect_channels
    from torchbci.data.reading import read_file

    file, *given = arguments
    recordings = read_file(file, call_checked(ReadOptions, _settings(given)))
    first, counts = recordings[0], code_counts(recordings)
    signal = np.concatenate([recording.signal for recording in recordings], -1)
    eeg = signal[[kind == "eeg" for kind in first.kinds]]
    usable = np.isfinite(eeg).all(0)

    _show("rate", f"{first.sfreq:g} Hz")
    length = f"{first.signal.shape[1] / first.sfreq:g} s, {first.signal.shape[1]} samples"
    _show("length", f"{len(recordings)} trials of {length}" if first.extent else length)
    _show("gaps", f"{(~usable).sum()} samples" if not usable.all() else "")
    if eeg[:, usable].size:
        _show(
            "unit",
            f"read into µV; the median channel's SD is {np.median(eeg[:, usable].std(1)):.3g} µV",
        )
    for heading, names in (
        ("EEG", first.names("eeg")),
        ("EOG", first.names("eog")),
        ("other", first.names("other")),
    ):
        _show(heading, f"{len(names)}: {', '.join(names)}" if names else "")
    _show(
        "suspect",
        ", ".join(f"{name} ({why})" for name, why in suspect_channels(first, signal).items()),
    )
    _show("events", list_codes(counts))
    for notice in first.notices:
        _show("note", notice)

    command = ["torchbci", "train", "data=files", f"data.root={_hydra_value(file)}"]
    command += ["data." + argument.removeprefix("data.") for argument in given]
    if not first.extent and "events" not in _settings(given):
        classes = ",".join(
            f"{name}:{_hydra_value(code)}" for name, code in _likely_classes(counts).items()
        )
        command.append(f"data.events={{{classes}}}")
    print(f"\nCheck the classes, then start with:\n{shlex.join(command)}")
