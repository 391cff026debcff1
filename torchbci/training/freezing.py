"""Parts of a model that training leaves as they are."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fnmatch import fnmatchcase

from torch import nn

from torchbci.errors import InputError, unknown

# What a container puts between a step's name and the names inside it.
_WRAPPING = re.compile(r"(?<![^.])members\.\d+\.(network\.)?")


def checked_names(frozen: Sequence[str] | str | None) -> list[str]:
    """The names of parts as a list."""
    names = [frozen] if isinstance(frozen, str) else frozen or []
    if not isinstance(names, list | tuple) or not all(isinstance(n, str | int) for n in names):
        raise InputError(f"frozen lists the names of steps or layers, got {frozen!r}.")
    return list(map(str, names))


@contextmanager
def holding(model: nn.Module, frozen: Sequence[str]) -> Iterator[None]:
    """Within this block no parameter with one of these parts in its dotted name gets a gradient."""
    named = {_WRAPPING.sub("", name): p for name, p in model.named_parameters()}
    held = []
    for part in checked_names(frozen):
        own = [p for name, p in named.items() if fnmatchcase(f".{name}.", f"*.{part}.*")]
        modules = [_WRAPPING.sub("", f"{name}.") for name, _ in model.named_modules() if name]
        if not own and not any(fnmatchcase(f".{name}", f"*.{part}.*") for name in modules):
            owners = (".".join(name.split(".")[:-1][:2]) or name for name in named)
            raise unknown("part to freeze", part, dict.fromkeys(owners))
        if "*" in part and 0 < len(own) < len(named) and own[-1] is named[last := [*named][-1]]:
            warnings.warn(
                f"The frozen pattern {part!r} also matches {last}, so the model's last layer is "
                "not trained. If it should be, narrow the pattern.",
                stacklevel=2,
            )
        held += [parameter for parameter in own if parameter.requires_grad]
    try:
        for parameter in held:
            parameter.requires_grad_(False)
        yield
    finally:
        for parameter in held:
            parameter.requires_grad_(True)


def is_frozen(module: nn.Module) -> bool:
    """Whether a module has parameters, and none of them is trained."""
    return {parameter.requires_grad for parameter in module.parameters()} == {False}


def train_mode(model: nn.Module) -> None:
    """Switch to training, but for frozen layers, whose running statistics are to stay too."""
    for module in model.train().modules():
        if is_frozen(module):
            module.eval()
