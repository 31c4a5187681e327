"""Parquet files, read a few columns or a few rows at a time, however they were grouped."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from alphanet_pl.bundle.samples import CHUNK_VALUES
from alphanet_pl.inputs.tables.cells import infer_column, parse_matrix
from alphanet_pl.inputs.tables.table import SAMPLE_ROWS, Column, allocate_matrix, list_length_error
from alphanet_pl.system.buffers import Array
from alphanet_pl.system.errors import InputError

_COLUMNS_AT_ONCE = 64
_LISTS_SAMPLED = 32


class ParquetTable:
    """A Parquet file as a `Table`."""

    has_header = True
    notes: Sequence[str] = ()

    def __init__(self, path: Path) -> None:
        self.source = str(path)
        with self._reading():
            # Unbuffered, pyarrow reads a row group's whole column before it decodes any of it.
            self._file = pq.ParquetFile(path, buffer_size=2**18, pre_buffer=False)
            self._rows: int = self._file.metadata.num_rows
            schema = self._file.schema_arrow
            if self._rows <= 0 or len(set(schema.names)) < len(schema.names):
                problem = "two columns of one name" if self._rows > 0 else "no rows"
                raise InputError(f"{path} has {problem}. Save it again.")
            index = (schema.pandas_metadata or {}).get("index_columns", [])
            names = _read_class_names(schema)
            self.columns: Sequence[Column] = [
                replace(
                    self._column(place, field),
                    is_index=field.name in index,
                    class_names=names.get(field.name),
                )
                for place, field in enumerate(schema)
            ]
            self._types = schema.types

    def read(
        self, features: Sequence[Column], others: Sequence[Column]
    ) -> tuple[Array, list[Array]]:
        """Read the features as one matrix, and the values of each other column."""
        matrix, left = allocate_matrix(self.source, self._rows, features), 0
        with self._reading(), np.errstate(over="ignore"):
            for group in self._groups(features):
                width, top = sum(column.width for column in group), 0
                for batch in self._batches(group, max(1, CHUNK_VALUES // width)):
                    matrix[top : top + len(batch), left : left + width] = self._numbers(
                        batch, group, top
                    )
                    top += len(batch)
                if top != self._rows:
                    raise ValueError(f"{top:,} of its {self._rows:,} rows are there")
                left += width
            values = [self._values(column) for column in others]
        pa.default_memory_pool().release_unused()
        return matrix, values

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (InputError, PermissionError):
            raise
        except (pa.ArrowException, OSError, ValueError) as error:
            raise InputError(
                f"{self.source} is not a whole Parquet file ({str(error).strip()[:120]}). "
                "Copy, download or save the file again."
            ) from error

    def _batches(self, columns: Sequence[Column], size: int) -> Iterator[Any]:
        names = [column.name for column in columns]
        return self._file.iter_batches(size, columns=names, use_threads=False)

    def _column(self, place: int, field: Any) -> Column:
        item, depth = _item_type(field.type)
        bare = Column(place, field.name, "number" if _is_number(item) else "text")
        # Thousands of columns such as emb_17 need no look to be known as features.
        if not depth and pa.types.is_floating(item) and re.search(r"\d$", field.name):
            return bare
        if not _is_number(item) and (depth or not _is_text(item)):
            return bare
        size = _LISTS_SAMPLED if depth or _is_text(item) else SAMPLE_ROWS
        first = _plain(next(self._batches([bare], size)).column(field.name)).drop_null()
        if depth:
            width = np.size(first[0].as_py()) if len(first) else 0
            return (
                Column(place, field.name, "list", width=width)
                if width
                else replace(bare, kind="text")
            )
        if _is_text(item):
            found = infer_column(place, field.name, first.to_pylist())
            return found if found.kind == "list" else replace(bare, sample=first.to_pylist())
        return replace(bare, sample=[v for v in _floats(first).tolist() if not np.isnan(v)])

    def _groups(self, features: Sequence[Column]) -> Iterator[Sequence[Column]]:
        group: list[Column] = []
        for column in features:
            stands_alone = not _is_number(self._types[column.place])
            if group and (stands_alone or len(group) == _COLUMNS_AT_ONCE):
                yield group
                group = []
            if stands_alone:
                yield [column]
            else:
                group.append(column)
        if group:
            yield group

    def _numbers(self, batch: Any, group: Sequence[Column], top: int) -> Array:
        def where(row: int) -> str:
            return f"{self.source}, row {top + row}"

        arrays = [_plain(batch.column(column.name)) for column in group]
        item, depth = _item_type(arrays[0].type)
        if not _is_number(item):
            cells = [["" if value is None else str(value)] for value in arrays[0].to_pylist()]
            return parse_matrix(cells, group, where)
        if not depth:
            return np.stack([_floats(array) for array in arrays]).T
        (lists,), (column,) = arrays, group
        present = np.flatnonzero(lists.is_valid().to_numpy(zero_copy_only=False))
        items, owners = lists, np.arange(len(lists))
        block = np.full((len(lists), column.width), np.nan, np.float32)
        for level in range(depth):
            lengths = pc.list_value_length(items).fill_null(0).to_numpy()
            if level and len(items) > len(present) and lengths.max(initial=0) > 1:
                raise InputError(
                    f"{self.source}: {column} holds several lists a sample, such as one a token. "
                    "Pool them into one."
                )
            items = _plain(items.flatten())
            if level < depth - 1:
                owners = owners.repeat(lengths)
        widths = np.bincount(owners, lengths, len(lists)).astype(int)
        for row in present[widths[present] != column.width]:
            raise list_length_error(where(row), column, widths[row])
        block[present] = _floats(items).reshape(len(present), column.width)
        return block

    def _values(self, column: Column) -> Array:
        found = self._file.read([column.name], use_threads=False).column(column.name)
        values = _plain(found.combine_chunks())
        if column.kind == "list" or (_is_number(values.type) and not values.null_count):
            is_plain = column.kind != "list" and not pa.types.is_decimal(values.type)
            return values.to_numpy(zero_copy_only=False) if is_plain else self.read([column], [])[0]
        return np.fromiter(values.to_pylist(), object, len(values))


def _read_class_names(schema: Any) -> dict[str, list[str]]:
    """The names of each ClassLabel column, which Hugging Face's datasets keeps in the metadata."""
    try:
        features = json.loads((schema.metadata or {})[b"huggingface"])["info"]["features"]
        return {
            column: [str(name) for name in feature["names"]]
            for column, feature in features.items()
            if isinstance(feature, dict) and feature.get("_type") == "ClassLabel"
        }
    except (KeyError, TypeError, AttributeError, ValueError, RecursionError):
        return {}


def _plain(array: Any) -> Any:
    if isinstance(array, pa.ExtensionArray):
        return _plain(array.storage)
    return array.dictionary_decode() if isinstance(array, pa.DictionaryArray) else array


def _item_type(kind: Any) -> tuple[Any, int]:
    """The type of the values, and in how many lists they lie."""
    if isinstance(kind, pa.BaseExtensionType):
        return _item_type(kind.storage_type)
    if not hasattr(kind, "value_type"):
        return kind, 0
    item, depth = _item_type(kind.value_type)
    return item, depth + (not pa.types.is_dictionary(kind))


def _is_number(kind: Any) -> bool:
    tests = (pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal)
    return any(test(kind) for test in tests)


def _is_text(kind: Any) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _floats(array: Any) -> Array:
    """Missing values become NaN."""
    if not pa.types.is_floating(array.type):
        array = array.cast(pa.float64(), safe=False)
    return array.to_numpy(zero_copy_only=False)
