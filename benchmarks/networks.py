"""Folds and seeds of a network, from `tb.evaluate` to scores, against a plain torch loop."""

from functools import partial

import numpy as np
import torch
from torch import nn

import torchbci as tb
from benchmarks.harness import Row, eeg_like, timed

RATE, TIMES, TRIALS, FOLDS, SEEDS = 100, 384, 72, 3, 4
BATCH, EPOCHS = 16, 60
# The peer's time grows in proportion, so it is taken on these many members and scaled.
PEER_MEMBERS = 2


class Tiny(nn.Module):
    """The network of docs/networks.md."""

    def __init__(self, n_chans, n_outputs):
        super().__init__()
        self.spatial, self.head = nn.Conv1d(n_chans, 8, 1), nn.Linear(8, n_outputs)

    def forward(self, x):
        return self.head(self.spatial(x).var(-1).log())


def trials_of(channels):
    x, y = eeg_like(TRIALS, channels, TIMES)
    recordings = tb.data.read(x, labels=np.array(["a", "b"])[y], sfreq=RATE, unit="uV")
    return tb.data.make_trials(recordings, (0, TIMES / RATE))


def plain_loop(make, train, test, device, epochs=EPOCHS):
    x, y = train.epochs().float().to(device), train.y.to(device)
    network, scale = make().to(device), x.std()
    optimizer, x = torch.optim.AdamW(network.parameters(), 0.003), x / scale
    for _ in range(epochs):
        for batch in torch.randperm(len(y), device=device).split(BATCH):
            optimizer.zero_grad()
            nn.functional.cross_entropy(network(x[batch]), y[batch]).backward()
            optimizer.step()
    with torch.no_grad():
        return network.eval()(test.epochs().float().to(device) / scale).cpu()


def batch_row(name, peer_name, make, pipeline, channels, device):
    trials = trials_of(channels)
    folds = list(tb.KFold(FOLDS).split(trials, "1", 0))

    def ours(epochs):
        trainer = {"max_epochs": epochs, "batch_size": BATCH}
        return tb.evaluate(
            pipeline, trials, tb.KFold(FOLDS), seeds=SEEDS, trainer=trainer, device=device
        )

    plain_loop(make, *folds[0], device, epochs=1)
    ours(1)
    seconds, _ = timed(
        lambda: [plain_loop(make, *fold, device) for fold in folds[:PEER_MEMBERS]], 1, warm=False
    )
    our_seconds, results = timed(lambda: ours(EPOCHS), 2, warm=False)
    members, steps = len(results.folds), EPOCHS * -(-len(folds[0][0]) // BATCH)
    work = f"{members} members of {name}, {channels} channels, {steps} steps of {BATCH} trials"
    note = f"peer timed on {PEER_MEMBERS}"
    return Row(work, peer_name, seconds * members / PEER_MEMBERS, our_seconds, note)


def alone_row(channels, device):
    train, test = next(tb.KFold(FOLDS).split(trials_of(channels), "1", 0))
    step = tb.Network(Tiny, trainer={"max_epochs": EPOCHS, "batch_size": BATCH})
    x, new = (part.epochs().float().to(device) for part in (train, test))
    peer, _ = timed(lambda: plain_loop(lambda: Tiny(channels, 2), train, test, device))
    ours, _ = timed(lambda: step.fit(x, train.y).predict(new))
    return Row(f"one Network(Tiny), {channels} channels", "a plain loop of it", peer, ours)


def networks(device, sample):
    """Twelve networks as one batch, and one alone."""
    from braindecode.models import EEGNet

    tiny = {"steps": {"network": {"type": "Network", "name": "benchmarks.networks.Tiny"}}}
    for count in (64, 3):
        peer = "braindecode's EEGNet in a plain loop"
        make = partial(EEGNet, count, 2, TIMES)
        yield batch_row("eegnet_batched", peer, make, "eegnet_batched", count, device)
        make = partial(Tiny, count, 2)
        yield batch_row("Tiny", "a plain loop of it", make, tiny, count, device)
        yield alone_row(count, device)
