"""``torchbci record``."""

from collections import Counter
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchbci.cli.configuration import Config, run_configured
from torchbci.cli.streams import STREAM_USAGE, configured_source, seconds_of
from torchbci.errors import InputError, check_count
from torchbci.shell import command_text, shell_word
from torchbci.text import printable

if TYPE_CHECKING:
    from torchbci.live.recorder import Recorder

# What ``train`` takes unless it is told otherwise.
_USUAL_SECONDS, _USUAL_FOLDS = 4.0, 5


def usage() -> str:
    return f"""usage: torchbci record stream=NAME out=day1_raw.fif [KEY=VALUE ...]

Record a calibration from an LSL stream: check the signal, show cues in a balanced random order,
and print the command that trains on it. Ctrl-C ends it early, and keeps what there is.

  classes=[left,right,rest]   what to imagine
  trials=20          of each class
  trial_seconds=4    how long a cue is shown
  pause=2            the least seconds between cues
  check=5            seconds to judge the signal before the first cue
  publish=torchbci_cues   the LSL stream that the cues also go to
  markers=NAME       show no cues, and store the markers of this LSL stream
{STREAM_USAGE}"""


def _classes(config: Config) -> list[str]:
    from torchbci.data.events import code_key
    from torchbci.live.calibration import PAUSE_MARKER

    given = config["classes"]
    names = [str(name).strip() for name in given] if isinstance(given, list) else []
    if len({*map(code_key, names)} - {""}) < max(len(names), 2):
        raise InputError(
            f"classes must list two or more different names, as in [left,rest]; got {given!r}."
        )
    for name in names:
        # MNE and the readers take a marker that starts with "bad" for a gap.
        if name.casefold() == PAUSE_MARKER or name.casefold().startswith("bad"):
            raise InputError(f"A class cannot be called {name!r}, which means something else.")
    return names


def _events(cues: list[tuple[float, str]], classes: list[str] | None) -> dict[str, Any]:
    """Our own cues, or the likeliest among another program's markers, with their rest."""
    from torchbci.data.suggestions import likely_classes
    from torchbci.live.commands import rest_classes

    codes = list(dict.fromkeys(code for _, code in cues))
    if classes is not None:
        return {name: name for name in classes if name in codes}
    events = {name: own if own[1:] else own[0] for name, own in likely_classes(cues).items()}
    return events and events | {code: code for code in rest_classes(codes)}


def _next_step(recorder: "Recorder", classes: list[str] | None, seconds: float) -> str:
    """The command that trains on the recording, or why there is none."""
    from torchbci.data.events import EventMap

    file = recorder.files[-1]
    file = file.relative_to(Path.cwd()) if file.is_relative_to(Path.cwd()) else file
    cues = [cue for cue in recorder.cues if cue[0] + seconds <= recorder.seconds]
    events = _events(cues, classes)
    counts = Counter(EventMap(events).name(code) for _, code in cues) if events else Counter()
    if len(events) < 2 or (fewest := min(counts[name] for name in events)) < 2:
        inspecting = f"{command_text('inspect')} {shell_word(str(file))}"
        return f"It lacks two classes with two trials each. See what it holds:\n  {inspecting}"
    settings: dict[str, Any] = {"data": "files", "data.root": file, "data.events": events}
    if seconds != _USUAL_SECONDS:
        settings |= {"data.trial_seconds": seconds, "epoch.tmax": max(seconds - 0.5, 1.5)}
    if fewest < _USUAL_FOLDS:
        settings["protocol.folds"] = fewest
    out = file.with_name(file.stem.removesuffix("_raw"))
    settings |= {"pipeline": "auto", "online": 0.25, "out": out}
    return f"Train on it:\n  {printable(command_text('train', settings))}"


def _record(config: Config) -> None:
    import numpy as np

    from torchbci.live import lsl
    from torchbci.live.calibration import Calibration, cue_order
    from torchbci.live.recorder import Recorder, check_new_file

    lsl.library()
    check_new_file(file := Path(config["out"]))
    classes = _classes(config) if config["markers"] is None else None
    check_count("trials", config["trials"])
    if config["seed"] is not None:
        check_count("seed", config["seed"], least=0)
    seconds = seconds_of(config, "trial_seconds", 1.5)
    pause, check = seconds_of(config, "pause", 0), seconds_of(config, "check", 0)
    if not (publish := str(config["publish"])):
        raise InputError("publish= needs a name for the stream of cues.")
    if config["stream"] is None:
        raise InputError(f"Set stream=NAME on the command line. {lsl.listing(lsl.find_streams())}")

    recorder, rng = Recorder(file), np.random.default_rng(config["seed"])
    try:
        with configured_source(config, (publish,) if classes else ()) as source, closing(recorder):
            calibration = Calibration(source, recorder)
            if classes:
                outlet = lsl.open_marker_outlet(publish)
                calibration.check(check)
                order = cue_order(classes, config["trials"], rng)
                calibration.show_cues(outlet, order, seconds, pause, rng)
            else:
                calibration.follow_markers(seconds)
    finally:
        for kept in recorder.files:
            print(f"Recording: {kept}")
        if recorder.files:
            print(_next_step(recorder, classes, seconds), flush=True)


def run(arguments: list[str]) -> None:
    run_configured(_record, "record", arguments)
