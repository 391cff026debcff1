"""The accuracy of further fits, under other labels or with fewer trials."""

import numpy as np

from torchbci.core.pipeline import Pipeline
from torchbci.core.values import Value
from torchbci.engine.problems import Problems
from torchbci.engine.scores import merits
from torchbci.errors import InputError
from torchbci.search.scoring import accuracy


def mean_accuracy(pipeline: Pipeline, x: Value, problems: Problems) -> np.ndarray:
    """The mean over the folds; with several labellings, for each of them."""
    scores = merits(pipeline, x, problems, scorer=accuracy)
    if scores.isnan().any():
        raise InputError("A pipeline gave NaN scores for the test trials: a step diverged.")
    return scores.mean(-1).numpy()
