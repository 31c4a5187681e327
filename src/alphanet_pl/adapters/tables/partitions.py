"""Partitioned tables, in which a folder such as day=3 stands for a column of its files."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from alphanet_pl.adapters.files.file_names import list_partitions
from alphanet_pl.adapters.tables.cells import infer_column, parse_labels, parse_matrix
from alphanet_pl.adapters.tables.table import Column, Table
from alphanet_pl.system.buffers import Array

_MISSING = "__HIVE_DEFAULT_PARTITION__"


def add_partitions(table: Table, path: Path, location: Path) -> Table:
    """Give a file's table the columns that its folders below `location` stand for."""
    own = {column.name for column in table.columns}
    found = {unquote(key): unquote(value) for key, value in list_partitions(path, location)}
    cells = {key: "" if cell == _MISSING else cell for key, cell in found.items() if key not in own}
    return _PartitionedTable(table, cells) if cells else table


class _PartitionedTable:
    def __init__(self, table: Table, cells: dict[str, str]) -> None:
        self._table, self.source = table, table.source
        self.has_header, self.notes = table.has_header, table.notes
        self._cells = {
            replace(infer_column(place, key, [cell]), is_index=True): cell
            for place, (key, cell) in enumerate(cells.items(), len(table.columns))
        }
        self.columns: Sequence[Column] = [*table.columns, *self._cells]

    def read(
        self, features: Sequence[Column], others: Sequence[Column]
    ) -> tuple[Array, list[Array]]:
        stored = [column for column in others if column not in self._cells]
        matrix, values = self._table.read([c for c in features if c not in self._cells], stored)
        left = 0
        for column in features:
            if column in self._cells:
                number = parse_matrix([[self._cells[column]]], [column], lambda _: self.source)
                matrix = np.insert(matrix, left, number[0, 0], axis=1)
            left += column.width
        found = dict(zip(stored, values, strict=True))
        for column, cell in self._cells.items():
            found[column] = parse_labels([cell] * 2, False)[:1].repeat(len(matrix))
        return matrix, [found[column] for column in others]
