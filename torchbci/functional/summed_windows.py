"""Windows' covariances that are summed from their blocks each time they are needed.

A search reads the covariances of its windows three or four times, and they are many times the size
of the blocks. On a CPU, summing them again in the cache is faster than fetching them from memory.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchbci.functional.backend import common_shape, kernel_applies, to_array, trying_kernel
from torchbci.functional.moments import Moments
from torchbci.functional.precision import result_dtype
from torchbci.kernels import cpu


class Blocks(NamedTuple):
    """What all windows are summed from.

    Attributes:
        scatters: in the layout of `kernels.windows`
        cuts: the samples at which the blocks meet
        stored: the definition, from the windows' edges (..., 2) to their `Moments`
    """

    scatters: np.ndarray
    cuts: Tensor
    stored: Callable[[Tensor], Moments]


@dataclass(frozen=True, kw_only=True)
class SummedWindows(Moments):
    """`Moments` whose ``source`` is computed only for a step that asks for it.

    Attributes:
        spans: each window's first block, the one past its last, and its samples: (..., 3)
        offsets: the means, measured from the level of the blocks: (..., C, padded trials)
        known_traces: (..., trials)
    """

    source: Tensor = field(init=False, repr=False, compare=False)
    blocks: Blocks
    spans: Tensor
    offsets: Tensor
    known_traces: Tensor

    def __getattr__(self, name: str) -> Tensor:
        if name != "source":
            raise AttributeError(name)
        return self.blocks.stored(self.blocks.cuts[self.spans[..., :2]]).source

    @property
    def _layout(self) -> Tensor:
        size = self.offsets.shape[-2]
        return self.known_traces[..., None, None].expand(*self.known_traces.shape, size, size)

    def stored(self) -> Moments:
        return Moments(**{own.name: getattr(self, own.name) for own in fields(Moments)})

    def traces(self) -> Tensor:
        return self.known_traces

    def norms(self) -> Tensor:
        if kernel_applies(self.offsets):
            with trying_kernel():
                sums = torch.from_numpy(cpu.windows.square_sums(self._windows()))
                return sums[:, : self.known_traces.shape[-1]].sqrt().view_as(self.known_traces)
        return super().norms()

    def mixed(self, share: Tensor, ridge: Tensor | None = None) -> Tensor:
        added = share.new_zeros(share.shape[-2]) if ridge is None else ridge
        if kernel_applies(share, added):
            with trying_kernel():
                return self._by_window(cpu.windows.mix, share, added.unsqueeze(-1))
        return super().mixed(share, ridge)

    def _variances(self, filters: Tensor) -> Tensor:
        traces = self.known_traces
        unshrunk = torch.ones_like(traces), torch.zeros_like(traces)
        shrinking = torch.stack(unshrunk if self.amount is None else self._shrinking(), -2)
        if kernel_applies(filters, shrinking):
            with trying_kernel():
                kernel = partial(cpu.windows.quadratic_forms, shrinking=shrinking.detach().numpy())
                forms = self._by_window(kernel, filters)
                return forms[..., : traces.shape[-1]].mT
        return super()._variances(filters)

    def _windows(self) -> tuple[np.ndarray, ...]:
        offsets = self.offsets.reshape(-1, *self.offsets.shape[-2:])
        return self.blocks.scatters, to_array(self.spans.reshape(-1, 3)), to_array(offsets)

    def _by_window(self, kernel: Callable[..., np.ndarray], *rows: Tensor) -> Tensor:
        """Give each window the ``rows (..., count, n)`` of all the problems that share it."""
        leading = common_shape(self.spans.shape[:-1], rows[0].shape[:-2])
        own, axes = self.spans[(None,) * (len(leading) + 1 - self.spans.ndim)], range(len(leading))
        order = sorted(axes, key=lambda axis: own.shape[axis] == 1)
        stacked = [part.expand(*leading, -1, -1).movedim(order, [*axes]) for part in rows]
        flat = (part.reshape(own.shape[:-1].numel(), -1, *part.shape[-2:]) for part in stacked)
        out = torch.from_numpy(kernel(self._windows(), *(part.detach().numpy() for part in flat)))
        return out.reshape(*stacked[0].shape[:-1], *out.shape[3:]).movedim([*axes], order)


def summed_windows(
    x: Tensor, cuts: Tensor, edges: Tensor, stored: Callable[[Tensor], Moments]
) -> SummedWindows:
    """Of the windows ``edges (..., 2)`` in ``x (trials, C, times)``, which all lie on cuts."""
    # Subtract a median level first, so that a large offset costs no precision in the squares.
    levels = x[..., cuts[: -1 : max(len(cuts) // 5, 1)]].median(-1).values.double()
    scatters, sums = map(
        torch.from_numpy, cpu.windows.block_sums(*map(to_array, (x, levels, cuts)))
    )
    member, count = (edges[..., :1] <= cuts[:-1]) & (cuts[1:] <= edges[..., 1:]), edges.diff()
    share, row = member / count.double(), torch.arange(x.shape[1], device=x.device)
    offsets = torch.tensordot(share, sums, 1)
    traces = share @ scatters[:, row * (row + 3) // 2].sum(1) - offsets.square().sum(-2)
    return SummedWindows(
        dtype=result_dtype(x),
        mean=(offsets[..., : len(x)] + levels.T.contiguous()).mT,
        count=count.double(),
        blocks=Blocks(scatters.numpy(), cuts, stored),
        spans=torch.cat([torch.searchsorted(cuts, edges.contiguous()), count], -1),
        offsets=offsets,
        known_traces=traces[..., : len(x)].contiguous(),
    )
