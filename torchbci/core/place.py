"""Where in a study a fit takes place: what a step may know beyond signals, labels and weights."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from torch import Tensor


@dataclass(frozen=True)
class Place:
    """One fit of a study. A step gets it if its ``_fit`` has an argument named ``place``.

    Attributes:
        subject: whose trials are tested, or whose decoder is made
        task: the classes, as in results.csv
        fold: None for the fit of a decoder to all the trials
        scratch: a folder for this fit alone, not yet made. A resumed run gets it back if its
            configuration and data are the same, and it is deleted when the subject is done.
            None for a fit that is not worth resuming.
        pipeline: the name; of the first, where several pipelines share the step
        calibration: which trials are the test subject's own, as booleans on the CPU
        groups: each trial's "subject" and "session" as indices from 0, on the CPU
        classes: the names of the labels 0, 1, ...
        aligned: each session was whitened by its own trials (``protocol.align``)
        logs: the study's folder for loggers and checkpoints that the user asked for, if it has one
        positions: of these trials among all that the study has for the subject, on the CPU
        total: how many those are
    """

    subject: str
    task: str
    fold: int | None
    scratch: Path | None
    pipeline: str = ""
    calibration: Tensor | None = None
    groups: Mapping[str, Tensor] = field(default_factory=dict)
    classes: tuple[str, ...] = ()
    aligned: bool = False
    logs: Path | None = None
    positions: Tensor | None = None
    total: int = 0

    def of_trials(self, trials: Tensor) -> Self:
        """The place of a fit to some of the trials, given by their positions."""
        trials = trials.cpu()
        return replace(
            self,
            calibration=None if self.calibration is None else self.calibration[trials],
            # Numbered anew, since a fold may lack a subject or a session.
            groups={k: g[trials].unique(return_inverse=True)[1] for k, g in self.groups.items()},
            positions=None if self.positions is None else self.positions[trials],
        )


def place_for(method: Callable[..., Any], place: Place | None) -> dict[str, Any]:
    """The keyword that hands a place to a method, if that method takes one."""
    takes_it = place is not None and "place" in inspect.signature(method).parameters
    return {"place": place} if takes_it else {}
