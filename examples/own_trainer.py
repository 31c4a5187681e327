"""AlphaNet under your own Trainer, with a loss of your own. The features are generated."""

import lightning as L
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch.nn import functional

import alphanet_pl


class SmoothedAlphaNet(alphanet_pl.AlphaNet):
    def loss(self, batch):
        return functional.cross_entropy(batch.logits, batch.labels, label_smoothing=0.05)


def samples(counts):
    labels = torch.arange(len(means)).repeat_interleave(torch.as_tensor(counts))
    return means[labels] + 1.5 * torch.randn(len(labels), means.shape[1]), labels


L.seed_everything(0)
means = torch.randn(30, 16)
train, val, test = samples([200] * 20 + [10] * 10), samples(20), samples(50)

# Pass your model's last layer as the head. With None, a logistic one is fitted.
data = alphanet_pl.CachedFeatures(None, train, val, test, rho=1.0, batch_size=32)
best = ModelCheckpoint(monitor="val/overall", mode="max")
trainer = L.Trainer(
    max_epochs=25,
    devices=1,
    gradient_clip_val=1.0,
    callbacks=[best, EarlyStopping("val/overall", mode="max")],
    logger=CSVLogger("outputs", name="own_trainer"),
    log_every_n_steps=1,
)
module = SmoothedAlphaNet(data, k=5, lr=0.01)
trainer.fit(module, datamodule=data)
(results,) = trainer.test(module, datamodule=data, ckpt_path="best")

layer = SmoothedAlphaNet.load_from_checkpoint(best.best_model_path).linear()
features, labels = test
print(f"The corrected {layer} gets {(layer(features).argmax(1) == labels).float().mean():.1%}.")
