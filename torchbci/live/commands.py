"""From a decoder's answers to commands. Files, ``online=`` and live sessions all use this."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

from torchbci.errors import InputError, check_choice
from torchbci.live.sliding import NO_CLASS, Decision, Sliding

_REST_NAMES = ("rest", "idle", NO_CLASS)
_ROUNDING = 1e-6


def rest_classes(classes: Sequence[str], rest: Any = None) -> list[str]:
    """The classes that are no command: rest, idle and none, and those that ``rest`` names."""
    named = [] if rest is None else rest if isinstance(rest, list | tuple) else [rest]
    for name in named:
        check_choice("class for rest", str(name), classes)
    return [name for name in classes if name.casefold() in _REST_NAMES or name in map(str, named)]


def check_timing(dwell: Any, pause: Any) -> None:
    """Raise unless these settings of `Commands` make sense."""
    for name, value in (("dwell", dwell), ("pause", pause)):
        if isinstance(value, bool) or not (isinstance(value, Real) and 0 <= float(value) <= 3600):
            raise InputError(f"{name} must be a time in seconds, or 0 for none; got {value!r}.")


class Commands:
    """Turns the decisions of a `Sliding` into commands.

    A command is issued when an answer begins, unless that is "none" or a class of rest. To repeat
    it, the person rests in between. If the decoder has no class of rest, an answer that goes on
    standing is issued again once the window holds wholly new signal.

    Args:
        sliding: whose decisions these are
        dwell: the seconds that an answer must stand before it is issued
        pause: the seconds after a command in which no other is issued
        rest: a class, or a list of them, that is no command, beside those named rest, idle or none

    Attributes:
        names: the classes that are commands
        standing: the last command while its answer still stands, else None

    Example:
        >>> trials = tb.data.Simulated(runs=1, sessions=1).trials(1)
        >>> model = tb.make_pipeline("csp_lda").fit(trials.signals(), trials.y)
        >>> sliding = tb.Sliding(tb.Decoder.of(model, trials), every=0.5)
        >>> commands = tb.Commands(sliding, dwell=0.5)
        >>> decisions = sliding(10 * torch.randn(len(trials.channels), 512))
        >>> [commands(d._replace(predicted="left")) for d in decisions]
        [None, 'left', None]
    """

    def __init__(
        self,
        sliding: Sliding,
        *,
        dwell: float = 0.0,
        pause: float = 0.0,
        rest: str | Sequence[str] | None = None,
    ) -> None:
        check_timing(dwell, pause)
        classes, (start, end) = sliding.decoder.classes, sliding.decoder.window
        resting = rest_classes(classes, rest)
        self.names = [name for name in classes if name not in resting]
        self.dwell, self.pause = dwell, pause
        # An answer outlasts its imagery by up to an epoch, so a repeat often falls in the rest.
        self._repeat = math.inf if resting else end - start
        self._longest_step = max(end - start, sliding.every)
        self.start()

    def start(self) -> None:
        """Begin another run, whose times start anew."""
        self._answer: str | None = None
        self.standing: str | None = None
        self._began = self._issued = self._time = -math.inf

    def __call__(self, decision: Decision) -> str | None:
        """The command that this next decision issues, if any.

        Args:
            decision: only its time and its answer count
        """
        time, answer = decision.time, decision.predicted
        follows_gap = time - self._time > self._longest_step + _ROUNDING
        if follows_gap or answer != self._answer:
            self._answer, self._began, self.standing = answer, time, None
        self._time = time
        wait = max(self.pause, self._repeat if self.standing else 0)
        if answer in self.names and time + _ROUNDING >= max(
            self._began + self.dwell, self._issued + wait
        ):
            self._issued, self.standing = time, answer
            return answer
        return None
