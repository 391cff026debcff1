import json
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure

import torchbci as tb
from tests.helpers import SMALL, planted, refusal, train
from torchbci.cli.main import main
from torchbci.report import page, sections

HOSTILE = "<script>alert(1)</script><img src=x>$a_{$"
DRAWN = {
    "accuracy_over_time", "confusion_matrices", "paired_differences", "pipeline_ranking",
    "scalp_maps", "subject_scores", "sweep_scores", "window_heat_map",
}  # fmt: skip


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    root = tmp_path_factory.mktemp("runs")
    common = [*SMALL, "data.n_subjects=3", "protocol=holdout_session", "save_models=false"]
    train(root / "windows", *common, "pipeline=window_lda", report=True)
    train(
        root / "samples",
        *common,
        "pipeline=asf_lda",
        "pipeline.search=null",
        f"pipeline.name='{HOSTILE}'",
    )
    for count in (2, 4):
        train(root / f"csp{count}", *common, f"pipeline.steps.csp.n_filters={count}")
    assert main(["report", str(root)]) == 0
    return root


def test_merged_runs_keep_their_rows_under_distinct_names(runs):
    merged = pd.read_csv(runs / "results.csv")
    assert merged.groupby("pipeline").size().to_dict() == dict.fromkeys(
        [HOSTILE, "csp_lda (csp.n_filters=2)", "csp_lda (csp.n_filters=4)", "window_lda"], 3
    )
    assert len(tb.Results(runs, runs / "csp2").folds) == 12
    assert (runs / "windows/report.html").is_file()


def test_merging_never_overwrites_a_runs_results(runs, capsys):
    assert "holds other results" in refusal(
        capsys, "report", runs / "csp2", runs / "csp4", f"out={runs}/csp2"
    )
    assert "holds no results" in refusal(capsys, "report", runs / "csp2/subjects")


def test_each_figure_is_a_function(runs):
    results = tb.Results(runs)
    for name in set(tb.report.__all__) - {"write_report"}:
        if name in DRAWN:
            assert isinstance(figure := getattr(tb.report, name)(results), Figure)
            assert len(figure.numbers)
        else:
            with pytest.raises(tb.InputError):
                getattr(tb.report, name)(results)
    chosen = [
        json.loads(text)["crop.window"] for text in results.folds["params"] if "window" in text
    ]
    marked = [
        ax.collections[-1].get_offsets()[0].tolist()
        for ax in tb.report.window_heat_map(results).axes[:3]
    ]
    assert marked == chosen
    counts = [int(text.get_text()) for text in tb.report.confusion_matrices(results).axes[0].texts]
    assert sum(counts) == 60


def test_a_pattern_at_c3_is_drawn_on_the_left():
    trials = tb.data.Simulated(sessions=1, runs=1).trials(1)
    csp = tb.CSP(1).fit(trials.epochs(), trials.y)
    csp.patterns[0] = 0
    csp.patterns[0, trials.channels.index("C3")] = 1
    image = tb.report.scalp_maps(csp, trials.channels).axes[1].images[0].get_array()
    row, column = np.unravel_index(np.nanargmax(image), image.shape)
    assert column < 0.4 * image.shape[1] and abs(row / image.shape[0] - 0.5) < 0.1


@pytest.mark.parametrize(
    "channels",
    [
        ["TP9", "AF7", "AF8", "TP10"],
        ["C3", "Cz", "C4"],
        ["C5", "C3", "C1", "Cz", "C2", "C4", "C6"],
        [f"E{k}" for k in range(20)],
        ["C3", "C4", "left", "right", "c3."],
    ],
    ids=["muse", "three", "in a line", "unknown", "mixed"],
)
def test_channels_that_allow_no_map_are_dots(channels):
    csp = tb.CSP(2).fit(*planted(channels=len(channels)))
    ax = tb.report.scalp_maps(csp, channels).axes[1]
    (dots,) = ax.collections
    expected = csp.patterns[0] / csp.patterns[0].abs().max()
    np.testing.assert_allclose(dots.get_array(), expected, atol=1e-3)
    assert len(np.unique(dots.get_offsets(), axis=0)) == len(channels) and not ax.images


@pytest.mark.parametrize(("scoring", "label"), [("accuracy", "accuracy"), ("roc_auc", "ROC AUC")])
def test_the_heat_map_reduces_folds_as_its_search_did(scoring, label):
    model = tb.Pipeline(tb.Crop(sfreq=100), tb.CSP(2), tb.LogVariance(), tb.LDA())
    grid = {"crop.window": tb.window_grid(0, 2, step=0.5)}
    search = tb.GridSearch(model, grid, reduce="median", scoring=scoring).fit(*planted(gain=1.07))
    ax, bar = tb.report.window_heat_map(search).axes
    drawn = np.sort(ax.collections[0].get_array().compressed())
    np.testing.assert_allclose(drawn, search.scores.median(-1).values.sort().values, atol=1e-4)
    assert not torch.allclose(search.scores.median(-1).values, search.scores.mean(-1), atol=0.01)
    assert bar.get_ylabel() == f"inner {label}"


def test_a_figure_that_fails_leaves_a_sentence_and_gaps_a_banner(runs, monkeypatch, tmp_path):
    parts = [lambda results: 1 / 0, lambda results: results.by_subject("itr")]
    monkeypatch.setattr(page, "SECTIONS", [sections.Section("Odd", "", parts)])
    results = tb.Results(runs / "csp2")
    results.gaps = ["No results for subject 9."]
    tb.report.write_report(results, tmp_path / "report.html")
    html = (tmp_path / "report.html").read_text()
    assert "could not be drawn: ZeroDivisionError" in html and "<table>" in html
    assert "These results are incomplete. No results for subject 9." in html


def test_each_figure_is_saved_as_a_vector_file_with_its_numbers(runs):
    drawn = {file.stem for file in (runs / "figures").glob("*.svg")}
    assert drawn == DRAWN - {"pipeline_ranking", "subject_scores", "sweep_scores"} | {
        "sweep",
        "subject_accuracy",
        "subject_kappa",
    }
    for name in drawn:
        assert ElementTree.parse(runs / f"figures/{name}.svg").findall(".//{*}path")
        assert len(pd.read_csv(runs / f"figures/{name}.csv"))
    means = pd.read_csv(runs / "results.csv").groupby(["pipeline", "subject"])["accuracy"].mean()
    numbers = pd.read_csv(runs / "figures/subject_accuracy.csv", index_col=["pipeline", "subject"])
    pd.testing.assert_series_equal(numbers["accuracy"].sort_index(), means)
    assert pd.read_csv(runs / "figures/window_heat_map.csv")["times_chosen"].sum() == 3
    assert "@article" in (runs / "methods.bib").read_text()


@pytest.mark.parametrize("width", [1280, 360], ids=["desktop", "phone"])
def test_a_browser_loads_it_without_a_request_or_an_error(width, runs):
    if not (browser_path := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("needs chromium on the PATH")
    from playwright.sync_api import sync_playwright

    url, requests, problems = (runs / "report.html").as_uri(), [], []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser_path).new_page()
        page.set_viewport_size({"width": width, "height": 720})
        page.on("request", lambda request: requests.append(request.url))
        for event in ("pageerror", "console", "dialog"):
            page.on(event, lambda problem: problems.append(problem))
        page.goto(url)
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        assert len(widths) == 8 and min(widths) > 0
        assert page.evaluate("document.documentElement.scrollWidth <= window.innerWidth")
        assert page.locator("#verdict .headline").bounding_box()["y"] < 200
        verdict = page.inner_text("#verdict")
        text = page.inner_text("body")
    assert [request for request in requests if not request.startswith("data:")] == [url]
    assert not problems and HOSTILE in text and "simulated" in text
    assert "could not be drawn" not in text and "bits a minute" in text
    assert "could not be written" not in text and "Butterworth" in text
    lines = json.loads((runs / "verdict.json").read_text())["lines"]
    assert list(filter(None, verdict.splitlines())) == lines


@pytest.mark.parametrize(
    "folder", sorted((Path(__file__).parents[1] / "fixtures").glob("v*")), ids=lambda p: p.name
)
def test_released_result_folders_still_open(folder, tmp_path):
    assert main(["report", str(folder), f"out={tmp_path}"]) == 0
    for name in ("results.csv", "predictions.csv"):
        stored = pd.read_csv(folder / name)
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / name)[stored.columns], stored)
