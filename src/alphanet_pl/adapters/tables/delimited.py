"""Tables of features in CSV and TSV files, which are parsed a block of rows at a time."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from alphanet_pl.adapters.files.file_names import LABEL_WORDS
from alphanet_pl.adapters.tables.cells import (
    classify_cell,
    has_decimal_commas,
    infer_column,
    parse_label_lists,
    parse_labels,
    parse_matrix,
)
from alphanet_pl.adapters.tables.table import (
    SAMPLE_ROWS,
    Column,
    EmptyTableError,
    TableData,
    check_size,
)
from alphanet_pl.core.classes import normalised
from alphanet_pl.core.samples import CHUNK_VALUES
from alphanet_pl.formats.text import (
    PADDING,
    Dialect,
    Row,
    count_columns,
    detect_dialect,
    require_decoded,
    require_text,
    stream_lines,
)
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, listed

_ROWS_TRIED = 40
_NUMERIC = ("number", "list")
_OPEN_LIST = re.compile(r"\[[-+]?\d[^\]]*")
_SAMPLE_CHARACTERS = 2**20
_LEAST_SAMPLE_LINES = 50
_SUMMARY = re.compile(r"(?i)(grand |sub)?(totals?|sum|average|mean)\W*")


@dataclass(frozen=True)
class Layout:
    """How a delimited file is laid out. Lines are counted from 1."""

    dialect: Dialect
    n_columns: int
    header: Row | None
    last_line_above: int
    title_lines: Sequence[int]


def detect_layout(lines: Sequence[str], source: str, label_name: str | None) -> Layout:
    """Detect the delimiter and the header from a file's first lines.

    `label_name` is the name of a column, if the user stated one.
    """
    dialect, rows = detect_dialect(lines, _count_numeric_digits, _ROWS_TRIED)
    heading_line = next((line.strip(f'{PADDING}"\r\n') for line in lines if line.strip()), "")
    if _names_label_column([heading_line], label_name):
        # The table has one column, whose cells may be labels such as `a|b`.
        dialect = Dialect("\t")
        rows = list(islice(dialect.split(lines, source), _ROWS_TRIED))
    rows = rows or list(dialect.split(lines, source))
    if not rows:
        raise EmptyTableError(f"{source} has no rows. Save it again.")
    width = count_columns(rows)
    start = _find_first_data_row(rows, width)
    named = (
        i
        for i, (_, cells) in enumerate(rows[: start + 1])
        if _names_label_column(cells, label_name)
    )
    heading = next((i for i in named if sum(map(bool, rows[i][1])) >= width - 1), None)
    if heading is not None or _is_default_header(rows[start][1]):
        start = 1 + (start if heading is None else heading)
    if start == len(rows):
        raise EmptyTableError(f"{source} has a header and no rows. Save it again.")
    line, first = rows[start]
    if cell := next((cell for cell in first if _OPEN_LIST.fullmatch(cell)), None):
        raise InputError(
            f"{source}, line {line}: the list that begins with {cell[:20]!r} is not in quotes, so "
            "its commas divide it. Put each list in double quotes."
        )
    header = _parse_header(rows[start - 1], rows[start:], source) if start else None
    titles = [number for number, _ in rows[: start - bool(header)]]
    return Layout(dialect, width, header, rows[start - 1][0] if start else 0, titles)


def _count_numeric_digits(rows: Sequence[Row], delimiter: str) -> int:
    """Count the digits in cells that are numbers or lists. The right delimiter gives the most."""
    n_columns = count_columns(rows)
    # A single column of labels such as "class 1" is not two columns.
    if delimiter == " " and n_columns <= 2:
        return 0
    usual = [cells for _, cells in rows if len(cells) == n_columns][-5:]
    numeric = (cell for cells in usual for cell in cells if classify_cell(cell) in _NUMERIC)
    return sum(len(re.findall(r"\d", cell)) for cell in numeric)


def _find_first_data_row(rows: Sequence[Row], width: int) -> int:
    """Return the index of the first row that has numbers where the last rows have them."""
    usual = [cells for _, cells in rows if len(cells) == width][-5:]
    numeric = [
        index
        for index in range(width)
        if 2 * sum(classify_cell(cells[index]) in _NUMERIC for cells in usual) >= len(usual)
    ]
    for index, (_, cells) in enumerate(rows):
        found = sum(
            classify_cell(cells[index]) in _NUMERIC for index in numeric if index < len(cells)
        )
        if 2 * found >= len(numeric) and (len(cells) == width or found > 1):
            return index
    return 0


def _names_label_column(cells: Sequence[str], label_name: str | None) -> bool:
    """Return True if a cell names the label column, which marks the row as a header."""
    texts = [cell.strip(PADDING) for cell in cells]
    names = {*LABEL_WORDS, "class", "category"} - ({"y", "target"} if len(texts) > 2 else set())
    return any(
        classify_cell(t) == "text" and (t.lower() in names or t == label_name) for t in texts
    )


def _is_default_header(cells: Sequence[str]) -> bool:
    """Return True for the header 0, 1, 2… that pandas writes for columns without names."""
    texts = [cell.strip(PADDING) for cell in cells]
    numbers = [text for text in texts if classify_cell(text) == "number"]
    if len(numbers) < (2 if "" in texts[:1] else 3) or not all(map(str.isdecimal, numbers)):
        return texts[:2] == ["", "0"]
    return int(numbers[0]) <= 1 and all(int(b) == int(a) + 1 for a, b in pairwise(numbers))


def _parse_header(above: Row, below: Sequence[Row], source: str) -> Row | None:
    """Parse the row above the data as column names. Return None if it is a title."""
    (line, cells), first, width = above, below[0], len(below[0][1])
    names = [normalised(cell.strip(PADDING)) for cell in cells]
    # NumPy writes its header as a comment.
    names[0] = names[0].removeprefix("# ")
    names = names[1:] if names[0] == "#" and len(names) > width else names
    while len(names) > 1 and not names[-1]:
        names.pop()
    filled = max(index + 1 for index, cell in enumerate(first[1]) if cell.strip(PADDING))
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
            require_text(start, path)
            self._layout = layout = detect_layout(start, self.source, label_name)
        count = min(SAMPLE_ROWS, max(_LEAST_SAMPLE_LINES, len(start)))
        with stream_lines(self._path) as lines:
            sample = [cells for _, cells in islice(self._read_rows(lines, []), count)]
        self._decimal_comma = has_decimal_commas(cell for cells in sample[:50] for cell in cells)
        self.has_header = layout.header is not None
        names = layout.header[1] if layout.header else map(str, range(layout.n_columns))
        self.columns: Sequence[Column] = [
            infer_column(index, name, [cells[index] for cells in sample], self._decimal_comma)
            for index, name in enumerate(names)
        ]
        skipped = f"Skipped line {listed(layout.title_lines)} of {path.name}, above the table."
        self.notes: Sequence[str] = [skipped] if layout.title_lines else []

    def read(self, features: Sequence[Column], others: Sequence[Column]) -> TableData:
        """Read the features as one matrix, and the values of each other column."""
        if self._layout.header:
            require_decoded("".join(c.name for c in features), self._path, self._layout.header[0])
        width = sum(column.width for column in features)
        # A bytearray grows in place, whereas concatenating blocks would need twice the memory.
        matrix, count = bytearray(), 0
        texts: list[list[str]] = [[] for _ in others]
        empty_rows: list[int] = []
        with stream_lines(self._path) as lines:
            rows = self._read_rows(lines, empty_rows)
            size = max(1, CHUNK_VALUES // 8 // (width + self._layout.n_columns))
            while block := list(islice(rows, size)):
                count, last = count + len(block), block[-1]
                check_size(self.source, count, width)
                matrix += self._parse_block(block, features).tobytes()
                for column, found in zip(others, texts, strict=True):
                    for line, cells in block:
                        require_decoded(cells[column.index], self._path, line)
                        found.append(cells[column.index])
        self._refuse_summary(last, others, texts)
        values = [
            parse_label_lists(found)
            if column.kind == "list"
            else parse_labels(found, self._decimal_comma)
            for column, found in zip(others, texts, strict=True)
        ]
        return TableData(
            np.frombuffer(matrix, np.float32).reshape(count, width), values, empty_rows
        )

    def _parse_block(self, block: Sequence[Row], features: Sequence[Column]) -> Array:
        indices = [column.index for column in features]
        return parse_matrix(
            [[cells[index] for index in indices] for _, cells in block],
            features,
            lambda row: f"{self.source}, line {block[row][0]}",
            self._decimal_comma,
        )

    def _read_rows(self, lines: Iterator[str], empty_rows: list[int]) -> Iterator[Row]:
        """Yield the rows of data, and append the indices of empty rows to `empty_rows`."""
        width, delimiter = self._layout.n_columns, self._layout.dialect.delimiter
        n_rows = 0
        for line, cells in self._layout.dialect.split(lines, self.source, keep_empty=True):
            if line <= self._layout.last_line_above:
                continue
            if not cells:
                empty_rows.append(n_rows + len(empty_rows))
                continue
            if len(cells) != width:
                if cells[0].startswith("#"):
                    continue
                if len(cells) < width or any(cell.strip(PADDING) for cell in cells[width:]):
                    raise InputError(
                        f"{self.source}, line {line} has {len(cells):,} values, beginning with "
                        f"{cells[0][:40]!r}, where other rows have {width:,}. Complete or remove "
                        f"that line, and quote any value that holds {delimiter!r}."
                    )
            n_rows += 1
            yield line, cells

    def _refuse_summary(
        self, last: Row, others: Sequence[Column], texts: Sequence[Sequence[str]]
    ) -> None:
        """Refuse a last row such as "Total", which a spreadsheet's user may have added."""
        line, cells = last
        kept = {column.index: found for column, found in zip(others, texts, strict=True)}
        for index, cell in enumerate(cells[: len(self.columns)]):
            seen = kept.get(index, self.columns[index].sample)
            if _SUMMARY.fullmatch(cell.strip()) and sum(cell == other for other in seen) <= 1:
                raise InputError(
                    f"{self.source}, line {line}: the last row says {cell!r}, so it is a summary "
                    "and not a sample. Remove it."
                )
