"""LLVM's passes for the kernels. They take about a third of the time of Numba's own.

Numba optimises each function that a kernel calls and makes machine code for it, and then does both
again for the kernel that holds it. Here only the kernel is optimised, once.
"""

from typing import Any

from llvmlite import binding


def optimise(module: Any, machine: Any, widen_loops: bool) -> None:
    """At level 2, since level 3 takes much longer and makes no kernel faster."""
    tuning = binding.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_unrolling = tuning.loop_interleaving = tuning.loop_vectorization = widen_loops
    tuning.slp_vectorization = False
    builder = binding.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(module, builder)


def leave_to_caller(module: Any, machine: Any) -> None:
    """Mark the functions as only for inlining, so that they get no machine code of their own."""
    for function in module.functions:
        if not function.is_declaration and function.linkage == binding.Linkage.external:
            function.linkage = "available_externally"
