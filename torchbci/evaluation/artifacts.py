"""Which test trials a fitted pipeline would reject."""

import warnings
from dataclasses import replace

import numpy as np
import torch

from torchbci.core.pipeline import Pipeline, apply_step, feed
from torchbci.core.walk import leaves
from torchbci.data.trials import Trials
from torchbci.errors import InputError
from torchbci.evaluation.task import FittedFold
from torchbci.modules.rejection import RejectArtifacts


@torch.no_grad()
def rejected(model: Pipeline, test: Trials) -> np.ndarray | None:
    """A mask of the trials that exceed the model's limits; None if it has no `RejectArtifacts`."""
    steps = [step for _, step in leaves(model)]
    found = [step for step in steps if isinstance(step, RejectArtifacts)]
    if not found:
        return None
    x = test.to(found[0].whitener.device).signals(model.uses_eog)
    for index in range(steps.index(found[0])):
        x = apply_step(steps[index].eval(), feed(x, steps[index:]))
    return found[0].rejected(x).cpu().numpy()


def without_rejected(fold: FittedFold) -> tuple[FittedFold, dict[str, int]]:
    """The fold that is to be scored, and the count of its rejected test trials for ``params``."""
    mask, drops = rejected(fold.model, fold.test), fold.task.study.config["drop_rejected"]
    if mask is None:
        if drops:
            warnings.warn(
                f"{fold.pipeline} has no RejectArtifacts step, so drop_rejected drops nothing.",
                stacklevel=2,
            )
        return fold, {}
    if not drops:
        return fold, {"rejected_but_scored": int(mask.sum())}
    if mask.all():
        raise InputError(
            f"{fold.pipeline} rejects all {len(mask)} test trials of a fold, so drop_rejected "
            "leaves none to score. Raise the limits of RejectArtifacts."
        )
    kept = replace(fold, test=fold.test.select(~mask), scores=fold.scores[~mask])
    return kept, {"rejected_and_dropped": int(mask.sum())}
