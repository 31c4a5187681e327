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
    Hyperparameters,
    column_of_key,
    validation_columns,
)
from alphanet_pl.core.task import MULTILABEL
from alphanet_pl.system.errors import InputError, Option
from alphanet_pl.system.global_state import seed_globally
from alphanet_pl.system.trainer import BetweenEpochs


class BestEpoch(Callback):
    """Records every epoch, and keeps the weights of the best one from `min_epochs` on.

    The first epoch wins a tie. ModelCheckpoint would not do, as it cannot wait for `min_epochs`
    and forgets its best score when a folder is moved.

    Attributes:
        history: a row of history.csv for each epoch.
        epoch: the best epoch, counted from 1, or 0 if no eligible epoch has been validated.
        weights: the module's state in that epoch.
        metrics: that epoch's validation metrics, by logged key.
        trials: each eligible epoch's `alphas` and validation `predictions`, from which an epoch
            can be chosen again without some of the samples. It is None if they are not kept.
    """

    _STATE = ("history", "epoch", "weights", "metrics", "trials")

    def __init__(
        self,
        settings: Hyperparameters,
        on_history: Callable[[Sequence[Mapping[str, Any]]], None],
        keeps_trials: bool,
    ) -> None:
        self._settings, self._on_history = settings, on_history
        self.history: list[dict[str, Any]] = []
        self.epoch = 0
        self.weights: dict[str, Tensor] = {}
        self.metrics: dict[str, float] = {OBJECTIVE: -math.inf}
        self.trials: list[dict[str, Any]] | None = [] if keeps_trials else None
        self._latest_weights: dict[str, Tensor] = {}
        self._latest_metrics: dict[str, float] = {}

    def restore(self, module: LightningModule) -> None:
        """Give the module the best epoch's weights. Without a best epoch it keeps the last."""
        if not self.history:
            raise InputError("Training was stopped before its first step. Raise trainer.max_time.")
        if self.epoch:
            module.load_state_dict(self.weights)

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        others = [each for each in callbacks if not isinstance(each, BestEpoch | BetweenEpochs)]
        pl_module.epoch_metrics.is_logged = bool(others or trainer.loggers)
        if pl_module.frozen.task is MULTILABEL:
            self.trials = None  # Each epoch's predictions would be samples × labels.

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: Any, batch: Any, batch_idx: int, *_: Any
    ) -> None:
        first = min(self._settings.min_epochs, self._settings.epochs)
        # This cannot wait for the metrics: weight averaging has swapped its weights out by then.
        if batch_idx == 0 and not trainer.sanity_checking and trainer.current_epoch + 1 >= first:
            self._latest_weights = {k: v.clone() for k, v in pl_module.state_dict().items()}
            if self.trials is not None:
                self.trials.append({"alphas": pl_module.evaluated_alphas, "predictions": []})

    def on_validation_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any, **__: Any
    ) -> None:
        if self._latest_weights and self.trials:
            self.trials[-1]["predictions"].append(outputs.int().cpu())

    def on_validation_end(self, trainer: Trainer, pl_module: Any) -> None:
        if trainer.sanity_checking:
            return
        logged = pl_module.epoch_metrics.values | trainer.callback_metrics
        self._latest_metrics = {k: float(v) for k, v in logged.items() if k.startswith("val/")}
        if self._latest_weights and self._latest_metrics[OBJECTIVE] > self.metrics[OBJECTIVE]:
            self.epoch, self.weights = trainer.current_epoch + 1, self._latest_weights
            self.metrics = self._latest_metrics

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        epoch, loss = trainer.current_epoch + 1, _epoch_loss(trainer, pl_module)
        if loss is not None and not math.isfinite(loss):
            raise InputError(
                f"The loss became {loss} in epoch {epoch}. Lower {Option('method.lr')}="
                f"{self._settings.lr:g} or score_scale={self._settings.score_scale:g}."
            )
        row: dict[str, Any] = {"epoch": epoch, "loss": loss}
        if trainer.enable_validation:
            row |= dict.fromkeys(validation_columns(pl_module.frozen.task))
        row |= {column_of_key(k): v for k, v in self._latest_metrics.items() if k != OBJECTIVE}
        self.history.append(row)
        self._latest_metrics = {}
        self._on_history(self.history)

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._STATE}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        vars(self).update({name: state_dict[name] for name in self._STATE})


def _epoch_loss(trainer: Trainer, module: Any) -> float | None:
    """Return the mean loss of the epoch that has just ended, whether or not it was logged."""
    loss = trainer.callback_metrics.get(LOSS)
    if not module.epoch_metrics.is_logged and module.mean_loss.update_called:
        loss = module.mean_loss.compute()
        module.mean_loss.reset()
    return None if loss is None else float(loss)


class SeededEpochs(Callback):
    """Seeds dropout and the like from (seed, epoch), since Lightning restores no random state."""

    def __init__(self, seed: int) -> None:
        self._seed = seed

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        sequence = np.random.SeedSequence([self._seed, trainer.current_epoch + 1, 1])
        seed_globally(int(sequence.generate_state(1)[0]), pl_module.device)
