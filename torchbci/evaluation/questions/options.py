"""The configuration's keys for the questions."""

from collections.abc import Mapping
from typing import Any

from torchbci.errors import InputError, check_choice, check_count

# The labels of all permutations are held in memory at once.
_MOST_PERMUTATIONS = 100_000


def check_questions(config: Mapping[str, Any]) -> None:
    """Raise before any work is done unless each key has a value that it takes."""
    check_count("permutations", config["permutations"] or 0, least=0)
    if (config["permutations"] or 0) > _MOST_PERMUTATIONS:
        raise InputError(f"permutations may be {_MOST_PERMUTATIONS:,} at most.")
    for key in ("learning_curve", "channel_curve"):
        if not isinstance(sizes := config[key], bool | list | None):
            raise InputError(f"{key} must be true, false or a list such as [8,16], got {sizes!r}.")
        for size in sizes if isinstance(sizes, list) else ():
            check_count(f"Each size of {key}", size)
    for key in ("time_frequency", "erd"):
        check_choice(key, config[key], [True, False])
