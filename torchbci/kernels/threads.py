"""Spread independent problems over the threads that torch is allowed to use."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

import torch

Result = TypeVar("Result")

# Starting threads costs about as much as this many arithmetic operations.
_WORTH_A_THREAD = 1_000_000
_PIECES_PER_THREAD = 4


def map_ranges(work: Callable[[int, int], Result], count: int, cost: float) -> list[Result]:
    """Call ``work(start, stop)`` over pieces of ``range(count)``; an item costs ``cost`` flops.

    Plain threads around code that releases the GIL, unlike Numba's own pool, survive a fork and
    obey ``torch.set_num_threads``.
    """
    threads = min(torch.get_num_threads(), count, int(count * cost / _WORTH_A_THREAD))
    if threads <= 1:
        return [work(0, count)]
    pieces = min(count, threads * _PIECES_PER_THREAD)
    bounds = [count * piece // pieces for piece in range(pieces + 1)]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(lambda span: work(*span), pairwise(bounds)))
