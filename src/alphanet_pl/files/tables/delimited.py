"""CSV and TSV files, read a block of rows at a time."""

import csv
import gzip
import io
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

import numpy as np

from alphanet_pl.bundle.samples import CHUNK_VALUES
from alphanet_pl.files.formats.text import PADDING, encoding_of, legacy_code_page
from alphanet_pl.files.tables.cells import column_of, has_decimal_commas, numbers_in, values_in
from alphanet_pl.files.tables.layout import Row, layout_of, rows_of
from alphanet_pl.files.tables.table import SAMPLE_ROWS, Column, check_size
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError, listed

_LONGEST_LINE = 2**24
_SAMPLE_CHARACTERS = 2**20
_LEAST_SAMPLE_LINES = 50
# What Python puts for a byte that is not UTF-8. It does no harm in a column that is left out.
_UNDECODED = re.compile("[\udc80-\udcff]")
_SUMMARY = re.compile(r"(?i)(grand |sub)?(totals?|sum|average|mean)\W*")


class DelimitedTable:
    def __init__(self, path: Path, label_name: str | None = None) -> None:
        self._path, self.source = path, str(path)
        with self._lines() as lines:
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
            self._layout = layout = layout_of(start, self.source, label_name)
        count = min(SAMPLE_ROWS, max(_LEAST_SAMPLE_LINES, len(start)))
        with self._lines() as lines:
            sample = [cells for _, cells in islice(self._rows(lines), count)]
        self._decimal_comma = has_decimal_commas(cell for cells in sample[:50] for cell in cells)
        self.has_header = layout.header is not None
        names = layout.header[1] if layout.header else map(str, range(layout.width))
        self.columns: Sequence[Column] = [
            column_of(place, name, [cells[place] for cells in sample], self._decimal_comma)
            for place, name in enumerate(names)
        ]
        skipped = f"Skipped line {listed(layout.title_lines)} of {path.name}, above the table."
        self.notes: Sequence[str] = [skipped] if layout.title_lines else []

    def read(
        self, features: Sequence[Column], others: Sequence[Column]
    ) -> tuple[Array, list[Array]]:
        if self._layout.header:
            self._require_decoded(self._layout.header[0], "".join(c.name for c in features))
        width = sum(column.width for column in features)
        # A bytearray grows where it is; joining blocks would need the memory twice.
        matrix, count = bytearray(), 0
        texts: list[list[str]] = [[] for _ in others]
        with self._lines() as lines:
            rows = self._rows(lines)
            size = max(1, CHUNK_VALUES // 8 // (width + self._layout.width))
            while block := list(islice(rows, size)):
                count, last = count + len(block), block[-1]
                check_size(self.source, count, width)
                matrix += self._numbers(block, features).tobytes()
                for column, found in zip(others, texts, strict=True):
                    for line, cells in block:
                        self._require_decoded(line, cells[column.place])
                        found.append(cells[column.place])
        self._refuse_summary(last, others, texts)
        values = [values_in(found, self._decimal_comma) for found in texts]
        return np.frombuffer(matrix, np.float32).reshape(count, width), values

    def _numbers(self, block: Sequence[Row], features: Sequence[Column]) -> Array:
        places = [column.place for column in features]
        return numbers_in(
            [[cells[place] for place in places] for _, cells in block],
            features,
            lambda row: f"{self.source}, line {block[row][0]}",
            self._decimal_comma,
        )

    @contextmanager
    def _lines(self) -> Iterator[Iterator[str]]:
        with self._path.open("rb") as file:
            is_packed = file.read(2) == b"\x1f\x8b"
        # A list of features is longer than the module allows a cell to be.
        csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_LINE))
        try:
            with gzip.open(self._path) if is_packed else self._path.open("rb") as raw:
                encoding = encoding_of(raw.read(4096))
                raw.seek(0)
                with io.TextIOWrapper(raw, encoding, "surrogateescape", newline="") as text:
                    yield iter(lambda: text.readline(_LONGEST_LINE), "")
        except (UnicodeError, EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(
                f"{self.source} is damaged or truncated ({error}). Copy or save the file again."
            ) from error

    def _rows(self, lines: Iterator[str]) -> Iterator[Row]:
        width = self._layout.width
        for line, cells in rows_of(lines, self._layout.delimiter, self.source):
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

    def _require_decoded(self, line: int, text: str) -> None:
        if not text.isascii() and (found := _UNDECODED.search(text)):
            raise legacy_code_page(self._path, line, ord(found[0]) - 0xDC00, "utf-8")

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
