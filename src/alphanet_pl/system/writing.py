"""Atomic writes, folder locks, and the encodings of the JSON and CSV files that we write."""

import csv
import io
import json
import logging
import math
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

log = logging.getLogger(__name__)

PARTIAL_SUFFIX = ".partial"
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path for a file or folder, which becomes `path` if the block succeeds."""
    scratch = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}{PARTIAL_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        if scratch.is_file():
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        if error.filename is None or str(error.filename).startswith(str(scratch)):
            raise OSError(error.errno, error.strerror or str(error), str(path)) from error
        raise
    finally:
        with suppress(OSError):
            shutil.rmtree(scratch) if scratch.is_dir() else scratch.unlink()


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
    csv.writer(text, lineterminator="\n").writerows([_cell(cell) for cell in row] for row in rows)
    return text.getvalue()


def _cell(value: object) -> object:
    """Prefix an apostrophe to text that a spreadsheet would evaluate, and leave NaN empty."""
    if isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS):
        return f"'{value}"
    return None if isinstance(value, float) and math.isnan(value) else value
