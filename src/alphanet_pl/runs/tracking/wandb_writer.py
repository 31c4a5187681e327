"""One W&B run for a job, however often the job is resumed."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import wandb
from lightning.pytorch.loggers import WandbLogger

from alphanet_pl.runs import folder as files
from alphanet_pl.runs.folder import Run
from alphanet_pl.runs.tracking.logged_values import (
    coefficient_values,
    epoch_values,
    saved_head_values,
    summary_values,
)
from alphanet_pl.runs.tracking.logger_settings import LoggerSettings
from alphanet_pl.runs.tracking.wandb_account import read_wandb_setting
from alphanet_pl.runs.tracking.wandb_internals import (
    SHORT_JOB_SETTINGS,
    kill_uploader,
    require_uploaded,
    start_client,
)
from alphanet_pl.runs.tracking.writers import Writer
from alphanet_pl.system.cache import digest_of

# What callbacks logged, as (metrics, step), by the number of epochs that were written before it.
CallbackRows = dict[int, list[tuple[Mapping[str, float], int | None]]]


class WandbWriter(Writer):
    """Writes a job to W&B's server, where it continues an earlier attempt, or to an offline file.

    `address` has the run's mode, id, entity and project. `callback_rows` is shared between the
    writers of one attempt at a job, so that a second one repeats all that the first was given.
    """

    def __init__(
        self,
        folder: Path,
        config: dict[str, Any],
        settings: LoggerSettings,
        address: Mapping[str, Any],
        callback_rows: CallbackRows,
    ) -> None:
        super().__init__(folder.absolute(), config)
        self._settings, self._address = settings, address
        self._is_online = address["mode"] == "online"
        self._callback_rows, self._to_repeat = callback_rows, dict(callback_rows)
        start_client()

    def add_results(self, run: Run) -> None:
        """Write the summary, the histograms, the table of classes and the head as an artifact."""
        self._repeat_callback_rows()
        # Rounded, as NumPy cannot bin values that differ in their last bits only.
        histograms = {
            key: wandb.Histogram(values.astype(float).round(6).tolist())
            for key, values in coefficient_values(run).items()
        }
        self._run.log({**histograms, "per_class": _per_class_table(run)})
        self._run.summary.update(summary_values(run) | saved_head_values(run))
        artifact = wandb.Artifact(f"classifier-{self._run.id}", type="model", metadata=self.config)
        artifact.add_file(str(self.folder / files.CLASSIFIER))
        self._run.log_artifact(artifact)

    def close(self, *, failed: bool) -> None:
        """Finish the run. Once the server has it, an offline file of it would only repeat it."""
        self._run.finish(int(failed))
        if self._is_online:
            require_uploaded(self._run)
            self._remove_offline_files()

    def abort(self) -> None:
        """Stop uploading, and free the run's id for an offline file."""
        kill_uploader()

    def _open(self) -> None:
        if not self._is_online:
            # An offline file cannot be continued, so a new one gets all the epochs.
            self._remove_offline_files()
        group = _name_group(self.config)
        # Our own limit comes first. These only end a wait that nobody watches any more.
        wait = self._settings.max_wait + 5
        self._run = wandb.init(
            **self._address,
            # With "allow", `wandb sync` would number the steps on from those that the server has.
            resume="allow" if self._is_online else None,
            dir=self.folder,
            name=read_wandb_setting("run_name", "WANDB_NAME")
            or f"{group} seed={self.config['seed']}",
            group=read_wandb_setting("run_group", "WANDB_RUN_GROUP") or group,
            tags=self._settings.tags or None,
            config=self.config,
            reinit="create_new",
            settings=wandb.Settings(
                console="off",
                disable_git=True,
                finish_timeout_raises=True,
                **({"init_timeout": wait, "finish_timeout": wait} if self._is_online else {}),
                **SHORT_JOB_SETTINGS,
            ),
        )
        if self._run.resumed:
            self.epochs_written = int(self._run.summary.get("epoch", 0))
        self._run.define_metric("curves/*", step_metric="epoch", summary="none")
        for keys in ("train/*", "val/*"):
            self._run.define_metric(keys, step_metric="epoch")
        self.logger = WandbLogger(save_dir=self.folder, experiment=self._run)

    def _add_callback_metrics(self, metrics: Mapping[str, float], step: int | None) -> None:
        self._callback_rows.setdefault(self.epochs_written, []).append((metrics, step))
        self._log_metrics(metrics, step)

    def _add_epoch(self, epoch: int, row: Mapping[str, Any]) -> None:
        self._repeat_callback_rows()
        self._log_metrics({"epoch": epoch, **epoch_values(row, self.config)})

    def _repeat_callback_rows(self) -> None:
        for metrics, step in self._to_repeat.pop(self.epochs_written, ()):
            self._log_metrics(metrics, step)

    def _remove_offline_files(self) -> None:
        for path in self.folder.glob(f"wandb/offline-run-*-{self._address['id']}*"):
            shutil.rmtree(path, ignore_errors=True)
        if not any(self.folder.glob("wandb/offline-run-*")):
            shutil.rmtree(self.folder / "wandb/artifacts/staging", ignore_errors=True)


def _name_group(config: Mapping[str, Any]) -> str:
    """The name that the seeds of one setting share."""
    keys = (key for key in ("k", "rho", "metric", "budget") if config.get(key) is not None)
    setting = digest_of(sorted((key, value) for key, value in config.items() if key != "seed"))
    shown = (f"{key}={config[key]}" for key in keys)
    return " ".join([config["data"][:40], config["method"], *shown, setting[:6]])


def _per_class_table(run: Run) -> wandb.Table:
    rows = run.table(files.PER_CLASS)
    columns: list[Any] = list(rows[0])[1:]
    cells: list[Any] = [
        [name, row["split"], *(float(v) if v else None for v in list(row.values())[3:])]
        for name, row in zip(run.manifest.classes.names, rows, strict=True)
    ]
    return wandb.Table(columns=columns, data=cells)
