"""Correct your own LightningModule, and save a checkpoint that its `load_from_checkpoint` opens.

The data are scikit-learn's handwritten digits, with most training images of 5 to 9 left out.
"""

import lightning as L
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

import alphanet_pl


class Digits(L.LightningDataModule):
    def setup(self, stage):
        pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
        self.images = TensorDataset(pixels.float() / 16, labels)
        self.train_rows = [row for row in range(1000) if labels[row] < 5 or row < 40]

    def train_dataloader(self):
        return DataLoader(Subset(self.images, self.train_rows), 32, shuffle=True)

    def val_dataloader(self):
        return DataLoader(Subset(self.images, range(1000, 1200)), 256)

    def test_dataloader(self):
        return DataLoader(Subset(self.images, range(1200, len(self.images))), 256)


class Classifier(L.LightningModule):
    def __init__(self, width):
        super().__init__()
        self.save_hyperparameters()
        self.network = nn.Sequential(nn.Linear(64, width), nn.ReLU(), nn.Linear(width, 10))

    def forward(self, pixels):
        return self.network(pixels)

    def training_step(self, batch):
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def test_step(self, batch):
        self.log("top1", (self(batch[0]).argmax(dim=1) == batch[1]).float().mean())

    def configure_optimizers(self):
        return torch.optim.AdamW(self.parameters(), lr=0.01)


L.seed_everything(0)
module, data = Classifier(width=64), Digits()
trainer = L.Trainer(max_epochs=10, devices=1, logger=False, enable_checkpointing=False)
trainer.fit(module, data)

# The Trainer saves the module that it holds, so correct that one in place.
module, fixed = alphanet_pl.correct_model(module, data, copy=False)
print(fixed)
trainer.save_checkpoint("outputs/corrected.ckpt")

reloaded = Classifier.load_from_checkpoint("outputs/corrected.ckpt")
(figures,) = trainer.test(reloaded, data, verbose=False)
print(f"The reloaded checkpoint's top-1 accuracy is {figures['top1']:.1%}.")
