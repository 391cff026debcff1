"""The contract that all pipeline steps share."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchbci.core.checks import (
    check_finite,
    checked_labels,
    checked_weight,
    hide_unused,
    screened,
)
from torchbci.core.checks import check_range as check_range
from torchbci.core.place import Place, place_for
from torchbci.core.runs import Runs
from torchbci.core.settings import Configurable
from torchbci.core.signals import borne_out, info_of, with_info
from torchbci.core.traits import Traits
from torchbci.core.values import Kind, Value, as_value, cut
from torchbci.core.walk import all_parts
from torchbci.errors import InputError
from torchbci.functional.backend import common_shape
from torchbci.functional.derivatives import no_derivatives
from torchbci.functional.moments import Moments
from torchbci.functional.precision import no_autocast


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Suspend dropout and batch statistics, through which one trial would affect another."""
    training = [part for part in module.modules() if part.training]
    try:
        for part in training:
            part.training = False
        yield
    finally:
        for part in training:
            part.training = True


class Step(Configurable):
    """A module that is fitted in one call, to any number of independent problems at once.

    A subclass keeps each constructor argument in an attribute of the same name, and implements
    ``_transform``. If it learns, it names its tensors in `fitted` and stores them in ``_fit``.
    It sets those of the attributes below that differ from the defaults.

    Attributes:
        takes: the kinds of input; all of a learning step's have one rank
        gives: the kind of output; None for the kind that came in
        fitted: the tensors that ``_fit`` may store
        trainable: those that `unfreeze` turns into parameters
        batched: the arguments that may be tensors, which broadcast against the leading axes
        reads: the arguments among ``sfreq``, ``tmin``, ``channels`` and ``eog`` that the input
            supplies when they are None, and is checked against when they are given
        counts_samples: the fit holds for one rate only, so later input at another is refused
        batchable: leading axes are independent problems, no trial of weight zero changes a fit,
            and no trial's output depends on another trial. Only such a step is given many folds
            at once, with their test trials at weight zero. A subclass must declare it anew, and
            `check_step` proves it.
        sequential: an exception to that: a trial's output depends on the trials before it
        selects: the step only drops values, so NaN among the dropped ones does no harm
        supervised: ``_fit`` needs labels
        keeps_time: the step can run on a continuous signal
        continuous: the step should run on a continuous signal, so trials are cut only after it
        second_order: the step needs only each trial's mean and covariance, and takes `Moments`
        needs_signals: set this if the step takes `Moments` but also reads the samples
        causal: no output sample depends on later input, so the step can stream
        uses_rest: the step learns from the rest between trials
        uses_eog: the step expects EOG channels among its input, and removes them
        fitted_to: the `SignalInfo` of the training trials; None before a fit

    Example:
        >>> class Power(tb.Step):
        ...     gives = tb.Kind.FEATURES
        ...
        ...     def _transform(self, x):
        ...         return x.square().mean(-1)
        >>> Power()(torch.randn(40, 8, 200)).shape
        torch.Size([40, 8])
    """

    takes: tuple[Kind, ...] = (Kind.SIGNALS,)
    gives: Kind | None = None
    batchable: ClassVar[bool] = False
    sequential: ClassVar[bool] = False
    selects: ClassVar[bool] = False
    supervised: bool = False
    keeps_time: bool = False
    continuous: bool = False
    second_order: bool = False
    needs_signals: bool = False
    causal: bool = False
    uses_rest: bool = False
    uses_eog: bool = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # Not inherited: a subclass may override the code that made its parent batchable.
        cls.batchable = vars(cls).get("batchable", False)

    @property
    def traits(self) -> Traits:
        """The attributes that containers combine, as one value."""
        return Traits(*[getattr(self, name) for name in Traits._fields])

    def _adopt(self, traits: Traits) -> None:
        """Take the traits that a container has combined from its steps."""
        vars(self).update(traits._asdict())

    def _fit(self, x: Any, y: Tensor, weight: Tensor) -> None:
        """Learn from checked input. ``y`` is all zeros unless the step is `supervised`."""

    def _was_cut_to_rank(self) -> bool:
        """Whether a lack of rank set the size of the output, which all problems then share."""
        return False

    def _transform(self, x: Any) -> Any:
        raise NotImplementedError

    def fit(
        self,
        x: Any,
        y: Any = None,
        weight: Any = None,
        *,
        differentiable: bool = False,
        place: Place | None = None,
    ) -> Self:
        """Fit to trials, and remember their rate, time origin, channels and unit.

        Args:
            x: a tensor or array, ``trials.signals()``, or MNE Epochs
            y: class indices (..., trials), for steps that learn from labels
            weight: (..., trials). Its leading axes, such as folds, are independent problems, and
                a problem never sees a trial of weight zero.
            differentiable: keep the graph from ``x`` to the fitted tensors
            place: where in a study the fit happens; `evaluate` gives it
        """
        x = as_value(x, self.uses_eog)
        with self._remembering(x, weight, self.learns), self._fitting(x, differentiable):
            if self.learns:
                self._fit(*self._training_data(x, y, weight), **place_for(self._fit, place))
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
        """Fit, and return the output for all of ``x``, trials of weight zero included.

        Args:
            x: as for `fit`
            y: as for `fit`
            weight: as for `fit`
            differentiable: keep the graph from ``x`` through the fit to the output
            place: as for `fit`
        """
        x = as_value(x, self.uses_eog)
        with screened(x, weight, self.takes[0].rank) as x, self._fitting(x, differentiable):
            placed = place_for(self.fit, place)
            return self.fit(x, y, weight, differentiable=differentiable, **placed)(x)

    def forward(self, x: Any) -> Any:
        """Apply the step. Input that describes itself gives output that does.

        Args:
            x: a tensor or array, ``trials.signals()``, or MNE Epochs
        """
        x = self._received(x)
        info = self._completed(info_of(x))
        step = self._bound_to(info)
        with no_autocast(x.device):
            if isinstance(x, Runs) and self.keeps_time:
                out = step._transform_runs(x)
            else:
                out = step._transform(cut(x))
        if self.selects:
            check_finite(out, self.takes[0].rank, type(self).__name__)
        return with_info(out, borne_out(step.info_after(info), info, x, out))

    def _received(self, x: Any) -> Value:
        """The input of a forward pass: checked, and brought to what the step was fitted to."""
        x = as_value(x, self.uses_eog)
        self._check_fitted()
        self._check_rank(x, trial_axis=not self.keeps_time)
        self._check_rate(info_of(x))
        if self.learns:
            x = self._conformed(x)
        if not self.selects:
            check_finite(x, self.takes[0].rank, type(self).__name__)
        return x

    def _transform_runs(self, runs: Runs) -> Runs:
        axis = runs.trial_axis if self.gives is None else -self.gives.rank
        if self.batchable:
            return runs.map_batched(self._transform, axis, self.causal)
        # Other steps may mix all the trials that they get, so give them one segment at a time.
        return replace(runs.map(self._transform), trial_axis=axis)

    def _output(self, x: Any) -> Any:
        with torch.no_grad(), evaluating(self):
            return cut(self(x))

    def __getattr__(self, name: str) -> Any:
        # scikit-learn's pipelines call `transform`. It is looked up last, so that an inner step may
        # still be named "transform".
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name != "transform":
                raise
            return self._output

    def __sklearn_clone__(self) -> Self:
        # Reset the steps that a fit changes in place. A pretrained template stays as it is.
        unfitted = {id(step): step.__sklearn_clone__() for step in self._inner_steps()}
        changes = {
            name: deepcopy(value, unfitted)
            for name, value in self.settings().items()
            if any(id(part) in unfitted for part in all_parts(value))
        }
        return self.with_settings(changes)

    def predict(self, x: Any) -> Tensor:
        """The index of the class with the highest score.

        Args:
            x: as for `forward`
        """
        if self.gives not in (Kind.SCORES, Kind.SAMPLE_SCORES, None):
            raise InputError(f"predict needs class scores, but the last step gives {self.gives}.")
        scores = self._output(x)
        if scores.isnan().any():
            raise InputError("The class scores hold NaN: a step diverged.")
        return scores.argmax(-1)

    def stream(self, chunk: Tensor, state: Any) -> tuple[Tensor, Any]:
        """Continue a `causal` step. Returns the output and the state for the next call.

        Args:
            chunk: the next samples, (channels, times)
            state: what the last call returned; None for the first chunk
        """
        return self._transform(chunk), None

    @property
    def learns(self) -> bool:
        """Whether a fit changes what the step computes."""
        return bool(self.fitted)

    def workspace(self, shape: torch.Size, moments: bool) -> int:
        """About how many numbers one problem with input of this shape needs, output included.

        Args:
            shape: the input's, without leading axes
            moments: the input comes as covariances
        """
        return 4 * shape.numel()

    def _growth(self, classes: int) -> int:
        """How many times the `workspace` of two classes a fit to so many needs."""
        return 1

    def shared_workspace(self, shape: torch.Size) -> int:
        """The numbers beyond `workspace` that all values of the `batched` settings share.

        Args:
            shape: the input's, without leading axes
        """
        return 0

    @contextmanager
    def _fitting(self, x: Value, differentiable: bool) -> Iterator[None]:
        with torch.enable_grad() if differentiable else no_derivatives(), no_autocast(x.device):
            yield

    def _training_data(self, x: Value, y: Any, weight: Any) -> tuple[Any, Tensor, Tensor]:
        self._check_rank(x)
        rank = self.takes[0].rank
        weight = checked_weight(weight, x.shape[-rank], x.device)
        try:
            common_shape(x.shape[:-rank], weight.shape[:-1])
        except RuntimeError:
            raise InputError(
                f"The leading axes of the input {tuple(x.shape)} and of the weights "
                f"{tuple(weight.shape)} do not broadcast. Add axes of size one."
            ) from None
        if self.uses_rest and isinstance(x, Runs):
            x, weight = x.rest_epochs(weight)
        elif self.uses_rest:
            warnings.warn(
                f"{type(self).__name__} learns from rest, but cut trials hold none, so it learned "
                "from these trials. To use the rest between them, pass trials.signals().",
                stacklevel=2,
            )
        y = checked_labels(y, weight) if self.supervised else weight.new_zeros(()).long()
        return hide_unused(cut(x), weight, rank), y, weight

    def _check_rank(self, x: Value, trial_axis: bool = True) -> None:
        least = min(kind.rank for kind in self.takes) - (not trial_axis)
        if len(x.shape) < least and self.learns:
            raise InputError(
                f"{type(self).__name__} takes {self.takes[0]}, got shape {tuple(x.shape)}."
            )

    def _check_size(self, x: Tensor | Moments, axis: int, expected: int, what: str) -> None:
        if x.shape[axis] != expected:
            raise InputError(
                f"{type(self).__name__} expects {expected} {what}, got {x.shape[axis]}."
            )
