"""From what a user names as the network, and the shape of the trials, to a module."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import nn

from torchbci.core.generators import seeded
from torchbci.core.info import SignalInfo, row_names
from torchbci.core.named import open_arguments, takes_any_keyword
from torchbci.core.values import Kind
from torchbci.errors import InputError, check_choice
from torchbci.stopping import raise_if_fatal
from torchbci.training.architectures import architecture, channel_records, constructed, is_stock
from torchbci.training.pretrained import is_untrained, loads_weights
from torchbci.training.scaled import Form, Scaled

_AXES = {
    Kind.SIGNALS: ("n_chans", "n_times"),
    Kind.BANDS: ("n_bands", "n_chans", "n_times"),
    Kind.COVARIANCES: ("n_chans", "n_chans"),
    Kind.FEATURES: ("n_features",),
}
_DOMAIN_COUNTS = ("n_subjects", "n_sessions")


@dataclass(frozen=True)
class Blueprint:
    """The arguments of `Network` that say what to build, with what is known of its input."""

    name: Any
    options: dict[str, Any]
    sfreq: float | None
    info: SignalInfo
    form: Form

    @property
    def title(self) -> str:
        source = getattr(self.name, "func", self.name)
        if isinstance(source, str):
            return source
        return getattr(source, "__name__", type(source).__name__)

    @property
    def _is_by_name(self) -> bool:
        return isinstance(self.name, str) and "." not in self.name

    def _named(self) -> dict[str, Any]:
        source = architecture(self.name)
        return {} if isinstance(source, nn.Module) else open_arguments(source)

    @property
    def counts_domains(self) -> bool:
        """Whether the constructor asks for the number of subjects or sessions."""
        return not self._is_by_name and bool(self._named().keys() & {*_DOMAIN_COUNTS})

    def check_options(self) -> None:
        if isinstance(source := architecture(self.name), nn.Module):
            if self.options:
                raise InputError("A built module takes no options. Give its class instead.")
        elif self._is_by_name or not takes_any_keyword(source):
            for key in self.options:
                check_choice(f"option of {self.title}", key, open_arguments(source))

    def _arguments(self, shapes: dict[str, int]) -> list[dict[str, Any]]:
        """The arguments to try, best first: a network may know other electrodes than these."""
        named = self._named()
        known: dict[str, Any] = {"n_chans": shapes.get("n_features"), **shapes}
        needs_rate = "sfreq" in named and named["sfreq"].default is named["sfreq"].empty
        if self.sfreq is not None or self._is_by_name:
            known["sfreq"] = self.sfreq
        elif needs_rate and "sfreq" not in self.options:
            raise InputError(
                f"{self.title} needs sfreq, which this input does not tell. Give Network sfreq=, "
                "or pass trials.signals() or MNE Epochs."
            )
        plain = {key: value for key, value in known.items() if key in named} | self.options
        channels = row_names(self.info)
        if channels is None or "chs_info" not in named or "chs_info" in self.options:
            return [plain]
        return [plain | {"chs_info": channel_records(channels, self.sfreq)}, plain]

    def _shapes(self, sizes: list[int]) -> dict[str, int]:
        names = (*_AXES[Kind[self.form.kind]], "n_outputs", *_DOMAIN_COUNTS)
        return dict(zip(names, sizes, strict=False))

    def arrives_trained(self, sizes: list[int]) -> bool:
        """Whether the network brings weights that were learned elsewhere."""
        if isinstance(source := architecture(self.name), nn.Module):
            return not is_untrained(source)
        if is_stock(getattr(source, "func", source)):
            return False
        for arguments in self._arguments(self._shapes(sizes)):
            try:
                return loads_weights(partial(constructed, source, arguments))
            # If no arguments suit, `member` says why.
            except Exception as error:
                raise_if_fatal(error)
        return False

    def member(self, sizes: list[int], seed: int) -> Scaled:
        """A new network. ``sizes`` are a trial's shape, the classes, and perhaps the domains."""
        kind, errors = Kind[self.form.kind], list[Exception]()
        for arguments in (attempts := self._arguments(shapes := self._shapes(sizes))):
            try:
                with seeded(seed, torch.device("cpu")):
                    member = Scaled(self.name, arguments, None, sizes[: kind.rank], self.form)
            except Exception as error:
                raise_if_fatal(error)
                errors.append(error)
            else:
                if member.is_sound or arguments is attempts[-1]:
                    return member
                errors.append(InputError("it gives NaN; it may need standard 10-05 channel names"))
        cause, hint = errors[0], ""
        if "chs_info" in str(cause) and len(attempts) == 1:
            hint = " Channel names come with trials.signals() and MNE Epochs."
        elif "None" in str(cause):
            hint = " Outside training, a forward gets None for y, subject and session."
        raise InputError(f"Cannot build {self.title} for {shapes}: {cause}{hint}") from cause
