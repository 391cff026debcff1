"""The checks of `batchable` and `batched`, on which a study's freedom from leaks rests."""

from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from torchbci.contract.probe import Broken, Probe, require
from torchbci.core.step import Step
from torchbci.core.walk import all_parts, is_batchable
from torchbci.engine.problems import one_problem
from torchbci.errors import InputError

# For a batched setting that holds no number now, such as shrinkage=None.
_LIKELY_VALUES: list[list[Any]] = [[0.1, 0.3], [1.0, 2.0], [1, 2], [(8.0, 20.0), (10.0, 30.0)]]


def _problem(probe: Probe, out: Tensor, index: tuple[int, ...], sizes: tuple[int, ...]) -> Tensor:
    """One problem's part of an output whose leading axes broadcast to ``sizes``."""
    leading = out.shape[: out.ndim - probe.out.ndim]
    fits = len(leading) <= len(sizes) and out.ndim >= probe.out.ndim
    require(
        fits and all(n in (1, size) for n, size in zip(leading[::-1], sizes[::-1], strict=False)),
        f"problems with the leading axes {sizes} give an output of shape {tuple(out.shape)}",
    )
    return out.expand(*sizes, *out.shape[len(leading) :])[index]


def trials_stay_apart(probe: Probe) -> None:
    """No trial's output depends on another trial, or for a sequential step on a later one."""
    require(probe.repeats, "two equal fits differ; draw random numbers from torch, or from a seed")
    in_order = any(getattr(part, "sequential", False) for part in all_parts(probe.step))
    others = "later trials" if in_order else "the other trials that come with it"
    for part in [slice(1), slice(5)] if in_order else [slice(3, 4), slice(2, None, 2)]:
        out = probe.apply(probe.fitted, probe.x[part])
        probe.same(out, probe.out[part], f"a trial's output depends on {others}")
    used = deepcopy(probe.fitted)
    probe.run(used, probe.other_x)
    fault = "a trial's output depends on the trials of an earlier call"
    probe.same(probe.apply(used, probe.x), probe.out, fault, exactly=True)


def held_out_trials_are_unseen(probe: Probe) -> None:
    """Neither signals nor labels of weight zero change a fit, even if another fold uses them."""
    held_out = probe.folds[0] == 0
    changed_x = torch.where(
        held_out.view(-1, *[1] * (probe.x.ndim - 1)), 8 * probe.other_x, probe.x
    )
    changes = {"signals": (changed_x, probe.y)}
    if probe.step.supervised:
        changes["labels"] = probe.x, torch.where(held_out, probe.wrong_y, probe.y)

    def first_fold(x: Tensor, y: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        sizes = weight.shape[:-1]
        outputs = probe.apply(probe.fit(x, y, weight), probe.x), probe.fit_transform(x, y, weight)
        later, during = (_problem(probe, out, (0,) * len(sizes), sizes) for out in outputs)
        return later, during

    for weight in (probe.folds[0], probe.folds):
        later, during = first_fold(probe.x, probe.y, weight)
        for what, (x, y) in changes.items():
            fault, exactly = f"the {what} of trials of weight zero change", weight.ndim == 1
            new_later, new_during = first_fold(x, y, weight)
            probe.same(new_later, later, f"{fault} the fit, which is a leak", exactly)
            kept = ~held_out if what == "signals" else slice(None)
            fault = f"{fault} what fit_transform gives, which is a leak"
            probe.same(new_during[kept], during[kept], fault, exactly)


def problems_are_independent(probe: Probe) -> None:
    """A batch of data sets, labellings and folds gives what a loop over them gives."""
    data, labels = torch.stack([probe.x, probe.other_x]), torch.stack([probe.y, probe.other_y])

    def alone(data_set: int, labelling: int, weight: Tensor) -> Tensor:
        x, y, used = data[data_set], labels[labelling], weight > 0
        return probe.apply(probe.fit(x[used], y[used], weight[used]), x)

    def compare(
        x: Tensor, y: Tensor, weight: Tensor, what: str, expected: dict[Any, Tensor]
    ) -> None:
        sizes = tuple(max(own) + 1 for own in zip(*expected, strict=True))
        try:
            out = probe.apply(probe.fit(x, y, weight), x)
        except (RuntimeError, ValueError, IndexError, TypeError) as error:
            raise Broken(f"it fails on leading axes of {what}: {error}") from error
        for index, own in expected.items():
            fault = f"a batch of {what} differs from a fit to each one's training trials alone"
            probe.same(_problem(probe, out, index, sizes), own, fault)

    folds, first = probe.folds, alone(0, 0, probe.folds[0])
    last, ramp = alone(0, 0, folds[2]), torch.linspace(0.5, 1.5, len(probe.y)).to(folds)
    compare(probe.x, probe.y, folds, "folds", {(0,): first, (2,): last})
    compare(data, probe.y, folds[0], "data sets", {(0,): first, (1,): alone(1, 0, folds[0])})
    if probe.step.supervised:
        compare(probe.x, labels, folds[0], "labellings", {(0,): first, (1,): alone(0, 1, folds[0])})
    folds = torch.stack([folds[0], folds[1], folds[2] * ramp])
    expected = {(0, 0, 0): first, (1, 1, 2): alone(1, 1, folds[2])}
    compare(data[:, None, None], labels[:, None], folds, "data, labels and weights", expected)


def a_problem_can_be_taken_out(probe: Probe) -> None:
    """Each fitted tensor starts with the leading axes, so that one problem's fit is a slice."""
    x, labels = probe.x[None, None], torch.stack([probe.y, probe.other_y])
    batch = probe.fit(x, labels[:, None], probe.folds[None])
    out, shapes = probe.apply(batch, x), {n: (*t.shape,) for n, t in batch.state_dict().items()}
    fault = f"each fitted tensor must start with the problems' axes, (2, 3) or ones, in {shapes}"
    for index in ((0, 1), (1, 2)):
        try:
            own = probe.apply(one_problem(batch, list(index)), probe.x)
        except (RuntimeError, ValueError, IndexError) as error:
            raise Broken(f"{fault}; one problem's slice fails: {error}") from error
        probe.same(own, _problem(probe, out, index, (2, 3)), f"{fault}; a slice gives other output")


def _values_for(probe: Probe, setting: str) -> tuple[list[Any], list[Step]]:
    """Two values that the step takes for a setting, and a step with each."""
    now: Any = getattr(probe.step, setting, None)
    near: list[list[Any]] = []
    if type(now) is int:
        near = [[now, now + 1], [now, now - 1]]
    elif type(now) is float and now:
        near = [[now, 0.7 * now], [now, 1.2 * now]]
    errors = []
    for values in (*near, *_LIKELY_VALUES):
        try:
            return values, [probe.step.with_settings({setting: value}) for value in values]
        except (InputError, TypeError, ValueError) as error:
            errors.append(error)
    raise Broken(f"{setting!r} takes no numbers: {errors[0]}")


def settings_broadcast(probe: Probe) -> None:
    """A tensor of values for a `batched` setting gives what each value gives alone."""
    folds = probe.folds if is_batchable(probe.step) else torch.ones_like(probe.folds[:1])
    for setting in probe.step.batched:
        values, steps = _values_for(probe, setting)
        dtype = torch.int64 if type(values[0]) is int else torch.float64
        table = torch.tensor(values, dtype=dtype, device="cpu").unsqueeze(1)
        try:
            together = probe.step.with_settings({setting: table}).to(probe.x).eval()
            fitted = probe.fit(probe.x[None, None], probe.y, folds[None], together)
            out = probe.apply(fitted, probe.x[None, None])
        except (RuntimeError, ValueError, IndexError, TypeError) as error:
            raise Broken(f"it fails on a tensor of values for {setting!r}: {error}") from error
        for at, step in enumerate(steps):
            alone = probe.apply(probe.fit(probe.x, probe.y, folds[-1], step.to(probe.x)), probe.x)
            own = _problem(probe, out, (at, -1), (2, len(folds)))
            probe.same(own, alone, f"{setting}={values[at]} gives another output among {values}")


BATCHABLE = (
    trials_stay_apart,
    held_out_trials_are_unseen,
    problems_are_independent,
    a_problem_can_be_taken_out,
)
