"""Ways to split trials. A split is a boolean array (folds, trials) that marks the test trials."""

import numpy as np

from torchbci.errors import InputError, check_count


def by_group(group: np.ndarray) -> np.ndarray:
    """One fold for each distinct value, in ascending order."""
    return np.unique(group)[:, None] == group


def stratified(y: np.ndarray, folds: int) -> np.ndarray:
    """Consecutive blocks of each class, as scikit-learn's unshuffled ``StratifiedKFold``."""
    check_count("The number of folds", folds, least=2)
    if folds > len(y):
        raise InputError(f"Cannot split {len(y)} trials into {folds} folds.")
    fold, dealt = np.empty(len(y), int), 0
    for label in dict.fromkeys(y.tolist()):
        count = int((y == label).sum())
        fold[y == label] = np.sort((dealt + np.arange(count)) % folds)
        dealt += count
    return by_group(fold)


def circular_blocks(y: np.ndarray, folds: int = 7, train_share: float = 0.7) -> np.ndarray:
    """Train on a block of consecutive trials of each class that starts later in each fold.

    A block that reaches the last trial continues at the first; the other trials are the test set.
    """
    check_count("The number of folds", folds)
    if not 0 < train_share < 1:
        raise InputError(f"train_share must lie between 0 and 1, got {train_share!r}.")
    test = np.zeros((folds, len(y)), bool)
    for label in np.unique(y):
        count = int((y == label).sum())
        train = min(max(round(train_share * count), 1), count - 1)
        first = np.arange(folds)[:, None] * count // folds
        test[:, y == label] = (np.arange(count) - first) % count >= train
    return test
