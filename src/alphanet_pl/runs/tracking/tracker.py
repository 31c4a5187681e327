"""One of Lightning's loggers, with what a job does to it before, during and after training."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from alphanet_pl.methods.alphanet.metric_names import KEY_OF_COLUMN, OBJECTIVE
from alphanet_pl.runs.folder import Run
from alphanet_pl.runs.tracking.values import epoch_values, summary_values

if TYPE_CHECKING:
    from lightning.pytorch.loggers import Logger

_IN_EPOCH_ROWS = {*KEY_OF_COLUMN.values(), OBJECTIVE, "epoch"}


class Tracker(ABC):
    """Making one starts its tracked run. It has the epochs up to `epochs_held`."""

    # Whether a Trainer writes to it.
    is_live = False

    def __init__(self, folder: Path, config: dict[str, Any]) -> None:
        self.folder, self.config, self.epochs_held = folder, config, 0
        self.logger = self.start()
        # Kept apart, as the Trainer is given a guarded one in its place.
        self.log_metrics = self.logger.log_metrics

    @abstractmethod
    def start(self) -> "Logger": ...

    def from_trainer(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        """The module's own figures come as one row an epoch, which a resumed job can replay."""
        if rest := {key: value for key, value in metrics.items() if key not in _IN_EPOCH_ROWS}:
            self.log_metrics(rest, step)

    def add_epoch(self, epoch: int, row: Mapping[str, Any]) -> None:
        self.log_metrics(epoch_values(row), epoch)

    def add_results(self, run: Run) -> None:
        self.log_metrics(summary_values(run), self.epochs_held)

    def close(self, *, failed: bool) -> None:
        self.logger.finalize("failed" if failed else "success")
