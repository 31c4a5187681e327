"""Tables that pyarrow reads: Parquet, Arrow and Feather."""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from alphanet_pl.adapters.tables.cells import (
    densify_vector,
    infer_column,
    parse_label_lists,
    parse_matrix,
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
from alphanet_pl.system.buffers import Array, map_file
from alphanet_pl.system.errors import InputError
from alphanet_pl.system.limits import MAX_UNPACKED_BYTES, check_limit

_COLUMNS_AT_ONCE = 64
_LISTS_SAMPLED = 32


def open_parquet(path: Path) -> "ArrowTable":
    """Open a Parquet file so that a few columns and rows are read at a time."""
    with _reading(str(path), "Parquet"):
        # Unbuffered, pyarrow reads a row group's whole column before it decodes any of it.
        file = pq.ParquetFile(path, buffer_size=2**18, pre_buffer=False)

        def batches(names: list[str], size: int) -> Iterator[Any]:
            return file.iter_batches(size, columns=names, use_threads=False)

        return ArrowTable(str(path), "Parquet", file.schema_arrow, file.metadata.num_rows, batches)


def open_arrow(path: Path) -> "ArrowTable":
    """Map a Feather or Arrow file, or an Arrow stream such as `save_to_disk` writes."""
    buffer = pa.py_buffer(map_file(path))
    with _reading(str(path), "Arrow"):
        if buffer[:4].to_pybytes() == b"FEA1":
            raise InputError(f"{path} is in Feather's first format. Save it again as version 2.")
        if buffer[:6].to_pybytes() == b"ARROW1":
            file = pa.ipc.open_file(buffer)
            schema, stored = file.schema, map(file.get_batch, range(file.num_record_batches))
        else:
            stored = pa.ipc.open_stream(buffer)
            schema = stored.schema
        batches, size = [], 0
        for batch in stored:
            # Without validation, a damaged file's offsets could point outside its memory.
            batch.validate(full=True)
            batches.append(batch)
            size += batch.nbytes
            check_limit(path, "bytes or more of values", size - len(buffer), MAX_UNPACKED_BYTES)
        table = pa.Table.from_batches(batches, schema)
        indices = {name: index for index, name in enumerate(schema.names)}

    def read(names: list[str], size: int) -> Iterator[Any]:
        chosen = table.select([indices[name] for name in names])
        for start in range(0, len(chosen), size):
            yield from chosen.slice(start, size).combine_chunks().to_batches()

    return ArrowTable(str(path), "Arrow", schema, len(table), read)


@contextmanager
def _reading(source: str, format_name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, PermissionError):
        raise
    except (pa.ArrowException, OSError, ValueError) as error:
        raise InputError(
            f"{source} is not a whole {format_name} file ({str(error).strip()[:120]}). "
            "Copy, download or save the file again."
        ) from error


class ArrowTable:
    """A `Table` of Arrow columns. `batches(names, size)` yields those columns in record batches."""

    has_header = True
    notes: Sequence[str] = ()

    def __init__(
        self,
        source: str,
        format_name: str,
        schema: Any,
        rows: int,
        batches: Callable[[list[str], int], Iterator[Any]],
    ) -> None:
        self.source, self._format, self._rows, self._read = source, format_name, rows, batches
        if rows <= 0:
            raise EmptyTableError(f"{source} has no rows. Save it again.")
        with _reading(self.source, self._format):
            if len(set(schema.names)) < len(schema.names):
                raise InputError(f"{source} has two columns of one name. Save it again.")
            index_columns = (schema.pandas_metadata or {}).get("index_columns", [])
            names = _read_class_names(schema)
            self.columns: Sequence[Column] = [
                replace(
                    self._describe_column(index, field),
                    is_row_index=field.name in index_columns,
                    class_names=names.get(field.name),
                )
                for index, field in enumerate(schema)
            ]
            self._types = schema.types

    def read(self, features: Sequence[Column], others: Sequence[Column]) -> TableData:
        """Read the features as one matrix, and the values of each other column."""
        matrix, left = allocate_matrix(self.source, self._rows, features), 0
        with _reading(self.source, self._format), np.errstate(over="ignore"):
            for group in self._group_columns(features):
                width, top = sum(column.width for column in group), 0
                for batch in self._batches(group, max(1, CHUNK_VALUES // width)):
                    matrix[top : top + len(batch), left : left + width] = self._to_matrix(
                        batch, group, top
                    )
                    top += len(batch)
                if top != self._rows:
                    raise ValueError(f"{top:,} of its {self._rows:,} rows are there")
                left += width
            values = [self._read_values(column) for column in others]
        pa.default_memory_pool().release_unused()
        return TableData(matrix, values)

    def _batches(self, columns: Sequence[Column], size: int) -> Iterator[Any]:
        return self._read([column.name for column in columns], size)

    def _describe_column(self, index: int, field: Any) -> Column:
        if _is_spark_vector(field.type):
            first = next(self._read([field.name], _LISTS_SAMPLED)).column(field.name).drop_null()
            vector = densify_vector(first[0].as_py()) if len(first) else None
            if vector is not None:
                return Column(index, field.name, "list", width=len(vector))
        item, depth = _item_type(field.type)
        bare = Column(index, field.name, "number" if _is_number(item) else "text")
        # A float column such as emb_17 is a feature, and sampling thousands of them is slow.
        if not depth and pa.types.is_floating(item) and re.search(r"\d$", field.name):
            return bare
        if not _is_number(item) and (depth or not _is_text(item)):
            return bare
        size = _LISTS_SAMPLED if depth or _is_text(item) else SAMPLE_ROWS
        first = _decode(next(self._batches([bare], size)).column(field.name)).drop_null()
        if depth:
            width = np.size(first[0].as_py()) if len(first) else 0
            return (
                Column(index, field.name, "list", width=width)
                if width
                else replace(bare, kind="text")
            )
        if _is_text(item):
            found = infer_column(index, field.name, first.to_pylist())
            return found if found.kind == "list" else replace(bare, sample=first.to_pylist())
        return replace(bare, sample=[v for v in _to_floats(first).tolist() if not np.isnan(v)])

    def _group_columns(self, features: Sequence[Column]) -> Iterator[Sequence[Column]]:
        """Yield the columns in groups that can be converted together."""
        group: list[Column] = []
        # Each read takes time for every column of the file, so few rows are read in few groups.
        size = max(_COLUMNS_AT_ONCE, CHUNK_VALUES // self._rows)
        for column in features:
            stands_alone = not _is_number(self._types[column.index])
            if group and (stands_alone or len(group) == size):
                yield group
                group = []
            if stands_alone:
                yield [column]
            else:
                group.append(column)
        if group:
            yield group

    def _to_matrix(self, batch: Any, group: Sequence[Column], top: int) -> Array:
        def where(row: int) -> str:
            return f"{self.source}, row {top + row}"

        arrays = [_decode(batch.column(column.name)) for column in group]
        if group[0].kind == "list" and _is_spark_vector(arrays[0].type):
            arrays = [_vectors_as_lists(arrays[0])]
        item, depth = _item_type(arrays[0].type)
        if not _is_number(item):
            cells = [["" if value is None else str(value)] for value in arrays[0].to_pylist()]
            return parse_matrix(cells, group, where)
        if not depth:
            return np.stack([_to_floats(array) for array in arrays]).T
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
            items = _decode(items.flatten())
            if level < depth - 1:
                owners = owners.repeat(lengths)
        widths = np.bincount(owners, lengths, len(lists)).astype(int)
        for row in present[widths[present] != column.width]:
            raise list_length_error(where(row), column, widths[row])
        block[present] = _to_floats(items).reshape(len(present), column.width)
        return block

    def _read_values(self, column: Column) -> Array:
        batches = self._batches([column], self._rows)
        values = pa.concat_arrays([_decode(batch.column(column.name)) for batch in batches])
        item, depth = _item_type(values.type)
        if column.kind == "list" and _is_text(item):
            return parse_label_lists(values.to_pylist())
        if depth == 1 and _is_number(item):
            return values.to_numpy(zero_copy_only=False)
        if column.kind == "list" or (pa.types.is_decimal(item) and not values.null_count):
            return self.read([column], []).features
        if _is_number(values.type) and not values.null_count:
            return values.to_numpy(zero_copy_only=False)
        return np.fromiter(values.to_pylist(), object, len(values))


def _read_class_names(schema: Any) -> dict[str, list[str]]:
    """Read each ClassLabel column's names, which Hugging Face's datasets keeps in the metadata."""
    try:
        features = json.loads((schema.metadata or {})[b"huggingface"])["info"]["features"]
        # A list of labels wraps its ClassLabel in a list, or in a Sequence's "feature".
        inner = {
            k: v[0] if isinstance(v, list) else v.get("feature", v) for k, v in features.items()
        }
        return {
            column: [str(name) for name in feature["names"]]
            for column, feature in inner.items()
            if isinstance(feature, dict) and feature.get("_type") == "ClassLabel"
        }
    except (LookupError, TypeError, AttributeError, ValueError, RecursionError):
        return {}


def _is_spark_vector(kind: Any) -> bool:
    """Return True for Spark ML's vector type, a struct of type, size, indices and values."""
    return pa.types.is_struct(kind) and {"type", "values"} <= {field.name for field in kind}


def _vectors_as_lists(vectors: Any) -> Any:
    if not pc.any(pc.equal(pc.struct_field(vectors, "type"), 0)).as_py():
        return pc.struct_field(vectors, "values")
    dense = [densify_vector(vector) for vector in vectors.to_pylist()]
    return pa.array(dense, pa.large_list(pa.float64()))


def _decode(array: Any) -> Any:
    """Unwrap an extension array or a dictionary array to its plain values."""
    if isinstance(array, pa.ExtensionArray):
        return _decode(array.storage)
    return array.dictionary_decode() if isinstance(array, pa.DictionaryArray) else array


def _item_type(kind: Any) -> tuple[Any, int]:
    """Return the type of the innermost values, and how many lists deep they are."""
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


def _to_floats(array: Any) -> Array:
    """Convert to a NumPy array of floats, with NaN for missing values."""
    if not pa.types.is_floating(array.type):
        array = array.cast(pa.float64(), safe=False)
    return array.to_numpy(zero_copy_only=False)
