"""The command that a verdict suggests."""

from collections.abc import Mapping, Sequence
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from torchbci.results.chance import Person
from torchbci.results.merged import Run
from torchbci.results.online import recommendations
from torchbci.results.regions import regions
from torchbci.shell import command_text, shell_word


class NextStep(NamedTuple):
    """What to do next, and the command for it; that is empty where there is none."""

    purpose: str
    command: str = ""


@cache
def _defaults(group: str, name: str) -> dict[str, Any] | None:
    file = files("torchbci.conf") / group / f"{name}.yaml"
    return yaml.safe_load(file.read_text(encoding="utf-8")) if file.is_file() else None


def _same_trials(config: Mapping[str, Any]) -> dict[str, Any] | None:
    """The settings that give a study's trials and folds; None if only Python can give them."""
    settings = {}
    for group in ("data", "protocol"):
        given = dict(config[group])
        settings[group] = name = given.pop("name")
        if (usual := _defaults(group, name)) is None or not given.keys() <= usual.keys():
            return None
        usual = usual | ({"seed": config["seed"]} if "seed" in usual else {})
        settings |= {f"{group}.{key}": own for key, own in given.items() if own != usual[key]}
    others = {f"epoch.{key}": value for key, value in config["epoch"].items()}
    settings |= others | {"tasks": config["tasks"], "seed": config["seed"] or None}
    unset = (None, "kfold", "imagery", "all_classes")
    return {key: own for key, own in settings.items() if key.startswith("data") or own not in unset}


def _clean_channels(channels: Sequence[str]) -> list[str]:
    """Those over the motor cortex, or else all that are away from the eyes and muscles."""
    places = dict(zip(channels, regions(channels), strict=True))
    motor = [name for name in channels if places[name] == "motor"]
    others = [name for name in channels if places[name] not in ("eyes", "muscles")]
    return motor if len(motor) > 1 else others


def _another_study(run: Run, outcome: str, channels: Sequence[str]) -> NextStep | None:
    """A study that would settle a suspicion, or might lift a low score."""
    if (same := _same_trials(run.config)) is None:
        return None

    def train(suffix: str, **changes: Any) -> str:
        return command_text("train", same | changes | {"out": f"{run.path}_{suffix}"})

    tried = {fold["pipeline"] for fold in run.records[0]["folds"]}
    if outcome == "suspect":
        # data.channels goes by the file's own names, which are unknown after a renaming.
        clean = [] if "data.channel_names" in same else _clean_channels(channels)
        if 1 < len(clean) < len(channels):
            same["data.channels"] = clean
        elif tried & {"tangent_lr", "csp_lda"}:
            return None
        # This pipeline sees only 8 to 32 Hz.
        command = train("motor", pipeline="tangent_lr")
        return NextStep("see what the motor rhythms alone give", command)
    if outcome in ("chance", "weak"):
        if not tried & {"auto", "primed"}:
            return NextStep("try the recommended decoder", train("auto", pipeline="auto"))
        if outcome == "chance" and not run.config.get("erd"):
            command = train("erd", pipeline="auto", erd=True)
            return NextStep("see whether the recording holds imagery at all", command)
    return None


def _use(person: Person, decoder: Path) -> NextStep:
    """Live, if ``online=`` has recommended settings for this decoder; else on a file."""
    for _, settings, _, model in recommendations(person.record):
        if model == decoder.name:
            command = command_text("live", {"model": decoder, "stream": "EEG"} | settings)
            return NextStep("decode your amplifier's stream live", command)
    command = command_text("predict", {"model": decoder, "data.root": "NEW_RECORDING"})
    return NextStep("decode a new recording", command)


def next_step(person: Person, outcome: str, decoder: Path | None) -> NextStep:
    """What follows from a verdict's outcome. ``decoder`` is this person's."""
    run, channels = person.run, person.record["channels"]
    if run.unfinished:
        return NextStep(f"repeat the command with out={shell_word(str(run.path))} to finish it")
    if run.config["shuffle_labels"]:
        is_clean = outcome == "chance"
        return NextStep("run it without shuffle_labels" if is_clean else "look for the leak")
    if outcome == "leak":
        return NextStep("store each trial once, or give the continuous recording")
    if run.config["out"] is not None and (study := _another_study(run, outcome, channels)):
        return study
    if outcome == "chance":
        return NextStep("check the event codes and the epoch, or record more trials")
    if outcome == "suspect":
        return NextStep("record again, with the gaze fixed and the jaw relaxed")
    if decoder is None:
        return NextStep("train with out= and save_models=true to keep a decoder")
    return _use(person, decoder)
