import os

import pytest

from tests.helpers import SMALL, refusal, train
from torchbci.stopping import StorageError
from torchbci.storage import write_atomically


def lock(monkeypatch, times):
    """As on Windows while another program holds the file open."""
    refusals, replace = iter(range(times)), os.replace

    def locked(*paths):
        if str(paths[1]).endswith("results.csv") and next(refusals, None) is not None:
            raise PermissionError(13, "Access is denied")
        replace(*paths)

    monkeypatch.setattr(os, "replace", locked)
    monkeypatch.setattr("time.sleep", lambda seconds: None)


def test_a_file_that_is_held_for_a_moment_is_replaced(tmp_path, monkeypatch):
    lock(monkeypatch, 3)
    write_atomically(tmp_path / "results.csv", "new")
    assert (tmp_path / "results.csv").read_text() == "new"


def test_a_file_that_stays_open_is_named_and_kept(tmp_path, monkeypatch):
    (tmp_path / "results.csv").write_text("old")
    lock(monkeypatch, 1000)
    with pytest.raises(StorageError, match=r"results\.csv.*Close it"):
        write_atomically(tmp_path / "results.csv", "new")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_study_goes_on_once_the_file_is_closed(tmp_path, monkeypatch, capsys):
    with monkeypatch.context() as held:
        lock(held, 1000)
        message = refusal(capsys, "train", f"out={tmp_path}", "report=false", *SMALL)
    assert "Close it" in message and "repeat the command with" in message
    assert len(train(tmp_path, *SMALL)) == 5 and "kept from an earlier" in capsys.readouterr().out
