"""Building a network for trials of some shape, from a name, a class, a function or an instance."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from copy import deepcopy
from inspect import isfunction
from typing import Any

import torch
from torch import Tensor, nn

from torchbci.channels import electrode_positions
from torchbci.core.named import qualified_name
from torchbci.core.trust import constructors_trust
from torchbci.errors import InputError, call_checked, check_choice
from torchbci.training.batched_eegnet import BatchedEEGNet


def network_type(name: str) -> type[nn.Module]:
    """A model of braindecode, by its class name."""
    try:
        with warnings.catch_warnings(action="ignore"):
            from braindecode.models.util import models_dict
    except OSError as error:
        raise InputError(
            f"braindecode could not load torchaudio, whose build does not match torch "
            f"{torch.__version__}. Install both from the same index, for example the CPU builds "
            f"of both. ({error})"
        ) from error
    check_choice("network", name, models_dict)
    return models_dict[name]


def braindecode_type(name: str) -> type[nn.Module] | None:
    """A model of braindecode by its dotted name; None for any other name."""
    if not name.startswith("braindecode.models."):
        return None
    short = name.rpartition(".")[2]
    try:
        found = network_type(short)
    except InputError:
        return None
    return found if name in (f"braindecode.models.{short}", qualified_name(found)) else None


def architecture(given: Any) -> Any:
    """A class, a function or an instance, for anything that `Network` takes as its name."""
    if not isinstance(given, str):
        if not callable(given):
            raise InputError(
                "A network is a braindecode name, a dotted name, a class, a function or a torch "
                f"module; got {given!r}."
            )
        return given
    if given == BatchedEEGNet.__name__:
        return BatchedEEGNet
    if "." not in given:
        return network_type(given)
    return braindecode_type(given) or constructors_trust().resolve(given, "network")


def channel_records(names: Sequence[str], sfreq: float | None) -> list[dict[str, Any]]:
    """MNE's ``info["chs"]``, with standard positions; NaN for a name that has none."""
    import mne

    records = mne.create_info(list(names), sfreq or 1.0, "eeg", verbose="error")["chs"]
    for record, position in zip(records, electrode_positions(names), strict=True):
        if position is not None:
            record["loc"][:] = (*position, *[0] * 9)
    return [dict(record) for record in records]


def is_stock(source: Any) -> bool:
    """Whether this is our class or one of braindecode's, which always start from new weights."""
    return isinstance(source, type) and source.__module__.startswith(("torchbci.", "braindecode."))


def constructed(source: Any, arguments: dict[str, Any]) -> nn.Module:
    """What a class or function returns."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        network = (
            call_checked(source, arguments) if hasattr(source, "__name__") else source(**arguments)
        )
    if not isinstance(network, nn.Module):
        raise InputError(f"It gave a {type(network).__name__}, not a torch module.")
    return network


def built(given: Any, arguments: dict[str, Any]) -> nn.Module:
    """A network whose weights are its own; of an instance, a copy."""
    if isinstance(source := architecture(given), nn.Module):
        return deepcopy(source).cpu().float()
    network = constructed(source, arguments)
    if is_stock(source):
        return network
    # A constructor may reuse a backbone or a tensor. Trained in place, that would carry each
    # fold's training trials into the folds that test on them.
    with torch.random.fork_rng([]):
        twin = constructed(source, arguments)
    if {*network.parameters()} & {*twin.parameters()}:
        return deepcopy(network)
    for parameter, other in zip(network.parameters(), twin.parameters(), strict=False):
        if not nn.parameter.is_lazy(parameter) and parameter.data_ptr() == other.data_ptr():
            parameter.data = parameter.data.clone()
    return network


def calls_foreign_layers(network: nn.Module) -> bool:
    """Whether a lambda in a network uses weights outside it, as that of a copied module does."""
    own = {*network.parameters()}
    functions = [v for layer in network.modules() for v in vars(layer).values() if isfunction(v)]
    held = []
    for cell in (cell for function in functions for cell in function.__closure__ or ()):
        # A cell is empty until its variable is assigned.
        with suppress(ValueError):
            held.append(cell.cell_contents)
    layers = [value for value in held if isinstance(value, nn.Module)]
    return any(p.requires_grad and p not in own for layer in layers for p in layer.parameters())


def check_scores(scores: Any, trials: int, classes: int) -> Tensor:
    """A network's prediction as (trials, classes)."""
    if not isinstance(scores, Tensor):
        raise InputError(
            "It must return a tensor of scores, or a tuple or mapping that starts with one; got a "
            f"{type(scores).__name__}."
        )
    if scores.shape[:2] != (trials, classes) or scores.numel() != trials * classes:
        raise InputError(
            f"It must return (trials, classes) = {(trials, classes)}, not {tuple(scores.shape)}."
        )
    return scores


def overrides(network: nn.Module, hook: str) -> bool:
    """Whether a network is a LightningModule with its own form of one of Lightning's hooks."""
    owners = [kind for kind in type(network).__mro__ if hook in vars(kind)]
    package = owners[-1].__module__.partition(".")[0] if len(owners) > 1 else None
    if package == "pytorch_lightning":
        raise InputError(
            "torchbci's Trainer is that of the package lightning. Derive your module from "
            "lightning.LightningModule, not from pytorch_lightning's."
        )
    return package == "lightning"
