import errno
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression

import torchbci as tb
from tests.data import writers as w
from tests.helpers import noise_recording, refusal, train
from torchbci.cli.main import main
from torchbci.decoding.kept_trials import capacity, remembered

FIXTURES = Path(__file__).parents[1] / "fixtures"
SHORT = {"max_epochs": 2, "calibration_epochs": 4}


def tiny(n_chans, n_times, n_outputs):
    return torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(n_chans * n_times, n_outputs))


@pytest.fixture(scope="module")
def days():
    data = tb.data.Simulated(sessions=3, runs=1, trials_per_class=8, trial_seconds=4)
    trials = data.select(["C3", "Cz", "C4", "Pz"]).trials(1)
    return [trials.select(trials.groups("session") == day) for day in range(3)]


def decoder_of(model, trials):
    model = tb.make_pipeline(model) if isinstance(model, str) else model
    return tb.Decoder.of(model.fit(trials.signals(), trials.y), trials)


def classical():
    return tb.Pipeline(tb.BandPass(8, 30), tb.CSP(2), tb.LogVariance(), tb.LDA())


def test_an_update_is_pyriemanns_fit_with_recent_trials_counting_more(days):
    old = decoder_of("tangent_lr", days[0])
    before = old.scores(days[2])
    new = old.update(days[1])
    assert old.scores(days[2]).equal(before) and len(old.memory) == 16

    x = [tb.BandPass(8, 32)(day.signals()).epochs().double().numpy() for day in days]
    train, test = (Covariances("oas").transform(part) for part in (np.vstack(x[:2]), x[2]))
    weight = 0.15 + np.exp(-np.arange(32)[::-1] / 80)
    weight /= weight.mean()
    space = TangentSpace().fit(train, sample_weight=weight)
    y = torch.cat([days[0].y, days[1].y])
    peer = LogisticRegression(tol=1e-9).fit(space.transform(train), y, weight)
    expected = peer.predict_proba(space.transform(test))
    np.testing.assert_allclose(new.scores(days[2]).softmax(-1), expected, atol=1e-3)


MODELS = {
    "auto": lambda: tb.make_pipeline("auto"),
    "adapting": lambda: tb.adapting(tb.make_pipeline("csp_lda")),
    "one step": lambda: tb.MDM(),
    "search": lambda: tb.GridSearch(classical(), {"bandpass.low": [6, 8]}, cv=2),
    "rest": lambda: tb.Pipeline(tb.BandPass(8, 30), tb.Itakura(), tb.LDA("auto")),
    "network": lambda: tb.Pipeline(tb.BandPass(8, 30), tb.CSP(2), tb.Network(tiny, trainer=SHORT)),
    "fine-tuned": lambda: tb.FineTune(classical(), SHORT | {"patience": 0}),
    "front end": lambda: tb.TrainFrontEnd(classical(), SHORT),
    "stack": lambda: tb.Stack({"a": classical(), "b": tb.Network(tiny, trainer=SHORT)}, cv=2),
}
BY_GRADIENT = ("fine-tuned", "front end", "stack")


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in BY_GRADIENT)) for n in MODELS]
)
def test_a_saved_decoder_learns_as_the_one_in_memory(name, days, tmp_path):
    old = decoder_of(MODELS[name](), days[0])
    before = old.model(days[2].signals())
    old.save(tmp_path / "old")
    tb.load(tmp_path / "old", trust=[tiny]).update(days[1]).save(tmp_path / "new")
    stored = tb.load(tmp_path / "new", trust=[tiny])
    torch.testing.assert_close(stored.scores(days[2]), old.update(days[1]).scores(days[2]))
    assert old.model(days[2].signals()).equal(before) and len(stored.memory) == 32
    assert not torch.allclose(stored.model(days[2].signals()), before, atol=1e-3)


def test_a_network_goes_on_from_its_weights_behind_the_same_filters(days):
    old = decoder_of(MODELS["network"](), days[0])
    slow = replace(old.model.network.trainer_options, calibration_rate=1e-3)
    old.model.network.trainer_options = slow
    new = old.update(days[1])
    assert new.model.csp.filters.equal(old.model.csp.filters)
    for ours, theirs in zip(new.model.parameters(), old.model.parameters(), strict=True):
        assert 0 < (ours - theirs).abs().max() < 1e-4


def test_a_saved_network_says_that_it_trains_on_without_the_users_loss(days, tmp_path):
    trainer = SHORT | {"loss": lambda scores, y: torch.nn.functional.multi_margin_loss(scores, y)}
    decoder_of(tb.Network(tiny, trainer=trainer), days[0]).save(tmp_path)
    with pytest.warns(UserWarning, match="without its trainer.loss"):
        tb.load(tmp_path, trust=[tiny]).update(days[1])


def test_filters_inside_a_search_meet_enough_signal_around_the_kept_trials():
    run = noise_recording(210, onsets=tuple(5.0 + 20 * np.arange(10)))
    trials = tb.data.make_trials([run], (0.5, 3.5))
    search = decoder_of(MODELS["search"](), trials)
    kept = search.memory.condensed(search.model, search.device).x
    assert [segment.shape[-1] for segment in kept.segments] == [700] * 10
    whole = tb.BandPass(8, 30)(trials.signals()).epochs()
    torch.testing.assert_close(tb.BandPass(8, 30)(kept).epochs(), whole, atol=1e-3, rtol=0)


def test_size_stays_level_and_a_changed_person_is_followed(tmp_path):
    def day(seed, swapped):
        y = np.arange(200) % 2
        x = np.random.default_rng(seed).normal(0, 10, (200, 3, 50))
        x[y == swapped, 0] *= 2
        runs = tb.data.read(x, labels=np.array(["a", "b"])[y], sfreq=100)
        return tb.data.make_trials(runs, (0, 0.5))

    decoder, sizes = decoder_of(tb.Pipeline(tb.LogVariance(), tb.LDA()), day(0, False)), []
    for seed in range(1, 6):
        decoder = decoder.update(day(seed, swapped=seed > 4))
        decoder.save(tmp_path, overwrite=True)
        sizes.append((tmp_path / "memory.safetensors").stat().st_size)
    assert len(decoder.memory) == capacity(3) and sizes[0] < sizes[2] == sizes[4]
    # The last day's 200 trials outweigh the 440 before them.
    test = day(9, swapped=True)
    assert (decoder.scores(test).argmax(-1) == test.y).double().mean() > 0.8


def test_the_newest_trials_are_kept_and_a_rare_class_is_never_lost():
    rng = np.random.default_rng(0)
    y = np.concatenate([[2, 2, 2], rng.integers(-1, 2, 500)])
    at_once, by_steps = remembered(y, 40), np.arange(0)
    for block in np.array_split(np.arange(len(y)), 37):
        by_steps = np.concatenate([by_steps, block])
        by_steps = by_steps[remembered(y[by_steps], 40)]
    assert at_once.tolist() == by_steps.tolist() == [0, 1, 2, *range(466, 503)]


def test_classes_are_matched_by_name_and_others_are_left_out(days):
    decoder = decoder_of("csp_lda", days[0])
    reordered = replace(days[1], classes=days[1].classes[::-1])
    assert decoder.update(reordered).scores(days[2]).equal(decoder.update(days[1]).scores(days[2]))
    labels = ["tongue", None, *days[1].table["label"][2:]]
    with pytest.warns(UserWarning, match="Left out 2 trial.*no label, tongue"):
        new = decoder.update(replace(days[1], table=days[1].table.assign(label=labels)))
    assert len(new.memory) == 30 and len(new.update(days[2].select([0])).memory) == 31
    with pytest.raises(tb.InputError, match="needs trials of .* found cue"):
        decoder.update(replace(days[1], table=days[1].table.assign(label="cue")))
    lefts = days[0].select(days[0].y.numpy() == 0)
    with pytest.raises(tb.InputError, match="hold any right"):
        tb.Decoder.of(decoder.model, lefts).update(lefts)


def test_files_and_mne_objects_update_as_their_trials_do():
    decoder = decoder_of(
        "csp_lda", tb.data.make_trials(tb.data.read(w.raw(), w.EVENTS), (0.5, 3.5))
    )
    raw = w.raw(w.signal(seed=1))
    trials = decoder.trials(raw, events=w.EVENTS)
    direct = decoder.update(raw, events=w.EVENTS)
    assert direct.scores(trials).equal(decoder.update(trials).scores(trials))


def test_a_decoder_is_saved_without_the_persons_trials(days, tmp_path):
    decoder = decoder_of("csp_lda", days[0])
    decoder.save(tmp_path)
    (tmp_path / "memory.safetensors").write_bytes(b"other")
    with pytest.raises(tb.InputError, match=r"memory\.safetensors is damaged.*still predicts"):
        tb.load(tmp_path)
    (tmp_path / "memory.safetensors").unlink()
    assert tb.load(tmp_path).scores(days[1]).equal(decoder.scores(days[1]))

    decoder.save(tmp_path, overwrite=True)
    decoder.save(tmp_path, overwrite=True, memory=False)
    assert {file.name for file in tmp_path.iterdir()} == {"decoder.json", "tensors.safetensors"}
    with pytest.raises(tb.InputError, match="saved without its memory"):
        tb.load(tmp_path).update(days[1])
    mended = tb.Decoder.of(tb.load(tmp_path).model, days[0]).update(days[1])
    assert mended.scores(days[2]).equal(decoder.update(days[1]).scores(days[2]))


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_a_released_decoder_says_what_it_lacks(release):
    with pytest.raises(tb.InputError, match="lacks the training trials.*Train it again"):
        tb.load(FIXTURES / release / "decoders/search").update(np.zeros((2, 22, 384)))


def test_the_command_saves_what_python_gives(tmp_path, capsys):
    for day in (1, 2):
        w.raw(w.signal(seed=day)).export(tmp_path / f"day{day}.edf", verbose="error")
    reading = ["data=files", "data.events={left:769,right:770}", f"data.root={tmp_path}/day1.edf"]
    train(tmp_path / "out", *reading, "protocol.folds=2")
    (tmp_path / "day1.edf").unlink()
    old, day2 = tmp_path / "out/models/csp_lda_day1", tmp_path / "day2.edf"
    command = ["update", f"model={old}", f"data.root={day2}"]
    assert main([*command, f"out={tmp_path}/new"]) == 0
    assert "it keeps 24 trials" in capsys.readouterr().out
    assert tb.load(tmp_path / "new").predict(day2).equals(tb.load(old).update(day2).predict(day2))

    assert "already holds a decoder" in refusal(capsys, *command, f"out={old}")
    assert "one person" in refusal(capsys, *command[:2], "data=simulated", f"out={tmp_path}/x")
    assert main([*command[:2], "memory=false", f"out={tmp_path}/bare"]) == 0
    assert tb.load(tmp_path / "bare").memory is None


def test_a_full_disk_leaves_the_decoder_that_was_to_be_replaced(days, tmp_path, monkeypatch):
    old, written = decoder_of(classical(), days[0]), []
    old.save(tmp_path)
    stored = {file: file.read_bytes() for file in tmp_path.iterdir()}

    def fsync(file):
        written.append(file)
        if len(written) > 1:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(Exception, match="disk or your quota is full"):
        old.update(days[1]).save(tmp_path, overwrite=True)
    assert stored == {file: file.read_bytes() for file in tmp_path.iterdir()}
