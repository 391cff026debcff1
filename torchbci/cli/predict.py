"""``torchbci predict``."""

from pathlib import Path

from torchbci.cli.configuration import Config, choices, run_configured
from torchbci.errors import InputError


def usage() -> str:
    return f"""usage: torchbci predict model=OUT/models/NAME data.root=FILE_OR_DIR [KEY=VALUE ...]

Decode each cue of new recordings with a saved decoder, into predictions.csv.

  data=        {", ".join(choices("data"))}
  data.events={{cue:783}}   which events are cues; by default the codes used in training
  out=DIR  device=auto|cpu|cuda|mps"""


def _predict(config: Config) -> None:
    import pandas as pd

    from torchbci.data.registry import open_dataset
    from torchbci.data.trials import remarks
    from torchbci.decoding.decoder import load
    from torchbci.storage import csv_text, write_atomically
    from torchbci.training.devices import choose_device

    decoder = load(config["model"])
    decoder.model.to(choose_device(str(config["device"])))
    data = config["data"]
    if data["name"] == "files" and data["root"] is not None:
        data = data | decoder.read_options(data["root"], data)
    dataset = open_dataset(data)
    dataset.needs_every_class = False

    tables, failures = [], []
    for subject in dataset.subjects():
        try:
            trials = decoder.trials(dataset.recordings(subject))
            table = decoder.predict(trials)
        except InputError as error:
            failures.append(f"subject {subject}: {error}")
            continue
        table.insert(0, "subject", subject)
        tables.append(table)
        known = table[table["label"].isin(decoder.classes)]
        hits = (known["label"] == known["predicted"]).mean()
        score = (
            f", accuracy {hits:.3f} on the {len(known)} with a known class" if len(known) else ""
        )
        source = " (SIMULATED data)" if dataset.name == "simulated" else ""
        print(f"Subject {subject}{source}: {len(table)} trials{score}")
        for remark in remarks(trials.dropped, trials.notices):
            print(f"  {remark}")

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
