"""Stopping on SIGTERM or Ctrl-C with the usual exit status."""

import os
import signal
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_received: list[int] = []


class Interrupted(BaseException):
    """A request to stop. It is not an Exception, so it is never taken for one job's failure."""

    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.status = 128 + number


@contextmanager
def interruptible() -> Iterator[None]:
    """Turn SIGINT and SIGTERM into `Interrupted`, if this is the main thread."""

    def stop(number: int, frame: FrameType | None) -> None:
        _received.append(number)
        stack = traceback.walk_stack(frame)
        if not any("importlib._bootstrap" in each.f_code.co_filename for each, _ in stack):
            raise Interrupted(number)
        # An exception inside an import can abort a native library, so send the signal again later.
        retry = threading.Timer(0.1, _resend, (number,))
        retry.daemon = True
        retry.start()

    is_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if is_main else ()
    previous = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield
    except Interrupted:
        _received.clear()
        raise
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
        if _received:
            swallowed = _received[0]
            _received.clear()
            raise Interrupted(swallowed)


def _resend(number: int) -> None:
    if _received:
        os.kill(os.getpid(), number)


def raise_if_interrupted() -> None:
    """Raise for a signal that came earlier, in case a destructor swallowed its exception."""
    if _received:
        raise Interrupted(_received[0])
