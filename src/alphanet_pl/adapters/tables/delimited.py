"""CSV and TSV files, read a block of rows at a time."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from alphanet_pl.adapters.files.file_names import LABEL_WORDS
from alphanet_pl.adapters.tables.cells import (
    classify_cell,
    has_decimal_commas,
    infer_column,
    parse_labels,
    parse_matrix,
)
from alphanet_pl.adapters.tables.table import SAMPLE_ROWS, Column, EmptyTableError, check_size
from alphanet_pl.core.classes import normalised
from alphanet_pl.core.samples import CHUNK_VALUES
from alphanet_pl.formats.text import LONGEST_LINE, PADDING, require_decoded, stream_lines
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, listed

Row = tuple[int, list[str]]

_DELIMITERS = ",\t;| "
_ROWS_TRIED = 40
_NUMERIC = ("number", "list")
_OPEN_LIST = re.compile(r"\[[-+]?\d[^\]]*")
_SAMPLE_CHARACTERS = 2**20
_LEAST_SAMPLE_LINES = 50
_SUMMARY = re.compile(r"(?i)(grand |sub)?(totals?|sum|average|mean)\W*")


@dataclass(frozen=True)
class Layout:
    """How a delimited file is laid out. `width` counts columns, and lines count from 1."""

    delimiter: str
    width: int
    header: Row | None
    first_line: int
    title_lines: Sequence[int]


def split_rows(lines: Iterable[str], delimiter: str, source: str) -> Iterator[Row]:
    """Yield the rows that are not blank, each with the line on which it begins."""
    # A list of features is longer than the module allows a cell to be.
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            if delimiter == " " and cells[-1:] == [""]:
                cells.pop()
            if any(cell.strip(PADDING) for cell in cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{source}, line {line}: a quotation mark is out of place or never closed ({error}). "
            'Put such a value in quotes, and double each " in it.'
        ) from error


def detect_layout(lines: Sequence[str], source: str, label_name: str | None) -> Layout:
    """Detect the delimiter and the header from a file's first lines.

    `label_name` is the name of a column, if the user stated one.
    """
    delimiter = max(_DELIMITERS, key=lambda mark: _score_delimiter(_first_rows(lines, mark), mark))
    rows = _first_rows(lines, delimiter) or list(split_rows(lines, delimiter, source))
    if not rows:
        raise EmptyTableError(f"{source} has no rows. Save it again.")
    width = _usual_width(rows)
    start = _first_data_row(rows, width)
    named = (
        i for i, (_, cells) in enumerate(rows[: start + 1]) if _names_labels(cells, label_name)
    )
    heading = next((i for i in named if sum(map(bool, rows[i][1])) >= width - 1), None)
    if heading is not None or _is_numbered(rows[start][1]):
        start = 1 + (start if heading is None else heading)
    if start == len(rows):
        raise EmptyTableError(f"{source} has a header and no rows. Save it again.")
    line, first = rows[start]
    if cell := next((cell for cell in first if _OPEN_LIST.fullmatch(cell)), None):
        raise InputError(
            f"{source}, line {line}: the list that begins with {cell[:20]!r} is not in quotes, so "
            "its commas divide it. Put each list in double quotes."
        )
    header = _header(rows[start - 1], rows[start:], source) if start else None
    titles = [n for n, cells in rows[: start - bool(header)] if not cells[0].startswith("sep=")]
    return Layout(delimiter, width, header, line, titles)


def _first_rows(lines: Sequence[str], delimiter: str) -> list[Row]:
    rows: list[Row] = []
    with suppress(InputError):
        rows.extend(islice(split_rows(lines, delimiter, ""), _ROWS_TRIED))
    return rows


def _usual_width(rows: Sequence[Row]) -> int:
    return Counter(len(cells) for _, cells in reversed(rows)).most_common(1)[0][0]


def _score_delimiter(rows: Sequence[Row], delimiter: str) -> tuple[int, bool]:
    """The right delimiter leaves the most digits in cells that are numbers or lists."""
    if not rows:
        return -1, False
    width = _usual_width(rows)
    usual = [cells for _, cells in rows if len(cells) == width]
    numeric = (cell for cells in usual[-5:] for cell in cells if classify_cell(cell) in _NUMERIC)
    digits = sum(len(re.findall(r"\d", cell)) for cell in numeric)
    divides = width > 1 and len(usual) > 0.7 * len(rows)
    # In "1, 2, 3" the spaces only pad another delimiter.
    is_padding = all(any(c.endswith((*",;|",)) for c in cells[:-1]) for cells in usual)
    if delimiter == " " and (is_padding or not (divides and width > 2 and digits)):
        return -1, False
    return digits, divides


def _first_data_row(rows: Sequence[Row], width: int) -> int:
    usual = [cells for _, cells in rows if len(cells) == width][-5:]
    numeric = [
        place
        for place in range(width)
        if 2 * sum(classify_cell(cells[place]) in _NUMERIC for cells in usual) >= len(usual)
    ]
    for index, (_, cells) in enumerate(rows):
        found = sum(
            classify_cell(cells[place]) in _NUMERIC for place in numeric if place < len(cells)
        )
        if 2 * found >= len(numeric) and (len(cells) == width or found > 1):
            return index
    return 0


def _names_labels(cells: Sequence[str], label_name: str | None) -> bool:
    """A header by this alone: a table may have no numbers, or have them in its header too."""
    texts = [cell.strip(PADDING) for cell in cells]
    names = {*LABEL_WORDS, "class", "category"} - ({"y", "target"} if len(texts) > 2 else set())
    return any(
        classify_cell(t) == "text" and (t.lower() in names or t == label_name) for t in texts
    )


def _is_numbered(cells: Sequence[str]) -> bool:
    """pandas names columns 0, 1, 2… for lack of other names."""
    texts = [cell.strip(PADDING) for cell in cells]
    numbers = [text for text in texts if classify_cell(text) == "number"]
    if len(numbers) < (2 if "" in texts[:1] else 3) or not all(map(str.isdecimal, numbers)):
        return texts[:2] == ["", "0"]
    return int(numbers[0]) <= 1 and all(int(b) == int(a) + 1 for a, b in pairwise(numbers))


def _header(above: Row, below: Sequence[Row], source: str) -> Row | None:
    """The row above the data, unless it is a title."""
    (line, cells), first, width = above, below[0], len(below[0][1])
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
    starts = [row[0].strip(PADDING) for _, row in below]
    are_row_numbers = len(set(starts)) == len(starts) and all(
        re.fullmatch(r"\d+(\.\d{1,2})?", start) for start in starts
    )
    is_named = starts[0] == "1" or are_row_numbers or classify_cell(starts[0]) == "text"
    if len(names) == width - 1 and is_named:
        return line, ["", *names]
    raise InputError(
        f"{source}: line {line} has {len(names):,} headings, but line {first[0]} has {filled:,} "
        "values. Give each column one heading, and quote any value that holds the delimiter, "
        "such as a number with a decimal comma."
    )


class DelimitedTable:
    """A CSV or TSV file, perhaps gzipped, as a `Table`."""

    def __init__(self, path: Path, label_name: str | None = None) -> None:
        self._path, self.source = path, str(path)
        with stream_lines(self._path) as lines:
            start, size = [], 0
            for line in lines:
                start.append(line)
                size += len(line)
                if size > _SAMPLE_CHARACTERS and len(start) >= _LEAST_SAMPLE_LINES:
                    break
            if any("\0" in line for line in start):
                raise InputError(
                    f"{path} holds zero bytes, so it is not a text file. Save it as CSV in UTF-8."
                )
            self._layout = layout = detect_layout(start, self.source, label_name)
        count = min(SAMPLE_ROWS, max(_LEAST_SAMPLE_LINES, len(start)))
        with stream_lines(self._path) as lines:
            sample = [cells for _, cells in islice(self._rows(lines), count)]
        self._decimal_comma = has_decimal_commas(cell for cells in sample[:50] for cell in cells)
        self.has_header = layout.header is not None
        names = layout.header[1] if layout.header else map(str, range(layout.width))
        self.columns: Sequence[Column] = [
            infer_column(place, name, [cells[place] for cells in sample], self._decimal_comma)
            for place, name in enumerate(names)
        ]
        skipped = f"Skipped line {listed(layout.title_lines)} of {path.name}, above the table."
        self.notes: Sequence[str] = [skipped] if layout.title_lines else []

    def read(
        self, features: Sequence[Column], others: Sequence[Column]
    ) -> tuple[Array, list[Array]]:
        """Read the features as one matrix, and the values of each other column."""
        if self._layout.header:
            require_decoded("".join(c.name for c in features), self._path, self._layout.header[0])
        width = sum(column.width for column in features)
        # A bytearray grows where it is; joining blocks would need the memory twice.
        matrix, count = bytearray(), 0
        texts: list[list[str]] = [[] for _ in others]
        with stream_lines(self._path) as lines:
            rows = self._rows(lines)
            size = max(1, CHUNK_VALUES // 8 // (width + self._layout.width))
            while block := list(islice(rows, size)):
                count, last = count + len(block), block[-1]
                check_size(self.source, count, width)
                matrix += self._numbers(block, features).tobytes()
                for column, found in zip(others, texts, strict=True):
                    for line, cells in block:
                        require_decoded(cells[column.place], self._path, line)
                        found.append(cells[column.place])
        self._refuse_summary(last, others, texts)
        values = [parse_labels(found, self._decimal_comma) for found in texts]
        return np.frombuffer(matrix, np.float32).reshape(count, width), values

    def _numbers(self, block: Sequence[Row], features: Sequence[Column]) -> Array:
        places = [column.place for column in features]
        return parse_matrix(
            [[cells[place] for place in places] for _, cells in block],
            features,
            lambda row: f"{self.source}, line {block[row][0]}",
            self._decimal_comma,
        )

    def _rows(self, lines: Iterator[str]) -> Iterator[Row]:
        width = self._layout.width
        for line, cells in split_rows(lines, self._layout.delimiter, self.source):
            if line < self._layout.first_line:
                continue
            if len(cells) != width:
                if cells[0].startswith("#"):
                    continue
                if len(cells) < width or any(cell.strip(PADDING) for cell in cells[width:]):
                    raise InputError(
                        f"{self.source}, line {line} has {len(cells):,} values, beginning with "
                        f"{cells[0][:40]!r}, where other rows have {width:,}. Complete or remove "
                        f"that line, and quote any value that holds {self._layout.delimiter!r}."
                    )
            yield line, cells

    def _refuse_summary(
        self, last: Row, others: Sequence[Column], texts: Sequence[Sequence[str]]
    ) -> None:
        line, cells = last
        kept = {column.place: found for column, found in zip(others, texts, strict=True)}
        for place, cell in enumerate(cells[: len(self.columns)]):
            seen = kept.get(place, self.columns[place].sample)
            if _SUMMARY.fullmatch(cell.strip()) and sum(cell == other for other in seen) <= 1:
                raise InputError(
                    f"{self.source}, line {line}: the last row says {cell!r}, so it is a summary "
                    "and not a sample. Remove it."
                )
