"""What a release stored still opens, and gives what it gave."""

import hashlib
import io
import json
import shutil
from functools import cache

import joblib
import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close

import torchbci as tb
from tests.compatibility import release
from tests.compatibility.release import FIXTURES, RELEASES, STUDY
from tests.helpers import train
from tests.modules.cases import CASES

pytestmark = pytest.mark.filterwarnings("ignore:The trials span")
every_release = pytest.mark.parametrize("version", RELEASES)


@cache
def stored(version, name):
    return torch.load(FIXTURES / version / f"{name}.pt", weights_only=name != "steps")


DECODERS = [(v, path.name) for v in RELEASES for path in sorted(FIXTURES.glob(f"{v}/decoders/*"))]
STEPS = [(v, name) for v in RELEASES for name in stored(v, "states") if (v, name) not in DECODERS]


@pytest.fixture(scope="module")
def trials():
    return release.simulated_trials()


def assert_as_released(out, version, name):
    expected = stored(version, "outputs")[name]
    assert_close(out, expected, rtol=1e-4, atol=1e-4 * expected.abs().max().item())


def assert_pickle_and_state_open(version, name, make, x):
    """Returns a copy of the pickled model."""
    pickled, state = stored(version, "steps")[name], stored(version, "states")[name]
    assert_as_released(pickled(x), version, name)
    # A plain dict has lost torch's metadata, as a state from safetensors has.
    for given in (state, dict(state)):
        fresh = make()
        fresh.load_state_dict(given)
        assert_as_released(fresh(x), version, name)
    torch.save(pickled, file := io.BytesIO())
    again = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert_as_released(again(x), version, name)
    return again


@pytest.mark.parametrize(("version", "name"), STEPS)
def test_pickled_steps_and_state_dicts(version, name):
    x, y = CASES[name].data()
    again = assert_pickle_and_state_open(version, name, CASES[name].make, x[:1])
    assert again.fit(x, y)(x).isfinite().all()


@pytest.mark.parametrize(("version", "name"), DECODERS)
def test_whole_models_and_their_decoders(version, name, trials, tmp_path):
    def make():
        return release.models_of_runs(trials.sfreq).get(name) or release.shipped_models()[name]

    assert_pickle_and_state_open(version, name, make, trials.signals())
    decoder = tb.load(FIXTURES / version / "decoders" / name)
    assert_as_released(decoder.scores(trials), version, name)
    decoder.save(tmp_path / name)
    assert_as_released(tb.load(tmp_path / name).scores(trials), version, name)


@every_release
def test_a_search_that_fits_only_from_the_start_gives_the_released_scores(version, trials):
    search = release.models_of_runs(trials.sfreq)["search"]
    with pytest.warns(UserWarning, match="counted from their start"):
        search.fit(trials.signals(), trials.y)
    assert_as_released(search(trials.signals()), version, "search")


@every_release
def test_objects_stored_by_joblib(version, trials):
    objects = joblib.load(FIXTURES / version / "objects.joblib")
    probabilities = objects["classifier"].predict_proba(trials.epochs().numpy())
    assert_as_released(torch.from_numpy(probabilities), version, "classifier")
    assert_as_released(objects["decoder"].scores(trials), version, "cropped")
    assert_close(objects["dataset"].trials(2).epochs(), tb.data.Simulated().trials(2).epochs())
    assert tb.BandPass(8, 30)(objects["runs"]).shape == trials.runs.shape


@pytest.mark.parametrize("version", RELEASES[1:])
def test_a_protocol_stored_by_joblib(version):
    objects = joblib.load(FIXTURES / version / "objects.joblib")
    people = tb.data.Simulated(n_subjects=2, runs=1, sessions=1, trials_per_class=6)
    protocols = objects["protocol"], tb.LeaveOneSubjectOut(calibration=2)
    pd.testing.assert_frame_equal(*(tb.evaluate("csp_lda", people, p).folds for p in protocols))


def released_digest(trials):
    """The digest of a subject's input, as release 0.2.0 computes it."""
    runs = trials.runs
    names = [list(map(str, names)) for names in (trials.classes, trials.channels, trials.eog)]
    arrays = [
        trials.table[["session", "run", "onset", "label"]].to_numpy(str),
        np.array([*trials.window, runs.sfreq, runs.length], float),
        np.array(runs.starts),
        *(segment.numpy() for segment in runs.segments),
    ]
    content = ascii(names).encode() + b"".join(array.tobytes() for array in arrays)
    return hashlib.sha256(content).hexdigest()[:32]


def as_if_recorded_here(file):
    """The last bits of simulated signals depend on the BLAS and its threads, and so a digest."""
    record = json.loads(file.read_text())
    if "input" in record:
        data = tb.data.Simulated(n_subjects=2, trials_per_class=5, runs=2, trial_seconds=4)
        file.write_text(json.dumps(record | {"input": released_digest(data.trials(1))}))


@every_release
def test_a_result_folder_opens_and_resumes(version, tmp_path, capsys):
    original, folder = FIXTURES / version / "study", tmp_path / "study"
    shutil.copytree(original, folder)
    before = pd.read_csv(original / "results.csv")
    assert tb.Results(folder).folds["accuracy"].tolist() == pytest.approx(list(before["accuracy"]))

    (folder / "subjects/2.json").unlink()
    as_if_recorded_here(folder / "subjects/1.json")
    results = train(folder, *STUDY)
    assert capsys.readouterr().out.count("kept from an earlier run") == 1
    pd.testing.assert_frame_equal(results[before.columns], before)
    assert results["balanced_accuracy"].tolist() == pytest.approx(results["accuracy"].tolist())
    config = tb.Results(folder).runs[0].config
    assert config["versions"]["torchbci"] == version
    assert config["resumed_with"]["torchbci"] == tb.__version__

    trials = tb.data.Simulated(runs=1, sessions=1, trial_seconds=4).trials(2)
    old, new = (tb.load(f / "models/window_lda_2").scores(trials) for f in (original, folder))
    assert_close(new, old, rtol=1e-3, atol=1e-3 * float(old.abs().max()))
    assert len(train(folder, *STUDY, "data.n_subjects=3")) == 6
