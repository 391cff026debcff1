"""What a command says when it is stopped, and making sure that it does stop."""

import os
import signal
import socket
import sys
import threading
import time

_SECONDS_OF_GRACE = 3

_advice = ""


def advise(text: str) -> None:
    """Set what `with_advice` adds, such as how to resume."""
    global _advice
    _advice = text


def with_advice(cause: str) -> str:
    """The cause of a stop, and how to go on."""
    return f"{cause} {_advice}".strip()


def stop_message(number: int) -> str:
    """What to print after a signal."""
    return with_advice("Interrupted." if number == signal.SIGINT else "Stopped by SIGTERM.")


def end_soon_after_signals() -> None:
    """End the process if it still runs some seconds after Ctrl-C or SIGTERM.

    Python handles a signal only once a compiled call has returned, and a library may swallow the
    exception. Ending at any moment is safe, because every file is written atomically.
    """
    receiver, sender = socket.socketpair()
    sender.setblocking(False)
    signal.set_wakeup_fd(sender.fileno(), warn_on_full_buffer=False)

    def watch() -> None:
        with receiver, sender:
            while (number := receiver.recv(1)[0]) not in (signal.SIGINT, signal.SIGTERM):
                pass
            time.sleep(_SECONDS_OF_GRACE)
            print(stop_message(number), file=sys.__stderr__, flush=True)
            os._exit(128 + number)

    threading.Thread(target=watch, daemon=True).start()
    if hasattr(os, "register_at_fork"):
        # A forked worker would pass its own signals on to this process.
        os.register_at_fork(after_in_child=lambda: signal.set_wakeup_fd(-1))
