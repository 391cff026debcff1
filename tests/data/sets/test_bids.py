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


@pytest.mark.parametrize(
    ("part", "subject", "session"), [("", "sub-1", "eeg"), ("sub-1", "eeg", "1")]
)
def test_files_keep_the_names_that_earlier_results_bear(part, subject, session, tmp_path):
    write_run(tmp_path, "task-a", subject="sub-1")
    (run,) = tb.data.Files(tmp_path / part, events=EVENTS).recordings(subject)
    assert run.session == session


@pytest.mark.parametrize("below", ["", "/ses-b"])
def test_runs_that_bids_does_not_allow_are_not_lost(below, tmp_path):
    stem = write_run(tmp_path, "task-a", subject=f"sub-1{below}")
    w.table().to_csv(f"{stem}_eeg.csv", index=False)
    w.raw(w.signal(seed=1)).save(stem.with_name("repeat_raw.fif"), verbose="error")
    (folder := tmp_path / f"sub-2{below}/eeg").mkdir(parents=True)
    w.table(w.signal(seed=2)).to_csv(folder / "sub-2_task-a_eeg.csv", index=False)
    dataset = tb.data.Files(tmp_path, events={"left": ["left", 769], "right": ["right", 770]})
    assert {s: len(dataset.trials(s)) for s in dataset.subjects()} == {"sub-1": 24, "sub-2": 12}


def test_beside_eeg_a_channel_of_any_other_type_is_none(tmp_path):
    with open(f"{write_run(tmp_path, 'task-a')}_channels.tsv", "w") as file:
        file.write("name\ttype\nC3\tEEG\nCz\tREF\nC4\tEEG\nPz\tn/a")
    assert tb.data.BIDS(tmp_path, events=EVENTS).trials(7).channels == ("C3", "C4")


def test_a_response_with_the_value_of_a_cue_is_no_cue(tmp_path):
    cues = pd.DataFrame({"onset": w.CUES / 100, "trial_type": "arrow", "value": w.CODES})
    answers = cues.assign(onset=cues["onset"] + 0.7, trial_type="button_press", value=769)
    file = f"{write_run(tmp_path, 'task-a')}_events.tsv"
    pd.concat([cues, answers]).to_csv(file, sep="\t", index=False)
    trials = tb.data.BIDS(tmp_path, events=w.EVENTS).trials(7)
    assert trials.table["label"].tolist() == w.LABELS
    assert "Not taken for cues" in " ".join(trials.notices)


def test_a_decoder_reads_the_column_that_it_was_trained_on(tmp_path):
    stem = write_run(tmp_path, "task-a")
    events = pd.DataFrame({"onset": w.CUES / 100, "value": 1539 - w.CODES, "hand": w.CODES})
    events.to_csv(f"{stem}_events.tsv", sep="\t", index=False)
    dataset = tb.data.BIDS(tmp_path, events=w.EVENTS, label_column="hand")
    trials = dataset.trials(7)
    model = tb.Pipeline(tb.LogVariance(), tb.LDA()).fit(trials.signals(), trials.y)
    decoder = tb.Decoder.of(model, trials, dataset.reading("07"))
    assert decoder.predict(f"{stem}_eeg.vhdr")["label"].tolist() == w.LABELS


def test_subjects_in_one_folder_are_not_pooled(tmp_path):
    (folder := tmp_path / "eeg").mkdir()
    for k in (1, 2):
        w.raw(w.signal(seed=k)).save(folder / f"sub-{k}_task-a_eeg.fif", verbose="error")
    assert tb.data.Files(folder, events=w.EVENTS).subjects() == ["sub-1", "sub-2"]
