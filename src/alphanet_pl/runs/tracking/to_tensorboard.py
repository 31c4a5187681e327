"""A job's TensorBoard events."""

from collections.abc import Mapping
from typing import Any

from lightning.pytorch.loggers import TensorBoardLogger

from alphanet_pl.runs.folder import Run
from alphanet_pl.runs.tracking.tracker import Tracker
from alphanet_pl.runs.tracking.values import coefficient_values, summary_values
from alphanet_pl.system.errors import import_extra

FOLDER = "tensorboard"


class TensorBoardTracker(Tracker):
    logger: TensorBoardLogger

    def start(self) -> TensorBoardLogger:
        import_extra("tensorboard", "tensorboard")
        # An earlier attempt's epochs are logged again, so that each stands there once.
        for path in (self.folder / FOLDER).glob("events.out.tfevents.*"):
            path.unlink()
        logger = TensorBoardLogger(self.folder, name=FOLDER, version="", default_hp_metric=False)
        logger.log_hyperparams(self.config)
        return logger

    def add_epoch(self, epoch: int, row: Mapping[str, Any]) -> None:
        super().add_epoch(epoch, row)
        self.logger.experiment.flush()

    def add_results(self, run: Run) -> None:
        self.logger.log_hyperparams(self.config, summary_values(run))
        for key, coefficients in coefficient_values(run).items():
            self.logger.experiment.add_histogram(key, coefficients)
