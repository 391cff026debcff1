"""Exported decoders give the decoder's scores without torchbci."""

import json

import numpy as np
import pytest
import torch

import torchbci as tb
from tests.helpers import refusal
from torchbci.cli.main import main
from torchbci.functional.logarithm_by_products import logarithm_by_products
from torchbci.specs.recipes import build_models, pipeline_spec, shipped_recipe


def decoder_of(name, trials):
    spec = pipeline_spec(shipped_recipe(name))
    model = build_models({name: spec}, trials, {"trainer": {"max_epochs": 2}})[name]
    return tb.Decoder.of(model.fit(trials.signals(), trials.y), trials)


def scores_of(decoder, x):
    return decoder.predict(x).filter(like="score_").to_numpy()


@pytest.fixture(scope="module")
def trials():
    return tb.data.Simulated(runs=1, sessions=1, trials_per_class=6, trial_seconds=4).trials(1)


def test_a_program_from_the_command_line(trials, tmp_path, capsys):
    decoder = decoder_of("csp_lda", trials)
    decoder.save(tmp_path / "model")
    command = ["export", f"model={tmp_path / 'model'}", f"out={tmp_path / 'model.pt2'}"]
    assert main(command) == 0
    facts = {"torchbci": ""}
    program = torch.export.load(tmp_path / "model.pt2", extra_files=facts).module()
    assert json.loads(facts["torchbci"])["classes"] == ["left", "right"]
    for x in (trials.epochs(), trials.epochs()[:1]):
        np.testing.assert_allclose(program(x), scores_of(decoder, x), rtol=1e-4, atol=1e-4)
    assert "exists" in refusal(capsys, *command)
    assert ".onnx" in refusal(capsys, *command[:2], f"out={tmp_path / 'model.zip'}")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "csp_lda",
        "fbcsp",
        "tangent_lr",
        "auto",
        "eegnet",
        "shallow",
        "csp_eegnet",
        "network",
        "eegnet_batched",
    ],
)
def test_onnx_runtime_gives_the_scores_of_real_trials(name, real_data, tmp_path):
    import onnxruntime

    trials = tb.data.EEGMMI(real_data / "eegmmidb").trials(1)
    decoder = decoder_of(name, trials)
    decoder.export(tmp_path / "model.onnx")
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    for x in (trials.epochs(), trials.epochs()[:1]):
        (scores,) = session.run(None, {"signals": x.numpy()})
        print(name, np.abs(scores - scores_of(decoder, x)).max())
        np.testing.assert_allclose(scores, scores_of(decoder, x), rtol=0, atol=1e-4)


@pytest.mark.slow
def test_a_step_without_a_form_in_onnx_is_named(trials, tmp_path):
    model = tb.Pipeline(tb.AdaptiveSpatialFilter(), tb.LogVariance(), tb.LDA())
    decoder = tb.Decoder.of(model.fit(trials.signals(), trials.y), trials)
    with pytest.raises(tb.InputError, match=r"\(AdaptiveSpatialFilter\) has no form in ONNX"):
        decoder.export(tmp_path / "model.onnx")
    assert not (tmp_path / "model.onnx").exists()


def test_a_decoder_that_adapts_is_refused(trials, tmp_path):
    model = tb.adapting(tb.make_pipeline("csp_lda")).fit(trials.signals(), trials.y)
    with pytest.raises(tb.InputError, match="Recentre"):
        tb.Decoder.of(model, trials).export(tmp_path / "model.pt2")


@pytest.mark.parametrize(("decades", "error"), [(0, 1e-7), (4, 1e-7), (8, 1e-5), (11, 1e-2)])
def test_the_logarithm_for_onnx_is_that_of_the_eigenvalues(decades, error):
    vectors = torch.linalg.qr(torch.randn(3, 20, 20, dtype=torch.float64)).Q
    values = 1e3 * torch.logspace(-decades, 0, 20, dtype=torch.float64)
    found = logarithm_by_products(vectors * values @ vectors.mT)
    torch.testing.assert_close(found, vectors * values.log() @ vectors.mT, rtol=0, atol=error)
    assert logarithm_by_products(vectors[..., :5] @ vectors[..., :5].mT).isfinite().all()
