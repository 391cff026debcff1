"""Steps that train a pipeline by gradient."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any, ClassVar

from torch import Tensor, nn

from torchbci.core.info import UNKNOWN, SignalInfo, same_rate
from torchbci.core.pipeline import Pipeline, apply_step, feed, fit_transform, learns
from torchbci.core.place import Place
from torchbci.core.signals import info_of
from torchbci.core.step import Step
from torchbci.core.traits import as_classifier
from torchbci.core.values import Kind, Value
from torchbci.core.walk import leaves
from torchbci.errors import InputError, check_choice
from torchbci.training.base import Job
from torchbci.training.base import Trained as Trained
from torchbci.training.losses import loss_through_fit
from torchbci.training.pretrained import Columns, check_alignment, class_columns
from torchbci.training.samples import Samples


def _is_fitted(step: nn.Module) -> bool:
    parts = [part for part in step.modules() if isinstance(part, Step) and part.fitted]
    return learns(step) and all(part._was_fitted() for part in parts)


def _holds_trained_weights(model: nn.Module) -> bool:
    return any(isinstance(part, Trained) and len(part.members) for part in model.modules())


def _has_weights(step: nn.Module) -> bool:
    return _is_fitted(step) or bool(list(step.parameters()))


def _model_of(decoder: Any) -> Step:
    """A model that was fitted to plain tensors does not know all that its decoder does."""
    if (decoder.model._memory() or UNKNOWN).channels is not None:
        return decoder.model
    model = deepcopy(decoder.model)
    model = model if isinstance(model, Pipeline) else Pipeline(model)
    (start, end), names = decoder.window, (tuple(decoder.channels), tuple(decoder.eog))
    model.fitted_to = SignalInfo(decoder.sfreq, start, end, *names, "uV")
    return model


def _check_rate(model: Pipeline, info: SignalInfo) -> None:
    """Steps that were told their rate check it themselves, or follow the new one."""
    rate, steps = (model._memory() or UNKNOWN).sfreq, [step for _, step in leaves(model)]
    is_told = any(getattr(step, "sfreq", None) for step in steps)
    if rate and info.sfreq and not is_told and not same_rate(rate, info.sfreq):
        raise InputError(
            f"The pretrained model was fitted to {rate:g} Hz, but these trials have "
            f"{info.sfreq:g} Hz. Put Resample({rate:g}) before it."
        )


class _FromPipeline(Trained):
    pipeline: Pipeline
    relative_steps = True

    def __init__(
        self, pipeline: Any, trainer: Mapping[str, Any] | None, seed: int, frozen: Any
    ) -> None:
        super().__init__(trainer, seed, frozen)
        if not isinstance(pipeline, Step):
            raise InputError(f"{type(self).__name__} needs a Pipeline, got {pipeline!r}.")
        pipeline = pipeline if isinstance(pipeline, Pipeline) else Pipeline(pipeline)
        if pipeline.gives not in (Kind.SCORES, Kind.SAMPLE_SCORES, None):
            raise InputError(f"{type(self).__name__} needs a pipeline that ends in a classifier.")
        self._keep_template("pipeline", pipeline)
        self._adopt(as_classifier(pipeline.traits))

    def _member(self, recipe: list[int]) -> Pipeline:
        return deepcopy(self.pipeline)

    def _finish(self, member: nn.Module, train: Samples) -> nn.Module:
        # Frozen again, the steps predict with the compiled kernels, as they do once reloaded.
        assert isinstance(member, Pipeline)
        return member.freeze()


class FineTune(_FromPipeline):
    """Start from a fit, then train all of a pipeline by gradient, band edges included.

    Each tensor moves in proportion to its size. If no epoch lowers the validation loss, the start
    stands. Weights that were learned from the trials that you later test on are a leak.

    Args:
        pipeline: a `Pipeline`, a single step or a `Decoder`. It is copied, and stays as it is.
        trainer: overrides `defaults`, with the keys of ``conf/trainer``
        seed: for the order of the batches, the validation trials and dropout
        pretrained: keep the steps that are fitted already, and fit only the others. By default
            true for a decoder, and for a pipeline that holds a fitted `Network` or another step
            trained by gradient; otherwise the start is a new fit to the training trials.
        frozen: the steps or layers that training leaves alone, by name or by a pattern, such as
            ``["bandpass", "network.conv_s*"]``
        classes: the names of the pretrained scores; by default a decoder's. A study matches its
            classes to them by name. Plain labels count in this order.
        aligned: whether the pretrained model expects aligned sessions; by default as a decoder says

    Shape:
        the pipeline's input -> (..., trials, classes)

    Example:
        >>> x, y = torch.randn(40, 8, 200), torch.arange(40) % 2
        >>> model = tb.Pipeline(tb.CSP(2), tb.LogVariance(), tb.LDA()).fit(x[:20], y[:20])
        >>> tuned = tb.FineTune(model, {"max_epochs": 2}, pretrained=True, frozen=["csp"])
        >>> tuned.fit(x[20:], y[20:]).members[0].csp.filters.equal(model.csp.filters)
        True

    References:
        Schirrmeister et al. (2017). Deep learning with convolutional neural networks for EEG
        decoding and visualization. It casts filter-bank CSP as a network that is trained whole.
    """

    defaults: ClassVar[dict[str, Any]] = {"max_epochs": 30, "learning_rate": 0.003, "patience": 5}
    pretrained: bool | None = None
    classes: list[str] | None = None
    aligned: bool | None = None
    _later_arguments = ("classes", "aligned")
    # Where the pretrained scores hold the classes of the last fit, if not in their own order.
    _columns: list[int] | None = None

    def __init__(
        self,
        pipeline: Any,
        trainer: Mapping[str, Any] | None = None,
        seed: int = 0,
        *,
        pretrained: bool | None = None,
        frozen: Sequence[str] | None = None,
        classes: Sequence[str] | None = None,
        aligned: bool | None = None,
    ) -> None:
        check_choice("pretrained", pretrained, [None, True, False])
        check_choice("aligned", aligned, [None, True, False])
        is_decoder = not isinstance(pipeline, nn.Module) and hasattr(pipeline, "model")
        super().__init__(_model_of(pipeline) if is_decoder else pipeline, trainer, seed, frozen)
        is_implied = pretrained is None and (is_decoder or _holds_trained_weights(self.pipeline))
        self.pretrained = True if is_implied else pretrained
        if is_decoder and self.pretrained:
            classes = pipeline.classes if classes is None else classes
            aligned = pipeline.align if aligned is None else aligned
        self.classes, self.aligned = None if classes is None else list(classes), aligned

    @property
    def _keeps_weights(self) -> bool:
        is_implied = self.pretrained is None and _holds_trained_weights(self.pipeline)
        return bool(self.pretrained or is_implied)

    def _jobs(self, x: Value, y: Tensor, weight: Tensor, place: Place | None) -> list[Job]:
        self._columns = None
        if self._keeps_weights and self.aligned is not None:
            check_alignment(self.aligned, place is not None and place.aligned)
        keeps_head = self._keeps_weights and _has_weights(self.pipeline[-1])
        if keeps_head and self.classes and place is not None and place.classes:
            columns = class_columns(self.classes, place.classes)
            self._columns = None if columns == [*range(len(self.classes))] else columns
        return super()._jobs(x, y, weight, place)

    def _notes(self) -> dict[str, Any]:
        return super()._notes() | ({"columns": self._columns} if self._columns else {})

    def _read_notes(self, notes: dict[str, Any]) -> None:
        super()._read_notes(notes)
        if notes.get("columns") != self._columns:
            self._columns, self._built_from = notes.get("columns"), None

    def _member(self, recipe: list[int]) -> Pipeline:
        member = super()._member(recipe)
        if self._columns:
            member._append("class_order", Columns(self._columns))
        return member

    def _start(self, job: Job, train: Samples) -> nn.Module:
        member = self._member(job.sizes).to(train.y.device)
        if self._keeps_weights:
            self._complete(member.eval(), train, job.sizes[-1])
        else:
            member.fit(*train[:3])
        return self._reopened(member).to(train.y.device)

    def _reopened(self, member: nn.Module) -> nn.Module:
        assert isinstance(member, Pipeline)
        return member.unfreeze()

    def _complete(self, member: Pipeline, train: Samples, classes: int) -> None:
        """Fit the steps that are not fitted yet, behind those that are."""
        steps = list(member)
        if not any(map(_has_weights, steps)):
            raise InputError(
                "FineTune was to start from pretrained weights, but no step is fitted. To go on "
                "from a FineTune that was saved, give it to a new one."
            )
        _check_rate(member, info_of(train.x))
        x: Value = member._conformed(train.x)
        for index, step in enumerate(steps):
            x = feed(x, steps[index:])
            if _is_fitted(step):
                x = apply_step(step, x)
            else:
                x = fit_transform(step, x, train.y, train.weight, differentiable=False)
        if isinstance(x, Tensor) and x.shape[-1] != classes:
            if not isinstance(steps[-1], Trained):
                raise InputError(
                    f"The pretrained model tells {x.shape[-1]} classes apart, but these trials "
                    f"have {classes}. Replace its last step by an unfitted one."
                )
            steps[-1]._change_classes(classes)


class TrainFrontEnd(_FromPipeline):
    """Train a pipeline's free parameters through the solves of its closed-form steps.

    Free are the edges of its band-passes, the step size of an `AdaptiveSpatialFilter`, and the
    parameters of its plain torch modules. Each gradient step refits the rest on two thirds of a
    batch and takes the loss on the other third. Every batch holds every class.

    Args:
        pipeline: ends in a classifier. It is copied, and stays as it is.
        trainer: overrides `defaults`, with the keys of ``conf/trainer``
        seed: for the batches and their splits
        frozen: the steps or layers that training leaves alone, as for `FineTune`

    Shape:
        the pipeline's input -> (..., trials, classes)

    Example:
        >>> x, y = torch.randn(40, 4, 200), torch.arange(40) % 2
        >>> model = tb.Pipeline(tb.BandPass(8, 30, 100), tb.CSP(2), tb.LogVariance(), tb.LDA())
        >>> learned = tb.TrainFrontEnd(model, {"max_epochs": 2}).fit(x, y)
        >>> float(learned.members[0].bandpass.edges[0]) == 8
        False

    References:
        Schirrmeister et al. (2017). Deep learning with convolutional neural networks for EEG
        decoding and visualization. It learns the temporal filters too; keeping the solves is ours.
    """

    defaults: ClassVar[dict[str, Any]] = {"max_epochs": 40, "learning_rate": 0.05}
    loss = staticmethod(loss_through_fit)
    stratified = True

    def __init__(
        self,
        pipeline: Pipeline,
        trainer: Mapping[str, Any] | None = None,
        seed: int = 0,
        *,
        frozen: Sequence[str] | None = None,
    ) -> None:
        super().__init__(pipeline, trainer, seed, frozen)

    def _start(self, job: Job, train: Samples) -> nn.Module:
        # Fit first: the band-passes learn their sampling rate from the data.
        return self._reopened(self._member(job.sizes).fit(*train[:3])).to(train.y.device)

    def _reopened(self, member: nn.Module) -> nn.Module:
        for _, step in leaves(member):
            if not isinstance(step, Step):
                continue
            is_beside_the_fit = step.trainable and not {*step.trainable} & {*step.fitted}
            if is_beside_the_fit or not step.learns:
                step.unfreeze()
        if not list(member.parameters()):
            raise InputError(
                "TrainFrontEnd needs a BandPass, an AdaptiveSpatialFilter or a torch module with "
                "parameters."
            )
        return member

    def _finish(self, member: nn.Module, train: Samples) -> nn.Module:
        frozen = super()._finish(member, train).eval()
        assert isinstance(frozen, Pipeline)
        return frozen.fit(*train[:3])
