"""Spread independent problems over the threads that torch is allowed to use."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

import torch

Result = TypeVar("Result")

# Starting a thread costs about as much as this many arithmetic operations.
_WORTH_A_THREAD = 2_000_000
_PIECES_PER_THREAD = 6


def map_ranges(work: Callable[[int, int], Result], count: int, cost: float) -> list[Result]:
    """Call ``work(start, stop)`` over pieces of ``range(count)``; an item costs ``cost`` flops.

    Plain threads around code that releases the GIL, unlike Numba's own pool, survive a fork and
    obey ``torch.set_num_threads``.
    """
    worth = int(count * cost / _WORTH_A_THREAD)
    threads = min(torch.get_num_threads(), count, worth)
    if threads <= 1:
        return [work(0, count)]
    pieces = min(count, worth, threads * _PIECES_PER_THREAD)
    spans = iter(list(pairwise(count * piece // pieces for piece in range(pieces + 1))))
    results: dict[int, Result] = {}

    def take_pieces() -> None:
        for start, stop in spans:
            results[start] = work(start, stop)

    with ThreadPoolExecutor(threads - 1) as pool:
        helpers = [pool.submit(take_pieces) for _ in range(threads - 1)]
        take_pieces()
        for helper in helpers:
            helper.result()
    return [results[start] for start in sorted(results)]
