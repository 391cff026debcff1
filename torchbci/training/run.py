"""A model with the stage that it is to train in, and the files that let a stopped run go on."""

import io
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchbci.core.generators import generator_states, restore_generators, seeded
from torchbci.errors import DivergenceError
from torchbci.storage import digest_of, write_atomically
from torchbci.training.stage import Curves, Stage

SECONDS_BETWEEN_CHECKPOINTS = 60
_FINISHED = "finished.pt"


@dataclass
class RandomStream:
    """One fit's random numbers. They are the same whichever fits run in between."""

    device: torch.device
    states: list[Tensor]

    @classmethod
    def of(cls, seed: int, device: torch.device) -> "RandomStream":
        with seeded(seed, device):
            return cls(device, generator_states(device))

    @contextmanager
    def drawing(self) -> Iterator[None]:
        """Within this block torch's generators continue this stream."""
        restore_generators(self.states, self.device)
        yield
        self.states = generator_states(self.device)


@dataclass(eq=False)
class Run:
    """What a fit asks for: train this model in place.

    Attributes:
        identity: gives the fingerprint of the fit's step and trials
        settings: of the step, for loggers
        reports: each adds held-out scores to one of the loggers that the run has written to
    """

    model: nn.Module
    stage: Stage
    stream: RandomStream
    identity: Callable[[], str]
    settings: dict[str, Any]
    reports: list[Callable[[dict[str, float]], None]] = field(default_factory=list)

    @property
    def _parent(self) -> Path | None:
        options, place = self.stage.options, self.stage.place
        parent = options.checkpoint_dir or (place.scratch if place else None)
        return Path(parent).expanduser() if parent and options.checkpoint_every != 0 else None

    @property
    def can_resume(self) -> bool:
        return self._parent is not None

    @cached_property
    def folder(self) -> Path:
        """A folder that only this run of this model on these trials gets again."""
        stage = self.stage
        assert self._parent is not None
        return self._parent / f"{stage.name}-{digest_of(self.identity(), stage.title)}"

    def has(self, name: str = "") -> bool:
        """Whether a file of this run is there. Most runs have none, and need no fingerprint."""
        if self._parent is None or not any(self._parent.glob(f"{self.stage.name}-*")):
            return False
        return (self.folder / name).exists()

    def save(self, name: str, content: Any) -> None:
        torch.save(content, file := io.BytesIO())
        write_atomically(self.folder / name, file.getvalue())

    def load(self, name: str) -> Any:
        return torch.load(self.folder / name, "cpu", weights_only=True)

    def recall(self) -> Curves | None:
        """Bring the model to the end of the run, if an earlier process got there."""
        if not self.has(_FINISHED):
            return None
        weights, table, self.stream.states = self.load(_FINISHED)
        self.model.load_state_dict(weights)
        return self._curves(table)

    def finish(self, table: Tensor, started: float) -> Curves:
        """Check the trained model, and keep it if the work since ``started`` took long.

        ``table`` has a row of the fields of `Curves` for each epoch.
        """
        took_long = time.monotonic() - started >= SECONDS_BETWEEN_CHECKPOINTS
        if self.can_resume and (took_long or self.stage.options.checkpoint_every or self.has()):
            self.save(_FINISHED, (self.model.state_dict(), table, self.stream.states))
        return self._curves(table)

    def _curves(self, table: Tensor) -> Curves:
        self.model.to(self.stream.device).eval()
        if not torch.cat([p.detach().flatten() for p in self.model.parameters()]).isfinite().all():
            which = f" for {self.stage.title}" * bool(self.stage.title)
            raise DivergenceError(
                f"Training diverged{which} (seed {self.settings['seed']}, learning rate "
                f"{self.stage.options.learning_rate:g}). Lower trainer.learning_rate."
            )
        return Curves(self.stage.name, *table.unbind(-1))
