"""``torchbci update``."""

from pathlib import Path
from typing import TYPE_CHECKING

from torchbci.cli.configuration import Config, choices, run_configured
from torchbci.cli.predict import at_cues, configured_decoder, dataset_for
from torchbci.errors import InputError, check_choice
from torchbci.text import printable

if TYPE_CHECKING:
    from torchbci.decoding.decoder import Decoder


def usage() -> str:
    return f"""usage: torchbci update model=OUT/models/NAME data.root=PATH out=NEW [KEY=VALUE ...]

Save a new decoder that has also learned from one person's labelled recordings. Recent trials
count more. The old decoder stays as it is, and its training files are not needed.

  data=        {", ".join(choices("data"))}
  data.events={{left:769,right:770}}   by default the codes used in training
  missing=fill           estimate channels that are absent, flat or bad from the others
  memory=false           save it without the person's trials; it then cannot be updated again
  trust=[my_nets.Tiny]   your own classes that the decoder may import
  overwrite=true  device=auto|cpu|cuda|mps"""


def _learned(decoder: "Decoder", config: Config) -> "Decoder":
    from torchbci.evaluation.notices import collected_warnings

    dataset = dataset_for(decoder, config, needs_cues=True)
    if len(subjects := dataset.subjects()) > 1:
        raise InputError(
            f"A decoder learns from one person, but the data hold {len(subjects)}: "
            f"{', '.join(subjects[:10])}. Choose one with data.subjects=[NAME]."
        )
    trials = decoder.trials(dataset.recordings(subjects[0]), missing=config["missing"])
    with collected_warnings() as said:
        newer = decoder.update(trials)
    _, summary, notes = at_cues(decoder, trials)
    print(f"Before the update: {summary}", *map(printable, [*notes, *said]), sep="\n  ")
    return newer


def _update(config: Config) -> None:
    for key in ("memory", "overwrite"):
        check_choice(key, config[key], [True, False])
    out = Path(config["out"])
    if (out / "decoder.json").exists() and not config["overwrite"]:
        raise InputError(f"{out} already holds a decoder. Choose another, or set overwrite=true.")
    decoder, data = configured_decoder(config), config["data"]
    only_forgets = not config["memory"] and data["name"] == "files" and data["root"] is None
    if not only_forgets:
        decoder = _learned(decoder, config)
    decoder.save(out, overwrite=config["overwrite"], memory=config["memory"])
    kept = len(decoder.memory or ()) if config["memory"] else "no"
    print(f"Decoder: {out} (it keeps {kept} trials)")


def run(arguments: list[str]) -> None:
    run_configured(_update, "update", arguments)
