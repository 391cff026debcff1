"""The work that a GPU with the fused SVM solver would be given, counted without a GPU."""

from contextlib import contextmanager
from unittest.mock import patch

import torch

from tests.operations import Counting, stored_bytes, tensors_in
from torchbci.functional import smo_kernels, tensor_path
from torchbci.kernels import smo_triton


@contextmanager
def counting_with_fused_solver():
    """All runs as on CUDA, but the Triton launch, whose outputs come from the CPU's kernel.

    The launch counts as one operation that reads its inputs and writes its outputs. Each program
    reads its own kernel matrix, as if no cache shared it between those of one source.
    """
    solve, count = smo_kernels.solve_fused, Counting()

    def solve_fused(problems, tol, max_iter, width):
        with count.paused():
            results = smo_kernels._solve_on_cpu(problems, tol, max_iter)

        def launch(pairwise, source, *others, **options):
            count.by_name["fused solver"] += 1
            count.bytes += len(source) * pairwise.shape[-1] ** 2 * pairwise.element_size()
            count.bytes += sum(map(stored_bytes, tensors_in((source, others))))

        with patch.object(smo_triton, "solve_problems", {(len(problems.source),): launch}):
            solve(problems, tol, max_iter, width)
        return results

    threads = torch.get_num_threads()
    # Threads would split batches, which a GPU does not do.
    torch.set_num_threads(1)
    try:
        with (
            patch.object(smo_kernels, "gpu_kernels_allowed", lambda *_: True),
            patch.object(smo_kernels, "fused_solver_fault", lambda *_: None),
            patch.object(smo_kernels, "solve_fused", solve_fused),
            tensor_path(),
            count,
        ):
            yield count
    finally:
        torch.set_num_threads(threads)
