"""``torchbci train -m``."""

import pandas as pd
import pytest
import yaml

import torchbci as tb
from tests.helpers import SMALL, refusal, train
from torchbci.cli.main import main
from torchbci.evaluation import subject
from torchbci.evaluation.inputs import Inputs

STUDY = [*SMALL, "data.n_subjects=2", "protocol.folds=2", "report=false", "save_models=false"]
FILTERS, LOW = "pipeline.steps.csp.n_filters", "pipeline.steps.bandpass.low"


def sweep(out, *arguments):
    assert main(["train", "-m", *STUDY, *arguments, f"out={out}"]) == 0


def counted(monkeypatch, owner, method):
    calls, original = [], getattr(owner, method)
    monkeypatch.setattr(owner, method, lambda *a, **k: calls.append(a) or original(*a, **k))
    return calls


def contents(folder):
    config = yaml.safe_load((folder / "config.yaml").read_text()) | {"out": None}
    files = [*folder.glob("*.csv"), *folder.glob("subjects/*"), *folder.glob("models/*/*")]
    return {"config": config} | {str(file.relative_to(folder)): file.read_bytes() for file in files}


@pytest.mark.slow
def test_a_batch_reads_and_filters_once_and_writes_what_hydras_own_loop_does(
    tmp_path, monkeypatch, capsys
):
    grid = [f"{FILTERS}=2,4", f"{LOW}=7,8"]
    reads = counted(monkeypatch, Inputs, "_load")
    filtered = counted(monkeypatch, tb.BandPass, "_transform_runs")
    sweep(tmp_path / "batch", *grid)
    assert (len(reads), len(filtered)) == (2, 4)
    shown = capsys.readouterr().out
    assert "optimistic" in shown and "chosen=true" in shown and shown.count("Subject 1:") == 1

    sweep(tmp_path / "batch", *grid, "save_models=true")
    reads.clear()
    sweep(tmp_path / "loop", *grid, "save_models=true", "hydra.job.chdir=true")
    assert len(reads) == 8, "the loop reads each subject for each job"
    for job in "0123":
        batch, loop = (contents(tmp_path / name / job) for name in ("batch", "loop"))
        assert [name for name in batch | loop if batch.get(name) != loop.get(name)] == []
    batch, loop = (pd.read_csv(tmp_path / name / "sweep.csv") for name in ("batch", "loop"))
    pd.testing.assert_frame_equal(batch, loop)
    alone = train(tmp_path / "alone", *STUDY, f"{FILTERS}=4", f"{LOW}=7")
    point = batch[(batch["csp.n_filters"] == 4) & (batch["bandpass.low"] == 7)]
    assert point["accuracy"].tolist() == pytest.approx(
        alone.groupby("subject")["accuracy"].mean().tolist()
    )


def test_jobs_of_other_data_or_protocol_form_their_own_batches(tmp_path, monkeypatch):
    reads = counted(monkeypatch, Inputs, "_load")
    sweep(tmp_path, "pipeline=csp_lda,tangent_lr", "protocol.folds=2,3", "data.subjects=[1]")
    assert len(reads) == 2
    tables = [pd.read_csv(tmp_path / job / "results.csv") for job in "0123"]
    assert sorted((t["pipeline"][0], len(t)) for t in tables) == [
        (name, folds) for name in ("csp_lda", "tangent_lr") for folds in (2, 3)
    ]


def test_a_bad_point_stops_no_other(tmp_path, capsys):
    command = [*STUDY, "pipeline.steps.bandpass.high=99,30", f"{FILTERS}=0,2", f"out={tmp_path}"]
    message = refusal(capsys, "train", "-m", *command)
    assert "job 0, 1: subject 1, 2: At sfreq" in message and "job 2: subject 1, 2: n_f" in message
    assert len(pd.read_csv(tmp_path / "3/results.csv")) == 4


@pytest.mark.parametrize(
    "launch",
    [[], pytest.param(["hydra.job.chdir=true"], marks=pytest.mark.slow)],
    ids=["batch", "loop"],
)
def test_a_grown_sweep_keeps_its_folders_and_fits_only_the_new_points(
    launch, tmp_path, monkeypatch
):
    sweep(tmp_path, f"{LOW}=7,8", f"{FILTERS}=2,4", "data.subjects=[1]")
    before = [contents(tmp_path / job) for job in "0123"]
    folds = counted(monkeypatch, subject, "fold_record")
    sweep(tmp_path, f"{LOW}=7,8", f"{FILTERS}=2,4,6", "data.subjects=[1]", *launch)
    assert [fold.model.csp.n_filters for (fold,) in folds] == [6] * 4
    assert [contents(tmp_path / job) for job in "0123"] == before
    results = tb.Results(tmp_path)
    assert (
        results.complete
        and len(results.sweep.drop_duplicates(["csp.n_filters", "bandpass.low"])) == 6
    )


def test_a_corrected_sweep_beside_another_pipeline_reuses_its_folders(tmp_path, capsys):
    command = ["+pipeline@pipelines.t=tangent_lr", "data.subjects=[1]", "seeds=1"]
    refusal(capsys, "train", "-m", *STUDY, *command, f"{FILTERS}=2,0", f"out={tmp_path}")
    sweep(tmp_path, *command, f"{FILTERS}=2,4")
    assert sorted(path.parent.name for path in tmp_path.glob("*/plan.json")) == ["0", "1"]
    assert tb.Results(tmp_path).complete and "kept from" in capsys.readouterr().out


def test_the_chosen_row_of_jobs_is_that_of_the_same_grid_in_one_folder(tmp_path, capsys):
    def chosen_row():
        [row] = [
            line for line in capsys.readouterr().out.splitlines() if line.startswith(" chosen")
        ]
        return row.split()[-2:]

    sweep(tmp_path / "jobs", f"{FILTERS}=2,4", f"{LOW}=4,12", "chosen=true")
    of_jobs = chosen_row()
    grid = "sweep={csp.n_filters:[2,4],bandpass.low:[4,12]}"
    results = train(tmp_path / "grid", *STUDY, grid)
    assert of_jobs == chosen_row() == [f"{results['accuracy'].mean():.3f}", "2"]


@pytest.mark.slow
def test_a_sweep_in_jobs_of_one_subject_merges_into_one_table_and_report(tmp_path):
    grid = "sweep={csp.n_filters:[2,4]}"
    sweep(tmp_path / "jobs", grid, "data.subjects=[1],[2]")
    train(tmp_path / "whole", *STUDY, grid)
    expected = pd.read_csv(tmp_path / "whole/sweep.csv")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "jobs/sweep.csv"), expected)
    assert main(["report", str(tmp_path / "jobs")]) == 0
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "jobs/sweep.csv"), expected)
    assert "picked on the test trials" in (tmp_path / "jobs/report.html").read_text()
    assert len(pd.read_csv(tmp_path / "jobs/figures/sweep.csv")) == 2


@pytest.mark.slow
@pytest.mark.parametrize("direction", ["minimize", "maximize"])
def test_optuna_gets_a_score_from_the_training_trials_alone(direction, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    options = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=2", "data.subjects=[1]"]
    command = [word for word in STUDY if "folds" not in word] + options
    command += [f"hydra.sweeper.direction={direction}", f"{LOW}=interval(6,12)"]
    assert main(["train", "-m", *command, "protocol=holdout_session", f"out={tmp_path}"]) == 0
    best = yaml.safe_load((tmp_path / "optimization_results.yaml").read_text())
    trials = tb.data.Simulated(trials_per_class=5, runs=2, trial_seconds=4).trials(1)
    first_day = trials.select((trials.table["session"] == "1").to_numpy())
    model = tb.make_pipeline("csp_lda").with_settings({"bandpass.low": best["best_params"][LOW]})
    accuracy = tb.evaluate(model, first_day, tb.KFold(3)).folds["accuracy"].mean()
    assert best["best_value"] == pytest.approx(accuracy if "max" in direction else 1 - accuracy)
