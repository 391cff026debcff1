"""Refusing arguments and keys that nothing would read."""

import re
from collections.abc import Iterator, Mapping, Sequence
from importlib.resources import files
from itertools import pairwise
from pathlib import Path
from typing import Any

import yaml

from torchbci.errors import InputError, nearest, unknown
from torchbci.shell import setting, shell_word

_FLAGS_WITH_VALUE = ("--cfg", "-c", "--package", "-p", "--info", "-i", "--experimental-rerun")
_SHORT_FLAGS = ("-c", "-p", "-i", "-r", "-sc")


def check_settings(arguments: Sequence[str]) -> None:
    """Raise for an argument that is neither a setting nor one of Hydra's flags."""
    for before, word in pairwise(["", *arguments]):
        is_flag = word.startswith("--") or word in _SHORT_FLAGS or before in _FLAGS_WITH_VALUE
        if is_flag or re.match(r"~|[^-=][^=]*=", word):
            continue
        if word and Path(word).exists():
            root = shell_word(setting("data.root", word))
            raise InputError(f"Name the file by its key: data=files {root}")
        raise InputError(
            f"{word!r} is not a setting. Write KEY=VALUE with no space at the =, as in "
            "pipeline=auto. A value that holds a space needs quotes, and several go in a list: "
            "data.subjects=[1,2]."
        )


def _unread(
    config: Mapping[str, Any], shipped: Mapping[str, Any], prefix: str = ""
) -> Iterator[tuple[str, list[str]]]:
    """Each key that the shipped file lacks, with those that it has in that place."""
    for key, value in config.items():
        if key not in shipped:
            yield f"{prefix}{key}", [f"{prefix}{own}" for own in shipped]
        elif isinstance(value, dict) and isinstance(shipped[key], dict) and shipped[key]:
            yield from _unread(value, shipped[key], f"{prefix}{key}.")


def check_keys(config: Any, config_name: str, arguments: Sequence[str]) -> None:
    """Raise for a key that the command lacks, and that no other key refers to.

    A user's file may keep notes under keys of its own, unless they look like slips. ``train`` and
    the data sets compare their keys with their functions' arguments instead.
    """
    from omegaconf import OmegaConf

    if config_name == "config":
        return
    shipped = yaml.safe_load((files("torchbci.conf") / f"{config_name}.yaml").read_text("utf-8"))
    groups = [
        name for entry in shipped.pop("defaults") if isinstance(entry, dict) for name in entry
    ]
    shipped.pop("hydra", None)
    given: Any = OmegaConf.to_container(config)
    typed = [argument.lstrip("+").partition("=")[0] + "." for argument in arguments]
    for key, known in _unread(given, shipped | dict.fromkeys(groups)):
        is_typed = any(own.startswith(f"{key}.") or key.startswith(own) for own in typed)
        if (is_typed or nearest(key, known)) and f"${{{key}" not in str(given):
            raise unknown("key", key, known)
