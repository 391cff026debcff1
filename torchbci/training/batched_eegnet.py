"""An EEGNet-like network whose members train as the groups of its convolutions."""

from collections.abc import Mapping, Sequence
from functools import partial
from math import log, prod, tau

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
_RATE, _CENTRES = 100, (6, 30)


def _wavelets(count: int, length: int) -> Tensor:
    """Band-passes (count, 1, length) whose centres lie closest together in the mu band."""
    low, high = (log(hertz / _RATE) for hertz in _CENTRES)
    cycles_per_sample = torch.linspace(low, high, count).exp()[:, None, None]
    time = torch.arange(length) - (length - 1) / 2
    return (
        torch.hann_window(length + 2, periodic=False)[1:-1] * (tau * cycles_per_sample * time).cos()
    )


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
        if n_times < (span := _STRIDE * _POOL * _POOL):
            raise InputError(f"It needs trials of {span} samples or more.")
        values = round(n_times / span)
        # Zeros on either side, for filtered signals of a whole number of values.
        added = max(values * span - _STRIDE + kernel_length - n_times, 0)
        self.padding = (added // 2, added - added // 2)
        values = ((n_times + added - kernel_length) // _STRIDE + 1) * _STRIDE // span
        check_range("drop_prob", drop_prob, 0, 0.99, closed=True)
        self.window = min(values, _VALUES_IN_A_WINDOW)
        features = n_filters * (values + values - self.window + 1)
        depthwise = partial(nn.Conv1d, n_filters, n_filters, groups=n_filters, bias=False)
        self.spatial = nn.Conv1d(n_chans, n_filters, 1, bias=False)
        # A strided filter that pads by itself takes four times as long on a CPU.
        self.temporal = depthwise(kernel_length, _STRIDE)
        with torch.no_grad():
            self.temporal.weight.copy_(_wavelets(n_filters, kernel_length))
        self.temporal_norm = nn.BatchNorm1d(n_filters)
        self.depthwise = depthwise(_SEPARABLE_LENGTH, padding=_SEPARABLE_LENGTH // 2)
        self.pointwise = nn.Conv1d(n_filters, n_filters, 1, bias=False)
        self.separable_norm = nn.BatchNorm1d(n_filters)
        self.dropout = MemberDropout(drop_prob)
        self.classifier = nn.Linear(features, n_outputs)

    def forward(self, x: Tensor) -> Tensor:
        sources = self.temporal_norm(self.temporal(functional.pad(self.spatial(x), self.padding)))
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
        mixed = mixed.view(members, trials, times, -1).permute(1, 2, 0, 3)
        edges = [mixed.new_zeros(trials, count, *mixed.shape[2:]) for count in self.padding]
        mixed = (
            torch.cat([edges[0], mixed, edges[1]], 1).flatten(2).unsqueeze(2).permute(0, 3, 1, 2)
        )
        sources = normalised("temporal_norm", convolved("temporal", mixed))
        power = pooled(pooled(sources.square(), _POOL * _POOL), self.window, 1)
        wave = dropped(pooled(functional.elu(sources), _POOL))
        wave = normalised("separable_norm", convolved("pointwise", convolved("depthwise", wave)))
        both = [pooled(functional.elu(wave), _POOL), (power + _LEAST_POWER).log()]
        features = dropped(torch.cat(both, 2)).reshape(trials, members, -1).transpose(0, 1)
        weight, bias = tensors["classifier.weight"], tensors["classifier.bias"]
        return torch.baddbmm(bias.unsqueeze(1), features, weight.mT)
