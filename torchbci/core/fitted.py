"""A step's fitted tensors: storing them, unfreezing them, and loading them from a state dict."""

import inspect
import json
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchbci.errors import InputError, call_checked, check_count

# The state dict's key for data that are not tensors. They are stored as JSON in a byte tensor, so
# that safetensors can hold them.
NOTES = "step_notes"


class Fitted(nn.Module):
    """The part of `Step` that holds its tensors."""

    fitted: tuple[str, ...] = ()
    trainable: ClassVar[tuple[str, ...]] = ()

    def __init__(self) -> None:
        super().__init__()
        self._buffers.update(dict.fromkeys(self._tensor_names()))

    def unfreeze(self, **sizes: int) -> Self:
        """Turn the fitted tensors into parameters, to train on from the closed form.

        A later `fit` writes into those parameters, so an optimiser keeps hold of them.

        Args:
            **sizes: start without a fit, as an ordinary layer does: ``channels=`` for `CSP` and
                `AdaptiveSpatialFilter`, ``bands=`` too for `FBCSP`, ``features=`` and
                ``classes=`` for a linear head

        Example:
            >>> tb.CSP(4).unfreeze(channels=8).filters.shape
            torch.Size([4, 8])
        """
        for name, size in sizes.items():
            check_count(name, size)
        if sizes:
            call_checked(self._initialize, sizes)
        self._check_fitted()
        for name in self.trainable:
            if (tensor := self._buffers.get(name)) is not None:
                self._make_parameter(name, tensor.detach().clone())
        for step in self._inner_steps():
            step.unfreeze()
        return self

    def freeze(self) -> Self:
        """Turn the parameters that `unfreeze` made back into constants, as they are now."""
        for name, tensor in self._current().items():
            self._parameters.pop(name, None)
            self._buffers[name] = tensor.detach()
        for step in self._inner_steps():
            step.freeze()
        return self

    def _initialize(self, **sizes: int) -> None:
        """Store starting values of the given sizes, in place of a fit."""
        raise InputError(f"{type(self).__name__} cannot start from sizes alone: fit it first.")

    def _rebuild(self) -> None:
        """Create any submodules that depend on the tensors that were just loaded."""

    def _state_fault(self, tensors: dict[str, Tensor]) -> str | None:
        """A message if the sizes of these stored tensors contradict the step's settings."""
        return None

    def _notes(self) -> dict[str, Any]:
        """The data other than tensors that go into the state dict."""
        names = [name for name in self.trainable if name in self._parameters]
        return {"parameters": names} if names else {}

    def _read_notes(self, notes: dict[str, Any]) -> None:
        for name in self.trainable:
            tensor = self._buffers.get(name)
            if tensor is not None and name in notes.get("parameters", ()):
                self._make_parameter(name, tensor)

    def _was_fitted(self) -> bool:
        return any(getattr(self, name, None) is not None for name in self.fitted)

    def _tensor_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.fitted, *self.trainable]))

    def _required(self) -> list[str]:
        """The tensors that every fit stores: those annotated as ``name: Tensor`` in the class."""
        declared: dict[str, Any] = {}
        for owner in reversed(type(self).__mro__):
            declared |= inspect.get_annotations(owner)
        return [name for name in self.fitted if declared.get(name) is Tensor]

    def _current(self) -> dict[str, Tensor]:
        tensors = {name: getattr(self, name, None) for name in self._tensor_names()}
        return {name: tensor for name, tensor in tensors.items() if tensor is not None}

    def _inner_steps(self) -> Iterator[Any]:
        for child in self.children():
            steps = (
                child.children() if isinstance(child, nn.ModuleList | nn.ModuleDict) else [child]
            )
            yield from (step for step in steps if isinstance(step, Fitted))

    def _make_parameter(self, name: str, tensor: Tensor) -> None:
        self._buffers.pop(name, None)
        self._parameters[name] = nn.Parameter(tensor)

    def _store(self, **tensors: Tensor | None) -> None:
        for name, tensor in tensors.items():
            parameter = self._parameters.get(name)
            # A differentiable fit's result must stay in its graph, so it is kept as a buffer.
            if parameter is None or tensor is None or tensor.requires_grad:
                self._parameters.pop(name, None)
                self._buffers[name] = tensor
            elif parameter.shape == tensor.shape:
                with torch.no_grad():
                    parameter.copy_(tensor)
            else:
                warnings.warn(
                    f"The fit changed {type(self).__name__}.{name} from {tuple(parameter.shape)} "
                    f"to {tuple(tensor.shape)}, so an optimiser that holds it must be made anew.",
                    stacklevel=2,
                )
                self._make_parameter(name, tensor.clone())

    def _store_all(self, dtype: torch.dtype, *tensors: Tensor) -> None:
        """Store a tensor for each name in `fitted`, in that order."""
        self._store(**{name: t.to(dtype) for name, t in zip(self.fitted, tensors, strict=True)})

    def _check_fitted(self) -> None:
        if self.fitted and all(getattr(self, name, None) is None for name in self.fitted):
            raise InputError(f"{type(self).__name__} is not fitted: call fit(x, y) first.")

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if not keep_vars:
            destination.update({prefix + name: t.detach() for name, t in self._current().items()})
            if notes := self._notes():
                text = bytearray(json.dumps(notes).encode())
                destination[prefix + NOTES] = torch.frombuffer(text, dtype=torch.uint8).clone()
        getattr(destination, "_metadata", {}).get(prefix[:-1], {})["fitted"] = self._was_fitted()

    def _load_from_state_dict(
        self,
        state_dict: Any,
        prefix: str,
        local_metadata: dict[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        text = state_dict.pop(prefix + NOTES, None)
        notes = {} if text is None else self._decoded(text, prefix)
        stored = {
            n: state_dict[prefix + n] for n in self._tensor_names() if prefix + n in state_dict
        }
        absent = [name for name in self._required() if name not in stored]
        # The metadata show whether this step was unfitted when it was saved. Only then may the
        # state lack its tensors.
        is_listed, was_fitted = "version" in local_metadata, local_metadata.get("fitted")
        if stored or was_fitted or not is_listed:
            lacking = absent if stored else absent or self.fitted
            missing_keys += [prefix + name for name in lacking if getattr(self, name, None) is None]
        if fault := (self._state_fault(stored) if stored and not absent else None):
            error_msgs.append(f"size mismatch for {prefix[:-1] or type(self).__name__}: {fault}")
            return
        self._take(stored, complete=bool(stored) and not absent)
        # A step without tensors or notes may have been fitted too. Only the metadata tell.
        was_reached = was_fitted is not False if is_listed else not self._was_fitted()
        if stored or notes or (was_reached and not self.fitted):
            self._read_notes(notes)
        self._rebuild()
        super()._load_from_state_dict(
            state_dict, prefix, local_metadata, strict, missing_keys, unexpected_keys, error_msgs
        )

    def _decoded(self, text: Tensor, prefix: str) -> dict[str, Any]:
        """Averaging state dicts destroys their notes. A step that is fitted then keeps its own."""
        with suppress(ValueError):
            return dict(json.loads(bytes(text.byte().tolist())))
        if not self._was_fitted():
            raise InputError(
                f"{prefix}{NOTES} is text that describes the fit, and has been changed, as by "
                "averaging. Take that entry from one of the states as it was."
            )
        return self._notes()

    def _take(self, stored: dict[str, Tensor], complete: bool) -> None:
        """Replace the buffers, whatever their shapes. torch loads the parameters afterwards."""
        for name in self._tensor_names():
            own = self._buffers.get(name)
            if name in self._parameters:
                continue
            if name in stored:
                device = (stored[name] if own is None else own).device
                self._buffers[name] = stored[name].detach().to(device, copy=True)
            elif complete:
                self._buffers[name] = None

    def __getstate__(self) -> dict[str, Any]:
        # Detach: after a differentiable fit the tensors are in a graph, which cannot be copied.
        state = super().__getstate__()
        buffers = state["_buffers"].items()
        state["_buffers"] = {name: None if t is None else t.detach() for name, t in buffers}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # A pickle from an earlier release lacks the tensors that were added since.
        for name in self._tensor_names():
            if name not in self._parameters:
                self._buffers.setdefault(name, None)
