"""The base of steps that are trained by gradient."""

import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from math import ceil
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchbci.core.fingerprint import fingerprint, stable_repr
from torchbci.core.per_problem import PerProblem
from torchbci.core.place import Place
from torchbci.core.signals import info_of, with_info
from torchbci.core.values import Value, class_members, map_tensors
from torchbci.engine.memory import default_budget
from torchbci.errors import InputError, call_checked
from torchbci.training.feed import batch_sizes
from torchbci.training.freezing import checked_names, holding
from torchbci.training.losses import Loss, direct_loss
from torchbci.training.optimizing import note_unused_rates
from torchbci.training.options import WATCHING, TrainerOptions
from torchbci.training.plans import Plan, followed
from torchbci.training.run import RandomStream, Run
from torchbci.training.samples import DOMAINS, Samples
from torchbci.training.stage import Curves, Stage

Member = tuple[nn.Module, dict[str, Tensor]]


def _outside_inference(tensor: Tensor) -> Tensor:
    return tensor.clone() if tensor.is_inference() else tensor.detach()


class _Reports(list[Callable[[dict[str, float]], None]]):
    """Open loggers belong to the fit, and not to a copy of its step."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Reports, ()


@dataclass
class Job:
    """The fit of one problem.

    Attributes:
        sizes: the row from which the step's ``_member`` builds the model
        identity: gives the fingerprint of the step and the trials
        runs: those that are over, each with its curves
    """

    train: Samples
    sizes: list[int]
    place: Place | None
    options: TrainerOptions
    stream: RandomStream
    identity: Callable[[], str]
    runs: list[tuple[Run, Curves]] = field(default_factory=list)


class Trained(PerProblem):
    """The base of steps whose ``fit`` runs Lightning.

    With ``patience``, a first run on part of the training trials finds the best number of epochs
    on the others, and a second run of that length uses them all.

    Attributes:
        epochs: how long the final run was
        curves: the losses and learning rates of each run of the last fit; not saved
    """

    fitted = ("sizes", "epochs")
    sizes: Tensor
    epochs: Tensor
    defaults: ClassVar[dict[str, Any]]
    loss: Loss = staticmethod(direct_loss)
    relative_steps = False
    stratified = False
    # Defaults for pickles from earlier releases, which lack these attributes.
    frozen: Sequence[str] = ()
    curves: Sequence[Curves] = ()
    _reports: Sequence[Callable[[dict[str, float]], None]] = ()
    # Left out of the settings while they are None, so that older result folders still resume.
    _later_arguments: ClassVar[tuple[str, ...]] = ()

    def __init__(
        self, trainer: Mapping[str, Any] | None, seed: int, frozen: Sequence[str] | None = None
    ) -> None:
        super().__init__()
        self.trainer: Any = trainer
        self.trainer = self._given_options()
        self.seed, self.frozen = seed, checked_names(frozen)
        self.trainer_options  # noqa: B018 (a wrong setting is refused at once)

    def _given_options(self) -> dict[str, Any]:
        if not isinstance(self.trainer, Mapping | None):
            raise InputError(f"trainer must map settings to values, got {self.trainer!r}.")
        return {key: value for key, value in (self.trainer or {}).items() if value is not None}

    @property
    def trainer_options(self) -> TrainerOptions:
        """The `defaults` with what ``trainer`` holds now. ``max_epochs`` overrides ``steps``."""
        given = self._given_options()
        overridden = {"steps": None} if "max_epochs" in given else {}
        return call_checked(TrainerOptions, self.defaults | given | overridden)

    @trainer_options.setter
    def trainer_options(self, options: TrainerOptions) -> None:
        usual = vars(TrainerOptions(**self.defaults))
        self.trainer = {key: value for key, value in vars(options).items() if value != usual[key]}

    def settings(self) -> dict[str, Any]:
        later = self._later_arguments
        return {k: v for k, v in super().settings().items() if v is not None or k not in later}

    def with_settings(self, changes: dict[str, Any]) -> Self:
        """An unfitted step with some arguments changed.

        Args:
            changes: new values by argument, or by a path such as ``"trainer.learning_rate"``
        """
        settings, merged = self.settings(), dict(changes)
        for path in changes:
            name, _, key = path.partition(".")
            if key and isinstance(settings.get(name), dict):
                merged[name] = {**(merged.get(name, settings[name]) or {}), key: merged.pop(path)}
        later = {name: merged.pop(name) for name in self._later_arguments if name in merged}
        step = super().with_settings(merged)
        return type(self)(**step.settings() | later) if later else step

    def _sizes(self, train: Samples, classes: int) -> list[int]:
        """The row from which `_member` builds a model for these trials."""
        return [*train.x.shape[1:], classes]

    def _start(self, job: Job, train: Samples) -> nn.Module:
        """The member before its first gradient step."""
        raise NotImplementedError

    def _reopened(self, member: nn.Module) -> nn.Module:
        """A finished member, ready for more gradient steps."""
        return member

    def _in_training(self, member: nn.Module) -> tuple[nn.Module, Any]:
        """The module that a run trains, and the function that makes its input, if it needs one."""
        return member, None

    def _finish(self, member: nn.Module, train: Samples) -> nn.Module:
        """The member after its last gradient step."""
        return member

    def _change_classes(self, count: int) -> None:
        """Keep what a fit has learned, for a task with another number of classes."""
        raise InputError(f"{type(self).__name__} cannot change its number of classes to {count}.")

    def _logged_settings(self, job: Job) -> dict[str, Any]:
        options = {k: v for k, v in vars(job.options).items() if k not in WATCHING}
        settings = {**self.settings(), **options}
        del settings["trainer"]
        if (place := job.place) is not None:
            settings |= {"pipeline": place.pipeline, "subject": place.subject, "fold": place.fold}
        return {
            key: value if isinstance(value, str | int | float) else stable_repr(value)
            for key, value in settings.items()
            if value is not None
        }

    def _descend(
        self, job: Job, member: nn.Module, name: str, train: Samples, **changes: Any
    ) -> Plan[Curves]:
        model, prepare = self._in_training(member)
        usual = Stage(name, self.loss, train, None, job.options, job.options.max_epochs)
        stage = replace(
            usual,
            relative_steps=self.relative_steps,
            stratified=self.stratified,
            place=job.place,
            prepare=prepare,
            **changes,
        )
        settings = self._logged_settings(job) if job.options.logger else {"seed": self.seed}
        curves = yield (run := Run(model, stage, job.stream, job.identity, settings))
        job.runs.append((run, curves))
        return curves

    def _train(
        self, job: Job, train: Samples, frozen: Sequence[str], first: Any = None
    ) -> Plan[tuple[Any, int]]:
        """A finished member, and the number of its epochs. ``first`` is `_start` of ``train``."""
        epochs = job.options.max_epochs
        if job.options.validates and epochs:
            inner, held = train.split(job.options.validation_share)
            with holding(member := self._start(job, inner), frozen):
                curves = yield from self._descend(job, member, "validation", inner, validation=held)
            epochs = curves.best_epoch
        with holding(member := self._start(job, train) if first is None else first, frozen):
            if epochs:
                curves = yield from self._descend(job, member, "training", train, epochs=epochs)
                epochs = curves.epochs
            return self._finish(member, train), epochs

    def _calibrate(self, job: Job, own: Tensor) -> Plan[tuple[Any, int]]:
        """As `_train`, where ``own`` marks the trials of the person who is to use the model."""
        return self._train(job, job.train, self.frozen)

    def _identity(self, train: Samples, place: Place | None) -> str:
        """Where and how often a run is watched does not change what it learns."""
        options = {k: v for k, v in self._given_options().items() if k not in WATCHING}
        # A callback of the user's may note what it sees, so only its name counts.
        options["callbacks"] = [
            type(p.source).__name__
            if p.is_ready and not p.is_lightnings
            else (p.source, p.settings)
            for p in self.trainer_options.parts("callbacks")
        ]
        signals: list[Any] = [getattr(train.x, "starts", None)]
        map_tensors(train.x, lambda part: signals.append(part) or part)  # type: ignore[func-returns-value]
        trials = (signals, tuple(info_of(train.x)), *train[1:], place and place.calibration)
        return fingerprint((type(self), self.settings() | {"trainer": options}, trials))

    def _job(self, x: Value, y: Tensor, weight: Tensor, place: Place | None) -> Job:
        options, known = self.trainer_options, place.groups if place else {}
        with torch.inference_mode(False):
            x = map_tensors(with_info(x, self._completed(info_of(x))), _outside_inference)
            y, weight = _outside_inference(y), _outside_inference(weight).to(x.dtype)
            groups = {
                name: known[name].unique(return_inverse=True)[1].to(y.device)
                if name in known
                else torch.zeros_like(y)
                for name in DOMAINS
            }
            train = Samples(x, y, weight, groups).with_class_weights(options.class_weight)  # type: ignore[arg-type]
        if options.steps is not None:
            batches = len(batch_sizes(len(y), options))
            options = replace(options, max_epochs=ceil(options.steps / batches))
        sizes = self._sizes(train, len(class_members(y, weight)))
        identity = cache(partial(self._identity, train, place))
        return Job(train, sizes, place, options, RandomStream.of(self.seed, x.device), identity)

    def _plan(self, job: Job) -> Plan[Member]:
        y = job.train.y
        own = None if job.place is None else job.place.calibration
        if own is not None and own.any() and not own.all():
            member, epochs = yield from self._calibrate(job, own.to(y.device))
        else:
            member, epochs = yield from self._train(job, job.train, self.frozen)
        return member.eval(), {"sizes": y.new_tensor(job.sizes), "epochs": y.new_tensor(epochs)}

    def _jobs(self, x: Value, y: Tensor, weight: Tensor, place: Place | None) -> list[Job]:
        note_unused_rates(self.trainer_options, self._given_options())
        problems = self._problems(x, y, weight, place)
        return [self._job(x, y, weight, place) for x, y, weight, _, place in problems]

    def _close(self, jobs: Sequence[Job]) -> None:
        runs = [pair for job in jobs for pair in job.runs]
        self.curves = [curves for _, curves in runs]
        self._reports = _Reports(runs[-1][0].reports if runs else ())
        # A study keeps its checkpoints until the subject is done.
        for run, _ in runs:
            if run.stage.options.checkpoint_dir and run.has():
                shutil.rmtree(run.folder, ignore_errors=True)

    def _fit(self, x: Value, y: Tensor, weight: Tensor, place: Place | None = None) -> None:
        jobs = self._jobs(x, y, weight, place)
        plans = [(self._plan(job), job.stream) for job in jobs]
        members = followed(plans, default_budget(x.device))
        with torch.inference_mode(False):
            self._keep(members, self._leading(x, y, weight))
        self._close(jobs)

    def _log_scores(self, scores: dict[str, float]) -> None:
        """Add held-out scores to the logs of the fit's last run."""
        for report in self._reports:
            report(scores)
        self._reports = ()

    def _train_on(self, x: Value, y: Tensor, weight: Tensor, new_share: float) -> None:
        """Go on from the fitted weights, for as many steps as a calibration on the new trials.

        ``new_share`` of the trials are new; the others keep the model from forgetting.
        """
        usual, self.curves = self.trainer_options, []
        if not (count := ceil(usual.calibration_epochs * new_share)):
            return
        job = self._job(*self._training_data(self._received(x), y, weight), place=None)
        # A saved decoder has no callbacks or loggers, and must learn as the one in memory does.
        unwatched: dict[str, Any] = {"callbacks": None, "logger": None, "checkpoint_every": 0}
        job.options = replace(usual, max_epochs=count, **unwatched)

        def plan() -> Plan[nn.Module]:
            with holding(member := self._reopened(self.members[0]), self.frozen):
                rate = usual.calibration_rate
                yield from self._descend(job, member, "update", job.train, rate=rate)
                return self._finish(member, job.train).eval()

        [self.members[0]] = followed([(plan(), job.stream)], default_budget(x.device))
        self._close([job])
