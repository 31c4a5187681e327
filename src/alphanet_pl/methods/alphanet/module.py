"""AlphaNet's loss, validation and choice of epoch, in the fast form."""

import math
from typing import Any

import torch
from jaxtyping import Float, Int
from lightning import LightningModule
from torch import Tensor
from torch.nn import functional

from alphanet_pl.data.frozen_scores import TrainingBatch, ValidationBatch
from alphanet_pl.data.head import Head
from alphanet_pl.data.splits import Splits
from alphanet_pl.errors import InputError
from alphanet_pl.evaluation.accuracy import ClassAccuracy
from alphanet_pl.evaluation.ranking import winner
from alphanet_pl.methods.alphanet.network import CoefficientNetwork, with_own_class
from alphanet_pl.methods.settings import AlphaNetSettings

CHECKPOINT_FORMAT = 1
CHECKPOINT_KEY = "alphanet"


class AlphaNet(LightningModule):
    """The frozen classifier and the coefficient network.

    The best epoch is kept here and in the checkpoint, not by ModelCheckpoint: that callback
    cannot wait for `min_epochs`, and forgets its best score when a folder is moved.
    """

    few: Tensor
    members: Tensor
    few_bias: Tensor
    inputs: Tensor
    transposed: Tensor
    loss_sum: Tensor

    def __init__(
        self,
        head: Head,
        splits: Splits,
        neighbours: Int[Tensor, "few k"],
        settings: AlphaNetSettings,
        seed: int,
    ) -> None:
        super().__init__()
        self.settings, self.splits = settings, splits
        self.network = CoefficientNetwork(head.width, settings, seed)
        self.accuracy = ClassAccuracy(head.classes)
        members = with_own_class(splits.few, neighbours)
        inputs = head.weight[members].flatten(1)
        frozen = {
            "few": splits.few,
            "members": members,
            "few_bias": head.bias[splits.few, None],
            "inputs": inputs,
            "transposed": inputs.T.contiguous(),
            "loss_sum": torch.zeros(()),
        }
        for name, value in frozen.items():
            self.register_buffer(name, value, persistent=False)
        self.history: list[dict[str, Any]] = []
        self.best_epoch = 0
        self.best_network: dict[str, Tensor] = {}
        self._samples_seen = 0
        self._validation: dict[str, float | None] = {}

    def forward(self) -> Float[Tensor, "few k"]:
        return self.network(self.inputs, self.transposed)

    def rare_scores(
        self, frozen: Float[Tensor, "classes batch"], alphas: Float[Tensor, "few k"]
    ) -> Float[Tensor, "few batch"]:
        """z + Σ α z' + b: the new rows' scores, with no work in the features' width."""
        weights = functional.pad(alphas, (1, 0), value=1.0)
        sums = functional.embedding_bag(
            self.members, frozen, per_sample_weights=weights, mode="sum"
        )
        return sums.add_(self.few_bias)

    def training_step(self, batch: TrainingBatch) -> Float[Tensor, ""]:
        rare = self.rare_scores(batch.scores, self()) * self.settings.score_scale
        # All base classes act as one; what a base sample loses within them is a constant.
        scores = torch.cat([rare, batch.base_log_sum_exp[None]]).T
        loss = functional.cross_entropy(scores, batch.targets) + batch.loss_within_base.mean()
        self.loss_sum.add_(loss.detach(), alpha=len(batch.targets))
        self._samples_seen += len(batch.targets)
        return loss

    def on_validation_epoch_start(self) -> None:
        self._alphas = self()

    def validation_step(self, batch: ValidationBatch) -> None:
        score, place = self.rare_scores(batch.scores, self._alphas).max(dim=0)
        predictions = winner(batch.best_base_score, batch.best_base_class, score, self.few[place])
        self.accuracy.update(predictions == batch.labels, batch.labels)

    def on_validation_epoch_end(self) -> None:
        by_split = self.accuracy.by_split(self.splits)
        self._validation = {f"val_{split}": value for split, value in by_split.items()}
        self.accuracy.reset()

    def on_train_epoch_start(self) -> None:
        self.loss_sum.zero_()
        self._samples_seen = 0

    def on_train_epoch_end(self) -> None:
        epoch, loss = len(self.history) + 1, float(self.loss_sum) / self._samples_seen
        if not math.isfinite(loss):
            raise InputError(
                f"The loss became {loss} in epoch {epoch}. Lower method.lr={self.settings.lr:g} "
                f"or score_scale={self.settings.score_scale:g}."
            )
        self.history.append({"epoch": epoch, "loss": loss, **self._validation})
        if self._is_best_so_far():
            self.best_epoch = epoch
            self.best_network = {
                k: v.to("cpu", copy=True) for k, v in self.network.state_dict().items()
            }

    def _is_best_so_far(self) -> bool:
        epoch = len(self.history)
        if not self._validation:
            return epoch == self.settings.epochs
        if epoch < min(self.settings.min_epochs, self.settings.epochs):
            return False
        best = self.history[self.best_epoch - 1]["val_overall"] if self.best_epoch else -1
        return self.history[-1]["val_overall"] > best

    def configure_optimizers(self) -> Any:
        settings = self.settings
        shared: dict[str, Any] = {
            "lr": settings.lr,
            "weight_decay": settings.weight_decay,
            "fused": True,
        }
        optimizer: torch.optim.Optimizer
        if settings.optimizer == "sgd":
            optimizer = torch.optim.SGD(self.parameters(), momentum=settings.betas[0], **shared)
        else:
            kind = torch.optim.AdamW if settings.optimizer == "adamw" else torch.optim.Adam
            optimizer = kind(self.parameters(), betas=settings.betas, eps=settings.eps, **shared)
        steps = torch.optim.lr_scheduler.StepLR(
            optimizer, settings.lr_step_epochs, settings.lr_factor
        )
        return {"optimizer": optimizer, "lr_scheduler": steps}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = {
            "format": CHECKPOINT_FORMAT,
            "history": self.history,
            "best_epoch": self.best_epoch,
            "best_network": self.best_network,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        state = checkpoint[CHECKPOINT_KEY]
        self.history, self.best_epoch = state["history"], state["best_epoch"]
        self.best_network = state["best_network"]
