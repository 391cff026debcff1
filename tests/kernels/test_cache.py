"""The kernels' disk cache, as several processes and a bad disk meet it."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from torchbci.kernels import ahead, jit, passes
from torchbci.specs.recipes import shipped_recipe

ROOT = Path(__file__).parents[2]
TINY = """
import numpy as np
from torchbci.kernels.jit import kernel

@kernel
def scaled(x):
    return {factor} * x[0]

print(scaled(np.ones(1)))
"""
# Two processes that store different signatures at once could each name the other's file.
SOLVER = """
import sys
import numpy as np
from torchbci.kernels.smo import solve

points, rows = np.random.default_rng(0).normal(size=(1, 30, 2)), np.zeros(1, np.int64)
box, decisions = (-1.0) ** np.arange(30)[None], {}
for dtype in sys.argv[1:]:
    decisions[dtype] = solve((points, rows, np.ones(1), box.astype(dtype), rows), 0.0, 1e-3, 999)[2]
print([decisions[dtype].tolist() for dtype in sorted(decisions)])
"""
AFTER_AHEAD = """
from torchbci.kernels import ahead, jit
from torchbci.specs.recipes import shipped_recipe

ahead._cores, recipes = lambda: 3, [shipped_recipe(name) for name in ("best_window", "asf_lda")]
assert [helper.wait() for helper in ahead.compile_ahead(recipes)] == [0, 0]
assert not ahead.compile_ahead(recipes)
jit.announce_compiling = lambda: print("compiled")

import torchbci as tb
trials = tb.data.Simulated(trials_per_class=10).trials(1)
tb.make_pipeline("best_window").fit(trials.signals(), trials.y)
tb.AdaptiveSpatialFilter().fit_transform(trials.epochs())
"""


def start(script, cache, *arguments, largest_file=None, **variables):
    def limit():
        import resource

        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_file, largest_file))

    return subprocess.Popen(
        [sys.executable, "-B", script, *arguments],
        env=os.environ | {"NUMBA_CACHE_DIR": str(cache), "PYTHONPATH": str(ROOT)} | variables,
        preexec_fn=None if largest_file is None else limit,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def outcome(process):
    out, notices = process.communicate(timeout=600)
    assert process.returncode == 0, notices
    return out.strip(), notices


@pytest.fixture
def script(tmp_path):
    path = tmp_path / "script.py"
    path.write_text(TINY.format(factor=2))
    return path


def test_a_kernel_is_compiled_once_says_so_and_again_if_its_file_is_damaged(script, tmp_path):
    def run():
        return outcome(start(script, tmp_path / "cache"))

    first = run()
    assert first[0] == "2.0" and first[1].count("Compiling") == 1
    assert run() == ("2.0", "")
    (stored,) = tmp_path.rglob("*.nbc")
    stored.write_bytes(stored.read_bytes()[:100])
    assert run() == first and stored.stat().st_size > 100


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_full_disk_does_no_harm_and_revives_no_older_kernel(script, tmp_path):
    outcome(start(script, tmp_path / "cache"))
    script.write_text(TINY.format(factor=3))
    # This leaves room for the index, but not for the code.
    out, notices = outcome(start(script, tmp_path / "cache", largest_file=4000))
    assert out == "3.0" and "NUMBA_CACHE_DIR" in notices
    assert outcome(start(script, tmp_path / "cache"))[0] == "3.0"


def test_without_a_writable_folder_kernels_are_kept_in_memory(script, tmp_path):
    # Not even root can make a folder inside a file.
    (blocked := tmp_path / "__pycache__").touch()
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(blocked))
    out, notices = outcome(start(script, blocked / "cache", **homes))
    assert out == "2.0" and "Compiling" in notices
    assert sys.platform == "win32" or "NUMBA_CACHE_DIR" in notices


@pytest.mark.slow
def test_eight_processes_on_an_empty_cache_agree_and_compile_each_form_once(script, tmp_path):
    script.write_text(SOLVER)
    orders = [("float32", "float64"), ("float64", "float32")] * 4
    processes = [start(script, tmp_path / "cache", *order) for order in orders]
    outs, notices = zip(*map(outcome, processes), strict=True)
    assert 1 <= "".join(notices).count("Compiling") <= 2
    later = outcome(start(script, tmp_path / "cache", *orders[0]))
    assert {*outs} == {later[0]} and later[1] == ""


@pytest.mark.slow
def test_compiling_ahead_leaves_a_window_search_nothing_to_compile(script, tmp_path):
    script.write_text(AFTER_AHEAD)
    out, notices = outcome(start(script, tmp_path / "cache"))
    assert out == "" and notices.count("Compiling") == 1


@pytest.mark.parametrize(
    ("pipeline", "modules"),
    [
        ("csp_lda", {"bandpass", "covariance", "eigen", "factor", "quadratic"}),
        ("eegnet", {"bandpass"}),
    ],
)
def test_only_the_kernels_of_the_job_are_compiled_ahead(pipeline, modules, monkeypatch):
    monkeypatch.setattr(ahead, "_cores", lambda: 2)
    monkeypatch.setattr(ahead, "_is_missing", lambda name: True)
    monkeypatch.setattr(ahead, "_start", lambda names: names)
    (names,) = ahead.compile_ahead({"pipeline": shipped_recipe(pipeline)})
    assert {name.partition(".")[0] for name in names} == modules


def test_a_helper_ends_when_its_parent_does(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    helper = ahead._start(["eigen._solve_groups"])
    helper.communicate(timeout=600)
    assert helper.returncode == 0 and not list(tmp_path.rglob("*.nbc"))


def test_a_part_of_a_kernel_is_inlined_and_gets_no_machine_code_of_its_own(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))
    linkages, leave = [], passes.leave_to_caller

    def watched(module, machine):
        leave(module, machine)
        linkages.extend(f.linkage.name for f in module.functions if not f.is_declaration)

    monkeypatch.setattr(passes, "leave_to_caller", watched)
    halved = jit.inner(lambda x: x / 2)
    quartered = jit.kernel(lambda x: halved(halved(x)))
    assert quartered(10.0) == 2.5 and linkages == ["available_externally"]
