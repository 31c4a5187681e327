"""A coefficient network of your own: a rare class attends to its neighbours.

PYTHONPATH=examples alphanet-pl +method.network._target_=own_network.Attention
python examples/own_network.py
"""

import lightning as L
import torch
from torch import nn

import alphanet_pl


class Attention(nn.Module):
    """From rare × (k+1)·width to rare × k. The command line fills in `width` and `k`."""

    def __init__(self, width, k, size=16):
        super().__init__()
        self.shape = (k + 1, width)
        self.query, self.key = nn.Linear(width, size), nn.Linear(width, size)

    def forward(self, rows):
        rows = rows.unflatten(1, self.shape)
        own, neighbours = rows[:, :1], rows[:, 1:]
        return (self.query(own) * self.key(neighbours)).sum(dim=2)


def generated(means, counts):
    labels = torch.arange(len(means)).repeat_interleave(torch.as_tensor(counts))
    return means[labels] + 1.5 * torch.randn(len(labels), means.shape[1]), labels


if __name__ == "__main__":
    L.seed_everything(0)
    means = torch.randn(30, 16)
    parts = (generated(means, counts) for counts in ([200] * 20 + [10] * 10, 20, 50))
    data = alphanet_pl.CachedFeatures(None, *parts, rho=1.0, batch_size=32)
    module = alphanet_pl.AlphaNet(data, k=5, network=Attention(width=16, k=5), lr=0.01)
    trainer = L.Trainer(max_epochs=10, devices=1, logger=False, enable_checkpointing=False)
    trainer.fit(module, datamodule=data)
    trainer.test(module, datamodule=data)
