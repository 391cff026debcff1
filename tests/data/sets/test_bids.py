"""BIDS trees as public archives hold them."""

import shlex

import mne
import pandas as pd
import pytest

import torchbci as tb
from tests.data import writers as w
from torchbci.cli.main import main

EVENTS = {"left": "left", "right": "right"}


def write_run(root, entities, seed=0, column="trial_type", subject="sub-07/ses-b"):
    stem = root / subject / "eeg" / f"{subject.replace('/', '_')}_{entities}"
    stem.parent.mkdir(parents=True, exist_ok=True)
    raw = w.raw(w.signal(seed=seed)).set_annotations(None)
    mne.export.export_raw(f"{stem}_eeg.vhdr", raw, verbose="error")
    events = {"onset": w.CUES / 100, "duration": "n/a", column: w.LABELS, "response": "left"}
    pd.DataFrame(events).to_csv(f"{stem}_events.tsv", sep="\t", index=False)
    return stem


@pytest.fixture
def tree(tmp_path):
    """The channels are described once, at the top, and a derivative repeats the run."""
    write_run(tmp_path, "task-MI_run-1")
    write_run(tmp_path / "derivatives/clean", "task-MI_run-1")
    rows = ["name\ttype\tstatus", "C3\tEEG\tgood", "Cz\tEEG\tbad", "C4\teeg\tn/a", "Pz\tEMG\tgood"]
    (tmp_path / "task-MI_channels.tsv").write_text("\r\n".join(rows), "utf-8-sig")
    return tmp_path


@pytest.mark.parametrize(
    "part", ["", "sub-07", "sub-07/ses-b/eeg/sub-07_ses-b_task-MI_run-1_eeg.vhdr"]
)
def test_any_part_of_a_tree_is_read_with_its_sidecars(part, tree):
    dataset = tb.data.Files(tree / part, events=EVENTS)
    (subject,) = dataset.subjects()
    trials = dataset.trials(subject)
    assert (trials.channels, trials.table["label"].tolist()) == (("C3", "C4"), w.LABELS)


@pytest.mark.parametrize("kind", [tb.data.Files, tb.data.BIDS])
def test_tasks_are_not_pooled_in_silence(kind, tree):
    write_run(tree, "task-grasp_run-1", seed=1)
    assert "tasks MI and grasp are pooled" in " ".join(kind(tree, events=EVENTS).trials(7).notices)


def test_inspect_suggests_the_bids_reader_and_one_task(tree, capsys):
    write_run(tree, "task-Execution", seed=1)
    assert main(["inspect", str(tree)]) == 0
    words = shlex.split(capsys.readouterr().out.splitlines()[-1])[1:]
    assert {"data=bids", "data.task=MI"} <= {*words}
    assert main([*words, "report=false", "save_models=false", f"out={tree}/out"]) == 0
    assert "12 trials, 2 channels" in capsys.readouterr().out


@pytest.mark.parametrize("column", ["condition", "hand"])
def test_classes_are_found_in_a_column_of_any_name(column, tmp_path):
    write_run(tmp_path, "task-a", column=column, subject="sub-x")
    trials = tb.data.BIDS(tmp_path, events=EVENTS).trials("sub-x")
    assert trials.table["label"].tolist() == w.LABELS and column in trials.notices[0]


def test_channels_that_only_the_sidecar_names_are_matched_by_position(tmp_path):
    rows = ["name\tstatus", "F3\tgood", "Fz\tbad", "F4\tgood", "Oz\tgood"]
    with open(f"{write_run(tmp_path, 'task-a')}_channels.tsv", "w") as file:
        file.write("\n".join(rows))
    trials = tb.data.BIDS(tmp_path, events=EVENTS).trials(7)
    assert trials.channels == ("F3", "F4", "Oz") and "by position" in trials.notices[0]


def test_a_span_that_the_events_call_bad_is_a_gap(tmp_path):
    with open(f"{write_run(tmp_path, 'task-a')}_events.tsv", "a") as file:
        file.write("8\t1\tBAD_movement\tn/a\n")
    assert tb.data.BIDS(tmp_path, events=EVENTS).trials(7).dropped == {"gap in the signal": 1}


def test_a_file_that_was_never_fetched_is_explained(tmp_path):
    (tmp_path / "sub-1/eeg").mkdir(parents=True)
    (tmp_path / "sub-1/eeg/sub-1_task-a_eeg.edf").symlink_to(tmp_path / ".git/annex/objects/x")
    with pytest.raises(tb.InputError, match="datalad get"):
        tb.data.BIDS(tmp_path, events=EVENTS).trials(1)
