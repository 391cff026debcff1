"""Fit one step to a chunk of problems, and pass the trials through it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import torch
from torch import Tensor, nn

from torchbci.core.checks import screened
from torchbci.core.pipeline import apply_step, fit_step, fit_transform
from torchbci.core.place import Place
from torchbci.core.plain import output_info
from torchbci.core.signals import info_of, with_info
from torchbci.core.step import Step
from torchbci.core.together import Fit
from torchbci.core.values import Kind, Value, cut
from torchbci.engine.flow import Flow, with_leading_axes, without_leading_axes
from torchbci.engine.problems import FittedStep, Problems
from torchbci.engine.tree import Node
from torchbci.modules.temporal import Crop


def _labels_and_weights(node: Node, flow: Flow, problems: Problems) -> tuple[Tensor | None, Tensor]:
    """Both with the block's leading axes, for the trials of ``flow.x``."""
    folds = flow.block[-1]
    y, weight = problems.y, problems.train[folds.start : folds.stop]
    if y.ndim > 1:
        y = y[flow.block[-2].start : flow.block[-2].stop, None][(None,) * (flow.depth - 2)]
    if flow.fold is not None:
        train, _ = problems.trials_of(flow.fold)
        y, weight = y[..., train], weight[..., train]
    is_shared_by_labellings = y.ndim > 1 and not node.supervised
    return None if is_shared_by_labellings else y, weight[(None,) * (flow.depth - 1)]


def cropped_to_moments(crop: Crop, flow: Flow) -> Flow:
    """The means and covariances of all of a `Crop`'s windows."""
    info = crop._completed(info_of(flow.x))
    crop._adapt_to(info)

    def moments(x: Value) -> Value:
        assert isinstance(x, Tensor)
        return with_info(crop.moments(x), crop.info_after(info))

    return replace(flow.map(moments), steps=(*flow.steps, FittedStep(crop, None)))


def _answers_apart(step: Step, x: Value) -> bool:
    """Whether a last step saves work by scoring only each fold's test trials.

    One with a ``fit_transform`` of its own, such as `SVM`, has all scores once it is fitted.
    """
    is_head = step.takes == (Kind.FEATURES,) and isinstance(x, Tensor)
    return is_head and type(step).fit_transform is Step.fit_transform


def fitted_as_batch(step: nn.Module, node: Node, flow: Flow, problems: Problems) -> Flow:
    """Give a batchable step all of the flow's problems as leading axes."""
    steps = (*flow.steps, FittedStep(step.eval(), flow.block))
    if not isinstance(step, Step):

        def flat(x: Value) -> Value:
            x = cut(x)
            assert isinstance(x, Tensor)
            out = step(x.flatten(0, flow.depth)).unflatten(0, x.shape[: flow.depth + 1])
            return with_info(out, output_info(x, out))

        return replace(flow.map(flat), steps=steps)
    y, weight = _labels_and_weights(node, flow, problems)
    if flow.fold is not None and not node.children:
        fit_step(step.freeze(), flow.x, y, weight, False)
    elif not node.children and problems.tested.numel() and _answers_apart(step, flow.x):
        with screened(flow.x, weight, Kind.FEATURES.rank) as x:
            fit_step(step.freeze(), x, y, weight, False)
        flow = replace(flow, test=with_info(flow.tested_in(x, problems), info_of(x)))
    else:
        flow = replace(flow, x=fit_transform(step.freeze(), flow.x, y, weight, False))
    return replace(flow, test=None if flow.test is None else step(flow.test), steps=steps)


def single_fit(step: nn.Module, node: Node, flow: Flow, problems: Problems) -> Fit:
    """The arguments of the plain fit to a parted flow's only problem."""
    assert flow.fold is not None
    y, weight = _labels_and_weights(node, flow, problems)
    place: Place | None = problems.place_of(node.names[0], flow.fold)
    if place is not None:
        place = place.of_trials(torch.tensor(problems.trials_of(flow.fold)[0], device="cpu"))
    x = without_leading_axes(flow.x, flow.depth)
    return Fit(step, x, y if y is None else y.flatten(), weight.flatten(), place)  # type: ignore[arg-type]


@contextmanager
def _own_generator(flow: Flow, seed: int | None) -> Iterator[None]:
    """A fold draws the same numbers whatever else was fitted before it, or is resumed."""
    with torch.random.fork_rng([], enabled=seed is not None):
        if flow.random_state is not None:
            torch.set_rng_state(flow.random_state)
        elif seed is not None:
            torch.default_generator.manual_seed(seed)
        yield


def fitted_alone(fit: Fit, node: Node, flow: Flow, seed: int | None) -> Flow:
    """The plain loop's work: fit to the training trials, and only then meet the test trials."""
    step, x, y, weight, place = fit
    with _own_generator(flow, seed):
        if node.children or not isinstance(step, Step):
            x = fit_transform(step, x, y, weight, False, place)
        else:
            fit_step(step, x, y, weight, False, place)
        flow = replace(flow, random_state=None if seed is None else torch.get_rng_state())
        return _passed_on(step, x, flow)


def fitted_elsewhere(fit: Fit, node: Node, flow: Flow) -> Flow:
    """As `fitted_alone`, for a step that has been fitted together with others."""
    return _passed_on(fit.step, fit.step.eval()(fit.x) if node.children else fit.x, flow)


def _passed_on(step: nn.Module, train: Value, flow: Flow) -> Flow:
    test, depth = flow.test, flow.depth
    if test is not None:
        test = with_leading_axes(apply_step(step.eval(), without_leading_axes(test, depth)), depth)
    steps = (*flow.steps, FittedStep(step, None))
    return replace(flow, x=with_leading_axes(train, depth), test=test, steps=steps)
