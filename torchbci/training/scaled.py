"""A user's network behind the scaling that suits its input."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchbci.core.generators import seeded
from torchbci.core.named import open_arguments
from torchbci.core.values import Kind
from torchbci.errors import InputError
from torchbci.training.architectures import built, check_scores, overrides
from torchbci.training.freezing import train_mode
from torchbci.training.losses import facts_named, prediction
from torchbci.training.samples import DOMAINS, Samples

BatchNorm = nn.modules.batchnorm._BatchNorm
_TRIALS_MEASURED_AT_ONCE = 256
# Directions with less of the mean variance hold only rounding, as after an average reference.
_LEAST_VARIANCE = 1e-4


class Form(NamedTuple):
    """What a network is given: the name of its `Kind`, and whether that is scaled first."""

    kind: str = "SIGNALS"
    is_scaled: bool = True


def _whitener(covariances: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(covariances.mean(0).cpu().double())
    floor = _LEAST_VARIANCE * float(values.mean()) or 1.0
    return (vectors * values.clamp_min(floor).rsqrt() @ vectors.mT).float()


def _above_zero(spread: Tensor) -> Tensor:
    return torch.where(spread > 0, spread, 1)


class Scaled(nn.Module):
    """Gives a network input of about unit size, and returns its class scores alone.

    Signals lose their offsets and share one scale; in a filter bank each band has its own.
    Covariances are whitened by their mean, which keeps them positive definite. Each feature is
    standardised.

    Attributes:
        sizes: the shape of a trial, then the number of classes
        wants: which of ``y``, ``subject`` and ``session`` the network's ``forward`` names
    """

    scale: Tensor
    centre: Tensor

    def __init__(
        self,
        name: Any,
        arguments: dict[str, Any],
        state: Any = None,
        sizes: Sequence[int] = (),
        form: Sequence[Any] = (),
    ) -> None:
        super().__init__()
        self.__dict__["source"], self.arguments, self.form = name, arguments, Form(*form)
        self.sizes = tuple(sizes or (arguments[key] for key in ("n_chans", "n_times", "n_outputs")))
        self.network = built(name, arguments)
        # A network's own train() may return nothing.
        self.eval()
        self.wants = facts_named(self.network, skipped=1)
        named = open_arguments(self.network.forward) if self.wants else {}
        self.unknown = {n: None for n in self.wants if named[n].default is named[n].empty}
        shape, kind = self.sizes[:-1], Kind[self.form.kind]
        shapes = {Kind.SIGNALS: (), Kind.BANDS: (shape[0], 1, 1)}
        self.register_buffer("scale", torch.ones(shapes.get(kind, shape)))
        if kind is Kind.FEATURES:
            self.register_buffer("centre", torch.zeros(shape))
        with torch.no_grad(), torch.random.fork_rng([]):
            self._try_out(torch.randn(2, *shape))
        if state is not None:
            self.to(state["scale"]).load_state_dict(state)
        self.eval()

    def _try_out(self, x: Tensor) -> None:
        """A first pass gives lazy layers their shapes, and shows a wrong output before training."""
        if self.form.kind == "COVARIANCES":
            x = x @ x.mT / x.shape[-1] + torch.eye(x.shape[-1])
        scores = prediction(self.network(x, **self.unknown))
        self.is_sound = bool(check_scores(scores, 2, self.sizes[-1]).isfinite().all())
        if any(map(nn.parameter.is_lazy, self.network.parameters())):
            # These layers run only in training, as a second head does.
            facts = dict.fromkeys(self.wants, torch.zeros(2, dtype=torch.long))
            self.train().network(x, **facts)

    def __reduce__(self) -> tuple[Any, ...]:
        # Networks with constrained weights refuse to be pickled, which worker processes need.
        held = [name for name, p in self.named_parameters() if not p.requires_grad]
        state, form = self.state_dict(), tuple(self.form)
        return restored, (self.source, self.arguments, state, self.sizes, held, form)

    def _load_from_state_dict(self, state: Any, prefix: str, *rest: Any) -> None:
        # A running statistic may gain axes in training, as those of spd-learn's batch norms do.
        for path, layer in self.network.named_modules(prefix=f"{prefix}network"):
            for name, own in () if isinstance(layer, BatchNorm) else list(layer._buffers.items()):
                stored = state.get(f"{path}.{name}")
                if stored is not None and (own is None or own.shape != stored.shape):
                    layer._buffers[name] = torch.empty_like(stored, device=self.scale.device)
        super()._load_from_state_dict(state, prefix, *rest)

    def measure_scale(self, x: Tensor) -> None:
        """Take the scaling from training trials."""
        match self.form.kind if self.form.is_scaled else None:
            case "SIGNALS":
                self.scale.fill_(float(x.std(-1).mean()) or 1.0)
            case "BANDS":
                self.scale.copy_(_above_zero(x.std(-1).mean((0, 2)))[:, None, None])
            case "COVARIANCES":
                self.scale.copy_(_whitener(x))
            case "FEATURES":
                self.centre.copy_(x.mean(0))
                self.scale.copy_(_above_zero((x - x[:1]).std(0, correction=0)))

    def prepare(self, x: Tensor) -> Tensor:
        """Trials as the network takes them."""
        match self.form.kind if self.form.is_scaled else None:
            case "SIGNALS" | "BANDS":
                x = (x - x.mean(-1, keepdim=True)) / self.scale
            case "COVARIANCES":
                x = self.scale.to(x) @ x @ self.scale.to(x)
                x = (x + x.mT) / 2
            case "FEATURES":
                x = (x - self.centre) / self.scale
        return x.to(self.scale)

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[1:] != self.sizes[:-1]:
            axes = Kind[self.form.kind].value.removeprefix("trials, ")
            raise InputError(
                f"The network was fitted to ({axes}) = {self.sizes[:-1]}, got {tuple(x.shape[1:])}."
            )
        if x.shape[0] == 0:
            return x.new_zeros(0, self.sizes[-1])
        return prediction(self.network(self.prepare(x), **self.unknown)).flatten(1).to(x.dtype)

    @torch.no_grad()
    def measure_statistics(self, train: Samples) -> None:
        """Measure batch normalisation's statistics anew: a short run leaves them stale."""
        # Statistics that were fixed in training stay: the other layers have learned with them.
        train_mode(self)
        norms = [m for m in self.modules() if isinstance(m, BatchNorm) and m.training]
        norms = [norm for norm in norms if norm.track_running_stats]
        self.eval()
        momenta = [norm.momentum for norm in norms]
        for norm in norms:
            # The first batch then replaces the statistics; a layer that gets none keeps its own.
            norm.train().num_batches_tracked.zero_()  # type: ignore[union-attr]
            norm.momentum = None
        order, domains = torch.randperm(len(train.y)), [n for n in self.wants if n in DOMAINS]
        for trials in order.tensor_split(-(-len(order) // _TRIALS_MEASURED_AT_ONCE)):
            if norms:
                batch = train.select(trials.tolist())
                self.network(self.prepare(batch.x), **self.unknown | batch.facts(domains))  # type: ignore[arg-type]
        for norm, momentum in zip(norms, momenta, strict=True):
            norm.eval().momentum = momentum


class InTraining(nn.Module):
    """A `Scaled` network as a run sees it: with prepared input, and all of its output."""

    def __init__(self, member: Scaled) -> None:
        super().__init__()
        self.member, self.wants = member, member.wants

    @property
    def lightning_module(self) -> nn.Module | None:
        """The network, if it has a training step of its own."""
        return self.member.network if overrides(self.member.network, "training_step") else None

    def forward(self, x: Tensor, **facts: Tensor) -> Any:
        output = self.member.network(x, **self.member.unknown | facts)
        return output.flatten(1) if isinstance(output, Tensor) else output


def restored(
    source: Any, arguments: Any, state: Any, sizes: Any, held: list[str], form: Any = ()
) -> Scaled:
    """What a pickled `Scaled` calls."""
    with seeded(0, torch.device("cpu")):
        member = Scaled(source, arguments, state, sizes, form)
    for name in held:
        member.get_parameter(name).requires_grad_(False)
    return member
