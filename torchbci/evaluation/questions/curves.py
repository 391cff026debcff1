"""How many trials and channels does it need? Each point is refitted inside the outer folds."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchbci.data.trials import Trials
from torchbci.errors import InputError
from torchbci.evaluation.notices import or_notice
from torchbci.evaluation.protocols import Split
from torchbci.evaluation.questions.refitting import mean_accuracy
from torchbci.evaluation.task import Task
from torchbci.functional.elimination import channel_ranking
from torchbci.functional.weighting import class_weights, mix_matrices, shares
from torchbci.modules.filters import BandPass
from torchbci.modules.spatial import Covariance

_DRAWS = 5
_TRIALS_OF_A_CLASS = (3, *(5 * 2**k for k in range(12)))
_CHANNELS = (2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128)


def _sizes(asked: bool | Sequence[int], usual: Sequence[int], whole: int) -> list[int]:
    """The sizes below the whole, which every curve ends with."""
    return sorted({size for size in (usual if isinstance(asked, bool) else asked) if size < whole})


def drawn_order(y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each trial's turn in a random order whose every beginning keeps the classes' proportions."""
    progress = np.empty(len(y))
    for label in np.unique(y):
        count = int((y == label).sum())
        progress[y == label] = rng.permutation(count) / count
    return np.lexsort((rng.random(len(y)), progress)).argsort()


def _with_fewer(split: Split, kept: np.ndarray) -> Split:
    weight, own = (
        None if part is None else part[kept] for part in (split.weight, split.calibration)
    )
    return split._replace(train=split.train[kept], weight=weight, calibration=own)


def learning_curve(task: Task) -> list[dict[str, Any]]:
    """A row for each pipeline and number of training trials. The test trials stay the same."""
    study, splits, y = task.study, task.splits, task.trials.y
    usual = [count * len(task.trials.classes) for count in _TRIALS_OF_A_CLASS]
    counts = [len(split.train) for split in splits]
    rng = np.random.default_rng(study.seed)
    draws = [(s, drawn_order(y[s.train].numpy(), rng)) for s in splits for _ in range(_DRAWS)]
    subsets = {
        size: [_with_fewer(split, turn < size) for split, turn in draws]
        for size in _sizes(study.config["learning_curve"], usual, min(counts))
    }
    subsets[round(np.mean(counts))] = splits
    rows = []
    for name in study.pipelines:
        pipeline, x = task.remainder(name)
        for size, own in subsets.items():
            with or_notice(f"The learning curve of {name} lacks {size} trials"):
                accuracy = mean_accuracy(pipeline, x, task.problems(own)).item()
                rows.append({"pipeline": name, "trials": size, "accuracy": accuracy})
    return rows


def with_channels(trials: Trials, kept: Sequence[int]) -> Trials:
    """The trials with some of their EEG channels, and all of their EOG."""
    rows = [*kept, *range(len(trials.channels), len(trials.channels) + len(trials.eog))]
    runs = trials.runs.map(lambda segment: segment[..., rows, :])
    return replace(trials, runs=runs, channels=tuple(trials.channels[k] for k in kept))


def _rankings(trials: Trials, splits: Sequence[Split]) -> Iterator[list[int]]:
    """The channels from most to least useful, by each fold's training trials alone."""
    band = BandPass(8, min(30, 0.45 * trials.sfreq))
    matrices = Covariance("oas")(band(trials.signals().without_rest())).double()
    for split in splits:
        weight = np.ones(len(split.train)) if split.weight is None else split.weight
        member = class_weights(trials.y[split.train], torch.from_numpy(weight), len(trials.classes))
        means = mix_matrices(shares(member).double(), matrices[split.train])
        if not torch.linalg.cholesky_ex(means).info.eq(0).all():
            raise InputError("The signals of a class are flat.")
        yield channel_ranking(means).tolist()


def _accuracy_with(task: Task, name: str, split: Split, kept: Sequence[int]) -> float:
    trials, device = with_channels(task.trials, sorted(kept)), task.prepared.device
    study = replace(task.study, pipelines={name: task.study.pipelines[name]})
    model = study.models(trials)[name].to(device)
    x = trials.to(device).signals(model.uses_eog)
    return mean_accuracy(model, x, task.problems([split])).item()


def channel_curve(task: Task) -> list[dict[str, Any]]:
    """A row for each pipeline and number of channels, with the channels that each fold chose."""
    names, rankings, rows = task.trials.channels, [], []
    with or_notice("No curve over channels"):
        rankings = list(_rankings(task.trials, task.splits))
    sizes = [*_sizes(task.study.config["channel_curve"], _CHANNELS, len(names)), len(names)]
    for name in task.study.pipelines if rankings else ():
        for size in sizes:
            kept = [ranking[:size] for ranking in rankings]
            with or_notice(f"The channel curve of {name} lacks {size} channels"):
                folds = zip(task.splits, kept, strict=True)
                accuracy = float(np.mean([_accuracy_with(task, name, *fold) for fold in folds]))
                chosen = [[names[k] for k in own] for own in kept]
                rows.append(
                    {"pipeline": name, "channels": size, "accuracy": accuracy, "chosen": chosen}
                )
    return rows
