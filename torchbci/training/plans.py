"""Many fits side by side. Each is a generator that asks for its runs, and hears how they went."""

import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import torch

from torchbci.core.generators import seeded
from torchbci.progress import progress_bar
from torchbci.stopping import raise_if_fatal
from torchbci.training.run import RandomStream, Run
from torchbci.training.stage import Curves

Result = TypeVar("Result")
Plan = Generator[Run, Curves, Result]
Outcome = Curves | Exception
# Hears of a run, the share of it that is done, and a few words for the bar.
Advance = Callable[[Run, float, str], None]


@contextmanager
def _one_bar(runs: Sequence[Run]) -> Iterator[Advance]:
    stage, done = runs[0].stage, dict.fromkeys(runs, 0.0)
    title = (stage.title or "Training") if len(runs) == 1 else f"Training {len(runs)} models"
    names = [
        getattr(p.source, "__name__", repr(p.source)) for p in stage.options.parts("callbacks")
    ]
    show = False if any("ProgressBar" in name for name in names) else stage.options.progress
    with progress_bar(title, len(runs), show) as move:

        def advance(run: Run, share: float, words: str) -> None:
            move(share - done[run], f"{title}: {words}" if words else title)
            done[run] = share

        yield advance


def _alone(run: Run, advance: Advance, started: float) -> Outcome:
    from torchbci.training.descent import descend

    def after_epoch(epoch: int, loss: float) -> None:
        advance(run, min(epoch / run.stage.epochs, 1), f"epoch {epoch}, loss {loss:.3f}")

    try:
        with run.stream.drawing():
            table = descend(run, after_epoch)
        return run.finish(table, started)
    except Exception as error:
        raise_if_fatal(error)
        return error


def _recalled(run: Run) -> Outcome | None:
    try:
        return run.recall()
    except Exception as error:
        raise_if_fatal(error)
        return error


def _carry_out(runs: Sequence[Run], budget: int, started: float) -> dict[Run, Outcome]:
    outcomes = {run: found for run in runs if (found := _recalled(run)) is not None}
    if left := [run for run in runs if run not in outcomes]:
        with _one_bar(left) as advance:
            for run in left:
                outcomes[run] = _alone(run, advance, started)
                advance(run, 1, "")
    return outcomes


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
                outcomes = _carry_out(list(runs.values()), budget, started)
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
