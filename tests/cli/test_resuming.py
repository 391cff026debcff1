import errno
import os
import shutil
from pathlib import Path

import pandas as pd
import pytest
import yaml

import torchbci as tb
from tests.cli.test_results import EVENTS, write_subjects
from tests.compatibility.release import STUDY
from tests.data import writers as w
from tests.helpers import SMALL, refusal, train
from torchbci.cli.main import main
from torchbci.evaluation import subject
from torchbci.results.folder import ResultFolder

RELEASED = Path(__file__).parents[1] / "fixtures/0.1.0/study"
ACROSS = "protocol=leave_one_subject_out"


@pytest.fixture
def released(tmp_path):
    shutil.copytree(RELEASED, tmp_path / "study")
    (tmp_path / "study/subjects/2.json").unlink()
    return tmp_path / "study"


@pytest.fixture
def files(tmp_path):
    write_subjects(tmp_path / "data", "abc")
    return ["data=files", f"data.root={tmp_path}/data", EVENTS, "save_models=false"]


def failing(monkeypatch, owner, method, call, error):
    """Let a method raise in its ``call``-th call. Returns the list that counts them."""
    calls, original = [], getattr(owner, method)

    def counted(*arguments):
        calls.append(arguments)
        if len(calls) == call:
            raise error
        return original(*arguments)

    monkeypatch.setattr(owner, method, counted)
    return calls


def test_a_corrected_recipe_is_not_mixed_into_an_earlier_folder(released, capsys, monkeypatch):
    from torchbci.cli import earlier_releases

    shipped = earlier_releases._files_of("0.1.0")
    name = "pipeline/window_lda.yaml"
    shipped[name] = shipped[name].replace("n_filters: 6", "n_filters: 2")
    monkeypatch.setattr(earlier_releases, "_files_of", lambda release: shipped)
    config = released / "config.yaml"
    config.write_text(config.read_text().replace("n_filters: 6", "n_filters: 2"))
    train(released, *STUDY)
    assert "defaults differ in pipelines.window_lda.steps.csp" in capsys.readouterr().out
    assert tb.load(released / "models/window_lda_2").model.search.best.csp.n_filters == 2


@pytest.mark.parametrize(
    "command",
    [
        [*STUDY, "pipeline.steps.csp.n_filters=4"],
        [argument for argument in STUDY if "search.cv" not in argument],
        [*STUDY, "data.effect=0.5"],
    ],
)
def test_another_command_is_refused_on_an_earlier_folder(command, released, capsys):
    assert "another configuration" in refusal(capsys, "train", f"out={released}", *command)


def test_an_option_that_the_folder_never_knew_is_a_difference(tmp_path, capsys):
    command = [*SMALL, "data.n_subjects=2", ACROSS, "save_models=false"]
    train(tmp_path, *command)
    config = yaml.safe_load((tmp_path / "config.yaml").read_text())
    del config["protocol"]["calibration"]
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config, sort_keys=False))
    train(tmp_path, *command)
    message = refusal(capsys, "train", f"out={tmp_path}", *command, "protocol.calibration=2")
    assert "differs in protocol.calibration" in message


@pytest.mark.parametrize("protocol", ["protocol=kfold", ACROSS])
def test_changed_and_added_subjects_give_the_results_of_a_new_run(
    protocol, files, tmp_path, capsys
):
    train(tmp_path / "out", *files, protocol, "data.subjects=[b,c]")
    w.table(w.signal(seed=9)).to_csv(tmp_path / "data/c/=run.csv", index=False)
    capsys.readouterr()
    results = train(tmp_path / "out", *files, protocol)
    shown = capsys.readouterr().out
    assert shown.count("kept from an earlier run") == (protocol != ACROSS)
    (notice,) = [line for line in shown.splitlines() if "has changed" in line]
    assert ("2 subjects (b, c)" if protocol == ACROSS else "Subject c") in notice
    assert len([*tmp_path.glob("out/outdated/*")]) == 1 + (protocol == ACROSS)
    pd.testing.assert_frame_equal(results, train(tmp_path / "new", *files, protocol))


def test_moved_files_resume_and_other_files_do_not(files, tmp_path, capsys):
    train(tmp_path / "out", *files, "data.subjects=[a,b]")
    (tmp_path / "data").rename(tmp_path / "moved")
    (tmp_path / "out").rename(tmp_path / "out2")
    train(tmp_path / "out2", *files, f"data.root={tmp_path}/moved")
    assert capsys.readouterr().out.count("kept from an earlier run") == 2
    write_subjects(tmp_path / "data", "cba")
    assert "differs in data.root" in refusal(capsys, "train", f"out={tmp_path}/out2", *files)


def test_fewer_subjects_lose_nothing(files, tmp_path, capsys):
    train(tmp_path / "each", *files, "data.subjects=[a]")
    assert {*train(tmp_path / "each", *files, "data.subjects=[c]")["subject"]} == {"a", "c"}
    train(tmp_path / "pool", *files, ACROSS)
    command = ["train", f"out={tmp_path}/pool", *files, ACROSS, "data.subjects=[a,b]"]
    assert "trained on subject c" in refusal(capsys, *command)
    assert len([*tmp_path.glob("pool/subjects/*")]) == 3


def test_finished_folds_are_kept_and_the_folder_says_what_it_lacks(tmp_path, capsys, monkeypatch):
    command, out = [*SMALL, "data.n_subjects=2", "save_models=false"], tmp_path / "out"
    fits = failing(monkeypatch, subject, "fold_record", 9, KeyboardInterrupt())
    assert main(["train", f"out={out}", *command]) == 130
    assert f"repeat the command with out={out}" in capsys.readouterr().err
    assert pd.read_csv(out / "results.csv")["incomplete"].tolist() == [True] * 5
    assert (out / "INCOMPLETE").exists() and "subject 2" in tb.Results(out).gaps[0]
    assert "fold 3 of 5" in (out / "train.log").read_text().splitlines()[-2]

    results = train(out, *command)
    assert [fitted.fold for (fitted,) in fits[9:]] == [3, 4]
    assert not {"INCOMPLETE", "unfinished"} & {path.name for path in out.iterdir()}
    pd.testing.assert_frame_equal(results, train(tmp_path / "whole", *command))


def test_folds_of_other_settings_are_not_taken_up(tmp_path, monkeypatch):
    failing(monkeypatch, subject, "fold_record", 3, KeyboardInterrupt())
    assert main(["train", f"out={tmp_path}/out", *SMALL]) == 130
    other = [*SMALL, "pipeline.steps.csp.n_filters=2"]
    pd.testing.assert_frame_equal(train(tmp_path / "out", *other), train(tmp_path / "new", *other))


def test_a_sweep_that_did_not_reach_all_its_jobs_is_incomplete(tmp_path, monkeypatch):
    sweep = ["train", "-m", *SMALL, "seed=0,1", "protocol.folds=2", "report=false"]
    assert main([*sweep, f"out={tmp_path}"]) == 0 and tb.Results(tmp_path).complete
    shutil.rmtree(tmp_path / "1")
    assert "1 of 2 jobs" in tb.Results(tmp_path).gaps[0] and tb.Results(tmp_path / "0").complete


def test_a_second_run_on_one_folder_is_refused(tmp_path, capsys):
    with ResultFolder(tmp_path).locked():
        assert "Another run is using" in refusal(capsys, "train", f"out={tmp_path}", *SMALL)
    train(tmp_path, *SMALL)


@pytest.mark.parametrize("write", range(1, 20, 3))
def test_a_full_disk_blames_no_subject_and_spoils_nothing(write, tmp_path, capsys, monkeypatch):
    command = [*SMALL, "data.n_subjects=2", "protocol.folds=2", "data.sessions=1"]
    failing(monkeypatch, os, "fsync", write, OSError(errno.ENOSPC, "No space left on device"))
    assert "disk or your quota is full" in refusal(capsys, "train", f"out={tmp_path}", *command)
    assert not [*tmp_path.rglob("*.partial"), *tmp_path.glob("failures.json")]
    if finished := len([*tmp_path.glob("subjects/*.json")]):
        assert len(tb.Results(tmp_path).folds) == 2 * finished
    assert len(train(tmp_path, *command)) == 4


def test_a_time_limit_blames_no_subject(tmp_path, capsys, monkeypatch):
    from submitit.core.utils import UncompletedJobError

    reworded = tb.InputError("Cannot read the file")
    reworded.__cause__ = UncompletedJobError("timed-out too many times")
    fits = failing(monkeypatch, subject, "fold_record", 1, reworded)
    assert main(["train", f"out={tmp_path}", *SMALL, "data.n_subjects=2"]) == 1
    assert "timed-out" in capsys.readouterr().err
    assert len(fits) == 1 and not (tmp_path / "failures.json").exists()
