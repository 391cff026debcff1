"""A permutation test against scikit-learn's, given covariances."""

import numpy as np
import torch
from pyriemann.estimation import Covariances
from pyriemann.spatialfilters import CSP
from pyriemann.tangentspace import TangentSpace
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold, permutation_test_score
from sklearn.pipeline import make_pipeline

import torchbci as tb
from benchmarks.harness import CORES, Row, eeg_like, timed
from torchbci.evaluation.protocols import Split
from torchbci.evaluation.questions.refitting import mean_accuracy
from torchbci.evaluation.task import problems_of

COUNT = 1000
PEERS = {
    "csp_lda": make_pipeline(CSP(6), LinearDiscriminantAnalysis()),
    "tangent_lr": make_pipeline(TangentSpace(), LogisticRegression(tol=1e-8)),
}
# The peer's time grows in proportion, so it is taken on these many and scaled.
PEER_COUNTS = {"csp_lda": 200, "tangent_lr": 20}


def peer_labels(y, count):
    """The true labels, and those that `permutation_test_score` draws with ``random_state=0``."""
    rng = np.random.RandomState(0)
    return torch.from_numpy(np.array([y, *(y[rng.permutation(len(y))] for _ in range(count))]))


def compare(name, device, jobs=CORES, timed=timed):
    x, y = eeg_like(45, 64, 480)
    covariances, folds = Covariances("oas").transform(x), list(StratifiedKFold(5).split(x, y))

    def peer(count):
        return permutation_test_score(
            PEERS[name], covariances, y, cv=folds, n_permutations=count, n_jobs=jobs, random_state=0
        )

    peer(jobs)
    count = PEER_COUNTS[name]
    seconds, (true, null, _) = timed(lambda: peer(count), 1, warm=False)
    model, given = tb.make_pipeline(name)[2:].to(device), torch.from_numpy(covariances).to(device)
    labels, splits = peer_labels(y, COUNT), [Split(*fold) for fold in folds]
    ours, scores = timed(
        lambda: mean_accuracy(model, given, problems_of(splits, labels, given.device)), 2
    )
    equal = np.isclose(scores[: count + 1], [true, *null]).mean()
    work = f"{COUNT:,} permutations of {name}, 45 trials, 64 channels, 5 folds"
    note = f"peer timed on {count}; {equal:.1%} of scores equal"
    # The peer scores the true labels first, on one core, which must not be scaled up.
    return Row(
        work, "permutation_test_score, pyRiemann", seconds * COUNT / (count + jobs), ours, note
    )


def permutations(device, sample):
    """1,000 label permutations of csp_lda and of tangent_lr."""
    for name in PEERS:
        yield compare(name, device)
