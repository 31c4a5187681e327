"""What a researcher might write, for tests to name by `_target_`."""

import random
from typing import ClassVar

import numpy as np
import torch
from lightning import Callback
from lightning.pytorch.loggers import Logger
from torch import nn
from torch.nn import functional

from alphanet_pl import AlphaNet


class Dropping(nn.Sequential):
    def __init__(self, in_features, out_features, units=6):
        layers = nn.Linear(in_features, units), nn.BatchNorm1d(units), nn.Dropout(0.3)
        super().__init__(*layers, nn.Linear(units, out_features))


class Smoothed(AlphaNet):
    def __init__(self, data, smoothing=0.0, **settings):
        super().__init__(data, **settings)
        self.save_hyperparameters("smoothing")

    def loss(self, batch):
        smoothing = self.hparams.smoothing
        return functional.cross_entropy(batch.logits, batch.labels, label_smoothing=smoothing)


class Noise(Callback):
    def on_before_optimizer_step(self, trainer, module, optimizer):
        size = 0.01 * (random.random() + np.random.rand())
        for parameter in module.parameters():
            parameter.grad += size * torch.randn_like(parameter)


class Remembering(Logger):
    name, version = "remembering", 0
    made: ClassVar = []

    def __init__(self, save_dir, fails_at=None):
        super().__init__()
        self.folder, self.rows, self.status = save_dir, [], None
        self.fails_at = None if self.made else fails_at
        self.made.append(self)

    def log_hyperparams(self, params):
        self.params = params

    def log_metrics(self, metrics, step=None):
        if len(self.rows) == self.fails_at:
            raise ConnectionError("gone")
        self.rows.append(metrics)

    def finalize(self, status):
        self.status = status


class Damped(AlphaNet):
    """It changes the weights and the biases, by a learned and by a fixed amount."""

    def __init__(self, data, **settings):
        super().__init__(data, **settings)
        self.gain = nn.Parameter(torch.tensor(0.9))

    def rare_scores(self, scores, alphas):
        return self.gain * super().rare_scores(scores, 0.25 * alphas) + 0.5


class Squashed(AlphaNet):
    def rare_scores(self, scores, alphas):
        return 3 * super().rare_scores(scores, alphas).tanh()


class Annealed(AlphaNet):
    """Its scores depend on something that is not part of its state."""

    def coefficients(self):
        return super().coefficients() * 3.0**self.current_epoch / 3


class Tempered(nn.Module):
    def __init__(self):
        super().__init__()
        self.temperature = nn.Parameter(torch.ones(()))

    def forward(self, outputs):
        return (outputs / self.temperature).tanh() / 2


def farthest(rare_means, base_means, k):
    return torch.cdist(rare_means, base_means).topk(k).indices.tolist()


def growing_or_shrinking(labels, is_rare, generator, most=120):
    """Epochs differ widely in length, and it also uses the global generator."""
    return torch.randperm(len(labels))[: generator.integers(10, most)]
