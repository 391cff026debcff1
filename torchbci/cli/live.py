"""``torchbci live``."""

from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

from torchbci.cli.configuration import Config, run_configured
from torchbci.cli.interrupts import advise
from torchbci.cli.predict import PACE_USAGE, configured_decoder, pace_of, timing_of
from torchbci.cli.streams import STREAM_USAGE, configured_source
from torchbci.errors import InputError, check_choice, check_count

if TYPE_CHECKING:
    from torchbci.decoding.decoder import Decoder
    from torchbci.live.updater import Updater

# An update of a decoder that aligns takes at least this many trials.
_ALIGNED_BATCH = 8


def usage() -> str:
    return f"""usage: torchbci live model=OUT/models/NAME stream=NAME [KEY=VALUE ...]

Decode an LSL stream until Ctrl-C: show the class probabilities, publish them and the commands as
LSL streams, and log both in decisions.csv. Without stream=, list the streams that there are.

{PACE_USAGE}
  publish=torchbci   the stream of probabilities; that of the commands is torchbci_commands
  markers=NAME       a stream of cues: show the accuracy, and learn from their trials
  update=10          learn after so many trials, or with 0 never
  data.events={{left:769,right:770}}   which markers are cues; by default those of the training
  missing=fill       estimate channels that are absent, flat or NaN from the others
  record=true        keep the signal and the markers in live_raw.fif
{STREAM_USAGE}
  out=DIR  device=auto|cpu|cuda|mps  trust=[my_nets.Tiny]"""


def _updater(config: Config, decoder: "Decoder") -> "Updater | None":
    from torchbci.live.updater import Updater

    if config.get("markers") is None or not config.get("update"):
        return None
    if decoder.memory is None:
        print("Note: This decoder holds no training trials, so it cannot learn. Train it again.")
        return None
    return Updater(
        Path(config["model"]), config.get("trust") or (), config.get("missing", "refuse")
    )


def _decode(config: Config, publish: tuple[str, str], log: Path, recording: Path | None) -> None:
    from torchbci.live.commands import Commands
    from torchbci.live.learning import Learning, cue_codes
    from torchbci.live.recorder import Recorder
    from torchbci.live.session import Session
    from torchbci.live.sliding import Sliding

    decoder = configured_decoder(config)
    sliding = Sliding(decoder, **pace_of(config), missing=config.get("missing", "refuse"))
    commands = Commands(sliding, **timing_of(config))
    print(f"Probabilities go to the LSL stream {publish[0]!r}, and decisions to {log}.")
    print(f"The commands {', '.join(commands.names)} go to {publish[1]!r}.", flush=True)
    recorder, updater, learning = Recorder(recording) if recording else None, None, None
    try:
        with ExitStack() as stack:
            source = stack.enter_context(configured_source(config, publish, decoder))
            if source.listener:
                codes = cue_codes(decoder, config["data"].get("events"))
                if updater := _updater(config, decoder):
                    stack.enter_context(closing(updater))
                batch = max(config.get("update") or 1, _ALIGNED_BATCH * decoder.align)
                learning = Learning(sliding, codes, updater, batch)
            if recorder:
                stack.enter_context(closing(recorder))
            Session(source, sliding, commands, publish, log, recorder, learning).run()
    finally:
        kept = [f"Decisions: {log}"] * log.exists()
        kept += [f"Recording: {file}" for file in recorder.files] if recorder else []
        kept += learning.lines() if learning else []
        kept += [f"Newer decoder: {updater.folder}"] if updater and updater.folder else []
        advise("\n".join(kept))


def _live(config: Config) -> None:
    from torchbci.live import lsl
    from torchbci.live.recorder import check_new_file

    lsl.library()
    if config["stream"] is None:
        found = lsl.listing(lsl.find_streams())
        if config["model"] is not None:
            raise InputError(f"Set stream=NAME on the command line. {found}")
        print(found)
        return
    if config["model"] is None:
        raise InputError("Set model=... on the command line.")
    if (publish := str(config["publish"])) in ("", str(config["stream"])):
        raise InputError("publish= needs a name of its own for the stream of probabilities.")
    check_count("update", config.get("update", 0), least=0)
    check_choice("record", config.get("record", False), [True, False])
    if (log := Path(config["out"], "decisions.csv")).exists():
        raise InputError(f"{log} holds other decisions. Choose another folder with out=.")
    if recording := Path(config["out"], "live_raw.fif") if config.get("record") else None:
        check_new_file(recording)
    _decode(config, (publish, f"{publish}_commands"), log, recording)


def run(arguments: list[str]) -> None:
    run_configured(_live, "live", arguments)
