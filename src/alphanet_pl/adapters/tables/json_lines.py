"""JSON Lines files, and JSON files that are one list of records."""

import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from pydantic_core import from_json

from alphanet_pl.adapters.tables.cells import (
    infer_column,
    parse_label_lists,
    parse_matrix,
    to_vector,
)
from alphanet_pl.adapters.tables.table import (
    SAMPLE_ROWS,
    Column,
    EmptyTableError,
    TableData,
    allocate_matrix,
    list_length_error,
)
from alphanet_pl.core.samples import CHUNK_VALUES
from alphanet_pl.formats.text import PADDING, require_decoded, stream_lines
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.limits import MAX_SAMPLES, MAX_TEXT_BYTES, check_limit

_SAMPLE_VALUES = 2**17
_LEAST_SAMPLE_ROWS = 32
_KINDS = {str: "text", bool: "true or false", list: "a list", dict: "an object"}

# Where a record is, such as "line 3", and its values by key.
Record = tuple[str, dict[str, Any]]


class JsonTable:
    """A file with a JSON object for each sample, as a `Table`.

    The file is read twice: first to find its keys, and then to read those that are wanted. A key
    that is not used may therefore hold anything.
    """

    has_header = True
    notes: Sequence[str] = ()

    def __init__(self, path: Path) -> None:
        self._path, self.source = path, str(path)
        self._n_rows, samples = _sample_keys(path)
        if not self._n_rows:
            raise EmptyTableError(f"{path} has no rows. Save it again.")
        check_limit(path, "samples", self._n_rows, MAX_SAMPLES)
        is_by_column = all(values and isinstance(values[0], dict) for values in samples.values())
        if self._n_rows == 1 and (is_by_column or {"columns", "data"} <= samples.keys()):
            raise InputError(
                f"{path} holds one object, and not one for each sample. In pandas, save it with "
                'to_json(orient="records", lines=True).'
            )
        self.columns: Sequence[Column] = [
            _describe_column(index, key, values)
            for index, (key, values) in enumerate(samples.items())
        ]

    def read(self, features: Sequence[Column], others: Sequence[Column]) -> TableData:
        """Read the features as one matrix, and the values of each other column."""
        matrix = allocate_matrix(self.source, self._n_rows, features)
        values = [np.empty(self._n_rows, object) for _ in others]
        first_kinds: dict[str, tuple[str, str]] = {}
        top = 0
        records = ((at, _parse(each, self._path, at)) for at, each in _read_records(self._path))
        size = max(1, CHUNK_VALUES // 8 // (matrix.shape[1] + len(self.columns)))
        while block := list(islice(records, size)):
            if features:
                with np.errstate(over="ignore"):
                    matrix[top : top + len(block)] = self._to_matrix(block, features)
            for column, found in zip(others, values, strict=True):
                for row, (where, record) in enumerate(block, top):
                    if not _is_missing(value := record.get(column.name)):
                        self._require_one_kind(column, value, where, first_kinds)
                        found[row] = value
            top += len(block)
        for index, column in enumerate(others):
            if column.kind == "list" and first_kinds.get(column.name, ("",))[0] == _KINDS[str]:
                values[index] = parse_label_lists(values[index].tolist())
        return TableData(matrix, values)

    def _to_matrix(self, block: Sequence[Record], features: Sequence[Column]) -> Array:
        """Convert a block of records at once or, if that fails, one value at a time."""
        keys, width = [column.name for column in features], sum(c.width for c in features)
        with suppress(ValueError, TypeError, OverflowError):
            matrix = np.array([[*map(record.get, keys)] for _, record in block], np.float64)
            if matrix.shape[1:] == ((width,) if len(keys) == width else (1, width)):
                return matrix.reshape(len(block), width)
        return np.stack(
            [
                np.concatenate([self._to_numbers(record.get(c.name), c, where) for c in features])
                for where, record in block
            ]
        )

    def _to_numbers(self, value: Any, column: Column, where: str) -> Array:
        where = f"{self.source}, {where}"
        if _is_missing(value):
            return np.full(column.width, np.nan)
        if column.kind != "list" or not isinstance(value, list | dict):
            return parse_matrix([[str(value)]], [column], lambda _: where)[0]
        if (vector := to_vector(value) if value else np.empty(0)) is None:
            words = [item for item in value if isinstance(item, str) and isinstance(value, list)]
            problem = (
                f"{words[0][:40]!r} in the list {column} is not a number"
                if words
                else f"the value in {column} is not one list of numbers"
            )
            raise InputError(f"{where}: {problem}. Correct or remove that sample.")
        if len(vector) != column.width:
            raise list_length_error(where, column, len(vector))
        return vector

    def _require_one_kind(
        self, column: Column, value: Any, where: str, first_kinds: dict[str, tuple[str, str]]
    ) -> None:
        kind = _kind_of(value)
        first_kind, first_where = first_kinds.setdefault(column.name, (kind, where))
        if kind != first_kind:
            raise InputError(
                f"{self.source}, {where}: {column} is {kind}, but in {first_where} it is "
                f"{first_kind}. Give it one type throughout, and null where it is missing."
            )


def _sample_keys(path: Path) -> tuple[int, dict[str, list[Any]]]:
    """Count the records, and collect the first values of every key that occurs anywhere."""
    samples: dict[str, list[Any]] = {}
    # The keys that still need values, and the lines that were seen, without their numbers.
    wanting: set[str] = set()
    patterns: set[int] = set()
    n_rows = 0
    for where, text in _read_records(path):
        n_rows += 1
        if isinstance(text, str):
            pattern = hash(text.encode().translate(None, b"0123456789.+-eE"))
            # A line that differs from an earlier one only in its numbers has no new keys.
            if pattern in patterns and not wanting:
                continue
            if len(patterns) < _SAMPLE_VALUES:
                patterns.add(pattern)
        record = _parse(text, path, where)
        new = [] if record.keys() <= samples.keys() else [k for k in record if k not in samples]
        samples.update((key, []) for key in new)
        wanting.update(new)
        size = min(max(_SAMPLE_VALUES // (len(samples) + 1), _LEAST_SAMPLE_ROWS), SAMPLE_ROWS)
        for key in wanting & record.keys():
            if _is_missing(value := record[key]) or value == []:
                continue
            samples[key].append(value)
            # One fraction shows that a key such as emb_17 is a feature.
            is_feature = key[-1:].isdigit() and type(value) is float and value % 1
            enough = _LEAST_SAMPLE_ROWS if isinstance(value, list | dict) else size
            if is_feature or len(samples[key]) >= enough:
                wanting.remove(key)
    return n_rows, samples


def _is_missing(value: Any) -> bool:
    """Return True for null, and for the NaN that Python's json module writes."""
    return value is None or value != value


def _kind_of(value: Any) -> str:
    return _KINDS.get(type(value), "a number")


def _describe_column(index: int, name: str, values: Sequence[Any]) -> Column:
    """Infer a key's kind by majority, so that one bad value does not hide a feature."""
    kinds = Counter(map(type, values))
    if 2 * (kinds[int] + kinds[float] + kinds[bool]) > len(values):
        numbers = [v for v in values if isinstance(v, int | float) and abs(v) < 1e300]
        return Column(index, name, "number", numbers)
    if 2 * (kinds[list] + kinds[dict]) > len(values):
        vectors = [vector for value in values if (vector := to_vector(value)) is not None]
        if 2 * len(vectors) > len(values) and not _holds_text(values[-1]):
            return Column(index, name, "list", width=len(vectors[0]))
        return Column(index, name, "text")
    texts = [value for value in values if isinstance(value, str)]
    found = infer_column(index, name, texts[:_LEAST_SAMPLE_ROWS])
    return found if found.kind == "list" else Column(index, name, "text", texts)


def _holds_text(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, str) for item in value)


def _read_records(path: Path) -> Iterator[tuple[str, str | dict[str, Any]]]:
    """Yield where each record is, and its line of text or, from a JSON list, the record itself."""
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
        yield f"row {row}", record


def _parse(text: str | dict[str, Any], path: Path, where: str | None) -> Any:
    if not isinstance(text, str):
        return text
    with suppress(ValueError, TypeError):
        return from_json(text, cache_strings=False)
    # The standard library is slower, but accepts more and says more clearly what is wrong.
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
