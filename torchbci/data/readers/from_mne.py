"""MNE's Raw and Epochs objects."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from torchbci import fixes
from torchbci.channels import channel_key, is_electrode
from torchbci.data.events import EventMap
from torchbci.data.limits import check_size
from torchbci.data.readers.clock import pause_notice
from torchbci.data.readers.cut import cut_trials
from torchbci.data.readers.layouts import Layout, aliases, matches, recognise_channels
from torchbci.data.readers.markers import (
    BY_LAYOUT,
    BY_NAME,
    NOTES,
    Source,
    changes_rarely,
    chosen_cues,
    joined_with_notes,
    marker_cues,
)
from torchbci.data.readers.options import ReadOptions
from torchbci.data.readers.quality import cleaned
from torchbci.data.readers.roles import COUNTER_NAME, MARKER_NAME, kind_by_name
from torchbci.data.readers.triggers import PORT_NAME
from torchbci.data.readers.units import is_other_quantity, microvolts_in, voltage_unit
from torchbci.data.recording import ChannelKind, Recording, noted, with_cues
from torchbci.errors import InputError

_KINDS: dict[str, ChannelKind] = {"eeg": "eeg", "csd": "eeg", "eog": "eog"}
# Where a file has no channel of the type EEG, the first of these types that it has stands in.
_STAND_INS = ("ecog", "seeg", "dbs", "misc")
# These hold the sum of the trigger lines, each of which may also be a channel of its own.
_SUMMED_TRIGGERS = ("STI 014", "STI101")
_BIOSEMI_TRIGGERS, _BIOSEMI_HIGH_BYTE, _BIOSEMI_NEW_EPOCH = 0xFFFF, 0xFF00, 0x10000


def channel_kinds(
    info: Any, units: Mapping[str, str], notices: list[str]
) -> tuple[ChannelKind, ...]:
    """A stated unit tells what a channel measures, where MNE does not know its spelling."""
    types = dict(zip(info["ch_names"], info.get_channel_types(), strict=True))
    for name, unit in units.items():
        if types.get(name) == "misc" and voltage_unit(unit):
            types[name] = "eeg"
        elif types.get(name) == "eeg" and is_other_quantity(unit) and not is_electrode(name):
            types[name] = "no voltage"
    kinds = dict(_KINDS)
    if not {"eeg", "csd"} & {*types.values()}:
        if stand_in := next((kind for kind in _STAND_INS if kind in types.values()), None):
            kinds[stand_in] = "eeg"
        found = f"No channel has the type EEG, only {', '.join(sorted({*types.values()}))}"
        notices.append(f"{found}. Those of {stand_in} are read." if stand_in else f"{found}.")
    return tuple("other" if n in info["bads"] else kinds.get(t, "other") for n, t in types.items())


def bad_channels(info: Any) -> list[str]:
    types = zip(info["ch_names"], info.get_channel_types(), strict=True)
    return [name for name, kind in types if name in info["bads"] and kind in (*_KINDS, *_STAND_INS)]


def _biosemi_codes(status: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Unconnected trigger lines read high, which makes 65281 of 1. Either may be asked for."""
    codes = status & _BIOSEMI_TRIGGERS
    if any(options.is_class(str(code)) for code in np.unique(codes) if code):
        return codes
    return codes & ~(np.bitwise_and.reduce(codes) & _BIOSEMI_HIGH_BYTE)


def channel_sources(
    names: Sequence[str],
    data: np.ndarray,
    sfreq: float,
    layout: Layout,
    options: ReadOptions,
    notices: list[str],
    stimuli: Sequence[str] = (),
) -> list[Source]:
    """Each channel's events; none for a channel that is not meant for markers."""
    asked = {channel_key(name) for name in options.label_columns}
    sources = []
    for name, row in zip(names, data, strict=True):
        key, cues = channel_key(name), []
        is_named = name in stimuli or (MARKER_NAME.search(key) and not COUNTER_NAME.search(key))
        if key in asked or (is_named and not (asked or matches(layout.about_markers, name))):
            # A marker channel that was stored as EEG has been scaled from microvolts to volts.
            values = np.nan_to_num(row)
            values = values * (1e6 if np.abs(values).max() < 0.1 else 1)
            codes = values.round().astype(np.int64)
            codes = _biosemi_codes(codes, options) if name == "Status" else codes
            if np.abs(values - values.round()).max() < 0.2 and changes_rarely(codes):
                is_port = name in stimuli or bool(PORT_NAME.search(key))
                cues = marker_cues(codes, options, sfreq, is_port, notices)
            else:
                notices.append(f"{name} varies like a voltage, so no events are read from it.")
        is_main = matches(layout.markers, name) or name in _SUMMED_TRIGGERS
        sources.append(Source(name, cues, BY_LAYOUT if is_main else BY_NAME))
    return sources


def _stored_scale(raw: Any) -> Any:
    """What MNE multiplied a file's numbers by, so that ``data.unit`` can name their unit."""
    if (factors := fixes.unit_factors(raw)) is not None:
        return np.asarray(factors)[:, None]
    if type(raw).__name__ in ("RawEDF", "RawBDF", "RawGDF") and not fixes.has_header(raw):
        raise InputError(
            "This version of MNE does not tell how it scaled the file's numbers, so data.unit "
            "cannot name their unit. Leave data.unit out, or install an earlier MNE."
        )
    if type(raw).__name__ == "RawBrainVision":
        return np.array([[channel["range"]] for channel in raw.info["chs"]])
    return 1e-6 if type(raw).__name__ == "RawEEGLAB" else 1.0


def _scaled(raw: Any, data: np.ndarray, units: Mapping[str, str], options: ReadOptions) -> Any:
    """The file's own numbers if the user names their unit, else volts by each channel's unit."""
    if options.unit is not None:
        return data / _stored_scale(raw)
    stated = [units.get(name) for name in raw.ch_names]
    is_told = fixes.has_header(raw) or type(raw).__name__ == "RawBrainVision"
    if not (is_told and any(map(voltage_unit, stated))):
        return data
    # An ECG's millivolts say nothing of the EEG beside it that states no unit.
    telling = [
        unit if kind_by_name(name) == "eeg" or voltage_unit(unit) == "uV" else None
        for name, unit in zip(raw.ch_names, stated, strict=True)
    ]
    has_unit = [voltage_unit(unit) is not None for unit in stated]
    microvolts = np.where(has_unit, microvolts_in(stated, "V"), microvolts_in(telling, "V"))
    factors = 1e-6 * microvolts[:, None] / _stored_scale(raw)
    wrong = ~np.isclose(factors[:, 0], 1)
    data[wrong] *= factors[wrong]
    return data


def _gaps(raw: Any, data: np.ndarray) -> tuple[list[slice], int]:
    """The spans marked "BAD", and single samples where the recording was cut or paused."""
    sfreq, notes = raw.info["sfreq"], raw.annotations
    spans, cuts = [], set()
    for onset, duration, text in zip(
        notes.onset - raw.first_time, notes.duration, notes.description, strict=True
    ):
        start = max(round(onset * sfreq), 0)
        # EEGLAB's boundary lasts as long as what was cut out, which is no longer there.
        if text.lower().endswith("boundary") or text.startswith("New Segment"):
            cuts.add(start)
        elif text.lower().startswith("bad"):
            spans.append(slice(start, start + max(round(duration * sfreq), 1)))
    if "Status" in raw.ch_names:
        status = np.nan_to_num(data[raw.ch_names.index("Status")]).astype(np.int64)
        cuts.update((np.flatnonzero(np.diff(status & _BIOSEMI_NEW_EPOCH) > 0) + 1).tolist())
    cuts.discard(0)
    return spans + [slice(cut, cut + 1) for cut in cuts], len(cuts)


def from_raw(
    raw: Any,
    options: ReadOptions,
    markers: bool = True,
    other_rates: Sequence[Any] = (),
    units: Mapping[str, str] | None = None,
) -> Recording:
    """Events come from annotations and one marker channel; "BAD" spans and pauses become gaps.

    Args:
        other_rates: a Raw for each further rate in the same file
        units: each channel's unit as the file spells it
    """
    check_size(len(raw.ch_names), raw.n_times)
    notices: list[str] = []
    sfreq, notes = options.rate(raw.info["sfreq"], notices), raw.annotations
    cues = list(zip(notes.onset - raw.first_time, map(str, notes.description), strict=True))
    own = [name for part in (raw, *other_rates) for name in part.ch_names]
    layout, names = recognise_channels(own, notes.description)
    blocks, kinds, sources = [], list[ChannelKind](), []
    for part in (raw, *other_rates):
        data, rate = part.get_data(), part.info["sfreq"]
        if markers:
            types = zip(part.ch_names, part.get_channel_types(), strict=True)
            stimuli = [name for name, kind in types if kind == "stim"]
            sources += channel_sources(part.ch_names, data, rate, layout, options, notices, stimuli)
        if part is raw:
            gaps, pauses = _gaps(raw, data)
        else:
            from scipy.signal import resample

            data = resample(data, raw.n_times, axis=-1)
            names_there = ", ".join(part.ch_names[:20])
            notices.append(
                f"Stored at {rate:g} Hz, and read at the EEG's {sfreq:g} Hz: {names_there}."
            )
        blocks.append(_scaled(part, data, units or {}, options))
        for kind in channel_kinds(part.info, units or {}, notices if part is raw else []):
            name = names[len(kinds)]
            is_eeg = layout.is_channel(name) and (part is raw or is_electrode(name))
            kinds.append(kind if is_eeg or "eog" in channel_key(name) else "other")
    signal = np.concatenate(blocks) if other_rates else blocks[0]
    for gap in gaps:
        signal[:, gap] = np.nan
    notices += [pause_notice(pauses)] * bool(pauses)
    if markers and options.label_columns != [NOTES]:
        cues = joined_with_notes(cues, chosen_cues(sources, options, notices), options)
    recording = Recording(
        signal,
        sfreq,
        tuple(names),
        tuple(kinds),
        notices=tuple(notices),
        layout=layout.name,
        aliases=aliases(own, names),
        bads=tuple(names[own.index(name)] for name in bad_channels(raw.info)),
    )
    return with_cues(cleaned(recording, "V", options, vouched=layout.eeg is not None), cues)


def _wanted_tag(name: str, wanted: EventMap) -> str:
    """MNE joins an epoch's tags, and the events that EEGLAB found in it, with slashes."""
    tags = {wanted.name(tag): tag for tag in name.split("/") if wanted.name(tag)}
    if len(tags) > 1:
        raise InputError(f"The epoch {name!r} holds events of several classes.")
    return name if wanted.name(name) or not tags else tags.popitem()[1]


def _starts(epochs: Any, data: np.ndarray) -> np.ndarray | None:
    """The epochs' places in their run. Made-up events are told by an overlap that is not there."""
    ratio = epochs.info["sfreq"] / fixes.event_rate(epochs)
    starts = ((epochs.events[:, 0] - epochs.events[:, 0].min()) * ratio).round().astype(int)
    order, times = np.argsort(starts), data.shape[-1]
    for first, second in pairwise(order):
        if (shift := starts[second] - starts[first]) < times - 10:
            a, b = np.diff(data[first, :, shift:]), np.diff(data[second, :, : times - shift])
            return starts if np.corrcoef(a.ravel(), b.ravel())[0, 1] > 0.7 else None
    return starts


def from_epochs(epochs: Any, options: ReadOptions) -> list[Recording]:
    """A trial's code is its name in ``event_id``, or its number if ``events`` asks by number."""
    data = epochs.get_data(verbose="error")
    names = {number: name for name, number in epochs.event_id.items()}
    numbers = epochs.events[:, 2].tolist()
    labels = [names.get(number, str(number)) for number in numbers]
    if (wanted := options.event_map) is not None:
        labels = [_wanted_tag(label, wanted) for label in labels]
        by_number = not any(map(wanted.name, labels)) and any(wanted.name(str(n)) for n in names)
        labels = list(map(str, numbers)) if by_number else labels
    info, notices = epochs.info, list[str]()
    trials = cut_trials(
        data,
        labels,
        info["sfreq"],
        epochs.tmin,
        info["ch_names"],
        channel_kinds(info, {}, notices),
        "V",
        options,
        _starts(epochs, data),
        bad_channels(info),
    )
    return [noted(trial, *notices) for trial in trials] if notices else trials
