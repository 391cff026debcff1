"""Many fits side by side. Each is a generator that asks for its runs, and hears how they went."""

import time
from collections.abc import Generator, Sequence
from typing import Any, TypeVar

import torch

from torchbci.core.generators import seeded
from torchbci.stopping import raise_if_fatal
from torchbci.training.dispatch import carry_out
from torchbci.training.run import RandomStream, Run
from torchbci.training.stage import Curves

Result = TypeVar("Result")
Plan = Generator[Run, Curves, Result]


def follow(
    plans: Sequence[tuple[Plan[Result], RandomStream]], budget: int
) -> list[Result | Exception]:
    """Take the plans to their ends, a run of each at a time. One that fails harms no other."""
    results: dict[int, Result | Exception] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(plans)))
    started = time.monotonic()
    try:
        # Each plan draws from its own stream, and the caller's generators end as they began.
        with torch.inference_mode(False), torch.no_grad(), seeded(0, plans[0][1].device):
            while answers:
                runs = {}
                for index, answer in answers.items():
                    plan, stream = plans[index]
                    resume: Any = plan.throw if isinstance(answer, Exception) else plan.send
                    try:
                        with stream.drawing():
                            runs[index] = resume(answer)
                    except StopIteration as end:
                        results[index] = end.value
                    except Exception as error:
                        raise_if_fatal(error)
                        results[index] = error
                outcomes = carry_out(list(runs.values()), budget, started)
                answers = {index: outcomes[run] for index, run in runs.items()}
    finally:
        for plan, _ in plans:
            plan.close()
    return [results[index] for index in range(len(plans))]


def followed(plans: Sequence[tuple[Plan[Result], RandomStream]], budget: int) -> list[Result]:
    """As `follow`, for plans that stand or fall together."""
    results: list[Any] = follow(plans, budget)
    for result in results:
        if isinstance(result, Exception):
            raise result
    return results
