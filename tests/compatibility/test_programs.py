"""Programs that were written against a release keep working."""

import json
from ast import literal_eval
from importlib import import_module

import pytest
import torch
from torch.testing import assert_close

import torchbci as tb
from tests.compatibility import release
from tests.helpers import planted
from torchbci.evaluation.details import spatial_patterns
from torchbci.moved import MOVED
from torchbci.specs.building import build

every_release = pytest.mark.parametrize("version", release.RELEASES)


def recorded(version, name):
    return json.loads((release.FIXTURES / version / f"{name}.json").read_text())


def cropped(**arguments):
    return tb.Crop((0.5, 1), sfreq=100, **arguments)(planted()[0])


def searched(**arguments):
    return tb.make_pipeline("window_lda", 100, tmax=2, **arguments).fit(*planted()).search.scores


# A default may be spelled anew only if a call here gives the same with it as with the old one.
CALLS = {"Crop": cropped, "make_pipeline": searched}


def acts_as_before(name, parameter, old_default):
    if name not in CALLS:
        return False
    return torch.equal(CALLS[name](), CALLS[name](**{parameter: literal_eval(old_default)}))


def broken_calls(name, old, new):
    by_name = {parameter: (at, kind, default) for at, (parameter, kind, default) in enumerate(new)}
    for position, (parameter, kind, default) in enumerate(old):
        if kind.startswith("VAR"):
            if kind not in [kind for _, kind, _ in new]:
                yield f"{name} lost {kind}"
            continue
        if parameter not in by_name:
            yield f"{name} lost {parameter}"
            continue
        at, new_kind, new_default = by_name.pop(parameter)
        by_position = kind != "KEYWORD_ONLY"
        if new_kind not in (kind, "POSITIONAL_OR_KEYWORD") or (by_position and at != position):
            yield f"{name} moved {parameter}"
        if default not in (None, new_default) and not acts_as_before(name, parameter, default):
            yield f"{name} changed the default of {parameter}"
    for parameter, (_, kind, default) in by_name.items():
        if default is None and not kind.startswith("VAR"):
            yield f"{name} now needs {parameter}"


@every_release
def test_names_and_signatures_stay(version):
    names, today = recorded(version, "names"), release.public_names()
    assert not names.keys() - today.keys()
    signatures = {name: old for name, old in names.items() if old is not None}
    assert not [name for name in signatures if today[name] is None]
    assert not [f for name, old in signatures.items() for f in broken_calls(name, old, today[name])]


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda window, tmin=0.0: None, "lost sfreq"),
        (lambda sfreq, window, tmin=0.0: None, "moved"),
        (lambda window, *, sfreq, tmin=0.0: None, "moved sfreq"),
        (lambda window, sfreq, tmin=0.0, *, unit: None, "now needs unit"),
        (lambda window, sfreq, tmin=None: None, "changed the default of tmin"),
    ],
)
def test_a_broken_signature_is_found(changed, fault):
    old = release.signature(lambda window, sfreq, tmin=0.25: None)
    assert fault in " ".join(broken_calls("Crop", old, release.signature(changed)))


@every_release
def test_config_keys_stay(version):
    today = release.config_keys()
    for file, keys in recorded(version, "config_keys").items():
        assert not set(keys) - set(today[file]), file


@pytest.mark.parametrize("old", MOVED)
def test_moved_modules_import_by_their_old_path(old):
    assert import_module(old) is import_module(MOVED[old])


def test_a_seed_trains_the_released_band():
    x = torch.randn(24, 4, 200, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    model = tb.Pipeline(tb.BandPass(8, 30, 100), tb.CSP(2), tb.LogVariance(), tb.LDA())
    learned = tb.TrainFrontEnd(model, {"max_epochs": 4}).fit(x, torch.arange(24) % 2)
    edges = [float(edge) for edge in learned.members[0].bandpass.edges]
    assert edges == pytest.approx([6.467045, 27.452206])


CONTEXT = {"sfreq": 100, "tmin": 0, "tmax": 2, "channels": ["C3", "C4"], "eog": ["EOG"], "seed": 0}


@pytest.mark.parametrize(
    ("step", "changes"),
    [
        (tb.Crop((1, 1.5), sfreq=100), {"tmin": 1.0, "tmax": 1.5}),
        (tb.Crop(sfreq=100), {}),
        (tb.Resample(50, 100), {"sfreq": 50}),
        (tb.PickChannels(["c4"], ["C3", "C4"]), {"channels": ["C4"]}),
        (tb.PickChannels(["c4"]), {"channels": ["C4"]}),
        (tb.RemoveOcular(eog=["EOG"]), {"eog": []}),
        (tb.CSP(), {}),
        (tb.Pipeline(tb.Resample(50, 100)), {}),
    ],
)
def test_built_in_steps_pass_on_what_they_did(step, changes):
    assert step.passes_on(dict(CONTEXT)) == CONTEXT | changes


class HalveAndMirror(tb.Step):
    """Written for release 0.1."""

    def _transform(self, x):
        return x[..., ::2].flip(-2)

    def passes_on(self, context):
        rate = {"sfreq": context["sfreq"] / 2} if "sfreq" in context else {}
        return {**context, **rate, "channels": context["channels"][::-1], "n_filters": 2}


def test_an_override_of_passes_on_reaches_later_steps_and_the_patterns():
    trials, names = release.simulated_trials(), ["C3", "Cz", "C4"]
    spec = {
        "type": "Pipeline",
        "own": {"type": f"{__name__}.HalveAndMirror"},
        "band": {"type": "BandPass", "low": 8, "high": 25},
        "pick": {"type": "PickChannels", "names": names},
        "csp": {"type": "CSP"},
    }
    context = {**trials.info._asdict(), "channels": list(trials.channels), "described": True}
    model = build(spec, context).fit(trials.signals(), trials.y)
    assert (model.band.sfreq, model.csp.n_filters) == (trials.sfreq / 2, 2)
    rows = trials.epochs()[:, [trials.channels.index(name) for name in names], ::2]
    assert_close(model[:3](trials.signals()), tb.BandPass(8, 25, trials.sfreq / 2)(rows))

    mirrored = tb.Pipeline(HalveAndMirror(), tb.CSP(2)).fit(trials.signals(), trials.y)
    (shown,) = spatial_patterns(mirrored, trials.channels)
    assert shown["channels"] == list(trials.channels)[::-1]


def test_an_override_of_passes_on_may_read_what_is_not_known():
    x = planted()[0]
    assert HalveAndMirror()(tb.BandPass(8, 30, 100)(x)).shape == (40, 8, 100)
    assert len(build({"type": "Pipeline", "own": {"type": f"{__name__}.HalveAndMirror"}}, {})) == 1
