"""One W&B run for a job, however often the job is resumed."""

import logging
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import wandb
from lightning.pytorch.loggers import WandbLogger

from alphanet_pl.runs import folder as files
from alphanet_pl.runs.folder import Run
from alphanet_pl.runs.tracking.logger_settings import LoggerSettings
from alphanet_pl.runs.tracking.tracker import (
    Tracker,
    coefficient_values,
    epoch_values,
    summary_values,
)
from alphanet_pl.runs.tracking.wandb_account import SYNC
from alphanet_pl.system.cache import digest_of
from alphanet_pl.system.errors import explain
from alphanet_pl.system.writing import write_text

log = logging.getLogger(__name__)
Mode = Literal["online", "offline"]

_WANDB_SETTINGS: dict[str, Any] = {
    "silent": True,
    "console": "off",
    "disable_git": True,
    "init_timeout": 60,
    # A job takes seconds: too short for the machine's load, and for the usual 15 between writes.
    "x_disable_stats": True,
    "x_disable_meta": True,
    "x_disable_machine_info": True,
    "x_save_requirements": False,
    "x_transaction_log_flush_interval": 1.0,
}
# Once the service has failed for a project, later jobs do not each wait for it again.
_unreachable: set[tuple[str | None, str]] = set()


class WandbTracker(Tracker):
    def __init__(
        self, folder: Path, config: dict[str, Any], settings: LoggerSettings, mode: Mode
    ) -> None:
        self._settings, self._place = settings, (settings.entity, settings.project)
        self._mode: Mode = "offline" if self._place in _unreachable else mode
        super().__init__(folder.absolute(), config)

    def start(self) -> WandbLogger:
        run_id = self._run_id()
        # Offline, a run cannot be continued, so its epochs go into a new file with the same id.
        earlier = list(self.folder.glob(f"wandb/offline-run-*-{run_id}*"))
        try:
            self._run = self._init(run_id)
        except Exception as error:
            if self._mode != "online":
                raise
            _unreachable.add(self._place)
            log.warning(f"W&B failed ({explain(error)}), so runs are logged offline. {SYNC}")
            self._mode = "offline"
            self._run = self._init(run_id)
        for path in earlier:
            shutil.rmtree(path, ignore_errors=True)
        if self._run.resumed:
            self.epochs_held = int(self._run.summary.get("epoch", 0))
        for keys in ("curves/*", "train/*", "val/*"):
            self._run.define_metric(keys, step_metric="epoch")
        return WandbLogger(save_dir=self.folder, experiment=self._run)

    def add_epoch(self, epoch: int, row: Mapping[str, Any]) -> None:
        self.log_metrics({"epoch": epoch, **epoch_values(row)})

    def add_results(self, run: Run) -> None:
        # Rounded, as NumPy cannot bin values that differ in their last bits only.
        histograms = {
            key: wandb.Histogram(values.astype(float).round(6).tolist())
            for key, values in coefficient_values(run).items()
        }
        with self._staging_in_folder():
            self._run.log({**histograms, "per_class": _per_class(run)})
            self._run.summary.update(summary_values(run))
            name = f"classifier-{self._run.id}"
            artifact = wandb.Artifact(name, type="model", metadata=self.config)
            artifact.add_file(str(self.folder / files.CLASSIFIER))
            self._run.log_artifact(artifact)

    def close(self, *, failed: bool) -> None:
        self._run.finish(int(failed))

    def _init(self, run_id: str) -> Any:
        config, settings = self.config, self._settings
        keys = (key for key in ("k", "rho", "metric", "budget") if config.get(key) is not None)
        setting = digest_of(sorted((key, value) for key, value in config.items() if key != "seed"))
        shown = (f"{key}={config[key]}" for key in keys)
        group = " ".join([config["data"][:40], config["method"], *shown, setting[:6]])
        return wandb.init(
            mode=self._mode,
            id=run_id,
            resume="allow",
            project=settings.project,
            entity=settings.entity,
            dir=self.folder,
            name=f"{group} seed={config['seed']}",
            group=group,
            tags=settings.tags,
            config=config,
            reinit="create_new",
            settings=wandb.Settings(**_WANDB_SETTINGS),
        )

    def _run_id(self) -> str:
        """The same for every attempt at this job in this folder, even if the folder is moved."""
        path = self.folder / ".wandb-token"
        if not path.exists():
            write_text(path, uuid.uuid4().hex)
        stated = sorted((key, value) for key, value in self.config.items() if value is not None)
        return digest_of(path.read_bytes(), stated)[:12]

    @contextmanager
    def _staging_in_folder(self) -> Iterator[None]:
        """Artifacts, tables among them, wait for `wandb sync` where this variable says."""
        name = "WANDB_DATA_DIR"
        before = os.environ.get(name)
        if self._mode == "offline":
            os.environ[name] = str(self.folder / "wandb")
        try:
            yield
        finally:
            os.environ.pop(name, None)
            if before is not None:
                os.environ[name] = before


def _per_class(run: Run) -> wandb.Table:
    rows = run.table(files.PER_CLASS)
    columns: list[Any] = list(rows[0])[1:]
    cells: list[Any] = [
        [name, row["split"], *(float(v) if v else None for v in list(row.values())[3:])]
        for name, row in zip(run.manifest.classes.names, rows, strict=True)
    ]
    return wandb.Table(columns=columns, data=cells)
