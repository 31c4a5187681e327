"""Stopping on SIGTERM or Ctrl-C with a status that says so."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_received: list[int] = []


class Interrupted(BaseException):
    """Not an Exception, so that nothing takes it for one job's failure and goes on."""

    def __init__(self, number: int) -> None:
        super().__init__(signal.Signals(number).name)
        self.status = 128 + number


@contextmanager
def interruptible() -> Iterator[None]:
    def stop(number: int, _: object) -> None:
        _received.append(number)
        raise Interrupted(number)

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


def raise_if_interrupted() -> None:
    """A handler's exception is lost in a destructor, so the signal is also remembered."""
    if _received:
        raise Interrupted(_received[0])
