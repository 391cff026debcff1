"""Pure noise scores chance, whatever the pipeline and the protocol."""

import numpy as np
import pytest

from tests.helpers import train
from torchbci.cli.configuration import choices

PROTOCOLS = choices("protocol")
# Every pipeline meets one protocol, and csp_lda meets them all.
PAIRS = [(name, PROTOCOLS[k % len(PROTOCOLS)]) for k, name in enumerate(choices("pipeline"))]


@pytest.fixture(scope="module")
def noise(tmp_path_factory):
    """Three subjects with 40 trials of 32 channels x 100 samples, in two sessions."""
    root, rng = tmp_path_factory.mktemp("noise"), np.random.default_rng(0)
    for subject in "abc":
        for session in "12":
            (root / subject / session).mkdir(parents=True)
            np.savez(
                root / subject / session / "run.npz",
                x=rng.normal(size=(20, 32, 100)),
                y=np.arange(20) % 2,
                fs=100,
            )
    return root


@pytest.mark.parametrize(
    ("pipeline", "protocol"), sorted({*PAIRS, *(("csp_lda", p) for p in PROTOCOLS)})
)
def test_noise_scores_chance(pipeline, protocol, noise, tmp_path):
    options = ["save_models=false", "trainer.max_epochs=3", "epoch.tmin=0"]
    results = train(
        tmp_path,
        "data=files",
        f"data.root={noise}",
        f"pipeline={pipeline}",
        f"protocol={protocol}",
        *options,
    )
    tested = min(results["n_test"].sum(), 120)
    assert abs(results["accuracy"].mean() - 0.5) < 3 * 0.5 / np.sqrt(tested)
