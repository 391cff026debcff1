"""Steps as scikit-learn estimators."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import (
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
    validate_data,
)
from torch import Tensor

from torchbci.core.runs import Runs
from torchbci.core.signals import is_epochs
from torchbci.core.step import Step
from torchbci.core.traits import traits_of
from torchbci.core.values import Kind, Value, as_value, map_tensors
from torchbci.core.walk import walk
from torchbci.engine.devices import choose_device
from torchbci.errors import InputError
from torchbci.functional.precision import working_dtype
from torchbci.modules.primed import name_classes


def _settings_of(value: Any) -> dict[str, Any]:
    return value.settings() if isinstance(value, Step) else {}


def _nested_settings(model: Step, prefix: str) -> Iterator[tuple[str, Any]]:
    for path, part in walk(model, _settings_of, prefix):
        for name, value in _settings_of(part).items():
            yield f"{path}.{name}".replace(".", "__"), value


class _Adapter(BaseEstimator):
    """Fits a copy of a step, whose settings are the estimator's parameters too."""

    def __init__(self, pipeline: Step, device: str = "cpu") -> None:
        self.pipeline, self.device = pipeline, device

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The estimator's parameters.

        Args:
            deep: add the steps' settings, such as ``pipeline__csp__n_filters``
        """
        has_settings = deep and isinstance(self.pipeline, Step)
        nested = _nested_settings(self.pipeline, "pipeline") if has_settings else ()
        return super().get_params(deep=False) | dict(nested)

    def set_params(self, **params: Any) -> Self:
        """Change parameters.

        Args:
            **params: any of `get_params`
        """
        own = {key: value for key, value in params.items() if not key.startswith("pipeline__")}
        super().set_params(**own)
        current = self.get_params()
        changes = {
            ".".join(key.split("__")[1:]): value
            for key, value in params.items()
            if key not in own and not (key in current and current[key] is value)
        }
        if changes:
            self.pipeline = self.pipeline.with_settings(changes)
        return self

    def __sklearn_tags__(self) -> Tags:
        tags, takes = super().__sklearn_tags__(), traits_of(self.pipeline).takes
        tags.input_tags.two_d_array = Kind.FEATURES in takes
        tags.input_tags.three_d_array = takes != (Kind.FEATURES,)
        return tags

    def _input(self, x: Any, reset: bool) -> Value:
        if isinstance(x, Runs) or is_epochs(x):
            x = as_value(x, self.pipeline.uses_eog)
            if reset:
                self.n_features_in_ = x.shape[1]
        else:
            x = x.detach().cpu().numpy() if isinstance(x, Tensor) else x
            flat = self.pipeline.takes == (Kind.FEATURES,)
            try:
                # The steps name the trials that hold NaN, and may drop those values themselves.
                x = validate_data(self, x, reset=reset, allow_nd=not flat, ensure_all_finite=flat)
            except ValueError as error:
                raise InputError(str(error)) from error
        device = choose_device(self.device, [self.pipeline])

        def moved(part: Tensor) -> Tensor:
            is_double = part.dtype == torch.float64
            return (part.to(working_dtype(device)) if is_double else part).to(device)

        return map_tensors(as_value(x), moved)

    def _labels(self, y: Any, x: Value) -> tuple[np.ndarray, np.ndarray]:
        """The classes, and each trial's index among them."""
        if y is None:
            raise InputError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        try:
            y = column_or_1d(y.cpu() if isinstance(y, Tensor) else y, warn=True)
            check_classification_targets(y)
            check_consistent_length(range(x.shape[0]), y)
        except ValueError as error:
            raise InputError(str(error)) from error
        classes, index = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise InputError(f"A fit needs two classes, but the labels hold 1 class: {classes}.")
        return classes, index

    def _fit(self, x: Value, index: Any, weight: Any, classes: Any = ()) -> Self:
        if weight is not None and np.shape(weight := np.asarray(weight)) != (x.shape[0],):
            raise InputError(f"Got {x.shape[0]} trials but sample_weight of shape {weight.shape}.")
        model = deepcopy(self.pipeline).to(x.device)
        if len(classes) and isinstance(classes[0], str):
            name_classes(model, classes)
        self.model_ = model.fit(x, index, weight).eval()
        return self

    def _output(self, x: Any) -> Tensor:
        check_is_fitted(self, "model_")
        return self.model_.transform(self._input(x, reset=False)).cpu()


class SklearnClassifier(ClassifierMixin, _Adapter):
    """A pipeline as a scikit-learn classifier, for arrays or MNE Epochs and labels of any kind.

    Fitted to Epochs, it keeps their channel order, rate, times and unit.

    Args:
        pipeline: steps that end in a classifier. Their settings are parameters too, as in
            ``pipeline__csp__n_filters``.
        device: where to compute: "cpu", "cuda", "mps" or "auto"

    Attributes:
        model_: the fitted copy of ``pipeline``
        classes_: the labels, in the order of the scores
        n_features_in_: the number of channels, or of features

    Example:
        >>> x, y = torch.randn(40, 8, 200).numpy(), ["left", "right"] * 20
        >>> classifier = tb.SklearnClassifier(tb.make_pipeline("csp_lda", sfreq=100))
        >>> classifier.fit(x, y).predict_proba(x).shape
        (40, 2)
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit a copy of the pipeline.

        Args:
            X: an array (trials, channels, times), or MNE Epochs
            y: each trial's label
            sample_weight: each trial's weight
        """
        if self.pipeline.gives not in (Kind.SCORES, Kind.SAMPLE_SCORES, None):
            raise InputError(
                f"The pipeline gives {self.pipeline.gives}, not class scores. End it in a "
                "classifier such as LDA(), or use SklearnTransformer."
            )
        x = self._input(X, reset=True)
        self.classes_, index = self._labels(y, x)
        return self._fit(x, index, sample_weight, self.classes_.tolist())

    def _scores(self, x: Any) -> Tensor:
        scores = self._output(x).double()
        if scores.ndim not in (2, 3) or scores.shape[-1] != len(self.classes_):
            raise InputError(
                f"The pipeline gives shape {tuple(scores.shape)}, not a score for each of the "
                f"{len(self.classes_)} classes. End it in a classifier such as LDA()."
            )
        if scores.isnan().any():
            raise InputError("The class scores hold NaN: a step diverged.")
        return scores.mean(1) if scores.ndim == 3 else scores

    def decision_function(self, X: Any) -> np.ndarray:
        """Class scores; for two classes, the second's less the first's.

        Args:
            X: as for `fit`
        """
        scores = self._scores(X).numpy()
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def predict_proba(self, X: Any) -> np.ndarray:
        """The softmax of the scores. It is calibrated only for heads that model probabilities.

        Args:
            X: as for `fit`
        """
        return self._scores(X).softmax(-1).numpy()

    def predict(self, X: Any) -> np.ndarray:
        """The label with the highest score.

        Args:
            X: as for `fit`
        """
        best = self._scores(X).argmax(-1).numpy()
        return self.classes_[best]


class SklearnTransformer(TransformerMixin, _Adapter):
    """Any steps as a scikit-learn transformer, for arrays or MNE Epochs.

    Args:
        pipeline: a step or a `Pipeline`. Its settings are parameters too, as in
            ``pipeline__csp__n_filters``.
        device: where to compute: "cpu", "cuda", "mps" or "auto"

    Attributes:
        model_: the fitted copy of ``pipeline``
        n_features_in_: the number of channels, or of features

    Example:
        >>> x, y = torch.randn(40, 8, 200).numpy(), ["left", "right"] * 20
        >>> features = tb.SklearnTransformer(tb.Pipeline(tb.CSP(4), tb.LogVariance()))
        >>> features.fit_transform(x, y).shape
        (40, 4)
    """

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = traits_of(self.pipeline).supervised
        return tags

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit a copy of the steps.

        Args:
            X: an array (trials, channels, times), or MNE Epochs
            y: each trial's label, if a step learns from labels
            sample_weight: each trial's weight
        """
        x = self._input(X, reset=True)
        index = self._labels(y, x)[1] if self.pipeline.supervised else None
        return self._fit(x, index, sample_weight)

    def transform(self, X: Any) -> np.ndarray:
        """The steps' output as an array.

        Args:
            X: as for `fit`
        """
        return self._output(X).numpy()
