"""Carrying out runs: as batches where they can share one, and else one after another."""

import logging
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from torch import Tensor

from torchbci.core.values import byte_size
from torchbci.engine.memory import is_out_of_memory
from torchbci.progress import progress_bar
from torchbci.stopping import raise_if_fatal
from torchbci.training.dry_run import Finding, Unsuited, constants, examine
from torchbci.training.feed import batch_sizes
from torchbci.training.run import Run
from torchbci.training.scaled import InTraining
from torchbci.training.stage import Curves

Outcome = Curves | Exception
# Hears of a run, the share of it that is done, and a few words for the bar.
Advance = Callable[[Run, float, str], None]

_LOG = logging.getLogger("torchbci")


@contextmanager
def _one_bar(runs: Sequence[Run]) -> Iterator[Advance]:
    stage, done = runs[0].stage, dict.fromkeys(runs, 0.0)
    title = (stage.title or "Training") if len(runs) == 1 else f"Training {len(runs)} models"
    has_own = any("ProgressBar" in repr(part.source) for part in stage.options.parts("callbacks"))
    with progress_bar(title, len(runs), False if has_own else stage.options.progress) as move:

        def advance(run: Run, share: float, words: str) -> None:
            move(share - done[run], f"{title}: {words}" if words else title)
            done[run] = share

        yield advance


def _sizes(run: Run) -> list[int]:
    return batch_sizes(len(run.stage.train.y), run.stage.options, run.model)


def _cohort(run: Run) -> Hashable:
    """Equal for runs whose steps have the same shapes. Only recombined batches are all alike."""
    if not isinstance(run.model, InTraining):
        return None
    stage, sizes = run.stage, _sizes(run)
    tensors = (*run.model.named_parameters(), *run.model.named_buffers())
    is_free = stage.options.recombine and not stage.options.augmentations
    return (
        tuple((name, tensor.shape, tensor.requires_grad) for name, tensor in tensors),
        constants(run.model),
        sizes[0] if is_free else tuple(sizes),
        stage.train.weight.dtype,
    )


@dataclass
class _Dispatch:
    budget: int
    started: float
    advance: Advance
    is_told: bool
    outcomes: dict[Run, Outcome] = field(default_factory=dict)

    @contextmanager
    def _blaming(self, run: Run) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise_if_fatal(error)
            self.outcomes[run] = error
        if run in self.outcomes:
            self.advance(run, 1, "")

    def _say(self, count: int, way: str) -> None:
        if self.is_told:
            _LOG.info(f"Training {count} model{'s' * (count > 1)} {way}.")

    def recall(self, run: Run) -> None:
        with self._blaming(run):
            if (curves := run.recall()) is not None:
                self.outcomes[run] = curves

    def _finish(self, run: Run, table: Tensor) -> None:
        with self._blaming(run):
            self.outcomes[run] = run.finish(table, self.started)

    def alone(self, run: Run) -> None:
        from torchbci.training.descent import descend

        def after_epoch(epoch: int, loss: float) -> None:
            self.advance(run, min(epoch / run.stage.epochs, 1), f"epoch {epoch}, loss {loss:.3f}")

        with self._blaming(run):
            with run.stream.drawing():
                table = descend(run, after_epoch)
            self._finish(run, table)

    def _batch(self, runs: Sequence[Run], finding: Finding) -> None:
        """If a batch fails, its halves are tried, down to the member that is to blame."""
        from torchbci.training.lockstep import train_in_lockstep

        try:
            return train_in_lockstep(runs, finding.form, self.advance, self._finish)
        except Exception as error:
            raise_if_fatal(error)
            cause = "ran out of memory" if is_out_of_memory(error) else f"failed ({error})"
        left = [run for run in runs if run not in self.outcomes]
        if len(runs) == 1:
            return self.alone(runs[0]) if left else None
        _LOG.info(f"A batch of {len(runs)} networks {cause}, and goes on in halves.")
        for half in filter(None, (left[: len(left) // 2], left[len(left) // 2 :])):
            self._batch(half, finding)
        return None

    def cohort(self, runs: Sequence[Run]) -> None:
        """Train runs of one `_cohort`."""
        try:
            finding = examine(runs[0], _sizes(runs[0]))
        except Unsuited as reason:
            self._say(len(runs), f"one after another, because {reason}")
            for run in runs:
                self.alone(run)
            return
        # The batch holds a copy of each member's trials, and briefly a second.
        each = finding.bytes + 2 * max(byte_size(run.stage.train.x) for run in runs)
        batches = -(-len(runs) // max(self.budget // each, 1))
        size = -(-len(runs) // batches)
        way = "in one batch" if batches == 1 else f"in batches of up to {size}"
        self._say(len(runs), f"{way}, {finding.form.words}")
        for first in range(0, len(runs), size):
            self._batch(runs[first : first + size], finding)


def carry_out(runs: Sequence[Run], budget: int, started: float) -> dict[Run, Outcome]:
    """Train each run's model, within ``budget`` bytes. The work began at ``started``."""
    if not runs:
        return {}
    with _one_bar(runs) as advance:
        dispatch = _Dispatch(budget, started, advance, is_told=len(runs) > 1)
        cohorts = defaultdict(list)
        for run in runs:
            dispatch.recall(run)
            if run not in dispatch.outcomes:
                cohorts[_cohort(run) if len(runs) > 1 else None].append(run)
        for cohort in cohorts.values():
            dispatch.cohort(cohort)
    return dispatch.outcomes
