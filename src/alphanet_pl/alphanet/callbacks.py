"""What a job adds to plain training: the paper's choice of epoch, and repeatable randomness."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from lightning import Callback, LightningModule, Trainer
from torch import Tensor

from alphanet_pl.alphanet.hyperparameters import (
    LOSS,
    OBJECTIVE,
    VALIDATION_COLUMNS,
    AlphaNetSettings,
)
from alphanet_pl.system.errors import InputError, Option
from alphanet_pl.system.global_state import seed_globally


class BestEpoch(Callback):
    """Records each epoch, and keeps the weights that did best on the objective. The first wins.

    ModelCheckpoint cannot wait for `min_epochs`, and forgets its best score in a moved folder.
    """

    def __init__(
        self,
        settings: AlphaNetSettings,
        on_history: Callable[[Sequence[Mapping[str, Any]]], None],
    ) -> None:
        self._settings, self._on_history = settings, on_history
        self.history: list[dict[str, Any]] = []
        self.epoch, self.figure = 0, -math.inf
        self.weights: dict[str, Tensor] = {}
        self._measured: dict[str, float] = {}
        self._candidate: dict[str, Tensor] = {}
        # The validation predictions of the epochs that may be kept, batch by batch.
        self.predictions: list[Tensor] | None = []

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int, *_: Any
    ) -> None:
        # Weight averaging swaps its weights out again before the figures are known.
        first = min(self._settings.min_epochs, self._settings.epochs)
        if batch_idx == 0 and not trainer.sanity_checking and trainer.current_epoch + 1 >= first:
            self._candidate = {k: v.clone() for k, v in pl_module.state_dict().items()}

    def on_validation_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any, **__: Any
    ) -> None:
        if self._candidate and self.predictions is not None:
            self.predictions.append(outputs)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        self._measured = {k: float(v) for k, v in trainer.callback_metrics.items() if "val/" in k}
        if self._candidate and self._measured[OBJECTIVE] > self.figure:
            self.epoch, self.figure = trainer.current_epoch + 1, self._measured[OBJECTIVE]
            self.weights = self._candidate

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        epoch, logged = trainer.current_epoch + 1, trainer.callback_metrics.get(LOSS)
        loss = None if logged is None else float(logged)
        if loss is not None and not math.isfinite(loss):
            raise InputError(
                f"The loss became {loss} in epoch {epoch}. Lower {Option('method.lr')}="
                f"{self._settings.lr:g} or score_scale={self._settings.score_scale:g}."
            )
        columns = VALIDATION_COLUMNS if trainer.enable_validation else {}
        figures = {column: self._measured.get(key) for column, key in columns.items()}
        self.history.append({"epoch": epoch, "loss": loss, **figures})
        self._measured = {}
        self._on_history(self.history)

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("history", "epoch", "figure", "weights")}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history, self.weights = state_dict["history"], state_dict["weights"]
        self.epoch, self.figure = state_dict["epoch"], state_dict["figure"]
        self.predictions = None


class SeededEpochs(Callback):
    """Seeds dropout and the like from (seed, epoch), as Lightning restores no random state."""

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        sequence = np.random.SeedSequence([self._seed, trainer.current_epoch + 1, 1])
        seed_globally(int(sequence.generate_state(1)[0]), pl_module.device)
