"""One small recording, written in every layout that the readers know."""

import struct

import h5py
import mne
import numpy as np
import pandas as pd

SFREQ = 100
NAMES = ["C3", "Cz", "C4", "Pz"]
CUES = 200 + 500 * np.arange(12)
CODES = np.array([769, 770, 770, 769] * 3)
EVENTS = {"left": 769, "right": 770}
LABELS = ["left" if code == 769 else "right" for code in CODES]


def signal(channels=4, samples=6300, seed=0):
    """Microvolts on a grid of 0.01, with the first channel stronger in the trials of code 770."""
    x = np.random.default_rng(seed).normal(0, 5, (channels, samples))
    for cue in CUES[CODES == 770]:
        x[0, cue : cue + 400] *= 2.5
    return x.clip(-90, 90).round(2)


def epochs(x=None, start=50, stop=350):
    x = signal() if x is None else x
    return np.stack([x[:, cue + start : cue + stop] for cue in CUES])


def marker_row(samples=6300):
    row = np.zeros(samples, int)
    row[CUES] = CODES
    return row


def raw(x=None, names=NAMES, first_samp=0):
    info = mne.create_info(list(names), SFREQ, "eeg")
    made = mne.io.RawArray((signal() if x is None else x) * 1e-6, info, first_samp, verbose="error")
    return made.set_annotations(mne.Annotations(CUES / SFREQ, 0, CODES.astype(str)))


def table(x=None):
    frame = pd.DataFrame((signal() if x is None else x).T, columns=NAMES)
    frame.insert(0, "time", np.arange(len(frame)) / SFREQ)
    return frame.assign(marker=marker_row())


def write_gdf(path, x, sfreq, names, events):
    """GDF 1.25 with one sample a record and a range of ±100 µV; events are (sample, code)."""
    n = len(names)
    head = b"GDF 1.25" + b" " * 160 + b"2005010112000000"
    head += struct.pack("<q44xqIII", 256 * (n + 1), x.shape[1], 1, sfreq, n)
    head += b"".join(name.encode().ljust(16) for name in names) + b" " * 80 * n + b"uV      " * n
    for kind, value in (("d", -100), ("d", 100), ("q", -10_000), ("q", 10_000)):
        head += struct.pack(f"<{n}{kind}", *[value] * n)
    head += b" " * 80 * n + struct.pack(f"<{2 * n}i", *[1] * n, *[3] * n) + bytes(32 * n)
    samples, codes = np.array(sorted(events)).T
    tail = b"\1" + sfreq.to_bytes(3, "little") + struct.pack("<I", len(codes))
    tail += (samples + 1).astype("<u4").tobytes() + codes.astype("<u2").tobytes()
    path.write_bytes(head + (x.T * 100).round().astype("<i2").tobytes() + tail)


def write_mat73(path, **arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(array).astype(float).T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_openbci(path):
    frame = pd.DataFrame(signal().T + 40_000, columns=[f"EXG Channel {k}" for k in range(4)])
    frame.insert(0, "Sample Index", np.arange(len(frame)) % 256)
    frame["EXG Channel 4"] = 0.0
    frame["Accel Channel 0"] = np.random.default_rng(1).normal(size=len(frame))
    frame["Timestamp"] = 1.7e9 + np.arange(len(frame)) // 10 / 10
    frame["Marker Channel"] = marker_row().astype(float)
    frame["Timestamp (Formatted)"] = "2024-01-05 10:00:00.000"
    for count in range(3):
        frame.insert(7, "Other", float(count), allow_duplicates=True)
    head = "%OpenBCI Raw EXG Data\n%Number of channels = 5\n%Sample Rate = 100 Hz\n%Board = Cyton\n"
    path.write_text(head + frame.to_csv(index=False).replace(",", ", "))
