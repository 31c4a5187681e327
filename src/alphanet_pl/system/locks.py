"""One writer at a time in a folder."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from alphanet_pl.system.atomic import PARTIAL_SUFFIX

log = logging.getLogger(__name__)


@contextmanager
def folder_lock(folder: Path) -> Iterator[None]:
    """The system frees the lock when its holder dies; what that holder half wrote is removed."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    # Some cluster file systems have no locks; writes there are still atomic.
    with suppress(NotImplementedError):
        try:
            lock.acquire(timeout=0)
        except Timeout:
            log.warning(f"Waiting for another process that is writing to {folder}.")
            lock.acquire()
    try:
        for leftover in folder.glob(f".*.????????{PARTIAL_SUFFIX}"):
            if leftover.is_file():
                leftover.unlink()
        yield
    finally:
        lock.release()
