"""Any neural network as a step."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from torchbci.core.generators import seeded
from torchbci.core.info import UNKNOWN, row_names
from torchbci.core.values import Kind
from torchbci.errors import ConvergenceWarning, InputError, check_choice
from torchbci.stopping import raise_if_fatal
from torchbci.training.architectures import architecture, built, channel_records, check_scores
from torchbci.training.architectures import network_type as network_type
from torchbci.training.base import Trained
from torchbci.training.freezing import holding, is_frozen
from torchbci.training.named import is_restricted, open_arguments, takes_any_keyword
from torchbci.training.samples import Samples

_CPU = torch.device("cpu")
_SHAPES = ("n_chans", "n_times", "n_outputs")


class _Scaled(nn.Module):
    """Gives a network input without offsets and of about unit size, whatever the unit."""

    scale: Tensor

    def __init__(
        self, name: Any, arguments: dict[str, Any], state: Any = None, sizes: Sequence[int] = ()
    ) -> None:
        super().__init__()
        self.__dict__["source"], self.arguments = name, arguments
        self.sizes = tuple(sizes or (arguments[key] for key in _SHAPES))
        self.network = built(name, arguments).eval()
        self.register_buffer("scale", torch.ones(()))
        # A first pass gives lazy layers their shapes, and shows a wrong output before training.
        with torch.no_grad(), torch.random.fork_rng([]):
            scores = self.network(torch.randn(2, *self.sizes[:2]))
        self.is_sound = bool(check_scores(scores, 2, self.sizes[2]).isfinite().all())
        if state is not None:
            self.to(state["scale"]).load_state_dict(state)
        self.eval()

    def __reduce__(self) -> tuple[Any, ...]:
        # Networks with constrained weights refuse to be pickled, which worker processes need.
        held = [name for name, p in self.named_parameters() if not p.requires_grad]
        return _restored, (self.source, self.arguments, self.state_dict(), self.sizes, held)

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[1:] != self.sizes[:2]:
            raise InputError(
                f"The network was fitted to (channels, times) = {self.sizes[:2]}, got "
                f"{tuple(x.shape[1:])}."
            )
        if x.shape[0] == 0:
            return x.new_zeros(0, self.sizes[2])
        scaled = (x - x.mean(-1, keepdim=True)) / self.scale
        return self.network(scaled.to(self.scale)).flatten(1).to(x.dtype)

    @torch.no_grad()
    def measure_statistics(self, train: Samples) -> None:
        """Measure batch normalisation's statistics anew: a short run leaves them stale."""
        kind = nn.modules.batchnorm._BatchNorm
        norms = [m for m in self.eval().modules() if isinstance(m, kind) and not is_frozen(m)]
        momenta = [norm.momentum for norm in norms]
        for norm in norms:
            norm.train().reset_running_stats()
            norm.momentum = None
        for trials in torch.randperm(len(train.y)).tensor_split(-(-len(train.y) // 256)):
            self(train.select(trials.tolist()).x)
        for norm, momentum in zip(norms, momenta, strict=True):
            norm.eval().momentum = momentum


def _restored(source: Any, arguments: Any, state: Any, sizes: Any, held: list[str]) -> _Scaled:
    with seeded(0, _CPU):
        member = _Scaled(source, arguments, state, sizes)
    for name in held:
        member.get_parameter(name).requires_grad_(False)
    return member


class Network(Trained):
    """A network of braindecode or your own, trained by Lightning. It computes in float32.

    The network maps (trials, channels, times) to class scores before the softmax. Its input has no
    offsets, and is divided by the training trials' standard deviation.

    Args:
        name: a class of ``braindecode.models`` by name, such as "EEGNet"; your own class or
            function, or its dotted name; or a built module, of which a copy trains on from its
            weights. A class or function gets those of ``n_chans``, ``n_times``, ``n_outputs``,
            ``sfreq`` and ``chs_info`` that it names.
        options: further arguments of that class or function
        sfreq: the sampling rate in hertz; by default the input's
        trainer: overrides `defaults`, with the keys of ``conf/trainer``
        seed: for the starting weights, the batches, dropout and augmentation
        frozen: the layers that training leaves alone, by name or by a pattern such as
            ``"conv_*"``. Under ``protocol.calibration`` they learn from the other subjects only.

    Shape:
        (..., trials, channels, times) -> (..., trials, classes)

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

    def __init__(
        self,
        name: Any = "EEGNet",
        options: Mapping[str, Any] | None = None,
        sfreq: float | None = None,
        trainer: Mapping[str, Any] | None = None,
        seed: int = 0,
        *,
        frozen: Sequence[str] | None = None,
    ) -> None:
        super().__init__(trainer, seed, frozen)
        source = architecture(name)
        self.options, self.sfreq = dict(options or {}), sfreq
        # What the user has trusted may not be importable by its name, then or later.
        self._keep_template("name", source if is_restricted() and "." in str(name) else name)
        if isinstance(source, nn.Module):
            if self.options:
                raise InputError("A built module takes no options. Give its class instead.")
        elif self._is_braindecodes or not takes_any_keyword(source):
            for key in self.options:
                check_choice(f"option of {self._title}", key, open_arguments(source))

    @property
    def _is_braindecodes(self) -> bool:
        return isinstance(self.name, str) and "." not in self.name

    @property
    def _title(self) -> str:
        source = getattr(self.name, "func", self.name)
        return (
            source
            if isinstance(source, str)
            else getattr(source, "__name__", type(source).__name__)
        )

    def _arguments(self, sizes: list[int]) -> list[dict[str, Any]]:
        """The arguments to try, best first: a network may know other electrodes than these."""
        if isinstance(source := architecture(self.name), nn.Module):
            return [{}]
        named = open_arguments(source)
        known: dict[str, Any] = dict(zip(_SHAPES, sizes, strict=True))
        needs_rate = "sfreq" in named and named["sfreq"].default is named["sfreq"].empty
        if self.sfreq is not None or self._is_braindecodes:
            known["sfreq"] = self.sfreq
        elif needs_rate and "sfreq" not in self.options:
            self._needed("sfreq")
        plain = {key: value for key, value in known.items() if key in named} | self.options
        channels = row_names(self.fitted_to or UNKNOWN)
        if channels is None or "chs_info" not in named or "chs_info" in self.options:
            return [plain]
        return [plain | {"chs_info": channel_records(channels, self.sfreq)}, plain]

    def _member(self, recipe: list[int]) -> _Scaled:
        errors: list[Exception] = []
        for arguments in (attempts := self._arguments(recipe)):
            try:
                with seeded(self.seed, _CPU):
                    member = _Scaled(self.name, arguments, sizes=recipe)
            except Exception as error:
                raise_if_fatal(error)
                errors.append(error)
            else:
                if member.is_sound or arguments is attempts[-1]:
                    return member
                errors.append(InputError("it gives NaN; it may need standard 10-05 channel names"))
        shapes = dict(zip(_SHAPES, recipe, strict=True))
        is_unnamed = "chs_info" in str(errors[0]) and len(attempts) == 1
        hint = " Channel names come with trials.signals() and MNE Epochs." * is_unnamed
        raise InputError(f"Cannot build {self._title} for {shapes}: {errors[0]}{hint}") from errors[
            0
        ]

    def _start(self, train: Samples, sizes: list[int]) -> nn.Module:
        assert isinstance(train.x, Tensor)
        member = self._member(sizes).to(train.x.device)
        member.scale.fill_(float(train.x.std(-1).mean()) or 1.0)
        return member

    def _finish(self, member: nn.Module, train: Samples) -> nn.Module:
        assert isinstance(member, _Scaled)
        # A built module that was not trained stays as it came.
        if not isinstance(self.name, nn.Module) or self.trainer_options.max_epochs:
            member.measure_statistics(train)
        return member

    def _train(
        self, train: Samples, sizes: list[int], frozen: Sequence[str]
    ) -> tuple[nn.Module, int]:
        member, epochs = super()._train(train, sizes, frozen)
        if self.trainer_options.max_epochs and not epochs:
            warnings.warn(
                f"No epoch lowered the validation loss of {self._title}, so it keeps its starting "
                "weights and has learned nothing. Raise trainer.patience or set it to 0, or "
                "change trainer.learning_rate.",
                ConvergenceWarning,
                stacklevel=2,
            )
        return member, epochs

    def _calibrate(self, train: Samples, own: Tensor, sizes: list[int]) -> tuple[nn.Module, int]:
        member, epochs = self._train(train.where(~own), sizes, ())
        assert isinstance(member, _Scaled)
        usual = self.trainer_options
        if count := usual.calibration_epochs:
            changes = {"epochs": count, "options": replace(usual, max_epochs=count)}
            with holding(member, self.frozen):
                self._descend(
                    member, "calibration", train.where(own), rate=usual.calibration_rate, **changes
                )
                member.measure_statistics(train.where(own))
        return member, epochs

    def _change_classes(self, count: int) -> None:
        old, sizes = self.members[0].state_dict(), [*self.sizes.tolist()[:2], count]
        member = self._member(sizes).to(self.sizes.device)
        fresh = member.state_dict()
        kept = {key: old[key] for key in fresh if key in old and old[key].shape == fresh[key].shape}
        member.load_state_dict(fresh | kept)
        self.members, self._built_from = nn.ModuleList([member]), sizes
        self._store(sizes=self.sizes.new_tensor(sizes))
