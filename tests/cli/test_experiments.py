import pytest

import torchbci as tb
from tests.helpers import train

TINY = ["data.n_subjects=1", "data.sessions=1", "data.trial_seconds=4", "save_models=false"]
TWO_FOLDS = ["protocol=kfold", "protocol.folds=2"]


@pytest.mark.parametrize(
    ("experiment", "options", "pipelines", "shown"),
    [
        ("adaptive_filter", ["data.runs=2"], 4, "Q1"),
        ("csp_features", [], 68, "d x feature (band: 8-34, head: lda)"),
        ("four_class", ["data.n_classes=4", "data.runs=2"], 18, "separation index"),
        ("rest_reference", [], 108, "feature x head"),
    ],
)
def test_experiment_learns_and_with_shuffled_labels_does_not(
    experiment, options, pipelines, shown, tmp_path, capsys
):
    arguments = [f"experiment={experiment}", *TINY, *TWO_FOLDS, *options]
    chance = 0.25 if experiment == "four_class" else 0.5
    means = train(tmp_path / "true", *arguments).groupby("pipeline")["accuracy"].mean()
    assert len(means) == pipelines and means.max() > chance + 0.15
    assert shown in capsys.readouterr().out
    shuffled = train(tmp_path / "shuffled", *arguments, "shuffle_labels=true")
    assert shuffled["accuracy"].mean() == pytest.approx(chance, abs=0.1)


def test_variants_share_their_common_stages_and_score_as_they_do_alone(tmp_path, monkeypatch):
    fits, fit = [], tb.CSP._fit
    monkeypatch.setattr(tb.CSP, "_fit", lambda *arguments: fits.append(1) or fit(*arguments))
    tables = "comparison.tables=[[band,feature]]"
    shared = train(tmp_path / "all", "experiment=csp_features", tables, *TINY, *TWO_FOLDS)
    assert len(fits) == 2 * 5, "one CSP for each fold and band"
    others = [
        f"comparison.factors.feature.{name}=null" for name in ("variance", "energy", "entropy")
    ]
    alone = train(tmp_path / "one", "experiment=csp_features", tables, *others, *TINY, *TWO_FOLDS)
    assert len(alone.merge(shared)) == len(alone) == 10
