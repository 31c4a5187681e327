"""Writing a job to one of Lightning's loggers: its settings, its epochs and then its results.

Lightning and wandb are imported only when a writer is opened, as a finished job may not need them.
"""

import os
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, Self

from alphanet_pl.alphanet.hyperparameters import is_in_history
from alphanet_pl.runs import folder as files
from alphanet_pl.runs.folder import Run
from alphanet_pl.runs.tracking.deliveries import Marker
from alphanet_pl.runs.tracking.logged_values import (
    coefficient_values,
    epoch_values,
    saved_head_values,
    summary_values,
)
from alphanet_pl.runs.tracking.logger_settings import (
    LoggerSettings,
    choose_mode,
    choose_project,
    find_agent_run,
    has_wandb_key,
    read_wandb_setting,
)
from alphanet_pl.system.cache import digest_of
from alphanet_pl.system.errors import import_extra
from alphanet_pl.system.settings import TARGET, Target, build
from alphanet_pl.system.writing import write_text

# Metrics and their step, as a Trainer passes them to a logger.
LoggedRow = tuple[Mapping[str, float], int | None]

_IN_GROUP_NAME = ("imbalance", "k", "rho", "metric", "budget")
_WANDB_VARIABLES = ("WANDB_BASE_URL", "WANDB_ENTITY", "WANDB_PROJECT", "WANDB_MODE")


@dataclass(eq=False)
class Writer(ABC):
    """One attempt at writing a job to a logger. Any method but `abort` may fail or hang.

    Attributes:
        cause: why this writer stands in for the one that the user asked for, if it does.
        is_live: whether a Trainer writes to the logger.
    """

    folder: Path
    config: dict[str, Any]
    cause: str = field(default="", kw_only=True)
    logger: Any = field(default=None, init=False)
    is_live: bool = field(default=False, init=False)
    epochs_written: int = field(default=0, init=False)
    _last_step: int = field(default=0, init=False)

    @property
    @abstractmethod
    def marker(self) -> Marker:
        """The marker that is written once the results have arrived."""

    @property
    def is_remote(self) -> bool:
        """Whether writing may wait for something other than the run folder."""
        return False

    def has_results(self) -> bool:
        """Return True if an earlier command already sent the finished run here."""
        return self.marker.exists()

    def fallback(self, cause: str) -> "Writer | None":
        """Return the writer to turn to after this one has failed, if there is one."""
        return None

    def find_file_to_sync(self) -> Path | None:
        """Return the folder that `wandb sync` has yet to upload, if there is one."""
        return None

    def prepare(self) -> None:
        """Remove the marker and do any slow local work, before the time limit starts to count."""
        self.marker.path.unlink(missing_ok=True)

    def start(self) -> None:
        """Create the logger, and give it the job's settings."""
        self.logger = self._open()
        # The logger's own attribute is replaced by a guarded one for the Trainer.
        self._log_metrics = self.logger.log_metrics

    @abstractmethod
    def _open(self) -> Any: ...

    def add_trainer_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        """Write what the Trainer logs."""
        self._last_step = step or 0
        self._log_metrics(dict(metrics), step)

    def add_history(self, history: Sequence[Mapping[str, Any]]) -> None:
        """Write the epochs that the logger does not have yet."""
        for row in history[self.epochs_written :]:
            self._add_epoch(self.epochs_written + 1, epoch_values(row, self.config))
            self.epochs_written += 1

    def _add_epoch(self, epoch: int, values: dict[str, float]) -> None:
        if not self.is_live:
            self._log_metrics(values, epoch)

    def add_results(self, run: Run) -> None:
        """Write the finished run's results."""
        self._log_metrics(summary_values(run), self._last_step or self.epochs_written)

    def close(self, *, failed: bool) -> None:
        """End the logger's run, and raise if it is known not to have arrived."""
        self.logger.finalize("failed" if failed else "success")

    def abort(self) -> None:  # noqa: B027
        """Give up at once, even while another method still hangs."""


class CsvWriter(Writer):
    """Writes csv/version_N, with a new version for each attempt, as Lightning does."""

    @property
    def marker(self) -> Marker:
        """The marker that is written once the results have arrived."""
        return Marker(self.folder / ".sent-to-csv")

    def _open(self) -> Any:
        from lightning.pytorch.loggers import CSVLogger

        logger = CSVLogger(self.folder, name="csv")
        logger.log_hyperparams(self.config)
        return logger


@dataclass(eq=False)
class TargetWriter(Writer):
    """Writes to the user's own logger, which the config under `key` describes."""

    key: str
    target: Target

    @property
    def marker(self) -> Marker:
        """The marker for this config and, for a W&B logger, for W&B's environment variables."""
        variables = _WANDB_VARIABLES if "wandb" in self.target[TARGET].lower() else ()
        address = {name: os.environ.get(name) for name in variables}
        return Marker(self.folder / f".sent-to-{digest_of(self.target)[:8]}", address)

    @property
    def is_remote(self) -> bool:
        """True, since nothing is known about the logger."""
        return True

    @property
    def _is_wandb(self) -> bool:
        from lightning.pytorch.loggers import WandbLogger

        return isinstance(self.logger, WandbLogger)

    def _open(self) -> Any:
        from lightning.pytorch.loggers import Logger

        self.logger = build(self.target, self.key, Logger, save_dir=str(self.folder))
        self.logger.log_hyperparams(self.config)
        # Loggers often connect when one of these is first read, which a Trainer does unguarded.
        for name in ("experiment", "name", "version"):
            getattr(self.logger, name, None)
        return self.logger

    def add_results(self, run: Run) -> None:
        """Write the results and, to a WandbLogger, a summary that describes the saved head."""
        super().add_results(run)
        if self._is_wandb:
            self.logger.experiment.summary.update(saved_head_values(run))

    def close(self, *, failed: bool) -> None:
        """Also finish a WandbLogger's run, which the process's next job would otherwise join."""
        super().close(failed=failed)
        if self._is_wandb:
            _finish_wandb_run(self.logger.experiment, failed)

    def abort(self) -> None:
        """Stop a WandbLogger's uploads, which Python would otherwise wait for when it exits."""
        if self._is_wandb:
            _wandb_internals().kill_uploader()


class _HistoryWriter(Writer):
    """A writer that takes the module's metrics from the history, and not from the Trainer.

    The history includes the epochs before a job was resumed, so the job is logged as one run.
    """

    def add_trainer_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        """Write the values that the history lacks, such as a callback's learning rate."""
        if rest := {k: v for k, v in metrics.items() if k != "epoch" and not is_in_history(k)}:
            self._add_callback_row(rest, step)

    def _add_callback_row(self, metrics: Mapping[str, float], step: int | None) -> None:
        self._log_metrics(metrics, step)


class TensorBoardWriter(_HistoryWriter):
    """Writes tensorboard/, where a later attempt replaces the events of an earlier one."""

    @property
    def marker(self) -> Marker:
        """The marker that is written once the results have arrived."""
        return Marker(self.folder / ".sent-to-tensorboard")

    def _open(self) -> Any:
        from lightning.pytorch.loggers import TensorBoardLogger

        import_extra("tensorboard", "tensorboard")
        for path in self.folder.glob("tensorboard/events.out.tfevents.*"):
            path.unlink()
        logger = TensorBoardLogger(self.folder, "tensorboard", "", default_hp_metric=False)
        logger.log_hyperparams(self.config)
        return logger

    def _add_epoch(self, epoch: int, values: dict[str, float]) -> None:
        self._log_metrics(values, epoch)
        self.logger.experiment.flush()

    def add_results(self, run: Run) -> None:
        """Write the results as metrics of the hyperparameters, and the histograms."""
        # The logger passes these on to its own log_metrics, which must not filter them now.
        self.logger.log_metrics = self._log_metrics
        self.logger.log_hyperparams(self.config, summary_values(run))
        for key, coefficients in coefficient_values(run).items():
            self.logger.experiment.add_histogram(key, coefficients)


@dataclass(eq=False)
class WandbWriter(_HistoryWriter):
    """Writes to W&B's server, where it continues an earlier attempt's run, or to an offline file.

    Attributes:
        address: the run's mode, id, entity and project.
        callback_rows: what callbacks logged, by the number of epochs before it. It is passed on to
            the next writer, which repeats it.
    """

    settings: LoggerSettings
    address: Mapping[str, Any]
    callback_rows: dict[int, list[LoggedRow]] = field(default_factory=dict)
    # The first release's marker. It names no mode, so it counts only beside an offline file.
    OLD_MARKER: ClassVar[str] = ".sent-to-wandb"

    @classmethod
    def for_job(cls, folder: Path, config: dict[str, Any], settings: LoggerSettings) -> Self | None:
        """Choose the run and its mode, or return None if W&B is disabled."""
        if (mode := choose_mode(settings)) == "disabled":
            return None
        run = {"id": find_agent_run() or _make_run_id(folder, config), **choose_project(settings)}
        writer = cls(folder, config, settings, run | {"mode": mode})
        if mode == "online" and not has_wandb_key():
            return writer.fallback("there is no W&B key: run `wandb login`")
        return writer

    @property
    def is_remote(self) -> bool:
        """Whether the run is online."""
        return self.address["mode"] == "online"

    @property
    def marker(self) -> Marker:
        """The marker for the offline file, or for this host, entity and project."""
        if not self.is_remote:
            return Marker(self.folder / ".logged-offline", self.address)
        address = {**self.address, "host": read_wandb_setting("base_url", "")}
        return Marker(self.folder / f".sent-to-wandb-{digest_of(address)[:8]}", address)

    def has_results(self) -> bool:
        """Return True if the server, or an offline file that still exists, has the finished run."""
        if self.is_remote:
            return self.marker.exists()
        is_marked = self.marker.exists() or (self.folder / self.OLD_MARKER).exists()
        return is_marked and bool(self._offline_files())

    def fallback(self, cause: str) -> Self | None:
        """Return a writer of an offline file, unless this is one."""
        offline = {**self.address, "mode": "offline"}
        return replace(self, address=offline, cause=cause) if self.is_remote else None

    def find_file_to_sync(self) -> Path | None:
        """Return the offline run's folder, unless it was synced."""
        waiting = (f for f in self._offline_files() if not f.with_suffix(".wandb.synced").exists())
        return next((file.parent for file in waiting), None)

    def prepare(self) -> None:
        """Also start wandb's process, and import Lightning."""
        from lightning.pytorch.loggers import WandbLogger

        super().prepare()
        if not self.is_remote:
            (self.folder / self.OLD_MARKER).unlink(missing_ok=True)
            # An offline file cannot be continued, so a new one gets all the epochs.
            self._remove_offline_files()
        _wandb_internals().start_client()
        self._logger_class, self._to_repeat = WandbLogger, dict(self.callback_rows)

    def _open(self) -> Any:
        import wandb

        group, folder = _name_group(self.config), self.folder.absolute()
        # Our own time limit comes first. These only end a wait that was already abandoned.
        timeouts = dict.fromkeys(("init_timeout", "finish_timeout"), self.settings.max_wait + 5)
        self._run = wandb.init(
            **self.address,
            # With "allow", `wandb sync` would number the steps on from those that the server has.
            resume="allow" if self.is_remote else None,
            dir=folder,
            name=read_wandb_setting("run_name", "WANDB_NAME")
            or f"{group} seed={self.config['seed']}",
            group=read_wandb_setting("run_group", "WANDB_RUN_GROUP") or group,
            tags=self.settings.tags or None,
            config=self.config,
            reinit="create_new",
            settings=wandb.Settings(
                console="off",
                disable_git=True,
                finish_timeout_raises=True,
                **(timeouts if self.is_remote else {}) | _wandb_internals().SHORT_JOB_SETTINGS,
            ),
        )
        if self._run.resumed:
            self.epochs_written = int(self._run.summary.get("epoch", 0))
        self._run.define_metric("curves/*", step_metric="epoch", summary="none")
        for keys in ("train/*", "val/*"):
            self._run.define_metric(keys, step_metric="epoch")
        return self._logger_class(save_dir=folder, experiment=self._run)

    def _add_callback_row(self, metrics: Mapping[str, float], step: int | None) -> None:
        self.callback_rows.setdefault(self.epochs_written, []).append((metrics, step))
        self._log_metrics(metrics, step)

    def _repeat_callback_rows(self) -> None:
        for metrics, step in self._to_repeat.pop(self.epochs_written, ()):
            self._log_metrics(metrics, step)

    def _add_epoch(self, epoch: int, values: dict[str, float]) -> None:
        self._repeat_callback_rows()
        self._log_metrics({"epoch": epoch, **values})

    def add_results(self, run: Run) -> None:
        """Write the summary, the histograms, the per-class table, and the head as an artifact."""
        import wandb

        self._repeat_callback_rows()
        # Rounded, as NumPy cannot bin values that differ in their last bits only.
        histograms = {
            key: wandb.Histogram(values.astype(float).round(6).tolist())
            for key, values in coefficient_values(run).items()
        }
        self._run.log({**histograms, "per_class": wandb.Table(**_read_per_class(run))})
        self._run.summary.update(summary_values(run) | saved_head_values(run))
        artifact = wandb.Artifact(f"classifier-{self._run.id}", type="model", metadata=self.config)
        artifact.add_file(str(self.folder.absolute() / files.CLASSIFIER))
        self._run.log_artifact(artifact)

    def close(self, *, failed: bool) -> None:
        """Finish the run and, once the server has it, remove any offline file of it."""
        _finish_wandb_run(self._run, failed)
        if self.is_remote:
            self._remove_offline_files()

    def abort(self) -> None:
        """Stop uploading, which frees the run's id for an offline file."""
        _wandb_internals().kill_uploader()

    def _offline_files(self) -> list[Path]:
        return list(self.folder.glob(f"wandb/offline-run-*/run-{self.address['id']}.wandb"))

    def _remove_offline_files(self) -> None:
        for path in self.folder.glob(f"wandb/offline-run-*-{self.address['id']}*"):
            shutil.rmtree(path, ignore_errors=True)
        if not any(self.folder.glob("wandb/offline-run-*")):
            shutil.rmtree(self.folder / "wandb/artifacts/staging", ignore_errors=True)


def _wandb_internals() -> Any:
    from alphanet_pl.runs.tracking import wandb_internals

    return wandb_internals


def _finish_wandb_run(run: Any, failed: bool) -> None:
    run.finish(int(failed))
    if not (run.offline or run.disabled):
        _wandb_internals().require_uploaded(run)


def _make_run_id(folder: Path, config: Mapping[str, Any]) -> str:
    """Make an id that is the same for every attempt at this job, even if its folder is moved."""
    path = folder / ".wandb-token"
    if not path.exists():
        write_text(path, uuid.uuid4().hex)
    stated = sorted((key, value) for key, value in config.items() if value is not None)
    return digest_of(path.read_bytes(), stated)[:12]


def _name_group(config: Mapping[str, Any]) -> str:
    """Name the W&B group that the seeds of one setting share."""
    keys = (key for key in _IN_GROUP_NAME if config.get(key) is not None)
    setting = digest_of(sorted((k, v) for k, v in config.items() if k != "seed" and v is not None))
    shown = (f"{key}={config[key]}" for key in keys)
    return " ".join([config["data"][:40], config["method"], *shown, setting[:6]])


def _read_per_class(run: Run) -> dict[str, Any]:
    """Read per_class.csv as the columns and data of a W&B table."""
    rows = run.table(files.PER_CLASS)
    cells = [
        [name, row["split"], *(float(v) if v else None for v in list(row.values())[3:])]
        for name, row in zip(run.manifest.classes.names, rows, strict=True)
    ]
    return {"columns": list(rows[0])[1:], "data": cells}
