"""``torchbci predict``."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchbci.cli.configuration import Config, choices, run_configured
from torchbci.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from torchbci.data.dataset import Dataset
    from torchbci.data.recording import Recording
    from torchbci.data.trials import Trials
    from torchbci.decoding.decoder import Decoder

    Outcome = tuple[pd.DataFrame, str, list[str]]

PACE_USAGE = """\
  every=0.25         seconds between decisions
  smooth=0.5         average the probabilities over about so many seconds
  threshold=0.8      answer "none" while no class has this probability
  dwell=0.5          an answer is a command once it has stood for so many seconds
  pause=1            seconds after a command in which there is no other
  rest=NAME          a class that is no command, beside rest, idle and none"""


def usage() -> str:
    return f"""usage: torchbci predict model=OUT/models/NAME data.root=FILE_OR_DIR [KEY=VALUE ...]

Decode each cue of new recordings with a saved decoder, into predictions.csv.

  data=        {", ".join(choices("data"))}
  data.events={{cue:783}}   which events are cues; by default the codes used in training
  missing=fill           estimate channels that are absent, flat or bad from the others
  trust=[my_nets.Tiny]   your own classes that the decoder may import
  out=DIR  device=auto|cpu|cuda|mps

With every=, slide over the whole signal as torchbci live would. That needs no cues.

{PACE_USAGE}"""


def configured_decoder(config: Config) -> "Decoder":
    """The decoder that ``model`` names, on a device that is chosen as for training."""
    from torchbci.decoding.decoder import load
    from torchbci.engine.devices import explain_device

    decoder = load(config["model"], trust=config.get("trust") or ())
    choice = explain_device(str(config["device"]), [decoder.model])
    print(choice, flush=True)
    decoder.model.to(choice.device)
    return decoder


def pace_of(config: Config) -> dict[str, Any]:
    """The settings of a sliding decoder. A user's own configuration file may lack them."""
    return {"every": config.get("every")} | {k: config.get(k) or 0 for k in ("smooth", "threshold")}


def timing_of(config: Config) -> dict[str, Any]:
    """The settings that make commands of its answers."""
    return {key: config.get(key) or 0 for key in ("dwell", "pause")} | {"rest": config.get("rest")}


def dataset_for(decoder: "Decoder", config: Config, needs_cues: bool) -> "Dataset":
    """The data that ``data`` names. Files are read as the decoder's training files were."""
    from torchbci.data.registry import open_dataset

    data = config["data"]
    if data["name"] == "files" and data["root"] is not None:
        data = data | decoder.read_options(data["root"], data, config.get("missing", "refuse"))
    dataset = open_dataset(data)
    dataset.needs_every_class, dataset.needs_cues = False, needs_cues
    return dataset


def at_cues(decoder: "Decoder", trials: "Trials") -> "Outcome":
    """The answers at the cues, a summary of them, and what the user should know."""
    from torchbci.data.trials import remarks

    table = decoder.predict(trials)
    known = table[table["label"].isin(decoder.classes)]
    hits = (known["label"] == known["predicted"]).mean()
    score = f", accuracy {hits:.3f} on the {len(known)} with a known class" if len(known) else ""
    return table, f"{len(table)} trials{score}", remarks(trials.dropped, trials.notices)


def _sliding(decoder: "Decoder", recordings: list["Recording"], config: Config) -> "Outcome":
    from torchbci.evaluation.notices import collected_warnings
    from torchbci.live.table import decision_table

    with collected_warnings() as said:
        missing = config.get("missing", "refuse")
        table = decision_table(decoder, recordings, pace_of(config), timing_of(config), missing)
    shares = table["predicted"].value_counts(normalize=True).sort_index()
    summary = ", ".join([f"{len(table)} decisions", *(f"{s:.0%} {n}" for n, s in shares.items())])
    summary += f"; {table['command'].count()} commands"
    notices = [notice for recording in recordings for notice in recording.notices]
    return table, summary, list(dict.fromkeys([*notices, *said]))


def _predict(config: Config) -> None:
    import pandas as pd

    from torchbci.evaluation.notices import Notices
    from torchbci.live.commands import check_timing
    from torchbci.live.sliding import check_pace
    from torchbci.storage import csv_text, write_atomically

    pace, timing = pace_of(config), timing_of(config)
    if slides := pace["every"] is not None:
        check_pace(**pace)
        check_timing(timing["dwell"], timing["pause"])
    elif any((pace | timing).values()):
        raise InputError(
            "smooth and threshold belong to a sliding decoder, and so do dwell, pause and rest. "
            "Add every=0.25."
        )
    decoder = configured_decoder(config)
    dataset = dataset_for(decoder, config, needs_cues=not slides)

    tables, failures, notices = [], [], Notices()
    for subject in dataset.subjects():
        decoder.reset()
        try:
            recordings = dataset.recordings(subject)
            if slides:
                table, summary, notes = _sliding(decoder, recordings, config)
            else:
                trials = decoder.trials(recordings, missing=config.get("missing", "refuse"))
                table, summary, notes = at_cues(decoder, trials)
        except InputError as error:
            failures.append(f"subject {subject}: {error}")
            continue
        table.insert(0, "subject", subject)
        tables.append(table)
        source = " (SIMULATED data)" if dataset.name == "simulated" else ""
        print(f"Subject {subject}{source}: {summary}")
        notices.add(subject, notes)
    notices.print()

    if tables:
        file, text = Path(config["out"], "predictions.csv"), csv_text(pd.concat(tables))
        if file.exists() and file.read_bytes() != text.encode(errors="backslashreplace"):
            raise InputError(f"{file} holds other predictions. Choose another folder with out=.")
        write_atomically(file, text)
        print(f"Predictions: {file}")
    if failures:
        raise InputError("\n".join(failures))


def run(arguments: list[str]) -> None:
    run_configured(_predict, "predict", arguments)
