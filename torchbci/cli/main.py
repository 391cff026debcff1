"""The ``torchbci`` command. It imports little, so that help is instant."""

import gc
import io
import os
import signal
import sys
import traceback
from importlib import import_module

import torchbci
from torchbci.cli.interrupts import advise, end_soon_after_signals, stop_message, with_advice
from torchbci.cli.words import tidied
from torchbci.errors import InputError, unknown
from torchbci.stopping import DiskFullError, HeldFileError, Stopped, signal_behind, stopping_on
from torchbci.text import printable

COMMANDS = {
    "train": "evaluate pipelines on a data set, and save results and decoders",
    "predict": "decode new recordings with a saved decoder",
    "update": "let a saved decoder learn from new recordings",
    "inspect": "show what a recording holds, and how to train on it",
    "report": "merge runs into one table and one HTML report",
    "export": "write a decoder as a torch.export program or as ONNX",
    "record": "record a cued calibration from an LSL stream",
    "live": "decode an LSL stream as it arrives",
    "replay": "play a recording as an LSL stream",
    "doctor": "check the installation and a device, for a bug report",
}


def _overview() -> str:
    rows = "\n".join(f"  {name:<9}{purpose}" for name, purpose in COMMANDS.items())
    return (
        "Motor-imagery EEG decoding in PyTorch.\n\nusage: torchbci COMMAND [ARGUMENTS]\n\n"
        f"{rows}\n\ntorchbci COMMAND --help lists a command's choices."
    )


def describe_error(error: BaseException) -> str:
    """The message of a user's mistake; for any other error, also its type."""
    if os.environ.get("TORCHBCI_TRACEBACK"):
        return "".join(traceback.format_exception(error))
    if isinstance(error, InputError | OSError):
        return str(error)
    return f"{type(error).__name__}: {error} (TORCHBCI_TRACEBACK=1 shows where)"


def main(argv: list[str] | None = None) -> int:
    """Run a command and return the exit status."""
    try:
        command, *arguments = tidied(sys.argv[1:] if argv is None else argv) or ["--help"]
        if command in ("-h", "--help", "--version"):
            print(torchbci.__version__ if command == "--version" else _overview())
            return 0
        if command not in COMMANDS:
            raise unknown("command", command, COMMANDS)
        module = import_module(f"torchbci.cli.{command}")
        if {"-h", "--help"} & {*arguments}:
            print(module.usage())
        else:
            with stopping_on(signal.SIGINT, signal.SIGTERM):
                module.run(arguments)
    except (Exception, Stopped, KeyboardInterrupt) as error:
        if (number := signal_behind(error)) is not None:
            print(stop_message(number), file=sys.stderr)
            return 128 + number
        cause = describe_error(error)
        cause = with_advice(cause) if isinstance(error, DiskFullError | HeldFileError) else cause
        print("error:", "\n".join(map(printable, cause.split("\n"))), file=sys.stderr)
        return 1
    finally:
        advise("")
    return 0


def console() -> int:
    """The installed command. It owns its process, so it may change global settings."""
    # Allocate large tensors in huge pages, which spares a search most of its page faults.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    # Idle OpenMP threads would otherwise spin on the cores that the kernels' threads need.
    os.environ.setdefault("GOMP_SPINCOUNT", "3000")
    # Collect garbage rarely: importing torch makes millions of objects that are never garbage.
    gc.set_threshold(200_000)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    end_soon_after_signals()
    status = main()
    gc.freeze()
    return status
