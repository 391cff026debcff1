from functools import cache

import numpy as np
import pytest
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf
from scipy import signal

import torchbci as tb
from tests.helpers import train
from torchbci.cli.configuration import choices
from torchbci.data.registry import open_dataset
from torchbci.evaluation.arguments import make_protocol
from torchbci.evaluation.comparison import comparison_tables, task_means

TINY = ["data.n_subjects=1", "data.sessions=1", "data.trial_seconds=4", "save_models=false"]
TWO_FOLDS = ["protocol=kfold", "protocol.folds=2"]
MOTOR = ("FC3", "FC1", "FC2", "FC4", "C3", "C1", "C2", "C4", "CP3", "CP1", "CP2", "CP4")


def configured(experiment, *overrides):
    with initialize_config_module("torchbci.conf", version_base="1.3"):
        config = compose("config", [f"experiment={experiment}", "out=unused", *overrides])
    return OmegaConf.to_container(config, resolve=True)


@cache
def planted_for(effect, classes=2):
    """Twelve mixed sources of mu rhythm and noise, of which each class changes one."""
    rng, sfreq, count = np.random.default_rng(0), 128, 40 * classes
    onsets, labels = 2 + 5 * np.arange(count), rng.permutation(count) % classes
    shape = (len(MOTOR), sfreq * (5 * count + 2))
    # ICA parts rhythms that wax and wane at their own pace, and SOBI those of their own pitch.
    bands = np.linspace(8, 10.5, len(MOTOR))[:, None] + [0, 1.5]
    filters = (signal.butter(2, band, "bandpass", fs=sfreq) for band in bands)
    mu = np.array([signal.lfilter(*own, rng.normal(size=shape[1])) for own in filters])
    pace = rng.uniform(0.2, 0.7, (len(MOTOR), 1))
    mu *= 10 * np.exp(0.7 * np.sin(2 * np.pi * pace * np.arange(shape[1]) / sfreq))
    places = [MOTOR.index(name) for name in ("C4", "C3", "FC1", "CP2")]
    for onset, label in zip(onsets, labels, strict=True):
        first, last = sfreq * onset, sfreq * (onset + 3) + sfreq // 2
        if effect == "weaker rhythm":
            mu[places[label], first:last] *= 0.2
        else:
            # The source follows the first one a fifth of a cycle behind, at much the same power.
            mu[places[label], first:last] = mu[0, first - 3 : last - 3]
    mixing = np.eye(len(MOTOR)) + 0.05 * rng.normal(size=(len(MOTOR), len(MOTOR)))
    x = 5 * (mixing @ mu + rng.normal(size=shape))
    cues = tuple(onsets.tolist()), tuple(f"class{label}" for label in labels)
    recording = tb.data.Recording(x, sfreq, MOTOR, ("eeg",) * len(MOTOR), *cues)
    return tb.data.make_trials([recording], (0.5, 3.5), trial_seconds=3.5)


def accuracies(experiment, data, *overrides):
    config = configured(experiment, *overrides)
    results = tb.evaluate(config["pipelines"], data, tb.KFold(2), comparison=config["comparison"])
    return results.by_subject().mean()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("experiment", "classes", "variants"),
    [
        ("best_window", 2, 2),
        ("best_window_paper", 2, 2),
        pytest.param("adaptive_filter", 2, 4, marks=pytest.mark.slow),
        pytest.param("csp_features", 2, 68, marks=pytest.mark.slow),
        ("four_class", 4, 28),
    ],
)
def test_every_variant_finds_a_weaker_rhythm(experiment, classes, variants):
    means = accuracies(experiment, planted_for("weaker rhythm", classes))
    assert len(means) == variants
    assert means.min() > 0.75, means.sort_values()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("effect", "features"),
    [
        ("weaker rhythm", "infomax sobi jade"),
        ("weaker rhythm", "itakura6 itakura10 symmetric6 symmetric10 normalised6 normalised10"),
        ("phase locking", "plv pli wpli"),
    ],
)
def test_every_feature_of_rest_reference_finds_the_effect_planted_for_it(effect, features):
    levels = configured("rest_reference")["comparison"]["factors"]["feature"]
    others = [f"comparison.factors.feature.{n}=null" for n in levels if n not in features.split()]
    means = accuracies("rest_reference", planted_for(effect), *others)
    by_feature = means.groupby(lambda name: name.split("_")[1]).mean()
    assert len(means) == 9 * len(by_feature) == 9 * len(features.split())
    assert by_feature.min() > 0.75, by_feature


def test_the_itakura_variants_find_the_simulators_effect():
    families = ("infomax", "sobi", "jade", "plv", "pli", "wpli")
    others = [f"comparison.factors.feature.{name}=null" for name in families]
    with pytest.warns(UserWarning, match="lacks the channels FC1, FC2, CP1, CP2"):
        means = accuracies("rest_reference", tb.data.Simulated(), *others)
    assert len(means) == 54 and means.mean() >= 0.6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("experiment", "options", "chance", "shown"),
    [
        ("adaptive_filter", ["data.runs=2"], 0.5, "Q1"),
        ("csp_features", [], 0.5, "band x feature by subject (d: d2, head: lda)"),
        ("four_class", ["data.runs=2"], 0.25, "separation index"),
        ("rest_reference", [], 0.5, "feature x head"),
    ],
)
def test_experiment_learns_and_with_shuffled_labels_does_not(
    experiment, options, chance, shown, tmp_path, capsys
):
    arguments = [f"experiment={experiment}", *TINY, *TWO_FOLDS, *options]
    means = train(tmp_path / "true", *arguments).groupby("pipeline")["accuracy"].mean()
    assert means.max() > chance + 0.15
    assert shown in capsys.readouterr().out
    shuffled = train(tmp_path / "shuffled", *arguments, "shuffle_labels=true")
    assert shuffled["accuracy"].mean() == pytest.approx(chance, abs=0.1)


def test_variants_share_their_common_stages_and_score_as_they_do_alone(tmp_path, monkeypatch):
    fits, fit = [], tb.CSP._fit
    monkeypatch.setattr(tb.CSP, "_fit", lambda *arguments: fits.append(1) or fit(*arguments))
    tables = "comparison.tables=[[band,feature]]"
    shared = train(tmp_path / "all", "experiment=csp_features", tables, *TINY, *TWO_FOLDS)
    assert len(fits) == 5, "one CSP for each band, with both folds"
    others = [
        f"comparison.factors.feature.{name}=null" for name in ("variance", "energy", "entropy")
    ]
    alone = train(tmp_path / "one", "experiment=csp_features", tables, *others, *TINY, *TWO_FOLDS)
    assert len(alone.merge(shared)) == len(alone) == 10

    comparison = configured("csp_features", tables)["comparison"]
    *_, table = comparison_tables(shared, comparison).values()
    expected = 100 * shared.query("pipeline == '8-25_d2_energy_lda'")["accuracy"].mean()
    assert table.loc["8-25 energy"].tolist() == [f"{expected:.1f}"] * 2


@pytest.mark.parametrize("experiment", choices("experiment"))
def test_every_experiment_names_a_data_set_and_a_protocol_that_exist(experiment, tmp_path):
    config = configured(experiment)
    root = {"root": tmp_path} if "root" in config["data"] else {}
    assert open_dataset(config["data"] | root).name == config["data"]["name"]
    assert make_protocol(config["protocol"]).name == config["protocol"]["name"]


def test_the_papers_protocols():
    binias, aljalal = configured("adaptive_filter_4a"), configured("csp_features_2a")
    assert make_protocol(binias["protocol"]) == tb.CircularBlock(7, 0.7)
    assert binias["data"]["name"] == "bci3_4a" and len(binias["pipelines"]) == 4
    assert configured("adaptive_filter_hands_feet")["data"]["task"] == "hands_feet"
    assert make_protocol(aljalal["protocol"]) == tb.KFold(6, shuffle=True)
    assert aljalal["data"]["sessions"] == ["T"] and aljalal["epoch"]["tmax"] == 3


def test_four_class_asks_each_data_set_for_four_classes():
    assert configured("four_class")["data"]["n_classes"] == 4
    assert configured("four_class", "data=eegmmi")["data"]["task"] == "four_class"
    assert configured("four_class", "data=bci4_2a")["data"]["classes"] is None
    assert configured("four_class", "data.n_classes=2")["data"]["n_classes"] == 2


def test_the_papers_window_search_leaves_out_channels_and_averages_each_pair(tmp_path, capsys):
    step = "pipelines.best_window.search.grid.crop.window.step=2"
    data = [*TINY, "data.n_classes=3", "data.runs=1"]
    folds = train(tmp_path, "experiment=best_window_paper", step, *data, *TWO_FOLDS)
    for entry in tb.Results(tmp_path).records[0]["patterns"]:
        assert len(entry["channels"]) == 20 and "Fp1" not in entry["channels"]
    own = folds.query("task == 'left_feet' and pipeline == 'whole_trial'")
    assert task_means(folds).loc[("left_feet", "whole_trial"), "kappa"] == own["kappa"].mean()
    assert "for each task" in capsys.readouterr().out
