"""Any neural network as a step."""

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchbci.core.fingerprint import fingerprint
from torchbci.core.info import UNKNOWN
from torchbci.core.place import Place
from torchbci.core.together import Fit
from torchbci.core.trust import constructors_trust
from torchbci.core.values import Kind, Value, as_tensor, as_value
from torchbci.errors import ConvergenceWarning, InputError, check_choice
from torchbci.functional.moments import holds_covariances
from torchbci.functional.precision import no_autocast
from torchbci.training.architectures import architecture, calls_foreign_layers, overrides
from torchbci.training.architectures import network_type as network_type
from torchbci.training.base import Job, Trained
from torchbci.training.blueprint import Blueprint
from torchbci.training.freezing import holding
from torchbci.training.losses import OwnLoss
from torchbci.training.plans import Plan, follow
from torchbci.training.pretrained import check_stated_input
from torchbci.training.run import RandomStream
from torchbci.training.samples import DOMAINS, Samples
from torchbci.training.scaled import Form, InTraining, Scaled, restored

# Pickles from earlier releases import these names from this module.
_Scaled, _restored = Scaled, restored

_KINDS = (Kind.SIGNALS, Kind.FEATURES, Kind.BANDS, Kind.COVARIANCES)
_LIGHTNING_MODULES_OWN = ("loss", "optimizer", "scheduler", "learning_rate", "weight_decay")
# By sizes, whether the network arrives trained. In a batch only the first member finds out.
_Findings = dict[tuple[int, ...], bool]


class Network(Trained):
    """A network of braindecode or your own, trained by Lightning. It computes in float32.

    The network maps what the step before it gives, be that signals, band signals, covariances or
    features, to class scores before the softmax. It may return a tuple or a mapping, whose first or
    ``scores`` entry those are. If its ``forward`` names ``y``, ``subject`` or ``session``, it gets
    them while it trains, and None otherwise. A LightningModule trains by its own
    ``training_step`` and ``configure_optimizers``, on batches ``(x, y)``.

    Args:
        name: a class of ``braindecode.models`` by name, such as "EEGNet"; your own class or
            function, or its dotted name; or a built module, of which a copy trains on from its
            weights. A class or function gets those of ``n_outputs``, ``n_chans``, ``n_times``,
            ``n_bands``, ``n_features``, ``n_subjects``, ``n_sessions``, ``sfreq`` and
            ``chs_info`` that it names.
        options: further arguments of that class or function
        sfreq: the sampling rate in hertz; by default the input's
        trainer: overrides `defaults`, with the keys of ``conf/trainer``
        seed: for the starting weights, the batches, dropout and augmentation
        frozen: the layers that training leaves alone, by name or by a pattern such as
            ``"conv_s*"``. Under ``protocol.calibration`` they learn from the other subjects only.
        scale: bring the input to unit size by the training trials: signals lose their offsets
            and share one scale, covariances are whitened, and features standardised. By default
            true, except for a module that arrives trained.

    Shape:
        (..., trials, channels, times), or any other kind -> (..., trials, classes)

    Example:
        >>> def linear(n_chans, n_times, n_outputs):
        ...     layer = torch.nn.Linear(n_chans * n_times, n_outputs)
        ...     return torch.nn.Sequential(torch.nn.Flatten(), layer)
        >>> x, y = torch.randn(20, 4, 50), torch.arange(20) % 2
        >>> tb.Network(linear, trainer={"max_epochs": 1}).fit(x, y)(x).shape
        torch.Size([20, 2])

    References:
        Lawhern, Solon, Waytowich, Gordon, Hung and Lance (2018). EEGNet: a compact convolutional
        neural network for EEG-based brain–computer interfaces.
    """

    gives = Kind.SCORES
    reads = ("sfreq",)
    counts_samples = is_network = True
    defaults: ClassVar[dict[str, Any]] = {
        "max_epochs": 60,
        "learning_rate": 0.003,
        "batch_size": 16,
        "weight_decay": 0.01,
    }
    name: Any
    scale: bool | None = None
    _later_arguments = ("scale",)
    # What the members of the last fit are given.
    _form = Form()

    def __init__(
        self,
        name: Any = "EEGNet",
        options: Mapping[str, Any] | None = None,
        sfreq: float | None = None,
        trainer: Mapping[str, Any] | None = None,
        seed: int = 0,
        *,
        frozen: Sequence[str] | None = None,
        scale: bool | None = None,
    ) -> None:
        super().__init__(trainer, seed, frozen)
        check_choice("scale", scale, [None, True, False])
        source = architecture(name)
        self.options, self.sfreq, self.scale = dict(options or {}), sfreq, scale
        # What the user has trusted may not be importable by its name, then or later.
        is_vouched_for = constructors_trust().is_limited and "." in str(name)
        self._keep_template("name", source if is_vouched_for else name)
        self._blueprint.check_options()

    @property
    def _blueprint(self) -> Blueprint:
        return Blueprint(self.name, self.options, self.sfreq, self.fitted_to or UNKNOWN, self._form)

    def with_settings(self, changes: dict[str, Any]) -> Self:
        step = super().with_settings(changes)
        step.takes = self.takes
        return step

    def _expect(self, kind: Kind) -> None:
        """A `Pipeline` says what the step before this one gives."""
        if kind in _KINDS and not len(self.members):
            self.takes = (kind,)

    def _kind_of(self, x: Value, y: Any) -> Kind:
        """The expected kind, unless the trials lie along another axis."""
        count = as_tensor(y).shape[-1:] if y is not None else None
        fitting = (k for k in (*self.takes, *_KINDS) if x.shape[-k.rank :][:1] == count)
        kind = next((k for k in fitting if len(x.shape) >= k.rank), self.takes[0])
        if kind.rank == 3 and isinstance(x, Tensor):
            return Kind.COVARIANCES if holds_covariances(x) else Kind.SIGNALS
        return kind

    def _training_data(self, x: Value, y: Any, weight: Any) -> tuple[Any, Tensor, Tensor]:
        self.takes = (self._kind_of(x, y),)
        return super()._training_data(x, y, weight)

    def _notes(self) -> dict[str, Any]:
        is_usual = self._form == Form() or not len(self.members)
        return super()._notes() | ({} if is_usual else {"form": list(self._form)})

    def _read_notes(self, notes: dict[str, Any]) -> None:
        super()._read_notes(notes)
        if (form := Form(*notes.get("form", ()))) != self._form:
            self._form, self._built_from = form, None
        self.takes = (Kind[form.kind],)

    def _sizes(self, train: Samples, classes: int) -> list[int]:
        sizes = super()._sizes(train, classes)
        if self._blueprint.counts_domains:
            sizes += [int(train.groups[name].max()) + 1 for name in DOMAINS]
        return sizes

    def _jobs(self, *problems: Any, trained: _Findings | None = None) -> list[Job]:
        jobs = super()._jobs(*problems)
        self._form = Form(self.takes[0].name)
        if isinstance(source := architecture(self.name), nn.Module):
            check_stated_input(source, self.fitted_to or UNKNOWN)
        trained, sizes = {} if trained is None else trained, tuple(jobs[0].sizes)
        if self.scale is None and sizes not in trained:
            trained[sizes] = self._blueprint.arrives_trained(jobs[0].sizes)
        is_scaled = not trained[sizes] if self.scale is None else self.scale
        self._form = Form(self._form.kind, is_scaled)
        if jobs[0].options.recombine and self.takes[0] not in (Kind.SIGNALS, Kind.BANDS):
            raise InputError(f"trainer.recombine needs signals, but is given {self.takes[0]}.")
        return jobs

    def batch_key(self, x: Value) -> Hashable | None:
        """Equal for fits that differ only in their trials, seed, learning rate and weight decay.

        Args:
            x: the training trials
        """
        if any(getattr(type(self), name) is not getattr(Network, name) for name in ("fit", "_fit")):
            return None
        own = ("learning_rate", "weight_decay")
        trainer = {key: value for key, value in self._given_options().items() if key not in own}
        settings = self.settings() | {"seed": None, "trainer": trainer}
        return fingerprint((type(self), settings)), tuple(x.shape[1:]), x.dtype, x.device

    def fit_together(self, fits: Sequence[Fit], budget: int) -> list[Exception | None]:
        """Fit networks of one `batch_key` side by side. Returns each fit's error, or None.

        Args:
            fits: for each an unfitted step of its own, with its ``x``, ``y``, ``weight`` and
                ``place``. Each step ends as its own ``fit`` would leave it.
            budget: the bytes of working memory, which set how many run at once
        """
        plans, trained = [], _Findings()
        for step, x, *rest in fits:
            assert isinstance(step, Network)
            stream = RandomStream.of(step.seed, (x := as_value(x)).device)
            plans.append((step._fit_alongside(stream, trained, x, *rest), stream))  # type: ignore[arg-type]
        with no_autocast(plans[0][1].device):
            return follow(plans, budget)

    def _fit_alongside(
        self,
        stream: RandomStream,
        trained: _Findings,
        x: Value,
        y: Any,
        weight: Any,
        place: Place | None,
    ) -> Plan[None]:
        with self._remembering(x, weight, learns=True):
            [job] = self._jobs(*self._training_data(x, y, weight), place, trained=trained)
            job.stream = stream
            self._keep([(yield from self._plan(job))], torch.Size())
            self._close([job])

    def _member(self, recipe: list[int]) -> Scaled:
        return self._blueprint.member(recipe, self.seed)

    def _start(self, job: Job, train: Samples) -> Scaled:
        assert isinstance(train.x, Tensor)
        member = self._member(job.sizes).to(train.x.device)
        member.measure_scale(train.x)
        wanted = {*member.wants, *(n for p in job.options.parts("loss") for n in OwnLoss(p).wants)}
        if wanted & {*DOMAINS} and not (job.place and job.place.groups):
            warnings.warn(
                "Outside tb.evaluate a fit does not know the trials' subjects and sessions, so "
                f"{self._blueprint.title} is told 0 for all.",
                stacklevel=2,
            )
        return member

    def _in_training(self, member: nn.Module) -> tuple[nn.Module, Any]:
        assert isinstance(member, Scaled)
        return InTraining(member), member.prepare

    def _finish(self, member: nn.Module, train: Samples) -> nn.Module:
        assert isinstance(member, Scaled)
        # Weights that came from elsewhere and were not trained here stay as they came.
        is_given = isinstance(self.name, nn.Module) or not self._form.is_scaled
        if not is_given or self.trainer_options.max_epochs:
            member.measure_statistics(train)
        return member

    def _train(
        self, job: Job, train: Samples, frozen: Sequence[str], first: Any = None
    ) -> Plan[tuple[Any, int]]:
        title, first = self._blueprint.title, self._start(job, train)
        if calls_foreign_layers(first.network):
            warnings.warn(
                f"A lambda in {title} uses layers of the original, which training its copy does "
                "not change. Make the lambda a method.",
                stacklevel=2,
            )
        if overrides(first.network, "training_step"):
            if unused := [key for key in _LIGHTNING_MODULES_OWN if key in self._given_options()]:
                warnings.warn(
                    f"{title} has its own training step and optimiser, so does not use "
                    f"trainer.{', trainer.'.join(unused)}. Its own arguments go in options.",
                    stacklevel=2,
                )
            if overrides(first.network, "validation_step") and job.options.max_epochs:
                return (yield from self._train_validated(job, train, frozen))
        member, epochs = yield from super()._train(job, train, frozen, first)
        if job.options.max_epochs and not epochs:
            warnings.warn(
                f"No epoch lowered the validation loss of {title}, so it keeps its starting "
                "weights and has learned nothing. Raise trainer.patience or set it to 0, or "
                "change trainer.learning_rate.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return member, epochs

    def _train_validated(
        self, job: Job, train: Samples, frozen: Sequence[str]
    ) -> Plan[tuple[Any, int]]:
        """One run, as under a user's own Trainer: a schedule may depend on its validation step."""
        inner, held = train.split(job.options.validation_share)
        with holding(member := self._start(job, inner), frozen):
            curves = yield from self._descend(job, member, "training", inner, validation=held)
            return self._finish(member, inner), curves.epochs

    def _calibrate(self, job: Job, own: Tensor) -> Plan[tuple[Any, int]]:
        member, epochs = yield from self._train(job, job.train.where(~own), ())
        if count := job.options.calibration_epochs:
            train, options = job.train.where(own), replace(job.options, max_epochs=count)
            changes = {"epochs": count, "options": options, "rate": options.calibration_rate}
            with holding(member, self.frozen):
                yield from self._descend(job, member, "calibration", train, **changes)
                member.measure_statistics(train)
        return member, epochs

    def _change_classes(self, count: int) -> None:
        old, sizes = self.members[0].state_dict(), self.sizes.tolist()
        sizes[self.takes[0].rank - 1] = count
        member = self._member(sizes).to(self.sizes.device)
        fresh = member.state_dict()
        kept = {key: old[key] for key in fresh if key in old and old[key].shape == fresh[key].shape}
        member.load_state_dict(fresh | kept)
        self.members, self._built_from = nn.ModuleList([member]), sizes
        self._store(sizes=self.sizes.new_tensor(sizes))
