"""The forms that a search's ``cv`` may take, and the folds that each makes."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from torch import Tensor

from torchbci.core.place import Place
from torchbci.errors import InputError, check_choice
from torchbci.search import folds


def numbered(labels: Any) -> list[int]:
    """Any labels of folds or groups as numbers from zero."""
    labels = np.asarray(labels.cpu() if isinstance(labels, Tensor) else labels)
    return np.unique(labels, return_inverse=True)[1].tolist()


def is_splitter(value: Any) -> bool:
    """Whether this is a cross-validator in scikit-learn's sense."""
    return hasattr(value, "split") and hasattr(value, "get_n_splits")


def _holds_pairs(cv: Any) -> bool:
    first = cv[0] if isinstance(cv, list | tuple) and cv else None
    return isinstance(first, list | tuple) and len(first) == 2 and np.ndim(first[0]) == 1


def checked_cv(cv: Any) -> Any:
    """A count, "circular", a splitter, each trial's fold, or pairs of training and test indices."""
    if isinstance(cv, str):
        check_choice("cv", cv, ["circular"])
        return cv
    if is_splitter(cv):
        return cv
    cv = list(cv) if isinstance(cv, Iterator) else cv
    if _holds_pairs(cv):
        return [[np.asarray(part).tolist() for part in pair] for pair in cv]
    given = np.asarray(cv.cpu() if isinstance(cv, Tensor) else cv)
    if given.ndim == 1:
        return numbered(given)
    if given.ndim or given.dtype.kind not in "iu":
        raise InputError(
            "cv must be a number of folds, each trial's fold, 'circular', or a scikit-learn "
            f"splitter; got {cv!r}."
        )
    return int(given)


def _check_length(cv: Any, groups: list[int] | None, trials: int) -> None:
    """Raise unless per-trial folds and groups have one entry for each trial."""
    if _holds_pairs(cv):
        if (last := max(max(part, default=0) for pair in cv for part in pair)) >= trials:
            raise InputError(f"Got {trials} trials, but cv names trial {last}.")
    elif isinstance(cv, list) and len(cv) != trials:
        raise InputError(f"Got {trials} trials but cv of shape ({len(cv)},).")
    if groups is not None and len(groups) != trials:
        raise InputError(f"Got {trials} trials but groups of shape ({len(groups)},).")


def is_for_all(cv: Any, groups: list[int] | None, trials: int, place: Place | None) -> bool:
    """Whether ``cv`` and ``groups`` count all of a study's trials, and not just the given ones."""
    try:
        _check_length(cv, groups, trials)
    except InputError:
        if place is None or place.positions is None:
            raise
        _check_length(cv, groups, place.total)
        return True
    return False


def _masks(pairs: Iterable[Any], trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    masks = np.array([[np.isin(trials, part) for part in pair] for pair in pairs])
    if (masks[:, 0] & masks[:, 1]).any():
        raise InputError("A fold of cv trains and tests on the same trial.")
    masks = masks[masks[:, 1].any(-1)]
    return masks[:, 0], masks[:, 1]


def inner_folds(
    cv: Any, groups: list[int] | None, y: np.ndarray, trials: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Training and test masks (folds, trials) for those ``trials`` whose labels are ``y``."""
    if is_splitter(cv):
        own = None if groups is None else np.array(groups)[trials]
        try:
            pairs = list(cv.split(np.zeros((len(y), 1)), y, own))
        except ValueError as error:
            raise InputError(f"{type(cv).__name__} cannot split these trials: {error}") from error
        train, test = _masks(pairs, np.arange(len(y)))
    elif _holds_pairs(cv):
        train, test = _masks(cv, trials)
    else:
        if isinstance(cv, list):
            test = folds.by_group(np.array(cv)[trials])
        else:
            test = folds.circular_blocks(y) if cv == "circular" else folds.stratified(y, cv)
        train = ~test
    for label in np.unique(y):
        if not train[:, y == label].any(-1).all():
            raise InputError(
                f"One of the search's {len(test)} folds holds all {(y == label).sum()} "
                f"training trials of class {label}. Give it more trials or another cv."
            )
    return train, test
