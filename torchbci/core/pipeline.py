"""Steps in sequence."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self

import torch
from torch import nn

from torchbci.core.checks import checked_later, without_unused_nan
from torchbci.core.info import UNKNOWN, SignalInfo
from torchbci.core.place import Place, place_for
from torchbci.core.plain import apply_in_fit, apply_plain
from torchbci.core.runs import Runs
from torchbci.core.settings import group_paths
from torchbci.core.step import Step
from torchbci.core.traits import Traits, chain_of
from torchbci.core.values import Kind, Value, as_value, cut
from torchbci.core.walk import walk
from torchbci.errors import InputError, check_choice, unknown
from torchbci.functional.backend import is_recording


def feed_for(x: Value, later: Traits) -> Value:
    """Cut the trials out of the runs, unless the later steps need the continuous signal."""
    if not isinstance(x, Runs):
        return x
    if later.continuous:
        return x if later.uses_rest else x.without_rest()
    if later.uses_rest:
        raise InputError(
            "A step learns from rest, but an earlier one, such as Crop, has already cut the "
            "trials out of the runs. Set the epoch instead, or crop later."
        )
    return cut(x)


def feed(x: Value, steps: Sequence[nn.Module]) -> Value:
    """The input for the first of ``steps``."""
    return feed_for(x, chain_of(steps)) if isinstance(x, Runs) else x


def apply_step(step: nn.Module, x: Value) -> Any:
    """Apply a step or a plain torch module."""
    return step(x) if isinstance(step, Step) else apply_plain(step, x)


def fit_step(
    step: Step, x: Value, y: Any, weight: Any, differentiable: bool, place: Place | None = None
) -> None:
    """Fit a step, also one whose own ``fit`` knows nothing of places."""
    step.fit(x, y, weight, differentiable=differentiable, **place_for(step.fit, place))


def fit_transform(
    step: nn.Module, x: Value, y: Any, weight: Any, differentiable: bool, place: Place | None = None
) -> Any:
    """Fit and apply a step; a plain torch module is only applied."""
    if isinstance(step, Step):
        placed = place_for(step.fit_transform, place)
        return step.fit_transform(x, y, weight, differentiable=differentiable, **placed)
    return apply_in_fit(step, x, weight, differentiable)


def info_behind(step: nn.Module, info: SignalInfo) -> SignalInfo:
    """The description of a step's output, as far as it is known without running the step."""
    if not isinstance(step, Step):
        return info._replace(unit=None)
    info = step._completed(info)
    return step._bound_to(info).info_after(info)


def learns(step: nn.Module) -> bool:
    """Whether a fit changes what a step computes; it never changes a plain torch module."""
    return isinstance(step, Step) and step.learns


def _nan_policy(steps: Sequence[nn.Module]) -> AbstractContextManager[None]:
    """Put off the check for NaN if a later step, such as Crop, may drop those values."""
    if is_recording() or learns(steps[0]):
        return nullcontext()
    may_drop = any(isinstance(step, Step) and step.selects for step in steps[1:])
    return checked_later() if may_drop else nullcontext()


def _heeds_fit(step: nn.Module) -> bool:
    inner = step.modules() if isinstance(step, Step) else ()
    return learns(step) or any(isinstance(part, Step) and part.reads for part in inner)


class Pipeline(Step):
    """Steps in sequence.

    Plain torch modules may stand between the steps; `fit` applies them without training them.
    They meet the leading axes of fold weights, so must index from the right.

    Args:
        *steps: each is named after its class, in lower case
        **named_steps: steps by name, which follow those

    Example:
        >>> x, y = torch.randn(40, 8, 200), torch.arange(40) % 2
        >>> model = tb.Pipeline(tb.BandPass(8, 30, 100), tb.CSP(4), tb.LogVariance(), tb.LDA())
        >>> model.fit(x, y).predict(x).shape, model.csp.filters.shape
        (torch.Size([40]), torch.Size([4, 8]))
    """

    batchable = True

    def __init__(self, *steps: nn.Module, **named_steps: nn.Module) -> None:
        super().__init__()
        for step in steps:
            stem = name = type(step).__name__.lower()
            while name in self._modules or name in named_steps or hasattr(type(self), name):
                name = f"{stem}_{len(self._modules)}" if name == stem else f"{name}_"
            self._append(name, step)
        for name, step in named_steps.items():
            self._append(name, step)
        if not self._modules:
            raise InputError("A Pipeline needs at least one step.")
        self._check_kinds()
        self._adopt(chain_of(self))

    def _append(self, name: str, step: nn.Module) -> None:
        if not isinstance(step, nn.Module):
            raise InputError(f"Step {name!r} must be a torch module, got {step!r}.")
        if hasattr(type(self), name) or name in vars(self) or "." in name:
            raise InputError(f"{name!r} cannot name a step: it has a dot or is a module attribute.")
        self._modules[name] = step

    def _check_kinds(self) -> None:
        steps = list(self)
        for index, (name, step) in enumerate(self.settings().items()):
            given = chain_of(steps[:index]).gives
            # A step that takes any kind, as a network does, must know which, to find the trials.
            if given is not None and hasattr(step, "_expect"):
                step._expect(given)
            if isinstance(step, Step) and given is not None and given not in step.takes:
                raise InputError(f"Step {name!r} takes {step.takes[0]}, but is given {given}.")

    def __len__(self) -> int:
        return len(self._modules)

    def __iter__(self) -> Iterator[nn.Module]:
        return iter(self.settings().values())

    def __getitem__(self, key: int | str | slice) -> Any:
        steps = self.settings()
        if isinstance(key, slice):
            return Pipeline(**dict(list(steps.items())[key]))
        if isinstance(key, str) and key not in steps:
            raise unknown("step", key, steps)
        return steps[key] if isinstance(key, str) else list(steps.values())[key]

    @property
    def learns(self) -> bool:
        return any(map(learns, self))

    def settings(self) -> dict[str, Any]:
        return dict(self._modules)

    def _applied(self) -> dict[str, nn.Module]:
        return self.settings()

    def with_settings(self, changes: dict[str, Any]) -> Self:
        """A copy with some steps, or some of their settings, changed.

        Args:
            changes: such as ``{"csp.n_filters": 4, "head": LDA()}``
        """
        for name in group_paths(changes):
            check_choice("step", name, self.settings())
        return super().with_settings(changes)

    def _workspaces(self, shape: torch.Size, moments: bool) -> tuple[int, int]:
        """The workspace of the first steps, which all problems share, and that of the rest."""
        sizes, varies = [0, 0], False
        for step in self:
            if isinstance(step, Step):
                varies = varies or bool(step.batched) or step.learns
                sizes[varies] += step.workspace(shape, moments) + step.shared_workspace(shape)
                if step.gives is Kind.FEATURES and not isinstance(step, Pipeline):
                    shape = torch.Size((shape[0], shape[1:-1].numel()))
        return sizes[0], sizes[1]

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        return self._workspaces(shape, moments)[1]

    def shared_workspace(self, shape: torch.Size) -> int:
        return self._workspaces(shape, False)[0]

    def info_after(self, info: SignalInfo) -> SignalInfo:
        for step in self:
            info = info_behind(step, info)
        return info

    def _memory(self) -> SignalInfo | None:
        # A slice of a fitted pipeline was never fitted itself, so ask its first step.
        if self.fitted_to not in (None, UNKNOWN) or not isinstance(first := self[0], Step):
            return self.fitted_to
        return first._memory()

    def _fit_steps(
        self,
        count: int,
        x: Any,
        y: Any,
        weight: Any,
        differentiable: bool,
        place: Place | None,
        output: bool,
    ) -> Value:
        """Fit the first ``count`` steps. The last of them is applied only for its ``output``."""
        x = without_unused_nan(as_value(x, self.uses_eog), weight, self.takes[0].rank)
        steps = list(self)
        with self._remembering(x, weight, self.learns):
            for index, step in enumerate(steps[:count]):
                if index == count - 1 and not output and isinstance(step, Step):
                    fit_step(step, feed(x, [step]), y, weight, differentiable, place)
                    break
                with _nan_policy(steps[index:]):
                    x = fit_transform(
                        step, feed(x, steps[index:]), y, weight, differentiable, place
                    )
        self._adopt(chain_of(steps))
        return x

    def fit(
        self,
        x: Any,
        y: Any = None,
        weight: Any = None,
        *,
        differentiable: bool = False,
        place: Place | None = None,
    ) -> Self:
        count = max((index + 1 for index, step in enumerate(self) if _heeds_fit(step)), default=0)
        self._fit_steps(count, x, y, weight, differentiable, place, output=False)
        return self

    def fit_transform(
        self,
        x: Any,
        y: Any = None,
        weight: Any = None,
        *,
        differentiable: bool = False,
        place: Place | None = None,
    ) -> Any:
        return self._fit_steps(len(self), x, y, weight, differentiable, place, output=True)

    def forward(self, x: Any) -> Any:
        steps, x = list(self), as_value(x, self.uses_eog)
        if self.learns:
            x = self._conformed(x)
        for index, step in enumerate(steps):
            with _nan_policy(steps[index:]):
                x = apply_step(step, feed(x, steps[index:]))
        return x if self.keeps_time else cut(x)


def in_order(model: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    """A model's steps with their dotted names. Pipelines are unpacked, other containers are not."""
    parts = walk(model, lambda part: part.settings() if isinstance(part, Pipeline) else {})
    return ((path, part) for path, part in parts if not isinstance(part, Pipeline))
