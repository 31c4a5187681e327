"""JSON Lines files, and JSON files that are one list of records."""

import io
import json
import re
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.json

from alphanet_pl.adapters.tables.arrow import ArrowTable, wrap_arrow_table
from alphanet_pl.adapters.tables.table import EmptyTableError
from alphanet_pl.formats.text import PADDING, require_decoded, stream_lines
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.limits import MAX_TEXT_BYTES, MAX_UNPACKED_BYTES, check_limit

_BLOCK_CHARACTERS = 2**22
_KINDS = {str: "text", bool: "true or false", list: "a list", dict: "an object"}

# Where a record is, such as "line 3", and its text.
Record = tuple[str, str]


def open_json(path: Path) -> ArrowTable:
    """Read a file with a JSON object for each sample."""
    blocks, size = [], 0
    try:
        for block in _group(_read_records(path)):
            blocks.append(_parse_block(block, path))
            size += blocks[-1].nbytes
            check_limit(path, "bytes or more of values", size, MAX_UNPACKED_BYTES)
        if not blocks:
            raise EmptyTableError(f"{path} has no rows. Save it again.")
        table = pa.concat_tables(blocks, promote_options="permissive")
    except (pa.ArrowException, UnicodeError, OverflowError) as error:
        _refuse_first_bad_record(path)
        raise InputError(f"{path} cannot be read as a table ({error}). Save it again.") from error
    is_by_column = all(pa.types.is_struct(kind) for kind in table.schema.types)
    if len(table) == 1 and (is_by_column or {"columns", "data"} <= {*table.column_names}):
        raise InputError(
            f"{path} holds one object, and not one for each sample. In pandas, save it with "
            'to_json(orient="records", lines=True).'
        )
    return wrap_arrow_table(table, str(path), "JSON Lines")


def _read_records(path: Path) -> Iterator[Record]:
    with stream_lines(path) as stream:
        numbered = ((n, line.strip(f"{PADDING}\r\n")) for n, line in enumerate(stream, 1))
        lines = (line for line in numbered if line[1])
        first = next(lines, None)
        if first is None:
            return
        is_list = bool(re.match(r"\[\s*(\{|\]|$)", first[1]))
        for number, line in () if is_list else chain([first], lines):
            require_decoded(line, path, number)
            if not line.startswith("{"):
                raise _bad_record(path, f"line {number}", f"{line[:30]!r} is not a JSON object")
            yield f"line {number}", line
    if is_list:
        yield from _read_list(path)


def _read_list(path: Path) -> Iterator[Record]:
    pieces, size = [], 0
    with stream_lines(path) as stream:
        for number, line in enumerate(stream, 1):
            require_decoded(line, path, number)
            size += len(line)
            check_limit(path, "characters or more", size, MAX_TEXT_BYTES)
            pieces.append(line)
    for row, record in enumerate(_parse("".join(pieces).strip(f"{PADDING}\r\n"), path, None)):
        if not isinstance(record, dict):
            raise _bad_record(path, f"row {row}", "it is not a JSON object")
        yield f"row {row}", json.dumps(record)


def _group(records: Iterator[Record]) -> Iterator[Sequence[Record]]:
    block, size = [], 0
    for record in records:
        block.append(record)
        if (size := size + len(record[1])) > _BLOCK_CHARACTERS:
            yield block
            block, size = [], 0
    if block:
        yield block


def _parse_block(block: Sequence[Record], path: Path) -> Any:
    content = "\n".join(text for _, text in block).encode()
    options = pa.json.ReadOptions(use_threads=False, block_size=len(content) + 1)
    table = pa.json.read_json(io.BytesIO(content), options)
    try:
        table.validate(full=True)
    except pa.ArrowInvalid:
        # pyarrow loses the nulls with which a column's first list begins.
        records = [_parse(text, path, where) for where, text in block]
        return pa.Table.from_struct_array(pa.array(records))
    return table


def _refuse_first_bad_record(path: Path) -> None:
    """pyarrow is quick, but does not say on which line it failed."""
    seen: dict[str, tuple[str, str]] = {}
    for where, text in _read_records(path):
        for key, value in _parse(text, path, where).items():
            if value is None:
                continue
            items = [item for item in value if item is not None] if type(value) is list else []
            if len({isinstance(item, str) for item in items}) > 1:
                word = next(item for item in items if isinstance(item, str))
                raise InputError(
                    f"{path}, {where}: {word[:40]!r} in the list {key[:40]!r} is not a number. "
                    "Correct or remove that sample."
                )
            kind = _KINDS.get(type(value), "a number")
            first_kind, first_where = seen.setdefault(key, (kind, where))
            if kind != first_kind:
                raise InputError(
                    f"{path}, {where}: {key[:40]!r} is {kind}, but in {first_where} it is "
                    f"{first_kind}. Give it one type throughout, and null where it is missing."
                )


def _parse(text: str, path: Path, where: str | None) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        where = where or f"line {getattr(error, 'lineno', 1)}"
        problem = f"it is not valid JSON ({getattr(error, 'msg', 'it is too deeply nested')})"
        raise _bad_record(path, where, problem) from error


def _bad_record(path: Path, where: str, problem: str) -> InputError:
    return InputError(
        f"{path}, {where}: {problem}. Write each sample as one object on one line, such as "
        '{"label": 3, "features": [0.1, 0.2]}.'
    )
