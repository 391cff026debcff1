"""What ends a whole run, as opposed to one subject: a signal, a time limit, a disk that fails."""

import errno
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Stopped(SystemExit):
    """A signal asked the process to end. The exit status is the shell's: 128 and its number."""

    def __init__(self, number: int) -> None:
        super().__init__(128 + number)
        self.signal = signal.Signals(number)

    def __reduce__(self) -> tuple[Any, ...]:
        return Stopped, (int(self.signal),)


class StorageError(OSError):
    """A file could not be written. Whatever was under its name is still there."""


class DiskFullError(StorageError):
    """There was no room for a file."""


class HeldFileError(StorageError):
    """Another program keeps a file from being replaced."""


def is_disk_full(error: BaseException) -> bool:
    """Whether the disk or the user's quota ran out."""
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


def _raise_stopped(number: int, frame: Any) -> None:
    raise Stopped(number)


@contextmanager
def stopping_on(*signals: signal.Signals) -> Iterator[None]:
    """Raise `Stopped` on those of these signals that nobody else handles or ignores."""
    unhandled = (signal.SIG_DFL, signal.default_int_handler)
    free = [number for number in signals if signal.getsignal(number) in unhandled]
    if threading.current_thread() is not threading.main_thread():
        free = []
    earlier = {number: signal.signal(number, _raise_stopped) for number in free}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


@contextmanager
def signals_held() -> Iterator[None]:
    """Handle Ctrl-C and SIGTERM only after this block.

    Python drops an exception that a handler raises in a finaliser or in a callback from C. The run
    would then go on, and the interrupted code be left half done.
    """
    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    handlers = {n: handler for n in numbers if callable(handler := signal.getsignal(n))}
    held = []
    try:
        for number in handlers:
            signal.signal(number, lambda *received: held.append(received))
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        for received in held:
            handlers[received[0]](*received)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    """A signal handler raises in whatever code is running, which may reword the exception."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def signal_behind(error: BaseException) -> signal.Signals | None:
    """The signal that led to an exception, if one did."""
    for cause in _causes(error):
        if isinstance(cause, Stopped | KeyboardInterrupt):
            return cause.signal if isinstance(cause, Stopped) else signal.SIGINT
    return None


def raise_if_fatal(error: BaseException) -> None:
    """Raise what lies behind an error if no subject is to blame for it."""
    # submitit raises this at a job's time limit.
    time_limit = getattr(sys.modules.get("submitit.core.utils"), "UncompletedJobError", Stopped)
    for cause in _causes(error):
        if isinstance(cause, (Stopped, KeyboardInterrupt, StorageError, time_limit)):
            raise cause
        if is_disk_full(cause):
            raise DiskFullError(f"The disk or your quota is full ({cause}).") from None
