"""AlphaNet's loss, validation and choice of epoch, in the fast form."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Float, Int
from lightning import LightningModule
from torch import Tensor
from torch.nn import functional

from alphanet_pl.bundle.head import Head
from alphanet_pl.bundle.splits import Splits
from alphanet_pl.evaluation.accuracy import ClassAccuracy
from alphanet_pl.evaluation.ranking import winner
from alphanet_pl.methods.alphanet.frozen_scores import TrainingBatch, ValidationBatch
from alphanet_pl.methods.alphanet.network import CoefficientNetwork, with_own_class
from alphanet_pl.methods.alphanet.settings import AlphaNetSettings
from alphanet_pl.system.errors import InputError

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
    columns: Tensor

    def __init__(
        self,
        head: Head,
        splits: Splits,
        neighbours: Int[Tensor, "few k"],
        settings: AlphaNetSettings,
        seed: int,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.settings, self.splits = settings, splits
        self.network = CoefficientNetwork(head.width, settings, seed)
        self.accuracy = ClassAccuracy(head.classes)
        members = with_own_class(splits.few, neighbours)
        frozen = {
            "few": splits.few,
            "members": members,
            "few_bias": head.bias[splits.few],
            "inputs": head.weight[members].flatten(1),
            "columns": members.T.reshape(1, -1),
        }
        for name, value in frozen.items():
            self.register_buffer(name, value, persistent=False)
        self.history: list[dict[str, Any]] = []
        self.best_epoch = 0
        self.best_network: dict[str, Tensor] = {}
        self._losses: list[Tensor] = []
        self._validation: dict[str, float | None] = {}

    @torch.no_grad()
    def forward(self) -> Float[Tensor, "few k"]:
        return self.network(self.inputs).alphas

    def set_gradients(self, batch: TrainingBatch) -> Float[Tensor, " batch"]:
        """Set the gradients of the mean cross-entropy, and return each sample's loss.

        A rare class's new score is z + Σ α z' + b, which needs no work in the features' width.
        All base classes act as one; what a base sample loses within them is a constant.
        """
        forward, scale = self.network.forward(self.inputs), self.settings.score_scale
        size, few = len(batch.targets), len(forward.alphas)
        frozen = batch.scores.gather(1, self.columns.expand(size, -1)).view(size, -1, few)
        neighbours = frozen[:, 1:]
        rare = (neighbours * forward.alphas.T.contiguous()).sum(dim=1).add_(frozen[:, 0])
        rare.add_(self.few_bias).mul_(scale)
        log_chances = torch.cat([rare, batch.base_log_sum_exp], dim=1).log_softmax(dim=1)

        residuals = log_chances.exp().scatter_(1, batch.targets, -1.0, reduce="add")
        of_alphas = (neighbours * residuals[:, None, :few]).sum(dim=0).mul_(scale / size)
        self.network.set_gradients(forward, of_alphas.T.contiguous())
        return (batch.loss_within_base - log_chances.gather(1, batch.targets)).view(-1)

    @torch.inference_mode()
    def training_step(self, batches: Sequence[TrainingBatch], batch_idx: int) -> None:
        """A step for each batch. A call for each would spend a fifth of the time in hooks."""
        (optimizer,) = self.trainer.optimizers
        losses = []
        for batch in batches:
            losses.append(self.set_gradients(batch))
            optimizer.step()
        self._losses.append(torch.cat(losses))

    def on_validation_epoch_start(self) -> None:
        self._weights = functional.pad(self(), (1, 0), value=1.0)

    def validation_step(self, batch: ValidationBatch, batch_idx: int) -> None:
        rare = functional.embedding_bag(
            self.members, batch.scores, per_sample_weights=self._weights, mode="sum"
        )
        score, place = rare.add_(self.few_bias[:, None]).max(dim=0)
        predictions = winner(batch.best_base_score, batch.best_base_class, score, self.few[place])
        self.accuracy.update(predictions == batch.labels, batch.labels)

    def on_validation_epoch_end(self) -> None:
        by_split = self.accuracy.by_split(self.splits)
        self._validation = {f"val_{split}": value for split, value in by_split.items()}
        self.accuracy.reset()

    def on_train_epoch_end(self) -> None:
        epoch, loss = len(self.history) + 1, float(torch.cat(self._losses).mean())
        self._losses.clear()
        if not math.isfinite(loss):
            raise InputError(
                f"The loss became {loss} in epoch {epoch}. Lower method.lr={self.settings.lr:g} "
                f"or score_scale={self.settings.score_scale:g}."
            )
        self.history.append({"epoch": epoch, "loss": loss, **self._validation})
        self._schedule.step()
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
        self._schedule = torch.optim.lr_scheduler.StepLR(
            optimizer, settings.lr_step_epochs, settings.lr_factor
        )
        return {"optimizer": optimizer, "lr_scheduler": self._schedule}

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
