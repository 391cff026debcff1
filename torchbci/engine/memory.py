"""Memory budgets, and cutting a block of problems into chunks that fit one."""

from collections.abc import Iterator, Sequence
from itertools import product

import torch

Block = tuple[range, ...]

_HOST_BUDGET = 512 * 2**20


def default_budget(device: torch.device) -> int:
    """Bytes of working memory: 60% of what is free on a GPU, and 512 MB on the CPU."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return int(0.6 * (torch.cuda.mem_get_info(device)[0] + cached))
    if device.type == "mps":
        free = torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
        return int(0.6 * free)
    return _HOST_BUDGET


def is_out_of_memory(error: BaseException) -> bool:
    """CUDA has a class for this error; MPS and the CPU allocator only have a message."""
    text = str(error).lower()
    named = "out of memory" in text or "can't allocate memory" in text
    return named or isinstance(error, torch.OutOfMemoryError | MemoryError)


def slices(block: Block) -> tuple[slice, ...]:
    """A block as an index."""
    return tuple(slice(span.start, span.stop) for span in block)


def chunks(block: Block, axes: Sequence[int], most: int) -> Iterator[Block]:
    """Cut ``block`` so that a chunk has at most ``most`` problems along ``axes``.

    Axes that come first stay whole the longest.
    """
    extent = list(map(len, block))
    for axis in axes:
        pieces = -(-extent[axis] // max(most, 1))
        extent[axis] = -(-extent[axis] // pieces)
        most //= extent[axis]
    return product(
        *(
            [span[first : first + size] for first in range(0, len(span), size)]
            for span, size in zip(block, extent, strict=True)
        )
    )
