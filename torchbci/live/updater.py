"""Updating a saved decoder in a second process, where it cannot hold up a decision."""

import multiprocessing
import os
import pickle
import shutil
import signal
import warnings
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import torch

from torchbci.data.recording import Recording
from torchbci.decoding.decoder import Decoder, load
from torchbci.storage import writing

# In seconds. A command has three to end after Ctrl-C.
_LAST_WAIT = 1.5


class Update(NamedTuple):
    """What came of some trials.

    Attributes:
        decoder: the newer one, without its memory; None if the update failed
        folder: where it is saved; None if it could not be
    """

    decoder: Decoder | None
    folder: Path | None
    notices: list[str]


def _folder_beside(model: Path) -> Path:
    """Take the first free name of MODEL_live1, MODEL_live2, and so on."""
    stem, live, number = model.name.rpartition("_live")
    stem = stem if live and number.isdecimal() else model.name
    folders = (model.with_name(f"{stem}_live{number}") for number in count(1))
    folder = next(folder for folder in folders if not folder.exists())
    with writing(folder):
        folder.mkdir()
    return folder


def _replace(decoder: Decoder, folder: Path) -> None:
    """A decoder is several files, so it is written aside and then moved into place."""
    draft, old = (folder.with_name(f".{folder.name}.{state}") for state in ("new", "old"))
    try:
        decoder.save(draft, overwrite=True)
        shutil.rmtree(old, ignore_errors=True)
        with writing(folder):
            folder.rename(old)
            draft.rename(folder)
        shutil.rmtree(old, ignore_errors=True)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _serve(pipe: Any, model: Path, trust: Sequence[Any], missing: str) -> None:
    """Answer each batch of trials with an `Update`, until the session's process has gone."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    torch.set_num_threads(1)
    if hasattr(os, "nice"):
        os.nice(10)
    decoder, folder = load(model, trust=trust), None
    with suppress(EOFError, ConnectionError):
        while True:
            trials, update = pickle.loads(pipe.recv_bytes()), Update(None, None, [])
            with warnings.catch_warnings(record=True) as said:
                try:
                    decoder = decoder.update(trials, missing=missing)
                    update = update._replace(decoder=replace(decoder, memory=None))
                    folder = folder or _folder_beside(model)
                    _replace(decoder, folder)
                    update = update._replace(folder=folder)
                except Exception as error:
                    # The person is still steering with the decoder that there is.
                    what = "The update is not saved" if update.decoder else "An update failed"
                    update.notices.append(f"{what}: {error}")
            update.notices.extend(str(warning.message) for warning in said)
            pipe.send_bytes(pickle.dumps(update))


class Updater:
    """Lets the decoder in a folder learn from one batch of trials after another.

    Attributes:
        folder: where the newest decoder is, once one is saved
    """

    def __init__(self, model: Path, trust: Sequence[Any] = (), missing: str = "refuse") -> None:
        # A forked process would inherit the locks of LSL's and torch's threads.
        context = multiprocessing.get_context("spawn")
        self._pipe, theirs = context.Pipe()
        arguments = theirs, model.expanduser().absolute(), trust, missing
        self._process = context.Process(target=_serve, args=arguments, daemon=True)
        self._process.start()
        theirs.close()
        self._messenger = ThreadPoolExecutor(1)
        self._running: Future[Update] | None = None
        self.folder: Path | None = None

    @property
    def is_busy(self) -> bool:
        """Whether an update has been started and not yet collected."""
        return self._running is not None

    def start(self, trials: list[Recording]) -> None:
        """Begin an update, and return at once."""
        self._running = self._messenger.submit(self._exchange, trials)

    def _exchange(self, trials: list[Recording]) -> Update:
        try:
            self._pipe.send_bytes(pickle.dumps(trials))
            return pickle.loads(self._pipe.recv_bytes())
        except (EOFError, OSError):
            return Update(None, None, ["The process that learns has ended. Decoding goes on."])

    def collect(self) -> Update | None:
        """The update that was started, if it has finished."""
        if self._running is None or not self._running.done():
            return None
        update, self._running = self._running.result(), None
        self.folder = update.folder or self.folder
        return update

    def close(self) -> None:
        """End the process. An update that is not done within a moment is lost."""
        if self._running is not None:
            wait([self._running], _LAST_WAIT)
        self._process.kill()
        self._process.join()
        self._messenger.shutdown()
        self.collect()
        self._pipe.close()
