"""A bound on the time that a job, and a whole sweep, waits for a logger."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from queue import SimpleQueue

from alphanet_pl.runs.tracking.deliveries import SweepLedger

_POLL_SECONDS = 0.5
_Calls = SimpleQueue[tuple[Callable[[], None], Future[None]] | None]


class NoAnswerError(Exception):
    """A logger has used up its time."""


class TimeLimit:
    """Runs one job's calls to a logger, and waits for them for `seconds` in all.

    The time that failed attempts took is taken off the limit of every job in the sweep, so an
    outage is waited for once. Calls run in order on one thread, which is left behind if it hangs.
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
        """Count the time spent so far as lost, and as no less than a share of the limit."""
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
