"""Spread independent problems over the threads that torch is allowed to use."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import TypeVar

from torchbci import fixes

Result = TypeVar("Result")

# Handing work to a thread costs about as much as this many arithmetic operations.
_WORTH_A_THREAD = 2_000_000
_PIECES_PER_THREAD = 6
_openmp_region = cache(fixes.openmp_region)


def _thread_count() -> int:
    # The process of `ahead` makes only tiny calls, and so is spared this import.
    import torch

    return torch.get_num_threads()


def _on_each_thread(task: Callable[[], None], threads: int) -> None:
    """Torch's idle threads spin, and would take the cores from new ones. So they get the task."""
    if (region := _openmp_region()) is not None:
        region(fixes.OPENMP_TASK(lambda _: task()), None, threads, 0)
        return
    with ThreadPoolExecutor(threads - 1) as pool:
        for _ in range(threads - 1):
            pool.submit(task)
        task()


def map_ranges(work: Callable[[int, int], Result], count: int, cost: float) -> list[Result]:
    """Call ``work(start, stop)`` over pieces of ``range(count)``; an item costs ``cost`` flops.

    ``work`` should release the GIL. Unlike Numba's own pool, this obeys ``torch.set_num_threads``.
    """
    worth = int(count * cost / _WORTH_A_THREAD)
    if min(count, worth) <= 1 or (threads := _thread_count()) == 1:
        return [work(0, count)]
    pieces = min(count, worth, threads * _PIECES_PER_THREAD)
    spans = list(pairwise(count * piece // pieces for piece in range(pieces + 1)))
    remaining, results, errors = iter(spans), {}, list[BaseException]()

    def take_pieces() -> None:
        # No exception, not even Ctrl-C, finds its own way out of an OpenMP region.
        try:
            for span in remaining:
                if not errors:
                    results[span] = work(*span)
        except BaseException as error:
            errors.append(error)

    _on_each_thread(take_pieces, threads)
    if errors:
        raise errors[0]
    return [results[span] for span in spans]
