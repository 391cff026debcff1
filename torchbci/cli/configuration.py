"""Running a command under Hydra, with Hydra's errors reworded for the user."""

import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from typing import Any

import yaml

from torchbci.errors import InputError, unknown

Config = dict[str, Any]


def choices(group: str) -> list[str]:
    """The options that ship in a configuration group."""
    folder = files("torchbci.conf") / group
    names = (file.name for file in folder.iterdir()) if folder.is_dir() else ()
    return sorted(name.removesuffix(".yaml") for name in names if name.endswith(".yaml"))


def _keys(config: Any, prefix: str = "") -> Iterator[str]:
    for key, value in config.items() if isinstance(config, dict) else ():
        yield f"{prefix}{key}"
        yield from _keys(value, f"{prefix}{key}.")


def _known_keys(config_name: str, arguments: list[str]) -> list[str]:
    """The keys that exist once the user's choices of groups are made."""
    from hydra import compose, initialize_config_module
    from omegaconf import OmegaConf

    pairs = (argument.partition("=") for argument in arguments)
    groups = [f"{key}={value}" for key, _, value in pairs if value and value in choices(key)]
    with initialize_config_module("torchbci.conf", version_base="1.3"):
        return list(_keys(OmegaConf.to_container(compose(config_name, groups))))


def _reworded(error: Exception, config_name: str, arguments: list[str]) -> InputError:
    text = str(error)
    if match := re.search(r"Could not find '([\w/]+)/([^'/]*)'", text):
        return unknown(match[1], match[2], getattr(error, "options", None) or choices(match[1]))
    if match := re.search(r"Could not override '([^']+)'", text):
        keys = list(dict.fromkeys([*_known_keys(config_name, arguments), "experiment"]))
        parent = match[1].rpartition(".")[0]
        siblings = [key for key in keys if key.rpartition(".")[0] == parent]
        mend = f" To add a key that has no default, write +{match[1]}=VALUE."
        return InputError(str(unknown("key", match[1], siblings or keys)) + mend)
    lines = [line for line in (text or repr(error.__cause__)).splitlines() if line.strip()]
    return InputError("Cannot read the configuration: " + "\n".join(lines[:6]))


@contextmanager
def _command_line(arguments: list[str]) -> Iterator[None]:
    """Hydra reads ``sys.argv``, and prints a traceback and exits unless told to raise."""
    argv, flag = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    # Hydra's parser wants all flags on one side of the overrides.
    sweep = [argument for argument in arguments if argument in ("-m", "--multirun")]
    sys.argv = ["torchbci", *sweep, *(argument for argument in arguments if argument not in sweep)]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        yield
    finally:
        sys.argv = argv
        if flag is None:
            del os.environ["HYDRA_FULL_ERROR"]


def _resolved(config: Any, start: Path) -> Config:
    """Plain data with absolute paths: a sweep's jobs may run in other folders."""
    from hydra.core.hydra_config import HydraConfig
    from hydra.types import RunMode
    from omegaconf import OmegaConf

    plain: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    hydra = HydraConfig.get()
    if hydra.mode == RunMode.MULTIRUN:
        plain["out"] = hydra.runtime.output_dir
    for section, key in ((plain, "out"), (plain, "model"), (plain["data"], "root")):
        if section.get(key) is not None:
            section[key] = str((start / Path(str(section[key])).expanduser()).resolve())
    return plain


def run_configured(job: Callable[[Config], None], config_name: str, arguments: list[str]) -> None:
    """Compose the configuration and run the job, or with ``-m`` one job for each combination."""
    import hydra
    from hydra.errors import HydraException
    from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

    start = Path.cwd()

    @hydra.main(config_path="pkg://torchbci.conf", config_name=config_name, version_base="1.3")
    def task(config: Any) -> None:
        job(_resolved(config, start))

    try:
        with _command_line(arguments):
            task()
    except MissingMandatoryValue as error:
        raise InputError(f"Set {error.full_key}=... on the command line.") from error
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise _reworded(error, config_name, arguments) from error
