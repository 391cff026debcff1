"""Asking the engine for the outer folds and decoders of any number of studies at once."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchbci.core.pipeline import Pipeline
from torchbci.core.place import Place
from torchbci.engine.memory import Block
from torchbci.engine.problems import Receiver, Solved
from torchbci.engine.solving import solve
from torchbci.engine.waiting import Waiting
from torchbci.evaluation.notices import collected_warnings
from torchbci.evaluation.prepared import Route
from torchbci.evaluation.protocols import Split
from torchbci.evaluation.task import Task, problems_of
from torchbci.stopping import raise_if_fatal


@dataclass(eq=False)
class Request:
    """Some fits of one pipeline to a task.

    Attributes:
        title: names the fits in logs
        rest: the route's own, or that with a sweep's chosen settings
        splits: the task's outer folds, or the one split of its decoder
        done: for each split, whether it needs no fit
        take: gets a split's number, its fitted pipeline and its test scores
        fail: gets the error that ends these fits
        notices: what the steps have had to say
    """

    task: Task
    title: str
    seed: int
    route: Route
    rest: Pipeline
    splits: Sequence[Split]
    done: np.ndarray
    take: Callable[["Request", int, Pipeline, np.ndarray | None], None]
    fail: Callable[[Exception], None]
    notices: list[str] = field(default_factory=list)

    def place(self, fold: int) -> Place:
        split = self.splits[fold]
        return self.task.place(split, fold if len(split.test) else "all", self.title)


class _Requests(Receiver):
    tolerated = Exception

    def __init__(self, requests: Sequence[Request]) -> None:
        self.done = {request: request.done for request in requests}

    def receive(self, solved: Solved) -> None:
        request: Request = solved.name
        scores = None if solved.scores is None else solved.scores.cpu().numpy()
        for at, fold in enumerate(solved.block[0]):
            if not request.done[fold]:
                own = None if scores is None else scores[at, : len(request.splits[fold].test)]
                try:
                    model = request.route.whole([step.of((fold,)) for step in solved.steps])
                    request.take(request, fold, model, own)
                except Exception as error:
                    raise_if_fatal(error)
                    request.fail(error)

    def fail(self, name: Request, block: Block, error: Exception) -> None:
        name.fail(error)

    @contextmanager
    def watching(self, names: Iterable[Any]) -> Iterator[None]:
        with collected_warnings() as said:
            yield
        for request in names if said else ():
            request.notices += said


def submit(requests: Iterable[Request], waiting: Waiting) -> None:
    """Do the fits, but for those that ``waiting`` keeps. Requests share whatever they can.

    Their studies must agree in their trials and protocol.
    """
    groups: dict[Any, list[Request]] = {}
    for request in requests:
        is_decoder = not len(request.splits[0].test)
        key = is_decoder, request.task.name, request.route.source, request.seed
        groups.setdefault(key, []).append(request)
    for key in sorted(groups, key=lambda key: key[0]):
        if not (group := [request for request in groups[key] if not request.done.all()]):
            continue
        first, prepared = group[0], group[0].task.prepared
        problems = problems_of(first.splits, first.task.labels, prepared.device)
        solve(
            {request: request.rest for request in group},
            prepared.input_of(first.route, first.task.rows),
            replace(problems, place_of=Request.place, seed=first.seed),
            _Requests(group),
            waiting=waiting,
        )
