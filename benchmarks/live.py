"""The time to a live decision: against MNE and pyRiemann, and while the decoder learns."""

import time
from contextlib import closing
from dataclasses import replace
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory

import mne
import numpy as np
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from pyriemann.tangentspace import TangentSpace
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

import torchbci as tb
from benchmarks.harness import Row, eeg_like, on_better_threads, timed
from torchbci.live.learning import Learning, cue_codes
from torchbci.live.recorder import Recorder
from torchbci.live.source import Block
from torchbci.live.updater import Updater

SFREQ, CHUNK, EPOCH, KEPT = 160, 16, 480, 800
DECISIONS, DECISIONS_IN_UPDATES = 600, 200
PEERS = {
    "csp_lda": ("CSP + LDA", lambda: (CSP(6), LinearDiscriminantAnalysis())),
    "auto": ("tangent space in one band", lambda: (TangentSpace(), LogisticRegression())),
}


def peer_loop(x, y, head):
    """Filter the last five seconds both ways and classify the last three, as `Sliding` does."""
    butterworth = {"order": 4, "ftype": "butter", "output": "sos"}
    design = mne.filter.construct_iir_filter(
        butterworth, [8, 32], None, SFREQ, "bandpass", verbose=0
    )

    def filtered(signal):
        return mne.filter.filter_data(signal, SFREQ, 8, 32, method="iir", iir_params=design)

    model, kept = make_pipeline(Covariances("oas"), *head).fit(filtered(x), y), x[0, :, :0]

    def decide(chunk):
        nonlocal kept
        kept = np.concatenate([kept, chunk], 1)[:, -KEPT:]
        is_full = kept.shape[1] >= EPOCH
        return model.predict_proba(filtered(kept)[None, :, -EPOCH:]) if is_full else None

    return decide


def tail_and_median(decide, chunks):
    """The 99th and 50th percentiles of the seconds that a chunk takes."""
    seconds = []
    for chunk in chunks:
        start = time.perf_counter()
        decide(chunk)
        seconds.append(time.perf_counter() - start)
    return np.percentile(seconds[-DECISIONS:], [99, 50])


def calibration(trials):
    x, y = eeg_like(trials, 64, EPOCH)
    names = mne.channels.make_standard_montage("biosemi64").ch_names
    return x, y, tb.data.read(x, labels=y, sfreq=SFREQ, channel_names=names, unit="uV")


def live_decisions(device, sample):
    """The time to a live decision, with 64 channels and ten decisions a second."""
    x, y, recordings = calibration(45)
    trials = tb.data.make_trials(recordings, (0, 3)).to(device)
    chunks = np.split(np.concatenate(x, -1)[:, : KEPT + DECISIONS * CHUNK], 50 + DECISIONS, 1)
    for name, (peer, head) in PEERS.items():
        model = tb.make_pipeline(name).fit(trials.signals(), trials.y.to(device))
        ours = tail_and_median(tb.Sliding(tb.Decoder.of(model, trials), CHUNK / SFREQ), chunks)
        with mne.use_log_level("error"):
            theirs = on_better_threads(tail_and_median, peer_loop(x, y, head()), chunks)
        yield Row(
            f"a live decision of {name}, 64 channels at 160 Hz, 99th percentile of {DECISIONS}",
            f"MNE + pyRiemann, {peer}",
            theirs[0],
            ours[0],
            f"medians {theirs[1] * 1e3:.1f} and {ours[1] * 1e3:.1f} ms",
        )


def delays_during_updates(folder, layout, signal):
    """From each chunk's arrival to its decision, in a session that records and learns in real time.

    A cue comes with every chunk, so that one update of ten trials or more follows another.
    """
    decoder, every = tb.load(folder / "model"), CHUNK / SFREQ
    sliding, delays, updates = tb.Sliding(decoder, every), [], 0
    with (
        closing(Updater(folder / "model")) as updater,
        closing(Recorder(folder / "raw.fif")) as kept,
    ):
        learning, start = Learning(sliding, cue_codes(decoder, None), updater, 10), time.monotonic()
        for k in count():
            time.sleep(max(start + k * every - time.monotonic(), 0))
            chunk = signal.take(range(k * CHUNK, (k + 1) * CHUNK), 1, mode="wrap")
            for decision in sliding(chunk):
                learning.note(decision)
                if updater.is_busy:
                    delays.append(time.monotonic() - start - k * every)
            cues = [(k * CHUNK, decoder.classes[k % 2])]
            block = Block(layout, 1, k * CHUNK, chunk, np.arange(CHUNK), cues)
            kept.add(block)
            if newer := learning.add(block):
                sliding.use(newer)
                updates += 1
            if len(delays) >= DECISIONS_IN_UPDATES and updates >= 5:
                break
    return delays, updates


def live_learning(device, sample):
    """The delay of decisions while `auto` is updated, against an update in the decoding loop."""
    x, _, recordings = calibration(160)
    trials = tb.data.make_trials(recordings, (0, 3))
    decoder = tb.Decoder.of(tb.make_pipeline("auto").fit(trials.signals(), trials.y), trials)
    with TemporaryDirectory() as name:
        decoder.save(Path(name, "model"))
        stored = tb.load(Path(name, "model"))
        inline, _ = timed(lambda: stored.update(recordings[:10]), repeats=1)
        layout = replace(recordings[0], onsets=(), labels=(), extent=None)
        delays, updates = delays_during_updates(Path(name), layout, np.concatenate(x, -1))
    yield Row(
        f"a live decision of auto during an update, 64 channels, 99th percentile of {len(delays)}",
        "the update in the decoding loop",
        inline,
        np.percentile(delays, 99),
        f"median {np.median(delays) * 1e3:.0f} ms, slowest {max(delays) * 1e3:.0f} ms, "
        f"{updates} updates; a decision is due every {CHUNK / SFREQ * 1e3:.0f} ms",
    )
