"""A tracker whose failure never reaches the job."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from alphanet_pl.runs import folder as files
from alphanet_pl.runs.folder import Run
from alphanet_pl.runs.tracking.tracker import Tracker
from alphanet_pl.system.atomic import write_text
from alphanet_pl.system.errors import explain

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
