"""Is it above chance? A permutation test of the whole pipeline."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchbci.evaluation.notices import or_notice
from torchbci.evaluation.protocols import Split
from torchbci.evaluation.questions.refitting import mean_accuracy
from torchbci.evaluation.task import Task

# Scores this close are a tie: far less than one trial's share, but more than rounding.
_TIE = 1e-9


def strata(runs: np.ndarray, splits: Sequence[Split]) -> np.ndarray:
    """Number the groups of trials that may swap labels: those of one run that are tested together.

    Stratified folds are balanced for the true labels. If permuted labels could unbalance them, a
    class that is rare in training would be common in the test, their scores would fall below
    chance, and p-values would be too small. Trials that are alone in their fold mix within the run.
    """
    tested = np.array([np.isin(np.arange(len(runs)), split.test) for split in splits])
    _, group, sizes = np.unique(
        np.vstack([runs, tested]), axis=1, return_inverse=True, return_counts=True
    )
    return np.where(sizes[group] > 1, group, len(sizes) + runs).ravel()


def permuted_labels(y: Tensor, groups: np.ndarray, count: int, seed: int) -> Tensor:
    """The true labels, and then ``count`` permutations within the groups: (1 + count, trials)."""
    # Use another random stream than the one that shuffles the folds with this seed.
    keys = np.random.default_rng([seed, len(y)]).random((count, len(y)))
    place = np.argsort(np.argsort(groups, kind="stable"))
    drawn = np.argsort(groups + keys, -1)[:, place]
    return torch.cat([y[None], y[torch.from_numpy(drawn)]])


def p_value(scores: np.ndarray) -> float:
    """The share of all scores, the first one included, that reach the first."""
    return float(np.mean(scores >= scores[0] - _TIE))


def permutation_test(task: Task) -> list[dict[str, Any]]:
    """A row for each pipeline. All of them meet the same permutations."""
    study, trials = task.study, task.trials
    groups = strata(trials.groups("subject", "session", "run"), task.splits)
    labels = permuted_labels(trials.y, groups, study.config["permutations"], study.seed)
    if (labels == labels[0]).all():
        warnings.warn(
            "The permutation test cannot tell the classes from the runs, since no run mixes "
            "classes. Its p-value is 1.",
            stacklevel=2,
        )
    rows = []
    for name in study.pipelines:
        with or_notice(f"No permutation test of {name}"):
            scores = mean_accuracy(*task.remainder(name), task.problems(task.splits, labels))
            low, high = np.quantile(scores[1:], [0.05, 0.95]).tolist()
            null = {"null_mean": float(scores[1:].mean()), "null_low": low, "null_high": high}
            test = {"accuracy": float(scores[0]), "p_value": p_value(scores)}
            rows.append({"pipeline": name, **test, **null})
    return rows
