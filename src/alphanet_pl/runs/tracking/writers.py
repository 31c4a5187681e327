"""Writing a job to one of Lightning's loggers: before, during and after training."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger, WandbLogger

from alphanet_pl.alphanet.hyperparameters import KEY_OF_COLUMN, OBJECTIVE
from alphanet_pl.runs.folder import Run
from alphanet_pl.runs.tracking.logged_values import (
    coefficient_values,
    epoch_values,
    saved_head_values,
    summary_values,
)
from alphanet_pl.system.errors import import_extra
from alphanet_pl.system.settings import Target, build

_IN_EPOCH_ROWS = {*KEY_OF_COLUMN.values(), OBJECTIVE, "epoch"}


class Writer(ABC):
    """One attempt at writing a job to a logger. Any method but `abort` may fail or hang."""

    logger: Any = None
    # Whether a Trainer writes to the logger.
    is_live = False
    epochs_written = 0

    def __init__(self, folder: Path, config: dict[str, Any]) -> None:
        self.folder, self.config = folder, config

    def start(self) -> None:
        """Open the logger, and give it the job's settings."""
        self._open()
        # Kept apart, as the Trainer is given a guarded one in its place.
        self._log_metrics = self.logger.log_metrics

    def add_trainer_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        """Write what callbacks log. The module's figures come from the history, which resumes."""
        if rest := {key: value for key, value in metrics.items() if key not in _IN_EPOCH_ROWS}:
            self._add_callback_metrics(rest, step)

    def add_history(self, history: Sequence[Mapping[str, Any]]) -> None:
        """Write the epochs that the logger does not have yet."""
        for row in history[self.epochs_written :]:
            self._add_epoch(self.epochs_written + 1, row)
            self.epochs_written += 1

    @abstractmethod
    def add_results(self, run: Run) -> None:
        """Write the finished run's results."""

    def close(self, *, failed: bool) -> None:
        """End the logger's run, and raise if it is known not to have arrived."""
        self.logger.finalize("failed" if failed else "success")

    def abort(self) -> None:  # noqa: B027
        """Give up at once, while another method may still hang."""

    @abstractmethod
    def _open(self) -> None: ...

    def _add_callback_metrics(self, metrics: Mapping[str, float], step: int | None) -> None:
        self._log_metrics(metrics, step)

    def _add_epoch(self, epoch: int, row: Mapping[str, Any]) -> None:
        self._log_metrics(epoch_values(row, self.config), epoch)


class TensorBoardWriter(Writer):
    """Writes tensorboard/, where a later attempt replaces an earlier one's events."""

    def add_results(self, run: Run) -> None:
        """Write the results as metrics of the hyperparameters, and the histograms."""
        self.logger.log_hyperparams(self.config, summary_values(run))
        for key, coefficients in coefficient_values(run).items():
            self.logger.experiment.add_histogram(key, coefficients)

    def _open(self) -> None:
        import_extra("tensorboard", "tensorboard")
        for path in self.folder.glob("tensorboard/events.out.tfevents.*"):
            path.unlink()
        self.logger = TensorBoardLogger(self.folder, "tensorboard", "", default_hp_metric=False)
        self.logger.log_hyperparams(self.config)

    def _add_epoch(self, epoch: int, row: Mapping[str, Any]) -> None:
        super()._add_epoch(epoch, row)
        self.logger.experiment.flush()


class PassThroughWriter(Writer):
    """Gives a logger exactly what Lightning sends it, and then the results."""

    _step = 0

    def add_trainer_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        """Write the metrics as they are."""
        self._step = step or 0
        self._log_metrics(dict(metrics), step)

    def add_results(self, run: Run) -> None:
        """Write the results as one more row."""
        self._log_metrics(summary_values(run), self._step or self.epochs_written)

    def _add_epoch(self, epoch: int, row: Mapping[str, Any]) -> None:
        # Only where no Trainer has logged, as for a run that was finished before.
        if not self.is_live:
            super()._add_epoch(epoch, row)


class CsvWriter(PassThroughWriter):
    """Writes csv/version_N, with a version for each attempt, as is Lightning's habit."""

    def _open(self) -> None:
        self.logger = CSVLogger(self.folder, name="csv")
        self.logger.log_hyperparams(self.config)


class TargetWriter(PassThroughWriter):
    """Writes to the logger that a user's `_target_` names."""

    def __init__(self, folder: Path, config: dict[str, Any], key: str, target: Target) -> None:
        super().__init__(folder, config)
        self._key, self._target = key, target

    def add_results(self, run: Run) -> None:
        """Write the results and, to a WandbLogger, a summary that describes the saved head."""
        super().add_results(run)
        if isinstance(self.logger, WandbLogger):
            self.logger.experiment.summary.update(saved_head_values(run))

    def close(self, *, failed: bool) -> None:
        """Also finish a WandbLogger's run, which the process's next job would otherwise join."""
        super().close(failed=failed)
        if isinstance(self.logger, WandbLogger):
            from alphanet_pl.runs.tracking.wandb_internals import require_uploaded

            run = self.logger.experiment
            run.finish(int(failed))
            if not (run.offline or run.disabled):
                require_uploaded(run)

    def abort(self) -> None:
        """Stop a WandbLogger's uploads, for which Python would wait as it exits."""
        if isinstance(self.logger, WandbLogger):
            from alphanet_pl.runs.tracking.wandb_internals import kill_uploader

            kill_uploader()

    def _open(self) -> None:
        self.logger = build(self._target, self._key, Logger, save_dir=str(self.folder))
        self.logger.log_hyperparams(self.config)
        # Loggers often connect when one of these is first read, which a Trainer does unguarded.
        for name in ("experiment", "name", "version"):
            getattr(self.logger, name, None)
