"""Whether two configurations describe the same study."""

from collections.abc import Iterator, Mapping
from typing import Any

Config = Mapping[str, Any]

# These keys say where and how a run happens, not what it computes.
CIRCUMSTANCES = (
    "out",
    "device",
    "report",
    "progress",
    "versions",
    "resumed_with",
    "format_version",
)
# These keys add to a study's results and change none, so a finished folder takes new values.
QUESTIONS = (
    "sweep",
    "chosen",
    "online",
    "permutations",
    "learning_curve",
    "channel_curve",
    "time_frequency",
    "erd",
    "save_models",
)
# These select subjects, but do not change any subject's results.
_SELECTION = ("data.subjects", "data.n_subjects")
# In these groups a later release may add keys, and their order does not matter. Anywhere else
# the keys may be a pipeline's steps, so both their names and their order must match.
_GROUPS = ("", "data", "protocol", "epoch", "trainer")


def named_recipes(config: Config) -> dict[str, Any]:
    """The recipes of ``pipelines`` and ``pipeline``, by name."""
    recipes = {
        str(name): recipe for name, recipe in (config.get("pipelines") or {}).items() if recipe
    }
    if recipe := config.get("pipeline"):
        recipes[str(recipe.get("name") or "pipeline")] = recipe
    return recipes


def asked_in(config: Config) -> dict[str, Any]:
    """The questions that a configuration asks."""
    return {key: config[key] for key in QUESTIONS if config.get(key)}


def unanswered(record: Config, config: Config) -> list[str]:
    """The questions of a configuration that a subject's record does not answer."""
    answered = record.get("asked", config)
    return [key for key, value in asked_in(config).items() if answered.get(key) != value]


def _is_unset(value: Any, path: str) -> bool:
    if isinstance(value, Mapping):
        return all(_is_unset(inner, path) for inner in value.values())
    # Under data and trainer only null is unset. Elsewhere 0, false and empty values are too.
    return value is None or not (value or path.startswith(("data.", "trainer.")))


def _differing(old: Any, new: Any, path: str) -> Iterator[str]:
    if path in CIRCUMSTANCES or path in _SELECTION:
        return
    if not (isinstance(old, Mapping) and isinstance(new, Mapping)):
        if old != new:
            yield path
    elif path not in _GROUPS and list(old) != list(new):
        yield path
    else:
        for key in {**old, **new}:
            inner = f"{path}.{key}".lstrip(".")
            both = key in old and key in new
            if both or not _is_unset(old.get(key, new.get(key)), inner):
                yield from _differing(old.get(key), new.get(key), inner)


def differences(old: Config, new: Config) -> list[str]:
    """The dotted keys in which two configurations compute different things."""

    def comparable(config: Config) -> Config:
        recipes = {
            name: {key: value for key, value in recipe.items() if key != "name"}
            for name, recipe in sorted(named_recipes(config).items())
        }
        rest = {key: value for key, value in config.items() if key not in QUESTIONS}
        # A sweep may gain or lose values, but with other keys its points mean something else.
        rest["seeds"] = None if config.get("seeds") == 1 else config.get("seeds")
        return rest | {
            "pipeline": None,
            "pipelines": recipes,
            "sweep": [*(config.get("sweep") or ())],
        }

    return list(_differing(comparable(old), comparable(new), ""))
