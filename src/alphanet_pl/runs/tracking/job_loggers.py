"""A job's loggers, guarded so that they can neither fail the job nor hold it up for long.

The run folder is the record, and loggers are brought up to date from it. A resumed job is therefore
one logged run, and running a finished sweep again sends whatever is missing.
"""

import logging
import math
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any, Self

from alphanet_pl.runs.folder import HISTORY, Run
from alphanet_pl.runs.tracking.deliveries import Delivery, SweepLedger, report
from alphanet_pl.runs.tracking.logged_values import flatten_config
from alphanet_pl.runs.tracking.logger_settings import LoggerSettings
from alphanet_pl.runs.tracking.writers import (
    CsvWriter,
    TargetWriter,
    TensorBoardWriter,
    WandbWriter,
    Writer,
)
from alphanet_pl.system.errors import explain
from alphanet_pl.system.settings import TARGET

log = logging.getLogger(__name__)
History = Sequence[Mapping[str, Any]]
_Calls = SimpleQueue[tuple[Callable[[], None], Future[None]] | None]

_POLL_SECONDS = 0.5
_CALLED_BY_TRAINER = ("log_hyperparams", "log_graph", "save", "finalize", "after_save_checkpoint")
_RANK_VARIABLES = ("RANK", "LOCAL_RANK", "SLURM_PROCID", "JSM_NAMESPACE_RANK")
# A job that was told to stop will soon be killed, so it waits only briefly for its loggers.
_SECONDS_WHEN_STOPPED = 5.0
# A refusal uses up this share of the time limit, so a sweep goes offline after the third.
_REFUSAL_SHARE = 0.34


class JobLoggers:
    """A context manager that holds a job's loggers while the job runs."""

    def __init__(self, folder: Path, settings: LoggerSettings, identity: Mapping[str, Any]) -> None:
        self._folder, self._settings, self._undo = folder, settings, ExitStack()
        config = flatten_config(identity)
        loggers: list[tuple[str, Callable[[], Writer | None]]] = []
        if settings.name == "wandb":
            loggers.append(("W&B", partial(WandbWriter.for_job, folder, config, settings)))
        elif settings.name != "local":
            kind = CsvWriter if settings.name == "csv" else TensorBoardWriter
            loggers.append((settings.name, partial(kind, folder, config)))
        for key, target in settings.own.items():
            loggers.append((target[TARGET], partial(TargetWriter, folder, config, key, target)))
        self._guards = [_Guard(name, folder, create, settings.max_wait) for name, create in loggers]

    def __enter__(self) -> Self:
        self._undo.enter_context(as_rank_zero())
        if self._settings.name == "wandb":
            variables = {
                # Artifacts and tables are kept here until `wandb sync` uploads them.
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
    """One logger of a job, whose failures become warnings.

    If its writer fails during training, the finished run is sent through a new one.
    """

    def __init__(
        self, name: str, folder: Path, create: Callable[[], Writer | None], max_wait: float
    ) -> None:
        self._name, self._folder, self._create = name, folder, create
        self._limit = TimeLimit(name, max_wait)
        self._writer: Writer | None = None
        self._history: History = ()
        self._is_open = self._is_writing = self._has_started = False
        self._cause, self._at_most = "", math.inf

    def start(self) -> Any:
        """Return the logger with its methods wrapped, or None if it is off or has failed.

        It keeps its class, because callbacks look for loggers by class.
        """
        self._has_started = True
        if not self._deliver(lambda writer: self._write(writer, lambda _: None)):
            self._warn_in_training()
        if (writer := self._writer) is None or not self._is_open:
            return None
        if not writer.is_live:
            calls = {name: getattr(writer.logger, name) for name in _CALLED_BY_TRAINER}
            for name, call in (calls | {"log_metrics": writer.add_trainer_metrics}).items():
                setattr(writer.logger, name, partial(self._call_in_training, writer, call))
            writer.is_live = True
        return writer.logger

    def on_history(self, history: History) -> None:
        self._history = history
        if self._writer and self._is_open:
            self._call_in_training(self._writer, self._writer.add_history, history)

    def finish(self, run: Run) -> None:
        def write(writer: Writer) -> None:
            writer.add_history(run.table(HISTORY))
            writer.add_results(run)
            writer.close(failed=False)

        def send(writer: Writer) -> None:
            if self._is_open or not writer.has_results():
                self._write(writer, write)
                writer.marker.write()

        self._report(self._deliver(send))

    def close(self, at_most: float) -> None:
        """End the logger's run if the job was cut short, with the epochs that it completed."""

        def write(writer: Writer) -> None:
            writer.add_history(self._history)
            writer.close(failed=True)

        self._at_most = at_most
        is_owed = self._is_open or (self._writer and self._writer.cause)
        if self._has_started and is_owed and self._deliver(lambda to: self._write(to, write)):
            self._report(True)
        self._limit.close()

    def _deliver(self, send: Callable[[Writer], None]) -> bool:
        """Try the writer and then its fallback, and return True if one of them worked."""
        while True:
            try:
                self._writer = self._writer or self._create()
                if self._writer:
                    send(self._writer)
            except Exception as error:
                if self._give_up(error):
                    continue
                return False
            return True

    def _write(self, writer: Writer, action: Callable[[Writer], None]) -> None:
        if not self._is_open:
            if writer.is_remote:
                self._limit.require_time()
            writer.prepare()
            self._is_open = True
            self._call(writer.start)
        self._call(partial(action, writer))

    def _call(self, function: Callable[[], None]) -> None:
        self._is_writing = True
        try:
            if self._writer and self._writer.is_remote:
                self._limit.call(function, self._at_most)
            else:
                function()
        finally:
            self._is_writing = False

    def _call_in_training(
        self, writer: Writer, call: Callable[..., None], /, *args: Any, **kwargs: Any
    ) -> None:
        if writer is not self._writer or not self._is_open:
            return
        if self._is_writing:
            # The logger is calling one of its own wrapped methods.
            call(*args, **kwargs)
            return
        try:
            self._call(partial(call, *args, **kwargs))
        except Exception as error:
            if not self._give_up(error):
                self._warn_in_training()

    def _give_up(self, error: Exception) -> bool:
        """Replace the failed writer with an unopened one, and return True if that is a fallback."""
        has_timed_out = isinstance(error, NoAnswerError)
        self._cause = " ".join((str(error) if has_timed_out else explain(error)).split())
        if (writer := self._writer) is None:
            return False
        fallback = writer.fallback(self._cause)
        if self._is_open:
            if not (fallback or has_timed_out):
                with suppress(Exception):
                    self._call(partial(writer.close, failed=True))
            with suppress(Exception):
                writer.abort()
            if fallback:
                log.warning(f"{self._name} failed ({self._cause}), so jobs are logged offline.")
        self._writer, self._is_open = fallback or replace(writer), False
        self._limit.count_failure(_REFUSAL_SHARE if fallback else 0.0)
        return bool(fallback)

    def _warn_in_training(self) -> None:
        log.warning(
            f"{self._name} failed ({self._cause}). Training goes on, and the results are saved "
            "in any case."
        )

    def _report(self, has_arrived: bool) -> None:
        self._is_open = self._has_started = False
        delivery, writer = Delivery(self._name, str(self._folder)), self._writer
        if not has_arrived:
            delivery = replace(delivery, cause=self._cause)
        elif writer and writer.cause and (file := writer.find_file_to_sync()):
            delivery = replace(delivery, cause=writer.cause, offline_file=str(file))
        report(delivery)


class NoAnswerError(Exception):
    """A logger has used up its time."""


class TimeLimit:
    """Runs one job's calls to a logger, and waits at most `seconds` for all of them together.

    Time spent on failed attempts is deducted from the limit of every job in the sweep, so a sweep
    waits for an outage only once. Calls run in order on one thread, which is abandoned if it hangs.
    """

    def __init__(self, logger: str, seconds: float) -> None:
        self._logger, self._seconds, self._ledger = logger, seconds, SweepLedger.current()
        self._calls: _Calls | None = None
        self._spent = self._lost = 0.0
        self._read_ledger()

    def require_time(self) -> None:
        """Raise NoAnswerError if no time is left."""
        if self._spent + self._lost < self._seconds:
            return
        limit = f"logger.max_wait={self._seconds:g} seconds"
        if self._spent:
            raise NoAnswerError(f"it did not answer within {limit}")
        raise NoAnswerError(f"earlier failures have used up {limit}")

    def call(self, function: Callable[[], None], at_most: float = math.inf) -> None:
        """Call `function`, and raise its error, or NoAnswerError when the time is up."""
        self.require_time()
        if self._calls is None:
            self._calls = SimpleQueue()
            # An executor's threads would keep the process from exiting.
            threading.Thread(target=_serve, args=(self._calls,), daemon=True).start()
        result: Future[None] = Future()
        self._calls.put((function, result))
        start, before = time.monotonic(), self._spent
        while True:
            wait([result], min(_POLL_SECONDS, self._seconds - self._spent - self._lost))
            self._spent = before + time.monotonic() - start
            if result.done():
                return result.result()
            self._read_ledger()
            self.require_time()
            if self._spent - before >= at_most:
                raise NoAnswerError("it did not answer before the job was stopped")

    def count_failure(self, least_share: float = 0.0) -> None:
        """Count the time spent so far as lost, but at least `least_share` of the limit."""
        self.close()
        if self._spent:
            lost = max(self._spent, least_share * self._seconds)
            self._lost, self._spent = self._lost + lost, 0.0
            if self._ledger:
                self._ledger.add_lost_time(self._logger, lost)

    def close(self) -> None:
        """Let the thread end, once it has nothing to do."""
        if self._calls:
            self._calls.put(None)
        self._calls = None

    def _read_ledger(self) -> None:
        if self._ledger:
            self._lost = max(self._lost, self._ledger.lost_time(self._logger))


def _serve(calls: _Calls) -> None:
    for function, result in iter(calls.get, None):
        try:
            result.set_result(function())
        except BaseException as error:
            result.set_exception(error)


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
