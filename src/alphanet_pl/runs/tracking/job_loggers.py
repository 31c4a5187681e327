"""All the loggers of one job, guarded so that they can neither fail it nor hold it up for long.

The run folder stays the record. A logger is brought up to date from the job's history, so a
resumed job is one logged run, and running a finished sweep again sends what is missing.
"""

import logging
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from alphanet_pl.runs.folder import HISTORY, Run
from alphanet_pl.runs.tracking.deliveries import Delivery, report
from alphanet_pl.runs.tracking.destinations import Destination, list_destinations
from alphanet_pl.runs.tracking.logged_values import flatten_config
from alphanet_pl.runs.tracking.logger_settings import LoggerSettings
from alphanet_pl.runs.tracking.time_limit import NoAnswerError, TimeLimit
from alphanet_pl.system.errors import explain

if TYPE_CHECKING:
    from alphanet_pl.runs.tracking.writers import Writer

log = logging.getLogger(__name__)
History = Sequence[Mapping[str, Any]]

_CALLED_BY_TRAINER = ("log_hyperparams", "log_graph", "save", "finalize", "after_save_checkpoint")
_RANK_VARIABLES = ("RANK", "LOCAL_RANK", "SLURM_PROCID", "JSM_NAMESPACE_RANK")
# Whoever stops a job will soon kill it.
_SECONDS_WHEN_STOPPED = 5.0
# A refusal is quick and may concern one run only, so a sweep goes offline at the third.
_REFUSAL_SHARE = 0.34


class JobLoggers:
    """A job's loggers, as a context around the job. None is imported until it is needed."""

    def __init__(self, folder: Path, settings: LoggerSettings, identity: Mapping[str, Any]) -> None:
        self._folder, self._settings, self._undo = folder, settings, ExitStack()
        self._guards = [
            _Guard(name, folder, find, TimeLimit(name, settings.max_wait))
            for name, find in list_destinations(folder, flatten_config(identity), settings)
        ]

    def __enter__(self) -> Self:
        self._undo.enter_context(as_rank_zero())
        if self._settings.name == "wandb":
            variables = {
                # Artifacts, tables among them, wait for `wandb sync` where this says.
                "WANDB_DATA_DIR": str(self._folder.absolute() / "wandb"),
                "WANDB_SILENT": os.environ.get("WANDB_SILENT", "true"),
                # These reports go to the server too, and logger.max_wait could not bound them.
                "WANDB_ERROR_REPORTING": os.environ.get("WANDB_ERROR_REPORTING", "false"),
            }
            self._undo.enter_context(_with_variables(variables))
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        with self._undo:
            for guard in self._guards:
                guard.close(math.inf if isinstance(error, Exception) else _SECONDS_WHEN_STOPPED)

    def start(self) -> list[Any]:
        """Start the loggers, and return those that work, for a Trainer."""
        return [logger for guard in self._guards if (logger := guard.start()) is not None]

    def on_history(self, history: History) -> None:
        """Log the epochs that are new in the history."""
        for guard in self._guards:
            guard.on_history(history)

    def finish(self, run: Run) -> None:
        """Send the finished run to each logger that does not have it yet."""
        for guard in self._guards:
            guard.finish(run)


class _Guard:
    """One logger of a job. If it fails in training, a new writer is sent the finished run."""

    def __init__(
        self, name: str, folder: Path, find: Callable[[], Destination | None], limit: TimeLimit
    ) -> None:
        self._name, self._folder, self._find, self._limit = name, folder, find, limit
        self._destination: Destination | None = None
        self._writer: Writer | None = None
        self._history: History = ()
        self._is_writing = self._has_started = False
        self._cause, self._at_most = "", math.inf

    def start(self) -> Any:
        """The logger keeps its class, by which callbacks look for it. Its methods are wrapped."""
        self._has_started = True
        if not self._deliver(lambda destination: self._write(destination, lambda _: None)):
            self._warn_in_training()
        if (writer := self._writer) is None:
            return None
        if not writer.is_live:
            calls = {name: getattr(writer.logger, name) for name in _CALLED_BY_TRAINER}
            for name, call in (calls | {"log_metrics": writer.add_trainer_metrics}).items():
                setattr(writer.logger, name, partial(self._call_in_training, writer, call))
            writer.is_live = True
        return writer.logger

    def on_history(self, history: History) -> None:
        self._history = history
        if self._writer:
            self._call_in_training(self._writer, self._writer.add_history, history)

    def finish(self, run: Run) -> None:
        def write(writer: "Writer") -> None:
            writer.add_history(run.table(HISTORY))
            writer.add_results(run)
            writer.close(failed=False)

        def send(destination: Destination) -> None:
            if self._writer or not destination.has_results():
                self._write(destination, write)
                destination.mark()

        self._report(self._deliver(send))

    def close(self, at_most: float) -> None:
        """End the run of a job that broke off, with the epochs that it had."""

        def write(writer: "Writer") -> None:
            writer.add_history(self._history)
            writer.close(failed=True)

        self._at_most = at_most
        is_owed = self._writer or (self._destination and self._destination.cause)
        if self._has_started and is_owed and self._deliver(lambda to: self._write(to, write)):
            self._report(True)
        self._limit.close()

    def _deliver(self, send: Callable[[Destination], None]) -> bool:
        """Try the destination and then its fallback, and tell whether one of them worked."""
        while True:
            try:
                self._destination = self._destination or self._find()
                if self._destination:
                    send(self._destination)
            except Exception as error:
                if self._give_up(error):
                    continue
                return False
            return True

    def _write(self, destination: Destination, action: "Callable[[Writer], None]") -> None:
        if self._writer is None:
            if destination.is_remote:
                self._limit.require_time()
            destination.unmark()
            self._writer = destination.make_writer()
            self._call(self._writer.start)
        self._call(partial(action, self._writer))

    def _call(self, function: Callable[[], None]) -> None:
        self._is_writing = True
        try:
            if self._destination and self._destination.is_remote:
                self._limit.call(function, self._at_most)
            else:
                function()
        finally:
            self._is_writing = False

    def _call_in_training(
        self, writer: "Writer", call: Callable[..., None], /, *args: Any, **kwargs: Any
    ) -> None:
        if writer is not self._writer:
            return
        if self._is_writing:
            # The logger calls one of its own wrapped methods.
            call(*args, **kwargs)
            return
        try:
            self._call(partial(call, *args, **kwargs))
        except Exception as error:
            if not self._give_up(error):
                self._warn_in_training()

    def _give_up(self, error: Exception) -> bool:
        """Drop the writer, and tell whether there is a fallback to turn to."""
        was_waited_for = isinstance(error, NoAnswerError)
        self._cause = " ".join((str(error) if was_waited_for else explain(error)).split())
        fallback = self._destination and self._destination.fallback
        if writer := self._writer:
            if not (fallback or was_waited_for):
                with suppress(Exception):
                    self._call(partial(writer.close, failed=True))
            with suppress(Exception):
                writer.abort()
        self._writer = None
        self._limit.count_failure(_REFUSAL_SHARE if fallback else 0.0)
        if fallback:
            self._destination = replace(fallback, cause=self._cause)
            if writer:
                log.warning(f"{self._name} failed ({self._cause}), so jobs are logged offline.")
        return bool(fallback)

    def _warn_in_training(self) -> None:
        log.warning(
            f"{self._name} failed ({self._cause}). Training goes on, and the results are saved "
            "in any case."
        )

    def _report(self, has_arrived: bool) -> None:
        self._writer, self._has_started = None, False
        delivery, destination = Delivery(self._name, str(self._folder)), self._destination
        if not has_arrived:
            report(replace(delivery, cause=self._cause))
        elif destination and destination.cause and (file := destination.find_file_to_sync()):
            report(replace(delivery, cause=destination.cause, offline_file=str(file)))
        else:
            report(delivery)


@contextmanager
def as_rank_zero() -> Iterator[None]:
    """Make this process rank 0, which is the only one that Lightning lets log and save.

    Tasks of srun or mpirun have other ranks, but each of them runs jobs of its own.
    """
    ranked = {name: "0" for name in _RANK_VARIABLES if os.environ.get(name, "0") != "0"}
    with ExitStack() as undo:
        if ranked:
            from lightning.pytorch.utilities import rank_zero_only

            holder: Any = rank_zero_only
            undo.callback(setattr, holder, "rank", holder.rank)
            holder.rank = 0
            undo.enter_context(_with_variables(ranked))
        yield


@contextmanager
def _with_variables(values: Mapping[str, str]) -> Iterator[None]:
    earlier = {name: os.environ[name] for name in values if name in os.environ}
    os.environ.update(values)
    try:
        yield
    finally:
        for name in values:
            os.environ.pop(name, None)
        os.environ.update(earlier)
