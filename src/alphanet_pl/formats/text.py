"""Text files as people save them. Every text that users hand over is decoded here."""

import codecs
import csv
import gzip
import io
import json
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from alphanet_pl.core.classes import normalised
from alphanet_pl.system.buffers import require_file
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.limits import MAX_TEXT_BYTES, check_limit

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
PADDING = " \t\f\u00a0\u200b\u202f\u3000\ufeff\x1a"
LONGEST_LINE = 2**24
# What Python puts for a byte that it cannot decode.
_UNDECODED = re.compile("[\udc80-\udcff]")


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
    return [(number, normalised(_unquoted(line))) for number, line in read_lines(path)]


def read_column(path: Path) -> list[str]:
    """Read the values of a one-column file."""
    return [entry for _, entry in read_entries(path)]


def read_rows(path: Path) -> list[tuple[int, list[str]]]:
    """Read a small table with line numbers, split at tabs, semicolons, commas or else spaces."""
    lines = [(number, line) for number, line in read_lines(path) if line.strip(",;\t")]
    if lines and re.fullmatch(r"sep=.?", lines[0][1]):
        lines = lines[1:]
    delimiter = max("\t;, ", key=lambda mark: sum(len(_cells(line, mark)) > 1 for _, line in lines))
    return [(number, _cells(line, delimiter)) for number, line in lines]


def _cells(line: str, delimiter: str) -> list[str]:
    row = next(
        csv.reader(
            [line[:10_000].rstrip(delimiter)],
            delimiter=delimiter,
            skipinitialspace=delimiter != " ",
        )
    )
    return [normalised(cell.strip(PADDING)) for cell in row]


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


def _unquoted(line: str) -> str:
    quoted = re.fullmatch(r'"((?:[^"]|"")+)"', line)
    return quoted[1].replace('""', '"') if quoted else line


def _detect_encoding(content: bytes) -> str:
    """Detect an encoding by its byte-order mark, or by the many zero bytes of UTF-16."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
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
