"""A simulated person with a headset, and what they do with torchbci. Only for test_lsl.py."""

import json
import re
import shlex
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np

if [name for _, name in socket.if_nameindex()] != ["lo"]:
    sys.exit("LSL sends multicast, so this runs only where loopback is the one interface.")

from mne_lsl import lsl

COMMAND = [sys.executable, "-m", "torchbci"]
NAMES = ["FC3", "FC4", "C3", "Cz", "C4", "Pz"]
SFREQ, CHUNK, SPEED = 100, 10, 3
TRIAL, PAUSE = 2.5, 1.0
RECORD = ["record", "stream=headset", "wait=240", f"trial_seconds={TRIAL}", f"pause={PAUSE}"]


class Person(threading.Thread):
    """Imagining a hand weakens a rhythm on the other side. Time passes `SPEED` times as fast."""

    def __init__(self):
        super().__init__(daemon=True)
        info = lsl.StreamInfo("headset", "EEG", len(NAMES), SFREQ, "float32", "serial 1")
        info.set_channel_names(NAMES)
        self.outlet, self.sent, self.is_awake = lsl.StreamOutlet(info), [], True
        self.places, self.cues, self.watched = {"left": "C4", "right": "C3"}, [(0, "rest")], None
        self.start()

    def run(self):
        rng, start = np.random.default_rng(0), lsl.local_clock()
        while self.is_awake:
            rows = CHUNK * len(self.sent) + np.arange(CHUNK)
            stamps = start + rows / SFREQ / SPEED
            time.sleep(max(stamps[-1] - lsl.local_clock(), 0))
            while self.watched and (cue := self.watched.pull_sample())[1]:
                self.cues.append((cue[1], cue[0][0]))
            imagined = next(name for stamp, name in self.cues[::-1] if stamp <= stamps[0])
            strength = [2 if name == self.places.get(imagined) else 20 for name in NAMES]
            rhythms = np.sin(2 * np.pi * np.outer(rows / SFREQ, np.linspace(9, 12, len(NAMES))))
            self.sent.append(np.float32(strength * rhythms + rng.normal(0, 5, rhythms.shape)))
            self.outlet.push_chunk(self.sent[-1], stamps)


def started(name, *arguments, inside=()):
    with Path(f"{name}.log").open("w") as log:
        return subprocess.Popen([*inside, *COMMAND, *arguments], stdout=log, stderr=log)


def wait_for(condition, process):
    deadline = time.monotonic() + 300
    while not (found := condition()):
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.05)
    return found


def opened(name, process):
    [stream] = wait_for(lambda: lsl.resolve_streams(name=name), process)
    inlet = lsl.StreamInlet(stream)
    inlet.open_stream(60)
    return inlet


def kill():
    record = started("record", *RECORD, "out=day1_raw.fif")
    person.watched = opened("torchbci_cues", record)
    wait_for(lambda: sum(name != "pause" for _, name in person.cues[1:]) >= 3, record)
    record.kill()
    assert record.wait() == -signal.SIGKILL


def fill():
    Path("disk").mkdir()
    script = 'mount -t tmpfs -o size=64k small disk && "$@"; status=$?; cp disk/* .; exit $status'
    inside = ["unshare", "--mount", "sh", "-c", script, "sh"]
    assert started("record", *RECORD, "out=disk/day1_raw.fif", inside=inside).wait(300) == 1


def play(game, commands, rounds):
    """Cue each class so many times, and give each trial's class with the commands in it."""
    spans = []
    for name in ["left", "rest", "right"] * rounds:
        person.cues.append((start := lsl.local_clock(), name))
        game.push_sample([name], start)
        time.sleep(TRIAL / SPEED)
        person.cues.append((lsl.local_clock(), "pause"))
        time.sleep(1.5 * PAUSE / SPEED)
        spans.append((name, start, lsl.local_clock()))
    time.sleep(2)
    got, stamps = commands.pull_chunk()
    return [
        (name, [own[0] for own, stamp in zip(got, stamps, strict=True) if start < stamp <= stop])
        for name, start, stop in spans
    ]


def steer():
    record = started("record", *RECORD, "trials=6", "seed=0", "out=day1_raw.fif")
    person.watched = opened("torchbci_cues", record)
    assert record.wait(300) == 0
    person.watched = None
    program, *train = shlex.split(Path("record.log").read_text().splitlines()[-1])
    assert program == "torchbci" and started("train", *train).wait(600) == 0

    game = lsl.StreamOutlet(lsl.StreamInfo("game", "Markers", 1, 0, "string", "game"))
    settings = ["stream=headset", "markers=game", "update=12", "record=true", "out=live"]
    pace = ["threshold=0.7", "dwell=0.5"]
    live = started("live", "live", "model=day1/models/auto_day1_raw", *settings, *pace)
    commands = opened("torchbci_commands", live)
    page = Path(__file__).parents[2].joinpath("docs/live.md").read_text()
    Path("cursor.py").write_text(re.findall(r"(?s)(# cursor.py.*?)```", page)[0])
    with Path("cursor.txt").open("w") as screen:
        cursor = subprocess.Popen([sys.executable, "cursor.py"], stdout=screen)
    wait_for(lambda: Path("cursor.txt").read_text(), cursor)
    wait_for(lambda: game.has_consumers and Path("live/decisions.csv").exists(), live)
    time.sleep(1)
    outcome = {"before": play(game, commands, 2)}
    # The cap slips, so that other electrodes lie over the hand areas.
    person.places = {"left": "FC4", "right": "FC3"}
    outcome["drifted"] = play(game, commands, 2)
    wait_for(lambda: "Learned from 12" in Path("live.log").read_text(), live)
    play(game, commands, 4)
    wait_for(lambda: "Learned from 24" in Path("live.log").read_text(), live)
    outcome["learned"] = play(game, commands, 2)
    cursor.kill()
    live.terminate()
    assert live.wait() == 128 + signal.SIGTERM
    Path("outcome.json").write_text(json.dumps(outcome))


person = Person()
try:
    {"kill": kill, "fill": fill, "steer": steer}[sys.argv[1]]()
finally:
    person.is_awake = False
    person.join()
    np.save("sent.npy", np.concatenate(person.sent).T)
    print(*(log.read_text()[-2000:] for log in Path().glob("*.log")), sep="\n")
