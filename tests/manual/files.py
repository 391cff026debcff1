"""The recordings that the manual's examples name, simulated and small."""

import mne
import numpy as np

import torchbci as tb

CHANNELS = ["FC3", "FC4", "C3", "Cz", "C4", "CP3", "CP4", "Pz"]
PEOPLE = ["anna", "ben", "cleo"]


def _runs(subject, sessions, runs, codes, sfreq=100):
    simulated = tb.data.Simulated(
        n_subjects=1, sessions=sessions, runs=runs, sfreq=sfreq, trial_seconds=4, seed=subject
    )
    for recording in simulated.recordings("1"):
        if not recording.baseline:
            rows = [recording.channels.index(name) for name in CHANNELS]
            signal = recording.signal[rows].astype(np.float64) * 1e-6
            raw = mne.io.RawArray(signal, mne.create_info(CHANNELS, sfreq, "eeg"), verbose="error")
            cues = mne.Annotations(recording.onsets, 4, [codes[name] for name in recording.labels])
            yield recording, raw.set_annotations(cues)


def _save(raw, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    raw.export(path, verbose="error")


def write_recordings(folder):
    """day1.edf to day3.edf, recordings/PERSON/DAY/RUN.edf, and four subjects in physionet/."""
    graz, physionet = {"left": "769", "right": "770"}, {"left": "T1", "right": "T2"}
    for recording, raw in _runs(0, 3, 1, graz):
        _save(raw, folder / f"day{recording.session}.edf")
    for number, name in enumerate(PEOPLE, 1):
        for recording, raw in _runs(number, 2, 2, graz):
            _save(raw, folder / f"recordings/{name}/day{recording.session}/run{recording.run}.edf")
    for number in range(1, 5):
        for recording, raw in _runs(number, 1, 3, physionet, 160):
            name = f"S{number:03}"
            _save(raw, folder / f"physionet/{name}/{name}R{4 * int(recording.run):02}.edf")
