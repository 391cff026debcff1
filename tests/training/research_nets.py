"""A researcher's file: what recent papers do beyond cross-entropy on raw trials."""

import os
import signal
from pathlib import Path

import torch
from lightning.pytorch import LightningModule
from torch import nn
from torch.nn.functional import cross_entropy


def stop_if_asked():
    """Send SIGTERM in the call whose number the file "stop" holds, and note each call."""
    with Path("calls").open("a") as file:
        file.write(".")
    if Path("stop").exists() and int(Path("stop").read_text()) == len(Path("calls").read_text()):
        os.kill(os.getpid(), signal.SIGTERM)


def mlp(n_outputs):
    layers = nn.Flatten(), nn.LazyLinear(32), nn.ELU(), nn.Dropout(0.5)
    return nn.Sequential(*layers, nn.Linear(32, n_outputs))


def focal(scores, y):
    losses = cross_entropy(scores, y, reduction="none")
    return (1 - (-losses).exp()) * losses


class Adversarial(nn.Module):
    """Features from which a second head cannot tell the subject."""

    def __init__(self, n_chans, n_outputs, n_subjects):
        super().__init__()
        self.spatial, self.norm = nn.Conv1d(n_chans, 8, 1), nn.BatchNorm1d(8)
        self.head, self.adversary = nn.Linear(8, n_outputs), nn.Linear(8, n_subjects)

    def forward(self, x):
        features = self.norm(self.spatial(x).var(-1).log())
        reversed_gradient = 2 * features.detach() - features
        return {"who": self.adversary(reversed_gradient), "scores": self.head(features)}


def adversarial_loss(output, y, subject):
    return cross_entropy(output["scores"], y) + 0.1 * cross_entropy(output["who"], subject)


def stopping_loss(output, y, subject):
    stop_if_asked()
    return adversarial_loss(output, y, subject)


class Lit(LightningModule):
    def __init__(self, n_chans, n_outputs, chs_info=None, rate=0.03):
        super().__init__()
        self.save_hyperparameters()
        self.spatial, self.head = nn.Conv1d(n_chans, 8, 1), nn.Linear(8, n_outputs)

    def forward(self, x):
        return self.head(self.spatial(x).var(-1).log())

    def training_step(self, batch, index):
        x, y = batch
        self.log("my_loss", loss := cross_entropy(self(x), y))
        return loss

    def configure_optimizers(self):
        return torch.optim.RMSprop(self.parameters(), self.hparams.rate)


class StoppingLit(Lit):
    def training_step(self, batch, index):
        stop_if_asked()
        assert batch.subject.shape == batch.session.shape == batch[1].shape
        return super().training_step(batch, index)
