"""An EEGNet-like network whose members train as the groups of its convolutions."""

from collections.abc import Mapping, Sequence
from functools import partial
from math import prod

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from torchbci.core.checks import check_range
from torchbci.errors import InputError, check_count

_STRIDE, _POOL, _SEPARABLE_LENGTH = 2, 4, 7
# Pooled twice, a value spans 0.32 s. Power is taken over this many of them.
_VALUES_IN_A_WINDOW = 3
_LEAST_POWER = 1e-4


class MemberDropout(nn.Dropout):
    """Dropout that can follow a NumPy generator, so that each member of a batch has its own."""

    generator: np.random.Generator | None = None

    def follow_generator(self, generator: np.random.Generator) -> None:
        self.generator = generator

    def factors(self, generators: Sequence[np.random.Generator], like: Tensor) -> Tensor:
        """For ``like`` (trials, members * features, ...): zero where a value is dropped."""
        shape = (len(like), *like.shape[2:], like.shape[1] // len(generators))
        drawn = [np.frombuffer(own.bytes(prod(shape)), np.uint8) for own in generators]
        kept = np.concatenate([own.reshape(shape) for own in drawn], -1) >= (
            edge := round(256 * self.p)
        )
        return (torch.from_numpy(kept).to(like) * (256 / (256 - edge))).movedim(-1, 1)

    def forward(self, x: Tensor) -> Tensor:
        if self.training and self.generator is not None:
            return x * self.factors([self.generator], x)
        return super().forward(x)


class BatchedEEGNet(nn.Module):
    """Spatial filters, then a temporal filter for each, read as a waveform and as band power.

    EEGNet filters each channel in time and then mixes the channels. Both are linear, so mixing
    first spares the pass over channels x filters. The waveform goes through EEGNet's separable
    block; the log power, as in ShallowConvNet, goes straight to the classifier. The lengths suit
    100 Hz.
    """

    def __init__(
        self,
        n_chans: int,
        n_outputs: int,
        n_times: int,
        n_filters: int = 16,
        kernel_length: int = 33,
        drop_prob: float = 0.5,
    ) -> None:
        super().__init__()
        check_count("n_filters", n_filters)
        check_count("kernel_length", kernel_length)
        values = ((n_times - kernel_length) // _STRIDE + 1) // (_POOL * _POOL)
        if values < 1:
            least = kernel_length + _STRIDE * (_POOL * _POOL - 1)
            raise InputError(f"It needs trials of {least} samples or more.")
        check_range("drop_prob", drop_prob, 0, 0.99, closed=True)
        self.window = min(values, _VALUES_IN_A_WINDOW)
        features = n_filters * (values + values - self.window + 1)
        depthwise = partial(nn.Conv1d, n_filters, n_filters, groups=n_filters, bias=False)
        self.spatial = nn.Conv1d(n_chans, n_filters, 1, bias=False)
        # With padding, the gradient of a strided filter takes four times as long on a CPU.
        self.temporal = depthwise(kernel_length, _STRIDE)
        self.temporal_norm = nn.BatchNorm1d(n_filters)
        self.depthwise = depthwise(_SEPARABLE_LENGTH, padding=_SEPARABLE_LENGTH // 2)
        self.pointwise = nn.Conv1d(n_filters, n_filters, 1, bias=False)
        self.separable_norm = nn.BatchNorm1d(n_filters)
        self.dropout = MemberDropout(drop_prob)
        self.classifier = nn.Linear(features, n_outputs)

    def forward(self, x: Tensor) -> Tensor:
        sources = self.temporal_norm(self.temporal(self.spatial(x)))
        power = functional.avg_pool1d(sources * sources, _POOL * _POOL)
        power = (functional.avg_pool1d(power, self.window, 1) + _LEAST_POWER).log()
        wave = self.dropout(functional.avg_pool1d(functional.elu(sources), _POOL))
        wave = self.separable_norm(self.pointwise(self.depthwise(wave)))
        wave = functional.avg_pool1d(functional.elu(wave), _POOL)
        return self.classifier(self.dropout(torch.cat([wave, power], -1)).flatten(1))

    def forward_members(
        self, tensors: Mapping[str, Tensor], x: Tensor, generators: Sequence[np.random.Generator]
    ) -> Tensor:
        """`forward` in training for (members, trials, channels, times), with stacked ``tensors``.

        Values are images (trials, members * filters, times, 1) with the filters last in memory,
        which is the form in which a CPU convolves many groups fastest.
        """
        members, trials, channels, times = x.shape

        def convolved(name: str, x: Tensor) -> Tensor:
            layer, weight = getattr(self, name), tensors[f"{name}.weight"].flatten(0, 1)[..., None]
            stride, padding = (*layer.stride, 1), (*layer.padding, 0)
            return functional.conv2d(x, weight, None, stride, padding, 1, members * layer.groups)

        def normalised(name: str, x: Tensor) -> Tensor:
            layer, kinds = getattr(self, name), ("running_mean", "running_var", "weight", "bias")
            mean, var, weight, bias = (tensors[f"{name}.{kind}"].flatten() for kind in kinds)
            return functional.batch_norm(
                x, mean, var, weight, bias, layer.training, layer.momentum, layer.eps
            )

        def pooled(x: Tensor, length: int, stride: int | None = None) -> Tensor:
            return functional.avg_pool2d(x, (length, 1), (stride or length, 1))

        def dropped(x: Tensor) -> Tensor:
            return x * self.dropout.factors(generators, x) if self.dropout.training else x

        mixed = x.mT.reshape(members, -1, channels) @ tensors["spatial.weight"].squeeze(-1).mT
        mixed = mixed.transpose(0, 1).reshape(trials, times, 1, -1).permute(0, 3, 1, 2)
        sources = normalised("temporal_norm", convolved("temporal", mixed))
        power = pooled(pooled(sources.square(), _POOL * _POOL), self.window, 1)
        wave = dropped(pooled(functional.elu(sources), _POOL))
        wave = normalised("separable_norm", convolved("pointwise", convolved("depthwise", wave)))
        both = [pooled(functional.elu(wave), _POOL), (power + _LEAST_POWER).log()]
        features = dropped(torch.cat(both, 2)).reshape(trials, members, -1).transpose(0, 1)
        weight, bias = tensors["classifier.weight"], tensors["classifier.bias"]
        return torch.baddbmm(bias.unsqueeze(1), features, weight.mT)
