"""A small generated problem and a plain Trainer, which the examples of replaceable parts share."""

import lightning as L
import torch

from alphanet_pl import CachedFeatures


def generated_data(**settings):
    """Return 20 base and 10 rare classes. With `None` as the head, a logistic one is fitted."""
    L.seed_everything(0)
    means = torch.randn(30, 16)

    def draw(counts):
        labels = torch.arange(30).repeat_interleave(torch.as_tensor(counts))
        return means[labels] + 1.5 * torch.randn(len(labels), 16), labels

    train, val, test = draw([200] * 20 + [10] * 10), draw(20), draw(50)
    return CachedFeatures(None, train, val, test, batch_size=32, **settings)


def train(module, data):
    """Train for ten epochs, and return the metrics on test data."""
    trainer = L.Trainer(max_epochs=10, devices=1, logger=False, enable_checkpointing=False)
    trainer.fit(module, datamodule=data)
    return trainer.test(module, datamodule=data)[0]
