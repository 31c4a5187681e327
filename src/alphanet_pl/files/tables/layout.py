"""How a text table is laid out: its delimiter, its header, and where its rows begin."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, pairwise

from alphanet_pl.bundle.classes import normalised
from alphanet_pl.files.file_names import LABEL_WORDS
from alphanet_pl.files.formats.text import PADDING
from alphanet_pl.files.tables.cells import kind_of
from alphanet_pl.system.errors import InputError

Row = tuple[int, list[str]]

_DELIMITERS = ",\t;| "
_ROWS_TRIED = 40
_NUMERIC = ("number", "list")
_OPEN_LIST = re.compile(r"\[[-+]?\d[^\]]*")


@dataclass(frozen=True)
class Layout:
    delimiter: str
    width: int
    header: Row | None
    first_line: int
    title_lines: Sequence[int]


def rows_of(lines: Iterable[str], delimiter: str, source: str) -> Iterator[Row]:
    """The rows that are not blank, each with the line on which it begins."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            if any(cell.strip(PADDING) for cell in cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{source}, line {line}: a quotation mark is out of place or never closed ({error}). "
            'Put such a value in quotes, and double each " in it.'
        ) from error


def layout_of(lines: Sequence[str], source: str, label_name: str | None) -> Layout:
    """Read from the file's first lines. `label_name` is known to be in the header, if any."""
    delimiter = max(_DELIMITERS, key=lambda mark: _merit(_first_rows(lines, mark), mark))
    rows = _first_rows(lines, delimiter) or list(rows_of(lines, delimiter, source))
    if not rows:
        raise InputError(f"{source} has no rows. Save it again.")
    width = _usual_width(rows)
    start = _first_data_row(rows, width)
    named = (
        i for i, (_, cells) in enumerate(rows[: start + 1]) if _names_labels(cells, label_name)
    )
    heading = next((i for i in named if sum(map(bool, rows[i][1])) >= width - 1), None)
    if heading is not None or _is_numbered(rows[start][1]):
        start = 1 + (start if heading is None else heading)
    if start == len(rows):
        raise InputError(f"{source} has a header and no rows. Save it again.")
    line, first = rows[start]
    if cell := next((cell for cell in first if _OPEN_LIST.fullmatch(cell)), None):
        raise InputError(
            f"{source}, line {line}: the list that begins with {cell[:20]!r} is not in quotes, so "
            "its commas divide it. Put each list in double quotes."
        )
    header = _header(rows[start - 1], rows[start], source) if start else None
    titles = [n for n, cells in rows[: start - bool(header)] if not cells[0].startswith("sep=")]
    return Layout(delimiter, width, header, line, titles)


def _first_rows(lines: Sequence[str], delimiter: str) -> list[Row]:
    rows: list[Row] = []
    with suppress(InputError):
        rows.extend(islice(rows_of(lines, delimiter, ""), _ROWS_TRIED))
    return rows


def _usual_width(rows: Sequence[Row]) -> int:
    return Counter(len(cells) for _, cells in reversed(rows)).most_common(1)[0][0]


def _merit(rows: Sequence[Row], delimiter: str) -> tuple[int, bool]:
    """The right delimiter leaves the most digits in cells that are numbers or lists."""
    if not rows:
        return -1, False
    width = _usual_width(rows)
    usual = [cells for _, cells in rows if len(cells) == width]
    numeric = (cell for cells in usual[-5:] for cell in cells if kind_of(cell) in _NUMERIC)
    digits = sum(len(re.findall(r"\d", cell)) for cell in numeric)
    divides = width > 1 and len(usual) > 0.7 * len(rows)
    if delimiter == " " and not (divides and width > 2 and digits):
        return -1, False
    return digits, divides


def _first_data_row(rows: Sequence[Row], width: int) -> int:
    usual = [cells for _, cells in rows if len(cells) == width][-5:]
    numeric = [
        place
        for place in range(width)
        if 2 * sum(kind_of(cells[place]) in _NUMERIC for cells in usual) >= len(usual)
    ]
    for index, (_, cells) in enumerate(rows):
        found = sum(kind_of(cells[place]) in _NUMERIC for place in numeric if place < len(cells))
        if 2 * found >= len(numeric) and (len(cells) == width or found > 1):
            return index
    return 0


def _names_labels(cells: Sequence[str], label_name: str | None) -> bool:
    """A header by this alone: a table may have no numbers, or have them in its header too."""
    texts = [cell.strip(PADDING) for cell in cells]
    names = {*LABEL_WORDS, "class", "category"} - ({"y", "target"} if len(texts) > 2 else set())
    return any(kind_of(t) == "text" and (t.lower() in names or t == label_name) for t in texts)


def _is_numbered(cells: Sequence[str]) -> bool:
    """pandas names columns 0, 1, 2… for lack of other names."""
    texts = [cell.strip(PADDING) for cell in cells]
    numbers = [text for text in texts if kind_of(text) == "number"]
    if len(numbers) < (2 if "" in texts[:1] else 3) or not all(map(str.isdecimal, numbers)):
        return texts[:2] == ["", "0"]
    return int(numbers[0]) <= 1 and all(int(b) == int(a) + 1 for a, b in pairwise(numbers))


def _header(above: Row, first: Row, source: str) -> Row | None:
    """The row above the data, unless it is a title."""
    (line, cells), width = above, len(first[1])
    names = [normalised(cell.strip(PADDING)) for cell in cells]
    # NumPy writes its header as a comment.
    names[0] = names[0].removeprefix("# ")
    names = names[1:] if names[0] == "#" and len(names) > width else names
    while len(names) > 1 and not names[-1]:
        names.pop()
    filled = max(place + 1 for place, cell in enumerate(first[1]) if cell.strip(PADDING))
    if len(names) == 1 and filled > 1:
        return None
    if filled <= len(names) <= width:
        return line, names + [""] * (width - len(names))
    # R gives the column of row names no heading.
    if len(names) == width - 1 and (first[1][0] == "1" or kind_of(first[1][0]) == "text"):
        return line, ["", *names]
    raise InputError(
        f"{source}: line {line} has {len(names):,} headings, but line {first[0]} has {filled:,} "
        "values. Give each column one heading, and quote any value that holds the delimiter, "
        "such as a number with a decimal comma."
    )
