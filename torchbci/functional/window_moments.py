"""The means and covariances of many time windows at once."""

from functools import partial

import torch
from torch import Tensor

from torchbci.functional.backend import (
    common_shape,
    kernel_applies,
    needs_derivative,
    trying_kernel,
)
from torchbci.functional.moments import Moments
from torchbci.functional.precision import (
    full_precision,
    large_empty,
    precise,
    precise_like,
    result_dtype,
)
from torchbci.functional.summed_windows import summed_windows

_MOST_BLOCK_VALUES = 2**21
# With fewer windows for each block, it is as fast to store their covariances.
_WINDOWS_PER_BLOCK = 3


def _blocks(edges: Tensor) -> Tensor:
    """Cut time at every window edge, and within long gaps so that padding stays small."""
    cuts = edges.unique()
    lengths = cuts.diff()
    longest = -(-int(cuts[-1] - cuts[0]) // len(lengths))
    # Allow for edges that differ by one sample only because they were rounded.
    longest += longest // 8 + 1
    inner = cuts[:-1, None] + torch.arange(0, int(lengths.max()), longest, device="cpu")
    return torch.cat([inner[inner < cuts[1:, None]], cuts[-1:]])


def _are_summed(x: Tensor, cuts: Tensor, edges: Tensor) -> bool:
    """Whether the windows' covariances are summed from the blocks at each use, and not stored."""
    are_many = edges.shape[:-1].numel() >= _WINDOWS_PER_BLOCK * (len(cuts) - 1)
    is_one_set = x.shape[:-3].numel() == 1
    return are_many and is_one_set and kernel_applies(x) and x.dtype == result_dtype(x)


def numbers_if_summed(x: Tensor, edges: Tensor) -> int | None:
    """The working memory of `window_moments`, if that would store no window's covariances."""
    cuts, (trials, size) = _blocks(edges), x.shape[-3:-1]
    if not _are_summed(x, cuts, edges):
        return None
    return trials * size * (len(cuts) * (size + 3) // 2 + 3 * edges.shape[:-1].numel())


def window_moments(x: Tensor, edges: Tensor) -> Moments:
    """The statistics of many windows of each trial, reading each sample once.

    Time is cut into blocks at the windows' edges, and a window's scatter matrix is the running
    sum of its blocks' from its own start. All those sums are one product with a matrix of ones
    and zeros. Unlike differences of one long prefix sum, they let no early artifact cancel away
    a later window.

    Shape:
        x (..., trials, C, times), edges (..., 2): first sample and the one past the last
        -> covariances (..., trials, C, C)
    """
    edges = edges.cpu()
    cuts, leading = _blocks(edges), common_shape(x.shape[:-3], edges.shape[:-1])
    if _are_summed(x, cuts, edges):
        trials, edges = x.reshape(x.shape[-3:]), edges.reshape(*leading, 2)
        with trying_kernel():
            return summed_windows(trials, cuts, edges, partial(_stored, trials, cuts))
    return _stored(x, cuts, edges)


@full_precision
def _stored(x: Tensor, cuts: Tensor, edges: Tensor) -> Moments:
    samples = cuts[:-1, None] + torch.arange(int(cuts.diff().max()), device="cpu")
    inside = precise_like(samples < cuts[1:, None], x)
    index = torch.minimum(samples, cuts[1:, None] - 1).to(x.device)
    member = (edges[..., :1] <= cuts[:-1]) & (cuts[1:] <= edges[..., 1:])
    count = precise_like(edges.diff(), x)
    share = precise_like(member, x) / count
    shape = (*common_shape(x.shape[:-3], share.shape[:-1]), *x.shape[-3:-1])
    source, mean = large_empty((*shape, shape[-1]), x), large_empty(shape, x)
    in_place = x.shape[:-3].numel() == 1 and not needs_derivative(x)

    # The blocks of all trials at once could take several times the memory of the result.
    per_trial = x[..., 0, :, 0].numel() * (3 * index.numel() + len(index) * x.shape[-2])
    size = max(_MOST_BLOCK_VALUES // max(per_trial, 2 * source.numel() // x.shape[-3]), 1)
    for first in range(0, x.shape[-3], size):
        own = (..., slice(first, first + size), slice(None))
        blocks = precise(x[*own, :][..., index].movedim(-2, -4).contiguous())
        # Subtract a median level first, so that a large offset costs no precision in the squares.
        level = blocks[..., :1].detach().median(-4, keepdim=True).values
        blocks = (blocks - level).mul_(inside[:, None, None, :])
        offset = torch.einsum("...b,...btc->...tc", share, blocks.sum(-1))
        scatters, part = blocks @ blocks.mT, source[*own, :]
        if in_place:
            flat = share.reshape(-1, len(index))
            torch.mm(flat, scatters.reshape(len(index), -1), out=part.view(len(flat), -1))
        else:
            part.copy_(torch.einsum("...b,...btij->...tij", share, scatters))
        part.addcmul_(offset.unsqueeze(-1), offset.unsqueeze(-2), value=-1)
        mean[own] = offset + level[..., 0, :, :, 0]
    return Moments(source, result_dtype(x), mean, count)
