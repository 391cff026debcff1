"""The two ways to compute the losses of many members at once. Members are the first axis."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call

from torchbci.training.batched_eegnet import BatchedEEGNet
from torchbci.training.losses import OwnLoss, loss_of
from torchbci.training.samples import DOMAINS, Samples
from torchbci.training.stage import Stage

_NETWORK = "member.network."
_MASKING = (nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d)


def _only_mixes(layer: nn.Module) -> bool:
    if type(layer) is not nn.Conv1d:
        return False
    return (layer.kernel_size, layer.stride, layer.padding, layer.groups) == ((1,), (1,), (0,), 1)


def _mixed(layer: nn.Conv1d, x: Tensor) -> Tensor:
    """A convolution of length one as a product, for which `torch.vmap` need not copy ``x``."""
    out = layer.weight.squeeze(-1).expand(*x.shape[:-2], -1, -1) @ x
    return out if layer.bias is None else out + layer.bias.unsqueeze(-1)


class _Form:
    """Holds a copy of one member, whose tensors the members' own replace.

    Attributes:
        trained: the names of the parameters that get a gradient
        domains: those of ``subject`` and ``session`` that a batch must hold
        calls: by batch size, the dropout layers in the order of their calls, with inputs of ones
    """

    def __init__(self, model: Any, own_loss: OwnLoss | None, trained: list[str]) -> None:
        self.model, self.own_loss, self.trained = model, own_loss, trained
        wanted = (*model.wants, *(own_loss.wants if own_loss else ()))
        self.domains = [name for name in DOMAINS if name in wanted]
        self.calls: dict[int, list[tuple[Any, Tensor]]] = {}

    def draw_masks(self, batch_size: int) -> list[Tensor]:
        """One member's dropout masks for a step, from torch's generator."""
        calls = self.calls.get(batch_size, ())
        return [type(m).forward(m, ones.clone() if m.inplace else ones) for m, ones in calls]

    def tensors_of(self, model: nn.Module) -> dict[str, Tensor]:
        named = (*model.named_parameters(), *model.named_buffers())
        return {name: tensor for name, tensor in named if name.startswith(_NETWORK)}


class Grouped(_Form):
    """Members as the groups of `BatchedEEGNet`'s convolutions."""

    words = "as the groups of a convolution"

    @staticmethod
    def suits(model: Any, stage: Stage) -> bool:
        """Its dropout follows the generators that recombination makes for each step."""
        return type(model.member.network) is BatchedEEGNet and stage.options.recombine > 0

    def losses(
        self,
        tensors: Mapping[str, Tensor],
        batch: Samples,
        generators: Sequence[np.random.Generator],
    ) -> Tensor:
        own = {name.removeprefix(_NETWORK): tensor for name, tensor in tensors.items()}
        scores = self.model.member.network.forward_members(own, batch.x, generators)
        return torch.vmap(partial(loss_of, own=self.own_loss))(scores, batch)


class Mapped(_Form):
    """Any network under `torch.vmap`.

    Its dropout layers are handed their masks, which each member draws as it would alone.
    """

    words = "under torch.vmap"

    def __init__(
        self,
        model: Any,
        own_loss: OwnLoss | None,
        trained: list[str],
        batches: Mapping[int, Samples],
    ) -> None:
        super().__init__(model, own_loss, trained)
        for layer in filter(_only_mixes, model.modules()):
            vars(layer)["forward"] = partial(_mixed, layer)
        layers = [m for m in model.modules() if type(m) in _MASKING and m.training and m.p > 0]
        self.calls = {size: [] for size in batches}
        for size, batch in batches.items() if layers else ():
            for layer in layers:
                vars(layer)["forward"] = partial(self._note_call, self.calls[size], layer)
            with torch.no_grad():
                model(batch.x, **batch.facts(model.wants))
        self._masks: Iterator[Tensor] = iter(())
        for layer in layers:
            vars(layer)["forward"] = lambda x: x * next(self._masks)

    @staticmethod
    def _note_call(calls: list[tuple[Any, Tensor]], layer: nn.Module, x: Tensor) -> Tensor:
        calls.append((layer, torch.ones_like(x)))
        return x

    def _loss(self, tensors: dict[str, Tensor], batch: Samples, masks: Sequence[Tensor]) -> Tensor:
        self._masks = iter(masks)
        output = functional_call(self.model, tensors, (batch.x,), batch.facts(self.model.wants))
        return loss_of(output, batch, self.own_loss)

    def losses(self, tensors: dict[str, Tensor], batch: Samples, masks: Sequence[Tensor]) -> Tensor:
        if len(batch.y) > 1:
            return torch.vmap(self._loss)(tensors, batch, masks)
        # One member needs no map, which would cost more than its step.
        groups = {name: group[0] for name, group in batch.groups.items()}
        only = Samples(batch.x[0], batch.y[0], batch.weight[0], groups)  # type: ignore[index]
        own = {name: tensor.squeeze(0) for name, tensor in tensors.items()}
        return self._loss(own, only, [mask[0] for mask in masks]).unsqueeze(0)
