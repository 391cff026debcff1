import mne
import numpy as np
import pytest
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

import torchbci as tb
from tests.helpers import SMALL, mixed, planted, train

X, INDEX = planted(gain=1.1)
X, Y = mixed(X).numpy(), np.array(["right", "left"])[INDEX]


def ours():
    return tb.SklearnClassifier(tb.make_pipeline("csp_lda", sfreq=100)[1:])


def theirs():
    return make_pipeline(Covariances("oas"), CSP(6), LinearDiscriminantAnalysis())


@pytest.mark.parametrize("scoring", ["accuracy", "roc_auc", "neg_log_loss"])
def test_cross_val_score_on_arrays_and_epochs_equals_pyriemanns(scoring):
    expected = cross_val_score(theirs(), X, Y, scoring=scoring)
    epochs = mne.EpochsArray(X * 1e-6, mne.create_info(8, 100, "eeg"), verbose="error")
    for given in (X, epochs):
        np.testing.assert_allclose(
            cross_val_score(ours(), given, Y, scoring=scoring), expected, atol=1e-8
        )


def test_clone_and_nested_parameters():
    fitted = ours().fit(X, Y)
    assert fitted.get_params()["pipeline__csp__n_filters"] == 6
    assert set(fitted.predict(X)) == {"left", "right"} and fitted.pipeline.csp.filters is None
    with pytest.raises(NotFittedError):
        clone(fitted).predict(X)
    best = GridSearchCV(ours(), {"pipeline__csp__n_filters": [2, 4]}).fit(X, Y)
    assert (
        len(best.best_estimator_.model_.csp.filters)
        == best.best_params_["pipeline__csp__n_filters"]
    )


@pytest.mark.filterwarnings("ignore")
def test_inside_a_moabb_evaluation(moabb_home):
    from moabb.datasets.fake import FakeDataset
    from moabb.evaluations import WithinSessionEvaluation
    from moabb.paradigms import LeftRightImagery

    dataset = FakeDataset(("left_hand", "right_hand"), n_sessions=1, n_runs=1, n_subjects=2, seed=1)
    evaluation = WithinSessionEvaluation(
        paradigm=LeftRightImagery(), datasets=[dataset], random_state=0, hdf5_path=str(moabb_home)
    )
    scores = evaluation.process({"ours": ours(), "theirs": theirs()}).pivot_table(
        "score", "subject", "pipeline"
    )
    assert len(scores) == 2
    np.testing.assert_allclose(scores["ours"], scores["theirs"], atol=1e-6)


def test_moabbs_statistics_take_the_export(tmp_path):
    from moabb.analysis.meta_analysis import compute_dataset_statistics

    for pipeline in ("csp_lda", "tangent_lr"):
        train(tmp_path / pipeline, *SMALL, "data.n_subjects=3", f"pipeline={pipeline}")
    table = compute_dataset_statistics(tb.Results(tmp_path).to_moabb())
    assert set(table["pipe1"]) == {"csp_lda", "tangent_lr"} and table["p"].between(0, 1).all()
    assert (table["nsub"] == 3).all()
