"""A recording in a BIDS tree, with what its channels.tsv and events.tsv say of it.

Published trees often bend the standard, so only these two files are read, and leniently.
"""

import csv
import io
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import pandas as pd

from torchbci.channels import locate
from torchbci.core.info import shown
from torchbci.data.formats import bids_entities
from torchbci.data.readers.amplifiers import read_with_mne
from torchbci.data.readers.delimited import read_text
from torchbci.data.readers.markers import BY_NAME, BY_SHAPE, Source, choose
from torchbci.data.readers.options import ReadOptions
from torchbci.data.readers.table_markers import numbers_of
from torchbci.data.recording import Cue, Recording, noted, with_cues
from torchbci.data.suggestions import likely_classes
from torchbci.errors import InputError

_TYPES = {"EEG": "eeg", "EOG": "eog", "HEOG": "eog", "VEOG": "eog", "TRIG": "stim", "STIM": "stim"}
_OTHER_TYPES = re.compile(r"E[CKM]G|MISC|AUDIO|EYEGAZE|GSR|PPG|PUPIL|RESP|SYSCLOCK|TEMP|ADC|OTHER")
_CLASS_COLUMN = re.compile(r"typ|cond|class|label|code|cue|stim|marker|trig|event|task|value")
_NO_CLASS_COLUMN = re.compile(r"onset|duration|sample|respons|time|^hed$|^(trial|block|run)s?$")
_RESPONSE = re.compile(r"(?i)respons|button|key.?press")
_LEVELS_ABOVE = 3


def _sidecar(path: Path, kind: str) -> Path | None:
    """The nearest file of a kind that applies: one further up may serve many runs."""
    own = (bids_entities(path) or {}).items()
    for folder in path.absolute().parents[: _LEVELS_ABOVE + 1]:
        stated = {
            file: dict(part.partition("-")[::2] for part in file.name.split("_") if "-" in part)
            for file in sorted(folder.glob(f"*{kind}.tsv"))
            if re.fullmatch(rf"([^.]+-.+_)?{kind}\.tsv", file.name)
        }
        if fitting := [file for file, entities in stated.items() if entities.items() <= own]:
            return max(fitting, key=lambda file: len(stated[file]))
        if (folder / "dataset_description.json").exists():
            break
    return None


def _table(file: Path | None, needed: str, options: ReadOptions) -> pd.DataFrame:
    """Text cells under lower-case names, with "" for n/a."""
    if file is None:
        return pd.DataFrame(columns=[needed])
    try:
        lines = csv.reader(io.StringIO(read_text(file, options)), delimiter="\t")
    except InputError as error:
        raise InputError(f"{file.name}: {error}") from error
    rows = [[cell.strip() for cell in row] for row in lines if any(map(str.strip, row))]
    header = [name.lower() for name in rows[0]] if rows else [needed]
    if needed not in header or any(any(row[len(header) :]) for row in rows):
        raise InputError(f"{file.name} must be a table with tabs and a column called {needed}.")
    cells = [[*row, *[""] * len(header)][: len(header)] for row in rows[1:]]
    table = pd.DataFrame(cells, columns=header, dtype=object).replace("n/a", "")
    return table.loc[:, ~table.columns.duplicated()]


def _seconds(cells: pd.Series) -> Any:
    return numbers_of(cells.str.normalize("NFKC").str.replace(",", "."))


def _describe(raw: Any, channels: pd.DataFrame, notices: list[str]) -> None:
    rows = locate(channels["name"].tolist(), raw.ch_names, "The recording")
    pairs = zip(channels["name"], rows, strict=True)
    if unmatched := [name for name, row in pairs if row is None]:
        # Where the order is the same, it tells which channel a differing name means.
        is_in_order = len(rows) == len(raw.ch_names) and all(
            row in (None, place) for place, row in enumerate(rows)
        )
        fate = "matched by position" if is_in_order else "ignored"
        notices.append(f"Names in channels.tsv that the file lacks are {fate}: {shown(unmatched)}.")
        if is_in_order and len({*unmatched} - {""}) == len(rows):
            raw.rename_channels(dict(zip(raw.ch_names, unmatched, strict=True)))
        rows = list(range(len(rows))) if is_in_order else rows
    # MNE's type misc may yet be read as EEG, which is right only where nothing is called EEG.
    types, is_untyped = {}, "EEG" not in map(str.upper, channels.get("type", []))
    for row, stated in zip(rows, channels.to_dict("records"), strict=True):
        if row is not None:
            name, kind = raw.ch_names[row], stated.get("type", "").upper()
            if kind in _TYPES or _OTHER_TYPES.fullmatch(kind) or not is_untyped:
                types[name] = _TYPES.get(kind, "misc" if is_untyped else "bio")
            if stated.get("status", "").lower() == "bad" and name not in raw.info["bads"]:
                raw.info["bads"].append(name)
    raw.set_channel_types(types, on_unit_change="ignore", verbose="error")


def _mark_bad_spans(raw: Any, events: pd.DataFrame) -> None:
    texts = events.get("trial_type", events.get("value", pd.Series("", events.index, object)))
    spans = events[texts.str.match(r"(?i)bad|.*boundary$").astype(bool)]
    if len(spans) and not isinstance(raw, mne.BaseEpochs):
        onsets = _seconds(spans["onset"]) + raw.first_time
        lengths = pd.Series(_seconds(spans["duration"]) if "duration" in spans else 0.0 * onsets)
        is_timed = pd.notna(onsets)
        raw.annotations.append(
            onsets[is_timed], lengths.fillna(0)[is_timed], texts[spans.index][is_timed].tolist()
        )


def _columns(events: pd.DataFrame) -> dict[str, list[Cue]]:
    if {"trial_type", "value"} <= {*events}:
        # MNE-BIDS tells the values of one type apart in this form.
        types, values = events["trial_type"], events["value"]
        is_plain = (values.groupby(types).transform("nunique") == 1) | (types == "")
        events = events.assign(**{"trial_type/value": types.where(is_plain, types + "/" + values)})
        # A response may have the value of a cue, and then yields to it as in BrainVision's files.
        is_response = types.str.contains(_RESPONSE).astype(bool)
        is_rival = is_response & values.isin(values[~is_response]) & (values != "")
        events = events.assign(value=values.mask(is_rival, "Response/" + values))
    onsets = _seconds(events["onset"])
    return {
        name: [(at, code) for at, code in zip(onsets, cells, strict=True) if code]
        for name, cells in events.items()
    }


def _chosen(columns: dict[str, list[Cue]], options: ReadOptions, notices: list[str]) -> list[Cue]:
    """The events of the column that was asked for, or of the one with the classes."""
    if options.label_columns:
        return [cue for name in options.label_columns for cue in columns.get(name.lower(), [])]

    def merit(cues: list[Cue]) -> int:
        if options.events is None:
            return bool(likely_classes(cues))
        return sum(options.is_class(code) for _, code in cues)

    standard = [columns[n] for n in ("trial_type", "value", "trial_type/value") if n in columns]
    if merit(best := max(standard, key=merit, default=[])):
        return best
    sources = [
        Source(name, cues, BY_NAME if _CLASS_COLUMN.search(name) else BY_SHAPE)
        for name, cues in columns.items()
        if not _NO_CLASS_COLUMN.search(name) and merit(cues)
    ]
    if (chosen := choose(sources, options, [])) is None:
        return next((cues for cues in standard if cues), [])
    notices.append(f"The events are the column {chosen.name}. data.label_column overrides.")
    return chosen.cues


def read_bids(path: Path, options: ReadOptions) -> list[Recording]:
    """The events of events.tsv replace the file's own, unless only those have the classes."""
    channels = _table(_sidecar(path, "channels"), "name", options)
    events, notices = _table(_sidecar(path, "events"), "onset", options), list[str]()
    columns = _columns(events)
    cues = _chosen(columns, options, notices)
    has_classes = any(options.is_class(code) for _, code in cues)
    is_listed = bool(cues and (has_classes or options.events is None or options.label_columns))

    def prepare(raw: Any) -> None:
        _describe(raw, channels, notices)
        _mark_bad_spans(raw, events)

    own = replace(options, label_column=None) if is_listed else options
    recordings = read_with_mne(path, own, prepare, markers=not is_listed)
    first = recordings[0]
    if not first.extent and (is_listed or not any(map(options.is_class, first.labels))):
        recordings = [with_cues(first, cues) if cues else first]
        if not is_listed and len(events):
            notices.append(f"The columns of events.tsv are {', '.join(events)}.")
    return [noted(replace(recording, layout="BIDS"), *notices) for recording in recordings]
