"""The folder of a ``-m`` sweep, and which of its numbered folders belongs to which job."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

from torchbci.errors import InputError
from torchbci.results.folder import ResultFolder
from torchbci.results.settings import differences, named_recipes
from torchbci.storage import read_json, write_atomically

Config = Mapping[str, Any]

SWEEP_FILE = "sweep.json"


def _noted(sweep: Path) -> dict[str, Any]:
    return read_json(sweep / SWEEP_FILE) if (sweep / SWEEP_FILE).exists() else {}


def expected_jobs(sweep: Path) -> int:
    """How many jobs a sweep has, since one that never starts leaves no folder; else zero."""
    return _noted(sweep).get("jobs", 0)


def folder_of(sweep: Path, overrides: Sequence[str]) -> Path | None:
    """The folder that `note_jobs` has given to the job with these overrides."""
    name = _noted(sweep).get("folders", {}).get(" ".join(overrides))
    return None if name is None else sweep / name


def note_jobs(sweep: Path, count: int, renumbered: Mapping[str, str]) -> None:
    """Write sweep.json. ``renumbered`` has, by overrides, the jobs that leave Hydra's numbering."""
    write_atomically(sweep / SWEEP_FILE, json.dumps({"jobs": count, "folders": renumbered}))


def _point(config: Config, keys: Sequence[str]) -> str:
    """The values of the keys, which are the same in a job's configuration and in its folder's."""
    recipes = sorted(named_recipes(config).items())
    values: list[Any] = [name for name, _ in recipes]
    for key in keys:
        first, *names = key.split(".")
        # A folder lists all its recipes under ``pipelines``, and notes one seed as none.
        roots = [recipe for _, recipe in recipes] if first == "pipeline" else [config.get(first)]
        roots = [dict(recipes)] if first == "pipelines" else roots
        for value in [config.get("seeds") or 1] if key == "seeds" else roots:
            for name in names:
                value = value.get(name) if isinstance(value, Mapping) else None
            # A choice of a group goes by its name, since a release may change what that holds.
            values.append(value.get("name", value) if isinstance(value, Mapping) else value)
    return json.dumps(values, default=str)


def _stored(sweep: Path) -> dict[int, Config]:
    found = {}
    for file in sweep.glob("*/config.yaml"):
        with suppress(InputError, ValueError):
            found[int(file.parent.name)] = ResultFolder(file.parent).config()
    return dict(sorted(found.items()))


def numbered_folders(sweep: Path, configs: Sequence[Config], keys: Sequence[str]) -> list[int]:
    """Each job's folder. When a sweep grows, a point keeps its own, and new ones take free numbers.

    Args:
        sweep: the folder that holds them
        configs: the jobs' configurations, in Hydra's order
        keys: those whose values tell one point from another
    """
    stored, of_point = _stored(sweep), dict[str, list[int]]()
    for number, config in stored.items():
        of_point.setdefault(_point(config, keys), []).append(number)
    given: dict[int, int] = {}
    for job, config in enumerate(configs):
        free = [n for n in of_point.get(_point(config, keys), ()) if n not in given.values()]
        alike = [number for number in free if not differences(stored[number], config)]
        # A folder of the same point that differs otherwise is left to say so itself.
        if numbers := [job] * (job in alike) + alike + [job] * (job in free):
            given[job] = numbers[0]
    # A folder without results, such as that of a mistyped value, may serve another point.
    used = {number for number in stored if any((sweep / str(number)).glob("subjects/*.json"))}
    new = [job for job in range(len(configs)) if job not in given]
    given |= {job: job for job in new if job not in used and job not in given.values()}
    spare = (number for number in count() if number not in used and number not in given.values())
    for job in (job for job in new if job not in given):
        given[job] = next(spare)
    return [given[job] for job in range(len(configs))]


def folder_for_trial(out: Path, config: Config) -> Path:
    """A sampled job's folder. A repeated sweep may draw other settings for the same number."""
    for folder in (out.with_name(f"{out.name}-{k}") if k > 1 else out for k in count(1)):
        if not (folder / "config.yaml").exists():
            break
        if not differences(ResultFolder(folder).config(), config):
            break
    return folder
