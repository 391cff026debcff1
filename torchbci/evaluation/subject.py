"""One study's work on one subject: from its trials to its record."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from torchbci.core.pipeline import Pipeline
from torchbci.data.trials import Trials
from torchbci.decoding.decoder import Decoder
from torchbci.decoding.kept_trials import capacity, remembered
from torchbci.errors import InputError
from torchbci.evaluation.analyses import OF_A_TASK
from torchbci.evaluation.fitting import Request
from torchbci.evaluation.journal import Journal
from torchbci.evaluation.notices import collected_warnings
from torchbci.evaluation.prepared import Route
from torchbci.evaluation.protocols import decoder_split
from torchbci.evaluation.records import first_patterns, fold_patterns, fold_record
from torchbci.evaluation.sweeping import Sweep
from torchbci.evaluation.task import FittedFold, Task
from torchbci.evaluation.updating import learning_order, memory_of, updated_scores
from torchbci.results.folder import ResultFolder
from torchbci.results.settings import asked_in, unanswered
from torchbci.stopping import raise_if_fatal

Record = dict[str, Any]


@dataclass(eq=False)
class SubjectWork:
    """Says which fits it lacks, keeps each as it comes, and makes the record of them all.

    Attributes:
        tests: each task's test trials, by fold
        heading: the record's first entries
        earlier: the subject's record, if it only lacks the answer to some question
        decoders: by name, whether each of the study's decoders that is in hand has been saved
        advance: hears of each finished part, with its share of the work and maybe a label
        error: why the subject failed
    """

    folder: ResultFolder
    tasks: list[Task]
    tests: Mapping[str, list[Trials]]
    heading: Record
    notices: list[str]
    earlier: Record | None
    decoders: dict[str, bool]
    advance: Callable[[float, str | None], None]
    error: Exception | None = None
    _requests: list[Request] = field(default_factory=list)
    _sweeps: dict[tuple[str, str], Sweep] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.study, self.subject = self.tasks[0].study, self.tasks[0].subject
        self._journal = Journal(self.tasks[0].scratch / "parts.jsonl")
        config = self.study.config
        self._asked = unanswered(self.earlier, config) if self.earlier else [*asked_in(config)]
        # A record holds no models, so a question about each fold's model needs the folds again.
        self._needs_folds = not self.earlier or bool({"online", "sweep"} & {*self._asked})
        self._needs_decoders = config["save_models"] and bool(
            {"save_models", "sweep"} & {*self._asked}
        )
        self._analyses = [key for key in OF_A_TASK if key in self._asked]

    @property
    def is_fitted(self) -> bool:
        """Whether none of its fits is left to wait for."""
        return all(request.done.all() for request in self._requests)

    def fail(self, error: Exception) -> None:
        """Give up the subject. What the journal holds stays for the next run."""
        raise_if_fatal(error)
        self.error = self.error or error
        for request in self._requests:
            request.done[:] = True
        for name in [name for name, is_saved in self.decoders.items() if not is_saved]:
            del self.decoders[name]

    def requests(self) -> list[Request]:
        """The fits that the record lacks. A sweep is scored here, since it decides them."""
        for task in self.tasks if self._needs_folds or self._needs_decoders else ():
            for name in self.study.pipelines:
                if (error := task.route(name).error) is not None:
                    raise error
                self.notices += task.route(name).notices
                if axes := self.study.axes(task.route(name).model):
                    stored = (self.earlier or {}).get("sweep", {}).get(task.name, [])
                    sweep = self._sweeps[task.name, name] = Sweep(task, name, axes)
                    with collected_warnings() as said:
                        sweep.complete(stored, self._journal, partial(self.advance, 0))
                    self.notices += said
                self._requests += self._fold_requests(task, name) if self._needs_folds else []
                self._requests += self._decoder_request(task, name) if self._needs_decoders else []
        lacking = sum(int((~request.done).sum()) for request in self._requests)
        self._share = 1 / max(lacking + len(self.tasks) * len(self._analyses), 1)
        return self._requests

    def _fold_keys(self, task: Task, fold: int) -> Iterator[tuple[Any, ...]]:
        for name in self.study.pipelines:
            yield from (self._fold_key(task, name, seed, fold) for seed in task.seeds(name))

    def _fold_key(self, task: Task, name: str, seed: int, fold: int) -> tuple[Any, ...]:
        return task.name, name, seed, fold, self._choice(task, name, fold)

    def _choice(self, task: Task, name: str, fold: int | None) -> str | None:
        """Names the point that a sweep has chosen for a fold, or with None for the decoder."""
        sweep = self._sweeps.get((task.name, name))
        return None if sweep is None else sweep.chosen_name(fold)

    def _rest(self, task: Task, name: str, route: Route, seed: int, fold: int | None) -> Pipeline:
        sweep = self._sweeps.get((task.name, name))
        return route.rest if sweep is None else route.rest.with_settings(sweep.chosen(fold, seed))

    def _fold_requests(self, task: Task, name: str) -> Iterator[Request]:
        """One for each seed, and for each setting that a sweep has chosen in some fold."""
        folds = range(len(task.splits))
        choices = [self._choice(task, name, fold) for fold in folds]
        for seed in task.seeds(name):
            route = task.route(name, seed)
            title = name if seed == self.study.seed else f"{name}-seed-{seed}"
            kept = [self._fold_key(task, name, seed, fold) in self._journal for fold in folds]
            for choice in dict.fromkeys(choices):
                done = np.array(kept) | [own != choice for own in choices]
                rest = self._rest(task, name, route, seed, choices.index(choice))
                take = partial(self._keep_fold, name)
                yield Request(task, title, seed, route, rest, task.splits, done, take, self.fail)

    def _keep_fold(
        self, name: str, request: Request, number: int, model: Pipeline, scores: Any
    ) -> None:
        task, seeds = request.task, request.task.seeds(name)
        with collected_warnings() as said:
            if self.study.protocol.update:
                scores = updated_scores(request, number, model, scores)
            fold = FittedFold(task, name, number, model, self.tests[task.name][number], scores)
            record = fold_record(fold)
            patterns = fold_patterns(fold) if (number, request.seed) == (0, seeds[0]) else []
        if (sweep := self._sweeps.get((task.name, name))) is not None:
            record = sweep.marked(record)
        if len(self.study.seeds) > 1:
            record["seed"] = request.seed
        part = {"fold": record, "patterns": patterns, "notices": [*request.notices, *said]}
        self._journal[self._fold_key(task, name, request.seed, number)] = part
        request.done[number] = True
        own = (r for r in self._requests if r.splits is task.splits)
        label = f"{task.name}, fold {number + 1} of {len(task.splits)}"
        self.advance(self._share, label if all(r.done[number] for r in own) else None)

    def _decoder_path(self, task: Task, name: str) -> Any:
        owner = self.study.protocol._decoder_owner(self.subject)
        return self.folder.model_path(name, owner, task.name if len(self.tasks) > 1 else None)

    def _decoder_request(self, task: Task, name: str) -> Iterator[Request]:
        """A fit to all the trials. A decoder that subjects share is fitted once."""
        path = self._decoder_path(task, name)
        key = task.name, name, "decoder", self._choice(task, name, None)
        if key in self._journal:
            self.notices += self._journal[key]["notices"]
            self.decoders[path.name] = self._journal[key]["saved"]
        elif path.name not in self.decoders:
            self.decoders[path.name] = False
            route = task.route(name, for_decoder=True)
            if route.error is not None:
                raise route.error
            rest = self._rest(task, name, route, self.study.seed, None)
            split = decoder_split(self.study.protocol, task.trials, self.subject)
            done, take = np.zeros(1, bool), partial(self._keep_decoder, key)
            yield Request(task, name, self.study.seed, route, rest, [split], done, take, self.fail)

    def _keep_decoder(
        self, key: tuple[Any, ...], request: Request, number: int, model: Pipeline, scores: Any
    ) -> None:
        task, study, path = request.task, self.study, self._decoder_path(request.task, key[1])
        with collected_warnings() as said:
            order = learning_order(task.trials, request.splits[0])
            order = order[
                remembered(task.labels.numpy()[order], capacity(len(task.trials.channels)))
            ]
            reading, memory = study.dataset.reading(self.subject), memory_of(request, order)
            decoder = Decoder.of(model, task.trials.select(order), reading)
            decoder = replace(decoder, align=study.protocol.align, memory=memory)
            try:
                decoder.save(path, overwrite=True)
            except InputError as error:
                raise_if_fatal(error)
                warnings.warn(f"No decoder of {key[1]} was saved: {error}", stacklevel=2)
            else:
                self.decoders[path.name] = True
        said = [*request.notices, *said]
        self._journal[key] = {"saved": self.decoders[path.name], "notices": said}
        self.notices += said
        self.advance(self._share, f"{task.name}, decoder of {key[1]}")

    def record(self) -> Record:
        """The subject's record, once `is_fitted`. This answers the questions about each task."""
        record = self.earlier or self.heading | {"models": [], "notices": []}
        notices = [*record["notices"], *self.notices]
        if self._needs_folds:
            known = record.get("fingerprints", {}) | self.heading["fingerprints"]
            record = record | {"fingerprints": known, "folds": [], "patterns": []}
            for task in self.tasks:
                folds = range(len(task.splits))
                parts = [self._journal[key] for k in folds for key in self._fold_keys(task, k)]
                record["folds"] += [part["fold"] for part in parts]
                record["patterns"] += first_patterns(e for part in parts for e in part["patterns"])
                notices += [notice for part in parts for notice in part["notices"]]
        if self._needs_decoders:
            record = record | {"models": [*self._saved()]}
        if self._sweeps:
            entries: dict[str, list[Record]] = {task.name: [] for task in self.tasks}
            for (name, _), sweep in self._sweeps.items():
                entries[name].append(sweep.entry())
            record = record | {"sweep": entries}
        for key in self._analyses:
            found = {task.name: self._analysis(task, key) for task in self.tasks}
            record = record | {key: {name: part["answer"] for name, part in found.items()}}
            notices += [notice for part in found.values() for notice in part["notices"]]
        return record | {"asked": asked_in(self.study.config), "notices": [*dict.fromkeys(notices)]}

    def _saved(self) -> Iterator[Record]:
        for task in self.tasks:
            for name in self.study.pipelines:
                if self.decoders.get(model := self._decoder_path(task, name).name):
                    yield {"pipeline": name, "task": task.name, "model": model}

    def _analysis(self, task: Task, question: str) -> Record:
        key = task.name, question, self.study.config[question]
        if key not in self._journal:
            with collected_warnings() as said:
                answer = OF_A_TASK[question](task)
            self._journal[key] = {"answer": answer, "notices": said}
        self.advance(self._share, f"{task.name}, {question}")
        return self._journal[key]
