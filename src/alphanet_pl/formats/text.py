"""Reading text files: their encodings, their lines, and the cells of delimited tables.

Tables of features, of texts, of class descriptions and of class groups are all split here, so
they accept the same delimiters and quoting.
"""

import codecs
import csv
import gzip
import io
import json
import re
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from alphanet_pl.core.classes import normalised
from alphanet_pl.system.buffers import require_file
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.limits import MAX_TEXT_BYTES, check_limit

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The white space and invisible characters that are stripped from the ends of a value.
PADDING = " \t\f\u00a0\u200b\u202f\u3000\ufeff\x1a"
LONGEST_LINE = 2**24
# The surrogates that Python substitutes for bytes that it cannot decode.
_UNDECODED = re.compile("[\udc80-\udcff]")

# The number of the line on which a row begins, counted from 1, and the row's cells.
Row = tuple[int, list[str]]
# Given the rows that a delimiter produces, and that delimiter, it counts the cells that make sense.
Evidence = Callable[[Sequence[Row], str], int]

_DELIMITERS = "\t;,| "
_QUOTED = re.compile(r'"((?:[^"]|"")*)"')
# Excel reads and writes a first line such as "sep=;".
_SEP_LINE = re.compile(r'"?sep=.?"?[\s,;]*')
_LEAST_REGULARITY_FOR_SPACES = 0.7


@contextmanager
def stream_lines(path: Path) -> Iterator[Iterator[str]]:
    """Open a text file of any size, perhaps gzipped, and yield its lines with their ends.

    A byte that cannot be decoded is kept, as it may not matter. `require_decoded` refuses it.
    """
    with path.open("rb") as file:
        is_packed = file.read(2) == b"\x1f\x8b"
    try:
        with gzip.open(path) if is_packed else path.open("rb") as raw:
            encoding = _detect_encoding(raw.read(4096))
            raw.seek(0)
            with io.TextIOWrapper(raw, encoding, "surrogateescape", newline="") as text:
                yield iter(lambda: text.readline(LONGEST_LINE), "")
    except (UnicodeError, EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise InputError(
            f"{path} is damaged or truncated ({error}). Copy or save the file again."
        ) from error


def require_decoded(text: str, path: Path, line: int) -> None:
    """Refuse text from `stream_lines` that holds a byte which is not UTF-8."""
    if not text.isascii() and (found := _UNDECODED.search(text)):
        raise _code_page_error(path, line, ord(found[0]) - 0xDC00, "utf-8")


def read_lines(path: Path) -> list[tuple[int, str]]:
    """Read the lines that are not blank, trimmed, each with its line number."""
    lines = (line.strip(PADDING) for line in re.split(r"\r\n|\r|\n", _decode(path)))
    return [(number, line) for number, line in enumerate(lines, 1) if line]


def read_entries(path: Path) -> list[tuple[int, str]]:
    """Read a one-column file with line numbers, without the quotes that a spreadsheet adds."""
    return [(number, normalised(_unquote(line))) for number, line in read_lines(path)]


def read_column(path: Path) -> list[str]:
    """Read the values of a one-column file."""
    return [entry for _, entry in read_entries(path)]


def read_versioned_json(path: Path, newest_format: int) -> dict[str, Any]:
    """Read one of this package's JSON files, refusing a format later than `newest_format`."""
    try:
        content = json.loads(_decode(path))
        version = content["format"]
    except (json.JSONDecodeError, RecursionError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged ({error}). Restore it, or make it again.") from error
    if not isinstance(version, int) or not 1 <= version <= newest_format:
        raise InputError(
            f"{path} has format {version!r}, and this version of alphanet_pl reads formats up to "
            f"{newest_format}. Upgrade alphanet_pl."
        )
    return content


@dataclass(frozen=True)
class Dialect:
    """How a file separates its cells.

    Many TSV files are written without quoting, so that a cell may begin with a quotation mark.
    `is_quoted` is False for those.
    """

    delimiter: str
    is_quoted: bool = True

    def split(self, lines: Iterable[str], source: str, keep_empty: bool = False) -> Iterator[Row]:
        """Yield the rows that have a value.

        With `keep_empty`, a row of empty cells such as `,,,` is yielded too, with no cells. As in
        pandas, a blank line is never a row.
        """
        text = ""

        def without_sep_line() -> Iterator[str]:
            nonlocal text
            for index, text in enumerate(lines):
                yield "\n" if index == 0 and _SEP_LINE.fullmatch(text) else text

        # A list of features can be longer than the csv module's default limit for a cell.
        csv.field_size_limit(max(csv.field_size_limit(), LONGEST_LINE))
        reader = csv.reader(
            without_sep_line(),
            delimiter=self.delimiter,
            quoting=csv.QUOTE_MINIMAL if self.is_quoted else csv.QUOTE_NONE,
            skipinitialspace=True,
            strict=True,
        )
        line = 1
        try:
            for cells in reader:
                if self.delimiter == " " and cells[-1:] == [""]:
                    cells.pop()
                if any(cell.strip(PADDING) for cell in cells):
                    yield line, cells if self.is_quoted else [*map(_unquote, cells)]
                elif keep_empty and cells and text.strip(" \r\n\x1a"):
                    yield line, []
                line = reader.line_num + 1
        except csv.Error as error:
            raise InputError(
                f"{source}, line {line}: a quotation mark is out of place or never closed "
                f'({error}). Put such a value in quotes, and double each " in it.'
            ) from error


def detect_dialect(
    lines: Sequence[str], evidence: Evidence | None = None, max_rows: int | None = None
) -> tuple[Dialect, list[Row]]:
    """Detect a file's dialect, and return it with the rows that it splits `lines` into.

    The delimiter with the most `evidence` wins. Ties go to the one that gives most rows the same
    number of cells. Spaces also occur within text, so they are never chosen without evidence.
    """
    best: tuple[tuple[int, float], Dialect, list[Row]] | None = None
    for delimiter in _DELIMITERS:
        dialect = Dialect(delimiter)
        rows, regularity = _try_dialect(dialect, lines, max_rows)
        if delimiter == "\t" and any('"' in line for line in lines):
            unquoted = Dialect(delimiter, is_quoted=False)
            other_rows, other_regularity = _try_dialect(unquoted, lines, max_rows)
            if other_regularity and (other_regularity, len(other_rows)) > (regularity, len(rows)):
                dialect, rows, regularity = unquoted, other_rows, other_regularity
        found = evidence(rows, delimiter) if evidence and rows else 0
        if delimiter == " " and not (found and _spaces_separate(rows, regularity)):
            continue
        # Bars also join several labels in one cell, so they must divide the rows no less evenly.
        if delimiter == "|" and best is not None and regularity < best[0][1]:
            continue
        if best is None or (found, regularity) > best[0]:
            best = (found, regularity), dialect, rows
    assert best is not None
    return best[1:]


def read_rows(path: Path, is_known: Callable[[str], bool] | None = None) -> list[Row]:
    """Read a table that fits in memory, without padding or the empty columns on its right.

    `is_known` recognises a cell that each row should have, such as a class's label, which helps to
    find the delimiter.
    """
    require_file(path)
    with stream_lines(path) as stream:
        lines = list(stream)
    for number, line in enumerate(lines, 1):
        require_decoded(line, path, number)
    require_text(lines, path)

    def count_known(rows: Sequence[Row], _: str) -> int:
        return sum(any(map(is_known, cells)) for _, cells in rows) if is_known else 0

    dialect, _ = detect_dialect(lines, count_known)
    split = dialect.split(lines, str(path))
    rows = [(line, [cell.strip(PADDING) for cell in cells]) for line, cells in split]
    used = max((i + 1 for _, cells in rows for i, cell in enumerate(cells) if cell), default=0)
    return [(line, cells[:used]) for line, cells in rows]


def require_text(lines: Iterable[str], path: Path) -> None:
    """Refuse lines that come from a binary file."""
    if any("\0" in line for line in lines):
        raise InputError(
            f"{path} holds zero bytes, so it is not a text file. Save it as CSV in UTF-8."
        )


def count_columns(rows: Sequence[Row]) -> int:
    """Return the most common number of cells in a row. Ties go to the later rows."""
    return Counter(len(cells) for _, cells in reversed(rows)).most_common(1)[0][0]


def _try_dialect(
    dialect: Dialect, lines: Sequence[str], max_rows: int | None
) -> tuple[list[Row], float]:
    """Return the rows up to any quoting error, and the share that divide into the usual cells."""
    rows: list[Row] = []
    try:
        rows.extend(islice(dialect.split(lines, ""), max_rows))
        n_rows = len(rows)
    except InputError:
        n_rows = min(len(lines), max_rows or len(lines))
    widths = Counter(len(cells) for _, cells in rows if len(cells) > 1)
    return rows, max(widths.values(), default=0) / max(n_rows, 1)


def _spaces_separate(rows: Sequence[Row], regularity: float) -> bool:
    """Return whether spaces divide the rows evenly, and do not only pad cells as in "1, 2, 3"."""
    n_columns = count_columns(rows)
    usual = (cells[:-1] for _, cells in rows if len(cells) == n_columns)
    is_padding = all(any(cell.endswith((",", ";", "|")) for cell in cells) for cells in usual)
    return regularity > _LEAST_REGULARITY_FOR_SPACES and not is_padding


def _unquote(cell: str) -> str:
    return cell[1:-1].replace('""', '"') if _QUOTED.fullmatch(cell) else cell


def _detect_encoding(content: bytes) -> str:
    """Detect an encoding by its byte-order mark, or by the many zero bytes of UTF-16."""
    encoding = next(
        (name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), "utf-8-sig"
    )
    if encoding == "utf-8-sig" and 8 * content.count(0) > len(content):
        high_bytes_last = content[1::2].count(0) > content[::2].count(0)
        return "utf-16-le" if high_bytes_last else "utf-16-be"
    return encoding


def _code_page_error(path: Path, line: int, byte: int, encoding: str) -> InputError:
    """Build the error for a byte that is not valid in the file's encoding."""
    return InputError(
        f"{path}, line {line}: the byte 0x{byte:02x} is not "
        f"{encoding.removesuffix('-sig').upper()}. The file is probably in a legacy code page "
        "such as Windows-1252, which it does not name. Save it as UTF-8."
    )


def _decode(path: Path) -> str:
    require_file(path)
    check_limit(path, "bytes", path.stat().st_size, MAX_TEXT_BYTES)
    content = path.read_bytes()
    encoding = _detect_encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise _code_page_error(path, line, error.object[error.start], encoding) from error
    if "\0" in text:
        raise InputError(f"{path} holds zero bytes, so it is not a text file. Save it as UTF-8.")
    return text
