import subprocess
import sys
from copy import deepcopy
from functools import partial
from types import ModuleType

import pytest
import torch
from torch import nn

import torchbci as tb
from tests.helpers import planted
from torchbci.core.fingerprint import fingerprint

SOURCE = """
import torch
from torch import nn
WIDTH, OPTIONS, calls = 8, {"bias": True}, []

def squash(x):
    return x.tanh()

class Block(nn.Module):
    gain = 2.0
    @torch.no_grad()
    def forward(self, x):
        calls.append(1)
        return squash(x) * self.gain

class Net(nn.Module):
    built = 0
    def __init__(self, n_chans, n_outputs, depth=1):
        super().__init__()
        Net.built += 1
        self.layers = nn.Sequential(nn.Conv1d(n_chans, WIDTH, 1, **OPTIONS), Block())
"""


def module_of(source, monkeypatch):
    module = ModuleType("users_networks")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    exec(source, vars(module))
    return module


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("8, {", "16, {"),
        ("True", "False"),
        ("tanh", "relu"),
        ("2.0", "3.0"),
        ("* self.gain", "/ self.gain"),
        ("depth=1", "depth=2"),
    ],
)
def test_an_edit_of_any_code_that_a_class_reaches_shows(old, new, monkeypatch):
    def both(source):
        net = module_of(source, monkeypatch).Net
        return fingerprint(partial(net, depth=3)), fingerprint({"name": "users_networks.Net"})

    before, after = both(SOURCE), both(SOURCE.replace(old, new))
    assert before[0] != after[0] and before[1] != after[1]


def test_comments_other_code_and_the_codes_own_counters_do_not(monkeypatch):
    before = fingerprint(module_of(SOURCE, monkeypatch).Net)
    module = module_of(f"# Notes\n\n{SOURCE}\ndef unused(): pass", monkeypatch)
    module.Net(2, 2).layers(torch.ones(2, 5))
    assert module.calls and fingerprint(module.Net) == before


def test_settings_weights_and_captured_values_count():
    model = tb.make_pipeline("csp_lda", 100)
    x, y = planted()
    fits = [deepcopy(model).fit(x, labels) for labels in (y, y.roll(1))]
    scaled = [lambda x, gain=gain: gain * x for gain in (1, 2)]
    closures = [(lambda held: lambda x: held * x)(gain) for gain in (1, 2)]
    different = [model, model.with_settings({"csp.n_filters": 2}), *fits, *scaled, *closures]
    different += [nn.Linear(2, 2), nn.Linear(2, 2), nn.Dropout(0.1), nn.Dropout(0.2)]
    assert len(set(map(fingerprint, different))) == len(different)
    assert [fingerprint(deepcopy(each)) for each in different] == list(map(fingerprint, different))


@pytest.mark.slow
def test_it_is_the_same_in_another_process():
    names = ["auto", "best_window", "hybrid"]
    code = (
        "import torchbci as tb; from torchbci.core.fingerprint import fingerprint;"
        f"print(*(fingerprint(tb.make_pipeline(name)) for name in {names}))"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert printed == [fingerprint(tb.make_pipeline(name)) for name in names]


@pytest.mark.parametrize(
    "body",
    [
        "self._gain = GAIN",
        "self.config = Config(GAIN)",
        "self.gain = numpy.int64(GAIN)",
        "self.table = pandas.Series([0] * 99 + [GAIN] + [0] * 99)",
        "self.register_forward_hook(lambda module, x, out: GAIN * out)",
    ],
)
def test_whatever_a_users_module_holds_counts(body, monkeypatch):
    source = (
        "import dataclasses, numpy, pandas, torch\n"
        "Config = dataclasses.make_dataclass('Config', ['gain'], repr=False)\n"
        "Config.__module__ = __name__\n"
        f"class Net(torch.nn.Module):\n def __init__(self, GAIN):\n  super().__init__(); {body}"
    )
    net = module_of(source, monkeypatch).Net
    assert fingerprint(net(1)) == fingerprint(net(1)) != fingerprint(net(2))


def test_code_that_fills_one_list_still_depends_on_the_others_that_it_reads():
    def make(widths, hidden):
        class Net(nn.Module):
            def __init__(self):
                layers = []
                for width in widths:
                    layers.append(nn.LazyLinear(width))
                self.hidden = nn.LazyLinear(hidden)

        return Net

    prints = [fingerprint(make(*sizes)) for sizes in (([4], 1), ([4], 1), ([64], 1), ([4], 64))]
    assert prints[0] == prints[1] and len(set(prints)) == 3
