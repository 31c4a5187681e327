"""Atomic writes, folder locks, and the encodings of the JSON and CSV files that we write."""

import csv
import hashlib
import io
import json
import logging
import math
import os
import re
import shutil
import socket
import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from filelock import FileLock, Timeout

from alphanet_pl.system.errors import InputError

log = logging.getLogger(__name__)

PARTIAL_SUFFIX = ".partial"
# A scratch path is named .TARGET.MACHINE-PID.RANDOM.partial. Older releases left out the writer.
_SCRATCH_NAME = re.compile(r"\..+?(?:\.([0-9a-f]{8})-(\d{1,9}))?\.[0-9a-f]{8}\.partial")
_ABANDONED_AFTER_SECONDS = 24 * 3600
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


@contextmanager
def replacing(path: Path, *, overwrite: bool = True) -> Iterator[Path]:
    """Yield a scratch path for a file or folder, which becomes `path` if the block succeeds.

    Scratch paths that killed processes left in the same folder are removed first. Without
    `overwrite`, the write is refused if `path` exists when the block starts or when it ends.
    """
    if not overwrite:
        _require_absent(path)
    writer = f"{_machine_id()}-{os.getpid()}"
    scratch = path.with_name(f".{path.name[:50]}.{writer}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _remove_abandoned(path.parent)
        yield scratch
        if scratch.is_file():
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
        if not overwrite:
            _require_absent(path)
        scratch.replace(path)
    except OSError as error:
        if error.filename is None or str(error.filename).startswith(str(scratch)):
            raise OSError(error.errno, error.strerror or str(error), str(path)) from error
        raise
    finally:
        _remove(scratch)


def _require_absent(path: Path) -> None:
    if os.path.lexists(path):
        raise InputError(f"{path} exists and is left as it is. Choose a new path.")


def _remove(path: Path) -> None:
    with suppress(OSError):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def _remove_abandoned(folder: Path) -> None:
    """Remove scratch paths whose writer has died or, if that is unknown, that are a day old."""
    with suppress(OSError):
        for path in folder.glob(f".*{PARTIAL_SUFFIX}"):
            if not (found := _SCRATCH_NAME.fullmatch(path.name)):
                continue
            # On Windows, sending signal 0 would end the process.
            if found[1] == _machine_id() and os.name == "posix":
                is_abandoned = not _is_running(int(found[2]))
            else:
                is_abandoned = time.time() - path.stat().st_mtime > _ABANDONED_AFTER_SECONDS
            if is_abandoned:
                _remove(path)


@cache
def _machine_id() -> str:
    """Identify the host and, on Linux, the container in which process ids have their meaning."""
    namespace = Path("/proc/self/ns/pid")
    identity = socket.gethostname(), namespace.stat().st_ino if namespace.exists() else 0
    return hashlib.sha256(repr(identity).encode()).hexdigest()[:8]


def _is_running(pid: int) -> bool:
    try:
        os.kill(pid, 0)
    except OSError as error:
        return not isinstance(error, ProcessLookupError)
    return True


def write_bytes(path: Path, content: bytes) -> None:
    """Write a file atomically."""
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def text_bytes(text: str) -> bytes:
    """Encode text as UTF-8, escaping what cannot be encoded."""
    return text.encode(errors="backslashreplace")


def json_bytes(content: object) -> bytes:
    """Encode a value as indented, strict JSON."""
    return text_bytes(json.dumps(content, indent=1, ensure_ascii=False, allow_nan=False) + "\n")


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 file atomically."""
    write_bytes(path, text_bytes(text))


def write_json(path: Path, content: object) -> None:
    """Write a JSON file atomically."""
    write_bytes(path, json_bytes(content))


@contextmanager
def folder_lock(folder: Path) -> Iterator[None]:
    """Hold a folder's lock, and remove what an earlier holder left half written.

    The system frees the lock when its holder dies.
    """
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


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """Format rows as CSV in which a spreadsheet takes no text for a formula."""
    text = io.StringIO()
    # Most cells are plain numbers, which need no call.
    cells = ([c if type(c) in (int, float) and c == c else _cell(c) for c in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(cells)
    return text.getvalue()


def _cell(value: object) -> object:
    """Prefix an apostrophe to text that a spreadsheet would evaluate, and leave NaN empty."""
    if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{value}"
    return None if isinstance(value, float) and math.isnan(value) else value
