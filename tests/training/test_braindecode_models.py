"""Every model of braindecode trains, saves and reloads, or is refused with the reason."""

import pytest
from torch.testing import assert_close

import torchbci as tb
from torchbci.specs.designed_inputs import DESIGNS

pytestmark = pytest.mark.slow

# Their constructors fetch a file.
DOWNLOADING = ("REVE", "STEEGFormer")


def names():
    from braindecode.models.util import models_dict

    return sorted(models_dict.keys() - {*DOWNLOADING})


@pytest.fixture(scope="module")
def trials():
    data = tb.data.Simulated(runs=1, sessions=1, trials_per_class=2, trial_seconds=5, sfreq=200)
    return data.select(channels=["FC3", "FC4", "C3", "Cz", "C4", "CP3", "CP4", "Pz"]).trials(
        1, 0, 4
    )


def test_each_model_trains_and_reloads_or_is_refused(trials, tmp_path, monkeypatch):
    for way_out in ("socket.getaddrinfo", "socket.socket.connect"):
        monkeypatch.setattr(way_out, lambda *given, **more: pytest.fail("A model went online."))
    refused, sound = {}, []
    for name in names():
        step = tb.Network(name, trainer={"max_epochs": 1, "learning_rate": 1e-4})
        try:
            scores = step.fit(trials.signals(), trials.y).transform(trials.signals())
        except tb.InputError as error:
            assert name in str(error)
            refused[name] = str(error)
            continue
        tb.Decoder.of(step, trials).save(tmp_path, overwrite=True)
        assert_close(tb.load(tmp_path).scores(trials), scores, msg=name)
        sound.append(name)
    print(
        f"{len(sound)} train and reload. {len(refused)} are refused:", *refused.values(), sep="\n"
    )
    assert not refused.keys() & DESIGNS.keys()
