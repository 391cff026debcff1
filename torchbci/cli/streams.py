"""What ``live`` and ``record`` share: the keys that choose a stream and say what it holds."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import TYPE_CHECKING

from torchbci.cli.configuration import Config
from torchbci.errors import InputError

if TYPE_CHECKING:
    from torchbci.decoding.decoder import Decoder
    from torchbci.live.source import Source

STREAM_USAGE = """\
  stream=NAME        or its source id or type, or {name:NAME,type:EEG,host:PC}
  wait=30            seconds for the stream to appear
  data.unit=uV  data.sfreq=250  data.channel_names=[C3,Cz,C4]
                     where the stream does not say, or is wrong"""


def seconds_of(config: Config, key: str, least: float = -math.inf) -> float:
    """A key that must be a time."""
    value = config[key]
    if isinstance(value, bool) or not (isinstance(value, int | float) and value >= least):
        limit = f" of at least {least:g}" if least > -math.inf else ""
        raise InputError(f"{key} must be a time in seconds{limit}, got {value!r}.")
    return value


@contextmanager
def configured_source(
    config: Config, own: tuple[str, ...], decoder: "Decoder | None" = None
) -> Iterator["Source"]:
    """The stream and markers that the keys name, with a panel on the screen.

    Args:
        own: the streams that the command itself sends
        decoder: the one that the stream is for, if there is one
    """
    from torchbci.data.readers.options import ReadOptions
    from torchbci.live.display import panel
    from torchbci.live.lsl import Choice
    from torchbci.live.markers import Listener
    from torchbci.live.source import Source

    given = {key: config["data"].get(key) for key in ("unit", "sfreq", "channel_names")}
    options = ReadOptions(**given)
    choice, wait = Choice("stream", config["stream"], own), seconds_of(config, "wait")
    with ExitStack() as stack:
        listener = None
        if (markers := config.get("markers")) is not None:
            listener = Listener(Choice("markers", markers, own, is_signal=False))
            stack.enter_context(closing(listener))
        yield Source(choice, options, stack.enter_context(panel()), wait, listener, decoder)
