"""Each channel's unit: as the file spells it, and as the amplitudes bear it out."""

import re
from collections import Counter
from collections.abc import Sequence
from unicodedata import normalize

import numpy as np

from torchbci.data.readers.options import MICROVOLTS, ReadOptions
from torchbci.data.readers.roles import typical_step

# From one sample to the next, EEG moves by about this much.
_PLAUSIBLE_STEP = (0.02, 2000.0)
_TYPICAL_STEP = 5.0
_STEPS_JUDGED = 256
_VOLTS = r"[ _-]?v(olts?)?"
_SPELLINGS = {
    # A micro sign that went through the wrong encoding is one of the later forms.
    "uV": rf"(u|μ|mu|mi[ck]ro|[âî][μ1].{{0,2}}|\x83ê|ƒê|¦ì|æ|\?|\ufffd+){_VOLTS}|мкв",
    "mV": rf"(m|milli){_VOLTS}|мв",
    "nV": rf"(n|nano){_VOLTS}",
    "V": r"v(olts?)?|в",
}
_NO_VOLTAGE = re.compile(
    r"m?g|[cm]?m(/s.*)?|(deg|rad|°).*|dps|n|nm|kg|%|bpm|[kmμu]?(ohms?|ω)|[μu][st]|m?s|hz|mmhg|c"
)
_IN_NAME = re.compile(r"[(\[]([^()\[\]]+)[)\]]$|[ _/]([uµμmn]V|[a-z]+volts?)$", re.IGNORECASE)


def _plain(text: str | None) -> str:
    return normalize("NFKC", text or "").strip(" \0[]().").casefold()


def voltage_unit(text: str | None) -> str | None:
    """ "V", "mV", "uV" or "nV" for any usual spelling; None for anything else."""
    plain = _plain(text)
    return next((unit for unit, form in _SPELLINGS.items() if re.fullmatch(form, plain)), None)


def is_other_quantity(text: str | None) -> bool:
    """Whether a unit is that of a movement, a force, a temperature or the like."""
    return bool(_NO_VOLTAGE.fullmatch(_plain(text)))


def unit_in_name(name: str) -> str:
    """The unit in a name such as ``C3 (mV)`` or ``C3_uV``; empty if it has none."""
    return match[1] or match[2] if (match := _IN_NAME.search(name)) else ""


def microvolts_in(stated: Sequence[str | None], default: str) -> np.ndarray:
    """Each channel's unit in microvolts. One that states none has the unit that most state."""
    units = list(map(voltage_unit, stated))
    counts = Counter(filter(None, units))
    usual = max(counts, key=counts.__getitem__, default=default)
    return np.array([MICROVOLTS[unit or usual] for unit in units])


def unit_factor(eeg: np.ndarray, assumed: str, options: ReadOptions, notices: list[str]) -> float:
    """The factor to microvolts: by the user's unit, else the assumed one if that is plausible."""
    unit, step = options.unit or assumed, typical_step(eeg)
    if np.isnan(step) or _PLAUSIBLE_STEP[0] <= step * MICROVOLTS[unit] <= _PLAUSIBLE_STEP[1]:
        return MICROVOLTS[unit]
    likely = min(("V", "mV", "uV"), key=lambda u: abs(np.log(step * MICROVOLTS[u] / _TYPICAL_STEP)))
    used = options.unit or likely
    mend = f"read as {used}" if used != unit else "check the unit"
    notices.append(f"Amplitudes are implausible for EEG in {unit}: {mend}. data.unit overrides.")
    return MICROVOLTS[used]


def stray_factors(eeg: np.ndarray, names: Sequence[str], notices: list[str]) -> np.ndarray:
    """What brings each channel to the unit of the others, where a file mixes units unsaid.

    A millionfold difference can only be volts beside microvolts. A thousandfold one may as well be
    a broken electrode, and is only pointed out.
    """
    factors, stride = np.ones(len(eeg)), max(eeg.shape[1] // _STEPS_JUDGED, 1) | 1
    steps = np.sort(np.nan_to_num(np.abs(eeg[:, 1::stride] - eeg[:, :-1:stride]), posinf=0))
    if steps.shape[1] < 10 or (moving := np.flatnonzero(steps[:, steps.shape[1] // 2])).size < 2:
        return factors
    decades = np.log10(steps[moving, steps.shape[1] // 2])
    decades -= np.sort(decades)[len(decades) // 2]
    is_million = np.abs(np.abs(decades) - 6) < 1
    factors[moving[is_million]] = 10.0 ** (-6 * np.sign(decades[is_million]))
    for chosen, text in (
        (is_million, "a millionfold in amplitude from the others, and were brought to their unit"),
        (
            ~is_million & (np.abs(decades) > 2.3),
            "vastly in amplitude. Check their unit and contact",
        ),
    ):
        if chosen.any():
            notices.append(f"{', '.join(names[row] for row in moving[chosen])} differ {text}.")
    return factors
