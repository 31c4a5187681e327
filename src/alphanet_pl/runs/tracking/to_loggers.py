"""Loggers that get exactly what Lightning sends them, and then the results."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger, WandbLogger

from alphanet_pl.runs.folder import Run
from alphanet_pl.runs.tracking.tracker import Tracker, coefficient_values, summary_values
from alphanet_pl.system.errors import import_extra
from alphanet_pl.system.settings import Target, build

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


class CsvTracker(Tracker):
    """Each attempt at a job is a version, as is Lightning's habit."""

    _step: int | None = None

    def start(self) -> Logger:
        logger = self.make()
        logger.log_hyperparams(self.config)
        return logger

    def make(self) -> Logger:
        return CSVLogger(self.folder, name="csv")

    def from_trainer(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self._step = step or 0
        self.log_metrics(dict(metrics), step)

    def add_epoch(self, epoch: int, row: Mapping[str, Any]) -> None:
        """Only where no Trainer has logged, as for a run that was finished before."""
        if not self.is_live:
            super().add_epoch(epoch, row)

    def add_results(self, run: Run) -> None:
        self.log_metrics(summary_values(run), self._step or self.epochs_held)


class OwnTracker(CsvTracker):
    def __init__(self, folder: Path, config: dict[str, Any], key: str, target: Target) -> None:
        self._key, self._target = key, target
        super().__init__(folder, config)

    def make(self) -> Logger:
        return build(self._target, self._key, Logger, save_dir=str(self.folder))

    def close(self, *, failed: bool) -> None:
        super().close(failed=failed)
        # Or else the process's next job would join this run.
        if isinstance(self.logger, WandbLogger):
            self.logger.experiment.finish(int(failed))
