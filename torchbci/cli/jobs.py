"""The jobs of ``-m``, each with its configuration, for a sweep that runs as one batch.

Hydra composes every job twice, which takes longer than fitting it. Jobs that differ only in plain
values are therefore composed once here, and those values are then set.
"""

from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import OmegaConf, open_dict

from torchbci.cli.configuration import Config, resolved
from torchbci.errors import InputError

_NUMBERED = "${hydra.job.num}"


class SweepJob(NamedTuple):
    overrides: list[str]
    config: Config


def is_grid(master: Any) -> bool:
    """Whether the jobs are known beforehand, as they are not with a sweeper such as Optuna's."""
    return master.hydra.sweeper._target_.endswith(".BasicSweeper")


def is_numbered(master: Any) -> bool:
    """Whether the jobs' folders are OUT/0, OUT/1, ..."""
    sweep: Any = OmegaConf.to_container(master.hydra.sweep)
    return sweep["subdir"] == _NUMBERED


def may_batch(master: Any) -> bool:
    """Whether nothing was asked of Hydra that it must do for each job: a launcher, a callback."""
    hydra = master.hydra
    launches_elsewhere = not hydra.launcher._target_.endswith(".BasicLauncher")
    per_job = (
        hydra.job.chdir or hydra.job.env_set or hydra.output_subdir or len(hydra.callbacks) > 1
    )
    return is_grid(master) and not (launches_elsewhere or per_job)


def _overrides(master: Any) -> list[Any]:
    parser = OverridesParser.create(GlobalHydra.instance().config_loader())
    swept = [f"{key}={values}" for key, values in (master.hydra.sweeper.params or {}).items()]
    given: Any = OmegaConf.to_container(master.hydra.overrides.task)
    return list({o.get_key_element(): o for o in parser.parse_overrides([*swept, *given])}.values())


def identifying_keys(master: Any) -> list[str]:
    """The keys whose values tell one point from another, also in a later, larger sweep."""
    return [
        override.key_or_group
        for override in _overrides(master)
        if override.is_sweep_override() or override.key_or_group.startswith(("pipeline", "trainer"))
    ]


def _choices(override: Any) -> list[str]:
    """Spelt as Hydra spells them for a job, which finds its folder by them."""
    key = override.get_key_element()
    if override.is_discrete_sweep():
        return [f"{key}={value}" for value in override.sweep_string_iterator()]
    if override.is_sweep_override():
        raise InputError(f"{override.input_line} needs a sweeper that samples, such as Optuna's.")
    return [f"{key}={override.get_value_element_as_str()}"]


def _plain_values(master: Any, overrides: list[Any]) -> dict[str, tuple[str, Any]]:
    """By the text of a swept override: the key and value that it sets, if that is all it does."""
    loader = GlobalHydra.instance().config_loader()
    parser = OverridesParser.create(loader)
    found: dict[str, tuple[str, Any]] = {}
    for override in overrides if is_numbered(master) else ():
        key = override.key_or_group
        is_group = (
            override.package or "/" in key or ("." not in key and loader.get_group_options(key))
        )
        if override.is_discrete_sweep() and not (is_group or key.startswith("hydra.")):
            values = {text: parser.parse_override(text).value() for text in _choices(override)}
            if not any(isinstance(value, dict) for value in values.values()):
                found |= {text: (key, value) for text, value in values.items()}
    return found


def _composed(master: Any, overrides: list[str], number: int) -> tuple[Any, Path]:
    """A job's configuration and folder, as Hydra's launcher makes them."""
    config = GlobalHydra.instance().config_loader().load_sweep_config(master, overrides)
    with open_dict(config):
        config.hydra.job.id = config.hydra.job.num = number
        HydraConfig.instance().set_config(config)
        out = Path(str(config.hydra.sweep.dir), str(config.hydra.sweep.subdir))
        del config["hydra"]
    return config, out


def sweep_jobs(master: Any) -> Iterator[SweepJob]:
    """The jobs in Hydra's order. Their ``out`` is the folder that Hydra would give them."""
    overrides = _overrides(master)
    plain, start = _plain_values(master, overrides), Path(master.hydra.runtime.cwd)
    composed: dict[tuple[str, ...], tuple[Any, Path]] = {}
    for number, texts in enumerate(product(*map(_choices, overrides))):
        others = tuple(text for text in texts if text not in plain)
        if others in composed:
            config, folder = composed[others]
            for key, value in (plain[text] for text in texts if text in plain):
                OmegaConf.update(config, key, value)
            out = folder / str(number)
        else:
            config, out = _composed(master, list(texts), number)
            # A value that is taken from Hydra's own keys may differ from job to job.
            if plain and "hydra" not in str(OmegaConf.to_container(config)):
                composed[others] = config, out.parent
        yield SweepJob(list(texts), resolved(config, start, out))
