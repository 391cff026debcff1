"""Running a command under Hydra, with Hydra's errors reworded for the user."""

import argparse
import os
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import yaml

from torchbci.cli.hydra_values import for_hydra, with_typed_keys
from torchbci.cli.keys import check_keys, check_settings
from torchbci.errors import InputError, unknown
from torchbci.text import decode

Config = dict[str, Any]


class Finished(BaseException):
    """A callback's way to end the command. Hydra turns any `Exception` of one into a warning."""

    def __init__(self, error: Exception | None) -> None:
        self.error = error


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
    if match := re.search(r"Cannot find primary config '([^']*)'", text):
        return InputError(f"There is no {match[1]}.yaml. Name its folder with --config-dir.")
    if match := re.search(r"Could not find '([\w/]+)/([^'/]*)'", text):
        return unknown(match[1], match[2], getattr(error, "options", None) or choices(match[1]))
    if match := re.search(r"Could not override '([^']+)'", text):
        keys = list(dict.fromkeys([*_known_keys(config_name, arguments), "experiment"]))
        parent = match[1].rpartition(".")[0]
        siblings = [key for key in keys if key.rpartition(".")[0] == parent]
        mend = f" To add a key that has no default, write +{match[1]}=VALUE."
        if parent == "data":
            mend = " The keys of data depend on data=; for your own recordings set data=files."
        if elsewhere := [key for key in keys if key.endswith(f".{match[1]}")]:
            return InputError(f"Unknown key {match[1]!r}. Did you mean {' or '.join(elsewhere)}?")
        return InputError(str(unknown("key", match[1], siblings or keys)) + mend)
    if typed := getattr(error, "override", None):
        return InputError(
            f"Cannot read the configuration at {typed}. Write a list as [a,b] and a mapping as "
            "{left:769,right:770}, and put a name that holds a comma or a bracket in quotes."
        )
    lines = [line for line in (text or repr(error.__cause__)).splitlines() if line.strip()]
    return InputError("Cannot read the configuration: " + "\n".join(lines[:6]))


@contextmanager
def _command_line(arguments: list[str]) -> Iterator[None]:
    """Hand Hydra its arguments in ``sys.argv``, and make it raise errors instead of exiting."""
    argv, flag = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv = ["torchbci", *arguments]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        yield
    finally:
        sys.argv = argv
        if flag is None:
            del os.environ["HYDRA_FULL_ERROR"]


def _texts_in(folder: Path) -> dict[str, str]:
    texts = {}
    for file in (found for depth in ("", "*/", "*/*/") for found in folder.glob(f"{depth}*.yaml")):
        try:
            texts[str(file.relative_to(folder))] = decode(file.read_bytes())
        except InputError as error:
            raise InputError(f"{file}: {error}") from error
    return texts


def _write_all(texts: Mapping[str, str], folder: Path) -> None:
    for name, text in texts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")


def _clean_folder(folder: Path, scratch: Path) -> Path:
    """The user's configuration folder, or a UTF-8 copy of it: Hydra reads no other encoding."""
    if not folder.is_dir():
        raise InputError(f"The configuration folder {folder} does not exist.")
    texts = _texts_in(folder)
    if all(
        text.encode() == (folder / name).read_bytes().replace(b"\r\n", b"\n")
        for name, text in texts.items()
    ):
        return folder
    _write_all(texts, scratch)
    return scratch


def _as_several(argument: str) -> list[str]:
    """Give each choice of ``pipeline=[a,b]`` a key of its own, or Hydra would merge them."""
    key, _, value = argument.partition("=")
    group = key.lstrip("+~").partition("@")[0]
    if not (value.lstrip().startswith("[") or ",[" in value) or not choices(group or "."):
        return [argument]
    names = [name.strip(" '\"") for name in value.strip()[1:-1].split(",")]
    is_one_list = not re.search(r"[][]", value.strip()[1:-1]) and all(names)
    if is_one_list and len(names) == 1:
        return [f"{key}={names[0]}"]
    if key != "pipeline" or not is_one_list:
        raise InputError(
            f"{argument} is not possible: only pipeline= takes a list, and only one. To run "
            f"choices one after another, write: -m {key}=a,b"
        )
    return ["~pipeline", *(f"+pipeline@pipelines.{name}={name}" for name in dict.fromkeys(names))]


def _for_hydra(arguments: list[str], scratch: Path) -> list[str]:
    """Put the flags first, as Hydra's parser wants, with the user's folder made readable."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("--config-dir", "-cd", "--config-path", "-cp", type=Path)
    parser.add_argument("--config-name", "-cn")
    parser.add_argument("--multirun", "-m", action="store_true")
    try:
        known, rest = parser.parse_known_args(arguments)
    except argparse.ArgumentError as error:
        raise InputError(str(error)) from error
    check_settings(rest)
    rest = [for_hydra(argument, known.multirun) for argument in rest]
    rest = [part for argument in rest for part in _as_several(argument)]
    flags = ["--multirun"] * known.multirun
    if known.config_dir:
        flags += ["--config-dir", str(_clean_folder(known.config_dir.resolve(), scratch))]
    return flags + (["--config-name", known.config_name] if known.config_name else []) + rest


def resolved(config: Any, start: Path, out: Path | None = None) -> Config:
    """Plain data with absolute paths, since a job may run elsewhere. ``out`` is a job's folder."""
    from omegaconf import OmegaConf

    plain = with_typed_keys(OmegaConf.to_container(config, resolve=True, throw_on_missing=True))
    plain |= {} if out is None else {"out": out}
    protocol = plain.get("protocol")
    datasets = plain.get("data"), protocol.get("train") if isinstance(protocol, dict) else None
    for section, key in ((plain, "out"), (plain, "model"), *((own, "root") for own in datasets)):
        if isinstance(section, dict) and section.get(key) is not None:
            section[key] = str((start / Path(str(section[key])).expanduser()).resolve())
    return plain


def refuse_merged_choices(config_name: str, overrides: Sequence[str]) -> None:
    """Refuse a list of choices in a file's ``defaults``, which Hydra would silently merge."""
    from hydra.core.global_hydra import GlobalHydra
    from hydra.types import RunMode

    loader = GlobalHydra.instance().config_loader()
    found = loader.compute_defaults_list(config_name, list(overrides), RunMode.RUN)
    seen = set()
    for default in found.defaults:
        group = str(default.config_path).rpartition("/")[0]
        is_base = str(default.parent).startswith(f"{group}/")
        if group and choices(group) and not is_base:
            if (key := (group, default.package, default.parent)) in seen:
                raise InputError(
                    f"The defaults of {default.parent} choose several of {group}, which would be "
                    "merged. Choose one, or give each pipeline a line such as "
                    "- /pipeline@pipelines.csp_lda: csp_lda"
                )
            seen.add(key)


def composed_from(texts: Mapping[str, str], overrides: Sequence[str]) -> Config:
    """Compose a job of the running command again, with these files in place of the shipped ones."""
    from hydra import compose, initialize_config_dir
    from hydra.core.global_hydra import GlobalHydra
    from hydra.core.hydra_config import HydraConfig
    from hydra.errors import HydraException
    from omegaconf.errors import OmegaConfBaseException

    hydra, running = HydraConfig.get(), GlobalHydra.instance().hydra
    with TemporaryDirectory() as scratch:
        for source in hydra.runtime.config_sources:
            if source.provider == "command-line":
                _write_all(_texts_in(Path(source.path)), Path(scratch))
        _write_all(texts, Path(scratch))
        GlobalHydra.instance().clear()
        try:
            with initialize_config_dir(scratch, version_base="1.3"):
                config = compose(hydra.job.config_name, list(overrides))
            return resolved(config, Path(hydra.runtime.cwd))
        except (HydraException, OmegaConfBaseException) as error:
            raise InputError(str(error)) from error
        finally:
            GlobalHydra.instance().hydra = running


def run_configured(job: Callable[[Config], Any], config_name: str, arguments: list[str]) -> None:
    """Compose the configuration and run the job, or with ``-m`` one job for each combination."""
    import hydra
    from hydra.core.hydra_config import HydraConfig
    from hydra.errors import HydraException
    from hydra.types import RunMode
    from omegaconf.errors import MissingMandatoryValue, OmegaConfBaseException

    start, failures = Path.cwd(), list[Exception]()
    has_own_files = any(argument.startswith(("--config-", "-cd", "-cp")) for argument in arguments)

    @hydra.main(config_path="pkg://torchbci.conf", config_name=config_name, version_base="1.3")
    def task(config: Any) -> Any:
        own = HydraConfig.get()
        is_sweep = own.mode == RunMode.MULTIRUN
        try:
            if has_own_files:
                refuse_merged_choices(str(own.job.config_name), own.overrides.task)
            check_keys(config, config_name, arguments)
            return job(resolved(config, start, Path(own.runtime.output_dir) if is_sweep else None))
        except Exception as error:
            # Hydra lists a failed job's overrides above its error. Only a sweep needs that.
            if is_sweep:
                raise
            failures.append(error)
            return None

    try:
        with TemporaryDirectory() as scratch, _command_line(_for_hydra(arguments, Path(scratch))):
            try:
                task()
            except Finished as finished:
                failures += [finished.error] if finished.error else []
        if failures:
            raise failures[0]
    except MissingMandatoryValue as error:
        raise InputError(f"Set {error.full_key}=... on the command line.") from error
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise _reworded(error, config_name, arguments) from error
