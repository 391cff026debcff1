"""The folder of a saved decoder."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import safetensors.torch
from safetensors import SafetensorError
from torch import Tensor

from torchbci.core.info import SignalInfo
from torchbci.core.step import Step
from torchbci.core.trust import Trust
from torchbci.decoding.kept_trials import Memory, as_pipeline
from torchbci.decoding.validation import check_description, check_model
from torchbci.errors import InputError
from torchbci.specs.building import build
from torchbci.specs.describing import describe, for_storage
from torchbci.storage import check_format, read_json, write_together, writing
from torchbci.text import printable

# Version 2 may leave settings to the description that is noted among the tensors.
# Version 3 may keep trials, in a file of their own that the user may delete, and the
# channels' covariance among the tensors.
FORMAT_VERSION = 3

_DESCRIPTION = "decoder.json"
_TENSORS = "tensors.safetensors"
_MEMORY = "memory.safetensors"
# No step's name starts with a dot.
_COVARIANCE = ".covariance"


def write_decoder(folder: Path, fields: Mapping[str, Any], overwrite: bool) -> None:
    """Store a decoder's fields."""
    if (folder / _DESCRIPTION).exists() and not overwrite:
        raise InputError(f"{folder} already holds a decoder. Pass overwrite=True to replace it.")
    fields = dict(fields)
    memory, state = fields.pop("memory"), fields["model"].state_dict()
    if (covariance := fields.pop("covariance")) is not None:
        state[_COVARIANCE] = covariance
    state = {name: tensor.cpu().contiguous().clone() for name, tensor in state.items()}
    contents = {_TENSORS: safetensors.torch.save(state)}
    if memory is not None:
        contents[_MEMORY] = memory.to_bytes()
    digests = {_digest_key(name): hashlib.sha256(own).hexdigest() for name, own in contents.items()}
    own = for_storage(describe(fields))
    try:
        description = json.dumps({"format_version": FORMAT_VERSION, **own, **digests})
    except TypeError as error:
        raise InputError(f"A setting of the model cannot be stored: {error}.") from error
    contents[_DESCRIPTION] = description.encode()
    write_together({folder / name: content for name, content in contents.items()})
    if memory is None:
        with writing(folder / _MEMORY):
            (folder / _MEMORY).unlink(missing_ok=True)


def _digest_key(name: str) -> str:
    return f"{Path(name).stem}_sha256"


def _verified(file: Path, description: Mapping[str, Any], advice: str = "") -> bytes:
    content = file.read_bytes()
    if hashlib.sha256(content).hexdigest() != description[_digest_key(file.name)]:
        raise InputError(f"{file.name} is damaged or belongs to another decoder.{advice}")
    return content


def _read_memory(folder: Path, description: Mapping[str, Any], model: Step) -> Memory | None:
    if _digest_key(_MEMORY) not in description or not (folder / _MEMORY).exists():
        return None
    advice = " Without that file the decoder still predicts, but cannot be updated."
    memory = Memory.from_bytes(_verified(folder / _MEMORY, description, advice))
    if not 0 <= memory.depth < len(as_pipeline(model)):
        raise InputError(f"{_MEMORY} has the depth {memory.depth}, which its model has not.")
    if ((memory.y < -1) | (memory.y >= len(description["classes"]))).any():
        raise InputError(f"{_MEMORY} has labels beyond its classes.")
    return memory


def _checked(covariance: Tensor | None, channels: int) -> Tensor | None:
    if covariance is not None and covariance.shape != (channels, channels):
        shape = tuple(covariance.shape)
        raise InputError(f"its entry channels has {channels} names, but its covariance is {shape}.")
    return covariance


def _names(stored: Sequence[Any]) -> tuple[str, ...]:
    return tuple(printable(str(name)) for name in stored)


def read_decoder(folder: Path, trust: Sequence[Any]) -> dict[str, Any]:
    """The fields of a stored decoder. Only what is in ``trust`` may be imported."""
    if not (folder / _DESCRIPTION).is_file():
        inside = sorted(str(file.parent) for file in folder.glob(f"**/{_DESCRIPTION}"))[:5]
        hint = f" Did you mean {' or '.join(inside)}?" if inside else ""
        raise InputError(f"{folder} is not a saved decoder: it has no {_DESCRIPTION}.{hint}")
    description: dict[str, Any] = read_json(folder / _DESCRIPTION)
    check_format(description, FORMAT_VERSION, folder / _DESCRIPTION)
    try:
        check_description(description)
        tensors = safetensors.torch.load(_verified(folder / _TENSORS, description))
        covariance = _checked(tensors.pop(_COVARIANCE, None), len(description["channels"]))
        with Trust.of(trust).over_constructors() as trusted:
            model = build(description["model"], {}, trusted)
            if not isinstance(model, Step):
                raise InputError("its model is not a step.")
            model.load_state_dict(tensors)
        start, end = map(float, description["window"])
        names = {key: _names(description[key]) for key in ("channels", "classes", "eog")}
        info = SignalInfo(float(description["sfreq"]), start, end, names["channels"], names["eog"])
        with trusted.over_constructors():
            check_model(model.eval(), info, names["classes"])
        return {
            "model": model,
            "sfreq": info.sfreq,
            "window": (start, end),
            "reading": dict(description["reading"]),
            "align": bool(description["align"]),
            **names,
            "memory": _read_memory(folder, description, model),
            "covariance": covariance,
        }
    except (
        OSError, LookupError, TypeError, ValueError, AttributeError, RuntimeError, SafetensorError
    ) as error:  # fmt: skip
        cause = f"it lacks the entry {error}" if isinstance(error, KeyError) else error
        raise InputError(f"Cannot load the decoder {folder}: {cause}") from error
