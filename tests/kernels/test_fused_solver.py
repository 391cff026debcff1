"""The Triton SVM solver: interpreted, compiled for GPUs that need not be here, and failing."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchbci as tb
from tests.helpers import blobs
from torchbci.functional import smo_kernels, tensor_path
from torchbci.functional.smo import solve_with_tensors


@pytest.fixture(scope="module")
def interpreted():
    """Triton chooses its interpreter when it is imported, so this takes a process."""
    pytest.importorskip("triton")
    out = subprocess.check_output(
        [sys.executable, "-m", "tests.kernels.interpreted_smo"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"TRITON_INTERPRET": "1"},
    )
    return json.loads(out)


def test_the_interpreted_kernel_equals_the_tensor_path(interpreted):
    results = dict(interpreted)
    assert results.pop("self-check") is None
    for name, found in results.items():
        # In float64 both take the same steps; in float32 they agree to the tolerance.
        most = 5e-3 if "float32" in name else 1e-8
        assert max(found["decision"], found["bias"]) < most, name
        assert found["dual"] < 10 * most, name
        assert found["converged"] == [name != "stopped"] * 2, name


@pytest.mark.parametrize("capability", [80, 90])
@pytest.mark.parametrize(
    ("rbf", "dtype", "width"),
    [
        (True, torch.float32, 64),
        pytest.param(True, torch.float32, 128, marks=pytest.mark.slow),
        pytest.param(True, torch.float64, 1024, marks=pytest.mark.slow),
        pytest.param(False, torch.float64, 64, marks=pytest.mark.slow),
    ],
)
def test_the_kernel_compiles_for_data_centre_gpus(
    capability, rbf, dtype, width, tmp_path, monkeypatch
):
    triton = pytest.importorskip("triton")
    from triton.backends.compiler import GPUTarget
    from triton.compiler import ASTSource

    from torchbci.kernels.smo_triton import launch_options, solve_problems

    monkeypatch.setenv("TRITON_CACHE_DIR", str(tmp_path))
    constants = launch_options(width, dtype.itemsize) | {"RBF": rbf}
    options = {"num_warps": constants.pop("num_warps")}
    types = dict.fromkeys(solve_problems.arg_names, f"*fp{8 * dtype.itemsize}")
    types |= dict.fromkeys(("sources", "orders", "box_rows"), "*i64") | {"converged": "*i1"}
    types |= {"trials": "i32", "max_iter": "i32", "tilt": "fp32", "tol": "fp32"}
    source = ASTSource(solve_problems, types | dict.fromkeys(constants, "constexpr"), constants)
    compiled = triton.compile(source, GPUTarget("cuda", capability, 32), options)
    assert compiled.asm["cubin"] and f"sm_{capability}" in compiled.asm["ptx"]
    assert constants["ON_CHIP"] == (width <= 128)
    # Consumer cards are slow in float64.
    assert (".f64" in compiled.asm["ptx"]) == (dtype == torch.float64)


def missing(*arguments, **options):
    raise ImportError("No module named 'triton'")


def wrong(problems, tol, max_iter, width):
    dual, bias, decision, converged = solve_with_tensors(
        problems._replace(boxes=problems.boxes.double()), tol, max_iter
    )
    return dual, bias, decision + 0.01, converged


@pytest.mark.parametrize(("solver", "cause"), [(missing, "triton"), (wrong, "off by 0.01")])
def test_a_solver_that_fails_its_check_gives_way_with_one_warning(solver, cause, monkeypatch):
    x, y = blobs()
    with tensor_path():
        expected = tb.SVM().fit(x, y)(x)
    monkeypatch.setattr(smo_kernels, "kernels_allowed", lambda *_: False)
    monkeypatch.setattr(smo_kernels, "gpu_kernels_allowed", lambda *_: True)
    monkeypatch.setattr(smo_kernels, "solve_fused", solver)
    smo_kernels.fused_solver_fault.cache_clear()
    with pytest.warns(RuntimeWarning, match=f"self-check.*{cause}") as warned:
        fits = [tb.SVM().fit(x, y)(x) for _ in range(2)]
    smo_kernels.fused_solver_fault.cache_clear()
    assert len(warned) == 1 and all(torch.equal(fit, expected) for fit in fits)


def test_the_devices_own_solver_equals_the_tensor_path(device):
    x, y = blobs()
    x, model = x.float().to(device), tb.SVM(sigma=torch.linspace(0.3, 3, 6))
    with tensor_path():
        expected = model.fit(x, y)(x)
    torch.testing.assert_close(model.fit(x, y)(x), expected, atol=5e-3, rtol=0)


@pytest.mark.parametrize(("gamma", "cost", "scale"), [(0.002, 1e5, 1), (None, 1, 30)])
def test_float64_is_kept_where_float32_would_miss_the_tolerance(gamma, cost, scale):
    x, y = blobs()
    row, gammas = torch.zeros(1).long(), None if gamma is None else torch.tensor([gamma]).double()
    boxes = cost * (2.0 * y[None] - 1).double()
    problems = smo_kernels.Problems(scale * (x - x.mean(0))[None], row, gammas, boxes, row)
    assert not smo_kernels.suits_float32(problems, 1e-3)

    def drift(boxes):
        """How far the solver's own decision values are from those of its dual variables."""
        dual, bias, decision, _ = smo_kernels._solve_on_cpu(
            problems._replace(boxes=boxes), 1e-3, 10**6
        )
        points = problems.points[0]
        gram = (
            points @ points.T
            if gamma is None
            else (-gamma * torch.cdist(points, points) ** 2).exp()
        )
        return (dual.double() @ gram + bias - decision).abs().max()

    assert drift(boxes) < 1e-4 and drift(boxes.float()) > 1e-3
