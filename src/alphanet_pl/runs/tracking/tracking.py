"""All the trackers of one job.

The run folder stays the record. A tracker is brought up to date from the job's history, so a
resumed job is one tracked run, and running a finished sweep again sends what is missing.
"""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, Self

from alphanet_pl.runs.folder import Run
from alphanet_pl.runs.tracking.guard import Guard, History
from alphanet_pl.runs.tracking.settings import LoggerSettings
from alphanet_pl.runs.tracking.tracker import Tracker
from alphanet_pl.runs.tracking.values import flat_config
from alphanet_pl.runs.tracking.wandb_account import wandb_mode
from alphanet_pl.system.digest import digest_of
from alphanet_pl.system.targets import TARGET, Target


class Tracking:
    """Nothing is imported or started until a logger is needed."""

    def __init__(self, folder: Path, settings: LoggerSettings, identity: Mapping[str, Any]) -> None:
        self._folder, self._settings, self._config = folder, settings, flat_config(identity)
        self._guards = [
            Guard(
                target[TARGET],
                folder / f".sent-to-{digest_of(target)[:8]}",
                partial(self._own, key, target),
            )
            for key, target in settings.own.items()
        ]
        if settings.name != "local":
            marker = folder / f".sent-to-{settings.name}"
            self._guards.insert(0, Guard(settings.name, marker, self._built_in))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for guard in self._guards:
            guard.abandon()

    def loggers(self) -> list[Any]:
        return [logger for guard in self._guards if (logger := guard.logger()) is not None]

    def on_history(self, history: History) -> None:
        for guard in self._guards:
            guard.on_history(history)

    def finish(self, run: Run) -> None:
        for guard in self._guards:
            guard.finish(run)

    def _built_in(self) -> Tracker | None:
        if self._settings.name == "csv":
            from alphanet_pl.runs.tracking.to_loggers import CsvTracker

            return CsvTracker(self._folder, self._config)
        if self._settings.name == "tensorboard":
            from alphanet_pl.runs.tracking.to_tensorboard import TensorBoardTracker

            return TensorBoardTracker(self._folder, self._config)
        if (mode := wandb_mode(self._settings)) == "disabled":
            return None
        from alphanet_pl.runs.tracking.to_wandb import WandbTracker

        return WandbTracker(self._folder, self._config, self._settings, mode)

    def _own(self, key: str, target: Target) -> Tracker:
        from alphanet_pl.runs.tracking.to_loggers import OwnTracker

        return OwnTracker(self._folder, self._config, key, target)
