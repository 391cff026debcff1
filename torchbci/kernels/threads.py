"""Spread independent problems over the threads that torch is allowed to use."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from torchbci import fixes

Result = TypeVar("Result")

# Handing work to a thread costs about as much as this many arithmetic operations.
_WORTH_A_THREAD = 2_000_000
# The smallest piece is this part of a thread's share.
_FINEST = 16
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


def _pieces(count: int, threads: int, least: int) -> Iterator[tuple[int, int]]:
    """Ever smaller pieces: few in all, and no thread waits long for another's last one."""
    start = 0
    while start < count:
        stop = min(start + max((count - start) // (2 * threads), least, 1), count)
        yield start, stop
        start = stop


def per_thread(make: Callable[[], Result]) -> Callable[[], Result]:
    """A function that gives each thread its own result of ``make``, the same for all its pieces."""
    made = cache(lambda thread: make())
    return lambda: made(threading.get_ident())


def map_ranges(work: Callable[[int, int], Result], count: int, cost: float) -> list[Result]:
    """Call ``work(start, stop)`` over pieces of ``range(count)``; an item costs ``cost`` flops.

    ``work`` should release the GIL. Unlike Numba's own pool, this obeys ``torch.set_num_threads``.
    """
    worth = int(count * cost / _WORTH_A_THREAD)
    if min(count, worth) <= 1 or (threads := _thread_count()) == 1:
        return [work(0, count)]
    spans = list(_pieces(count, threads, count // min(worth, threads * _FINEST)))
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
