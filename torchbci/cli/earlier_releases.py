"""Resuming a folder that an earlier release started, with that release's recipes."""

from collections.abc import Sequence
from contextlib import suppress
from importlib.resources import files
from pathlib import Path

import yaml

from torchbci.cli.configuration import Config, composed_from
from torchbci.errors import InputError
from torchbci.results.folder import ResultFolder
from torchbci.results.settings import CIRCUMSTANCES, QUESTIONS, differences


def _package_line(name: str) -> str:
    if name.startswith("experiment/data/"):
        return "# @package data\n"
    return "# @package _global_\n" if name.startswith("experiment/") else ""


def _files_of(release: str) -> dict[str, str] | None:
    """The text of each configuration file that a release shipped."""
    shipped = yaml.safe_load((files("torchbci.conf") / "released.yaml").read_text("utf-8"))
    if release not in shipped:
        return None
    return {
        f"{name}.yaml": _package_line(name) + yaml.safe_dump(content, sort_keys=False)
        for name, content in shipped[release].items()
    }


def continued(config: Config, overrides: Sequence[str]) -> Config:
    """The configuration to run: the given one, or what its command gave when the folder was made.

    A shipped recipe may be corrected in a later release. The subjects that a folder still lacks
    then need the earlier recipe, or two methods would share one name.
    """
    if not any(Path(config["out"]).glob("subjects/*.json")):
        return config
    stored = ResultFolder(config["out"]).config()
    release = str(stored["versions"]["torchbci"])
    if not differences(stored, config) or (shipped := _files_of(release)) is None:
        return config
    own = {key: config[key] for key in (*CIRCUMSTANCES, *QUESTIONS) if key in config}
    with suppress(InputError):
        shared = [text for text in overrides if text.partition("=")[0] not in own]
        earlier = composed_from(shipped, shared) | own
        if not differences(stored, earlier):
            print(
                f"This folder was started by torchbci {release}, whose defaults differ in "
                f"{', '.join(differences(earlier, config)[:5])}. It is continued with those. For "
                "today's, choose another folder with out=."
            )
            return earlier
    return config
