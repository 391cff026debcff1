"""What a live session shows in the terminal."""

import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Protocol

from rich.console import Console
from rich.live import Live
from rich.text import Text

from torchbci.live.sliding import Decision
from torchbci.text import printable

_BAR = 30
_MOST_FAULTS = 6


class Show(Protocol):
    """Puts lines on the screen. Unless they are urgent, it may leave out some that come quickly."""

    def __call__(self, lines: list[str], is_urgent: bool = False) -> None: ...


def decision_lines(decision: Decision, delay: float) -> list[str]:
    """A bar for each class, then the answer and its delay in seconds."""
    width = max(map(len, decision.probabilities))
    bars = [
        f"{name:>{width}} {'█' * round(value * _BAR):·<{_BAR}} {value:.2f}"
        for name, value in decision.probabilities.items()
    ]
    return [*bars, f"{decision.time:.2f} s: {decision.predicted}, delay {delay * 1000:.0f} ms"]


def fault_lines(faults: Mapping[str, str]) -> list[str]:
    """A line that names the first few faulty channels, if there are any."""
    named = [f"{name} ({why})" for name, why in faults.items()]
    more = f" and {len(named) - _MOST_FAULTS} more" * (len(named) > _MOST_FAULTS)
    return [f"Check the channels {', '.join(named[:_MOST_FAULTS])}{more}."] if named else []


@contextmanager
def panel() -> Iterator[Show]:
    """Yield ``show(lines)``. A terminal redraws them in place; a file gets them once a second.

    Meanwhile, warnings are printed as notes.
    """
    console = Console()
    shown: list[str] = []
    shown_at = -float("inf")
    with (
        Live(console=console, auto_refresh=False, transient=console.is_terminal) as live,
        warnings.catch_warnings(),
    ):
        warnings.showwarning = lambda text, *_: print(f"Note: {printable(str(text))}", flush=True)

        def show(lines: list[str], is_urgent: bool = False) -> None:
            nonlocal shown, shown_at
            is_soon = time.monotonic() - shown_at < (0.05 if console.is_terminal else 1)
            if lines == shown or (is_soon and not is_urgent):
                return
            shown, shown_at = lines, time.monotonic()
            lines = [printable(part) for line in lines for part in line.split("\n")]
            if console.is_terminal:
                live.update(Text("\n".join(lines)), refresh=True)
            else:
                print(*lines, sep="\n", flush=True)

        yield show
