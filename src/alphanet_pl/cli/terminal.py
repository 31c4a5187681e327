"""Printing to the terminal. Users' text is never interpreted as markup."""

import logging
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.measure import Measurement
from rich.table import Table
from rich.text import Text

from alphanet_pl.system.warning import label_notes

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def _text(text: object) -> Text:
    return Text(_CONTROL.sub(" ", str(text)))


def say(text: object = "") -> None:
    """Print a line to standard output."""
    print(_text(text).plain, flush=True)


def complain(text: object) -> None:
    """Print a line to standard error."""
    print(_text(text).plain, file=sys.stderr, flush=True)


def show_notes(notes: Sequence[str]) -> None:
    """Print warnings, and then the other notes."""
    for line in label_notes(notes):
        say(line)


def show_table(
    header: Sequence[str], rows: Sequence[Sequence[str]], is_numeric: Sequence[bool] = ()
) -> None:
    """Print a table. If it is too wide for the terminal it overflows, so no number is cut off."""
    is_numeric = is_numeric or [index > 0 for index in range(len(header))]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for name, numeric in zip(header, is_numeric, strict=True):
        table.add_column(
            _text(name), justify="right" if numeric else "left", max_width=60, overflow="fold"
        )
    for row in rows:
        table.add_row(*map(_text, row))
    console = Console(width=10_000)
    console.width = Measurement.get(console, console.options, table).maximum
    console.print(table)


@contextmanager
def progress(description: str) -> Iterator[Callable[[int, int], None]]:
    """Show a progress bar on a terminal, and nothing in a log file."""
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

    columns = (
        TextColumn(description, markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
    )
    console = Console(stderr=True)
    if not console.is_terminal:
        yield lambda done, total: None
        return
    with Progress(
        *columns,
        console=console,
        transient=True,
        refresh_per_second=4,
    ) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)


class _Warnings(logging.Handler):
    """Shows each warning once, however many jobs give it."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._seen: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage() not in self._seen:
            self._seen.add(record.getMessage())
            complain(f"Warning: {record.getMessage()}")


@contextmanager
def showing_warnings() -> Iterator[None]:
    """Print the package's logged warnings to standard error."""
    logger, handler = logging.getLogger("alphanet_pl"), _Warnings()
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
