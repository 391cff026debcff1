import os
from pathlib import Path

import pytest
import torch
from threadpoolctl import threadpool_limits

from torchbci.engine.devices import choose_device
from torchbci.functional import tensor_path


def pytest_addoption(parser):
    parser.addoption("--device", default="auto", help="auto, cpu, cuda or mps")


def pytest_configure(config):
    try:
        choose_device(config.getoption("--device"))
    except ValueError as error:
        raise pytest.UsageError(str(error)) from error
    if "PYTEST_XDIST_WORKER" in os.environ:
        # Workers that each spin up all cores only slow one another down.
        os.environ["OMP_NUM_THREADS"] = "1"
        torch.set_num_threads(1)
        threadpool_limits(1)


@pytest.fixture(scope="session")
def device(request):
    return choose_device(request.config.getoption("--device"))


@pytest.fixture(scope="session")
def real_data():
    if not (folder := os.environ.get("TORCHBCI_TEST_DATA")):
        pytest.skip("set TORCHBCI_TEST_DATA to the folder with the real recordings")
    return Path(folder).resolve()


@pytest.fixture(params=["kernel", "tensors"])
def path(request):
    """Run a test with the compiled kernels, and again without them."""
    if request.param == "kernel":
        yield
    else:
        with tensor_path():
            yield


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def moabb_home(tmp_path, monkeypatch):
    """Keep MOABB's and MNE's settings and caches out of the user's home."""
    monkeypatch.setenv("_MNE_FAKE_HOME_DIR", str(tmp_path))
    for name in ("MNE_DATA", "MOABB_RESULTS"):
        monkeypatch.setenv(name, str(tmp_path))
    return tmp_path
