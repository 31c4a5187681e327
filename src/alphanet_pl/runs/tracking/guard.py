"""All the trackers of one job, guarded so that their failures never reach it.

The run folder stays the record. A tracker is brought up to date from the job's history, so a
resumed job is one tracked run, and running a finished sweep again sends what is missing.
"""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, Self

from alphanet_pl.runs import folder as files
from alphanet_pl.runs.folder import Run
from alphanet_pl.runs.tracking.logger_settings import LoggerSettings
from alphanet_pl.runs.tracking.tracker import Tracker, flat_config
from alphanet_pl.runs.tracking.wandb_account import wandb_mode
from alphanet_pl.system.cache import digest_of
from alphanet_pl.system.errors import explain
from alphanet_pl.system.settings import TARGET, Target
from alphanet_pl.system.writing import write_text

log = logging.getLogger(__name__)
History = Sequence[Mapping[str, Any]]

_CALLED_BY_TRAINER = ("log_hyperparams", "log_graph", "save", "finalize", "after_save_checkpoint")


class Guard:
    """A tracker that fails in training is dropped, and a new one is sent the finished run.

    `start` gives None for a tracker that is switched off. `marker` says that it has the results.
    """

    def __init__(self, name: str, marker: Path, start: Callable[[], Tracker | None]) -> None:
        self._name, self._marker, self._start = name, marker, start
        self._tracker: Tracker | None = None

    def logger(self) -> Any:
        """It keeps its class, by which callbacks look for it, and only its methods are wrapped."""
        with self._in_training():
            self._tracker = self._tracker or self._start()
        if (tracker := self._tracker) is None:
            return None
        if not tracker.is_live:
            calls = {name: getattr(tracker.logger, name) for name in _CALLED_BY_TRAINER}
            for name, call in (calls | {"log_metrics": tracker.from_trainer}).items():
                setattr(tracker.logger, name, self._guarded(tracker, call))
            tracker.is_live = True
        return tracker.logger

    def on_history(self, history: History) -> None:
        if self._tracker:
            with self._in_training():
                _catch_up(self._tracker, history)

    def finish(self, run: Run) -> None:
        if self._marker.exists() and not self._tracker:
            return
        try:
            tracker = self._tracker = self._tracker or self._start()
            if tracker is None:
                return
            for name in _CALLED_BY_TRAINER:
                vars(tracker.logger).pop(name, None)
            _catch_up(tracker, run.table(files.HISTORY))
            tracker.add_results(run)
            tracker.close(failed=False)
            self._tracker = None
            write_text(self._marker, "")
        except Exception as error:
            log.warning(
                f"Results are saved, but {self._name} did not get them ({explain(error)}). "
                "Run the same command into the same folder to send them again."
            )

    def abandon(self) -> None:
        tracker, self._tracker = self._tracker, None
        if tracker:
            vars(tracker.logger).pop("finalize", None)
            with suppress(Exception):
                tracker.close(failed=True)
            tracker.logger.finalize = lambda status: None  # type: ignore[method-assign]

    def _guarded(self, tracker: Tracker, call: Callable[..., Any]) -> Callable[..., None]:
        def guarded(*args: Any, **kwargs: Any) -> None:
            if tracker is self._tracker:
                with self._in_training():
                    call(*args, **kwargs)

        return guarded

    @contextmanager
    def _in_training(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            log.warning(
                f"{self._name} failed ({explain(error)}). Training goes on, and the finished run "
                "will be sent."
            )
            self.abandon()


def _catch_up(tracker: Tracker, history: History) -> None:
    for epoch, row in enumerate(history[tracker.epochs_held :], tracker.epochs_held + 1):
        tracker.add_epoch(epoch, row)
        tracker.epochs_held = epoch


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
            from alphanet_pl.runs.tracking.to_loggers import TensorBoardTracker

            return TensorBoardTracker(self._folder, self._config)
        if (mode := wandb_mode(self._settings)) == "disabled":
            return None
        from alphanet_pl.runs.tracking.to_wandb import WandbTracker

        return WandbTracker(self._folder, self._config, self._settings, mode)

    def _own(self, key: str, target: Target) -> Tracker:
        from alphanet_pl.runs.tracking.to_loggers import OwnTracker

        return OwnTracker(self._folder, self._config, key, target)
