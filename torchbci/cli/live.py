"""``torchbci live``."""

import warnings
from pathlib import Path

from torchbci.cli.configuration import Config, run_configured
from torchbci.cli.interrupts import advise
from torchbci.cli.predict import PACE_USAGE, configured_decoder, pace_of
from torchbci.errors import InputError


def usage() -> str:
    return f"""usage: torchbci live model=OUT/models/NAME stream=NAME [KEY=VALUE ...]

Decode an LSL stream until Ctrl-C: show the class probabilities, publish them as an LSL stream,
and log them in decisions.csv. Without stream=, list the streams that there are.

{PACE_USAGE}
  publish=torchbci   the name of the stream of probabilities
  wait=30            seconds for the stream to appear
  data.unit=uV  data.channel_names=[C3,Cz,C4]   where the stream does not say, or is wrong
  out=DIR  device=cpu|cuda|mps  trust=[my_nets.Tiny]"""


def _live(config: Config) -> None:
    from torchbci.data.readers.options import ReadOptions
    from torchbci.live import lsl
    from torchbci.live.display import panel
    from torchbci.live.session import Session
    from torchbci.live.sliding import Sliding

    lsl.library()
    if config["stream"] is None:
        found = lsl.listing(lsl.find_streams())
        if config["model"] is not None:
            raise InputError(f"Set stream=NAME on the command line. {found}")
        print(found)
        return
    if config["model"] is None:
        raise InputError("Set model=... on the command line.")
    stream, publish, wait = str(config["stream"]), str(config["publish"]), config["wait"]
    if publish in ("", stream):
        raise InputError("publish= needs a name of its own for the stream of probabilities.")
    if not isinstance(wait, int | float):
        raise InputError(f"wait must be a time in seconds, got {wait!r}.")
    if (log := Path(config["out"], "decisions.csv")).exists():
        raise InputError(f"{log} holds other decisions. Choose another folder with out=.")

    decoder = configured_decoder(config)
    names = config["data"]["channel_names"] or decoder.reading.get("channel_names")
    options = ReadOptions(unit=config["data"]["unit"], channel_names=names)
    sliding = Sliding(decoder, **pace_of(config))
    print(f"Probabilities go to the LSL stream {publish!r}, and decisions to {log}.", flush=True)
    try:
        with panel() as show, warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: print(f"Note: {message}", flush=True)
            Session(sliding, stream, publish, options, log, show).run(wait)
    finally:
        advise(f"Decisions: {log}" if log.exists() else "")


def run(arguments: list[str]) -> None:
    run_configured(_live, "live", arguments)
